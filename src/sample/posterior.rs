//! Three ways to draw from the posterior of a linear measurement.
//!
//! Only the network runs on the device. The operators are small beside it, and run on the host, so that any
//! [`LinearOperator`](super::LinearOperator) serves.

use std::cell::RefCell;
use std::rc::Rc;

use anyhow::Result;

use super::field::Field;
use super::measurement::{Measurement, Vector};
use super::points::Points;
use super::predictor::Predictor;
use super::step::{Score, Step};
use crate::sde::Level;

/// The deviation of a typical image's pixels, where black to white is 1. It gives the first guess of the
/// denoising variance, which the model's own then replaces.
const TYPICAL_DEVIATION: f64 = 0.25;
/// An image's solve ends when this share of its residual is left.
const TOLERANCE: f64 = 1e-3;

/// A batch's measurements, and the score that they condition.
pub struct Measurements {
    pub each: Vec<Measurement>,
    pub prior: Rc<RefCell<Points>>,
    /// The model's value for black.
    pub low: f64,
    /// The model's distance from black to white.
    pub span: f64,
}

/// A batch on the host, with its score.
struct Point {
    x: Vec<f32>,
    score: Vec<f32>,
    level: Level,
}

impl Measurements {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Point> {
        let x = step.read(x)?;
        let score = self.prior.borrow_mut().score(&x, t)?;
        Ok(Point { x, score, level: step.sde().level(t) })
    }

    /// Values of the model's range as images, with black at 0 and white at 1.
    fn images(&self, values: impl Iterator<Item = f64>) -> Vec<Vector> {
        let values: Vec<f64> = values.map(|value| (value - self.low) / self.span).collect();
        values.chunks(values.len() / self.each.len()).map(Vector::from_column_slice).collect()
    }

    /// What each measurement has that its denoised image does not explain.
    fn residuals(&self, point: &Point) -> Vec<Vector> {
        let tweedie = point.level.tweedie();
        let denoised =
            self.images(point.x.iter().zip(&point.score).map(|(&x, &score)| tweedie.denoised(x, score)));
        self.each
            .iter()
            .zip(denoised)
            .map(|(measurement, x0)| &measurement.y - measurement.apply(&x0))
            .collect()
    }

    /// Each image's `v` times the Jacobian of its denoised image.
    fn pull_back(&self, point: &Point, v: &[Vector]) -> Result<Vec<Vector>> {
        let v: Vec<Vec<f64>> = v.iter().map(|v| v.as_slice().to_vec()).collect();
        let pulled = self.prior.borrow_mut().pull_back(&point.x, &point.score, point.level, &v)?;
        Ok(pulled.into_iter().map(Vector::from).collect())
    }

    /// Noise over signal, where black to white is 1.
    fn sigma(&self, level: Level) -> f64 {
        level.sigma() / self.span
    }

    /// The score at `point`, once each denoised image has moved by its `shift`.
    fn shifted_score(&self, step: &mut Step, point: &Point, shifts: &[Vector]) -> Result<Field> {
        let gain = self.span / point.level.tweedie().of_score;
        let shifted = point.score.iter().zip(shifts.iter().flatten());
        // The sampler's step has counted this score already.
        self.prior.borrow_mut().0.evaluations -= 1;
        step.write(&shifted.map(|(score, shift)| score + (gain * shift) as f32).collect::<Vec<_>>())
    }
}

/// Takes the clean image given `x` as normal, with the model's own mean `x₀` and covariance `Σ` (Boys et al.,
/// 2023; Rozet et al., 2024). Given the measurement too, its mean is `x₀ + Σ Aᵀ (A Σ Aᵀ + noise)⁻¹ (y − A x₀)`.
///
/// `Σ` is `std² / mean` times the denoiser's Jacobian, so each iteration of the solve is one vector-Jacobian
/// product. For Gaussian data, a solve that has converged is exact.
pub struct Moments {
    pub measurements: Measurements,
    pub iterations: usize,
}

/// One image's solve, by generalised conjugate residuals. Unlike conjugate gradients it never grows the
/// residual, even where a network's Jacobian is not symmetric or not positive.
struct Solve<'a> {
    measurement: &'a Measurement,
    residual: Vector,
    goal: f64,
    /// How far the denoised image has moved.
    shift: Vector,
    /// The covariance as one number, which preconditions the solve and finishes it.
    variance: f64,
    directions: Vec<Direction>,
}

/// A change of the denoised image, and what it takes from the residual, which is of unit length.
struct Direction {
    shift: Vector,
    explained: Vector,
}

impl Solve<'_> {
    fn is_done(&self) -> bool {
        self.residual.norm() <= self.goal
    }

    /// Takes the step along `w`, given `v = Aᵀ w` and `shift = Σ v`. No variance is above `largest_variance`.
    fn advance(&mut self, w: &Vector, v: &Vector, mut shift: Vector, largest_variance: f64) {
        let variance = v.dot(&shift) / v.norm_squared();
        if self.is_done() || variance.is_nan() || variance <= 0.0 {
            return;
        }
        self.variance = variance.min(largest_variance);
        let mut explained = self.measurement.apply(&shift) + w * self.measurement.noise_variance();
        let whole = explained.norm();
        for earlier in &self.directions {
            let overlap = explained.dot(&earlier.explained);
            explained -= &earlier.explained * overlap;
            shift -= &earlier.shift * overlap;
        }
        let length = explained.norm();
        // What is left of a direction that repeats the earlier ones is only rounding.
        if length <= TOLERANCE * whole {
            return;
        }
        let direction = Direction { shift: shift / length, explained: explained / length };
        let amount = self.residual.dot(&direction.explained);
        self.shift += &direction.shift * amount;
        self.residual -= &direction.explained * amount;
        self.directions.push(direction);
    }

    /// The whole shift. What the iterations have left is explained with the covariance as one number.
    fn finish(self) -> Result<Vector> {
        let w = self.measurement.solve(self.variance, &self.residual)?;
        Ok(self.shift + self.measurement.adjoint(&w) * self.variance)
    }
}

impl Score for Moments {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
        let measurements = &self.measurements;
        let point = measurements.evaluate(step, x, t)?;
        let sigma = measurements.sigma(point.level);
        let start = |(measurement, residual): (_, Vector)| Solve {
            measurement,
            goal: TOLERANCE * residual.norm(),
            residual,
            shift: Vector::zeros(step.shape.per_image()),
            variance: (sigma * TYPICAL_DEVIATION / sigma.hypot(TYPICAL_DEVIATION)).powi(2),
            directions: Vec::new(),
        };
        let mut solves: Vec<Solve> =
            measurements.each.iter().zip(measurements.residuals(&point)).map(start).collect();
        let to_covariance = point.level.tweedie().of_score / measurements.span.powi(2);
        for _ in 0..self.iterations {
            if solves.iter().all(Solve::is_done) {
                break;
            }
            let w = solves.iter().map(|solve| solve.measurement.solve(solve.variance, &solve.residual));
            let w = w.collect::<Result<Vec<_>>>()?;
            let v: Vec<Vector> =
                solves.iter().zip(&w).map(|(solve, w)| solve.measurement.adjoint(w)).collect();
            for (index, pulled) in measurements.pull_back(&point, &v)?.into_iter().enumerate() {
                solves[index].advance(&w[index], &v[index], pulled * to_covariance, sigma * sigma);
            }
        }
        let shifts = solves.into_iter().map(Solve::finish).collect::<Result<Vec<_>>>()?;
        measurements.shifted_score(step, &point, &shifts)
    }
}

/// The paper's appendix I.4: the score plus `∇ ln p(ŷ(t) | x(t))`, where `ŷ(t)` is the measurement perturbed
/// afresh as the SDE would perturb it. That likelihood is normal around `A x(t)`, with the covariance of the
/// perturbation and of the measurement's noise.
pub struct Perturbed(pub Measurements);

impl Score for Perturbed {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
        let measurements = &self.0;
        let point = measurements.evaluate(step, x, t)?;
        let sigma = measurements.sigma(point.level);
        let z = step.noisy_sum(&[], 1.0);
        let z = step.read(&z)?;
        // Dividing by the mean puts x and the perturbation on the measurement's own scale.
        let unperturbed =
            |(&x, z): (&f32, f32)| (f64::from(x) - point.level.std * f64::from(z)) / point.level.mean;
        let images = measurements.images(point.x.iter().zip(z).map(unperturbed));
        let shift = |(measurement, image): (&Measurement, Vector)| {
            let w = measurement.solve(sigma * sigma, &(&measurement.y - measurement.apply(&image)))?;
            Ok(measurement.adjoint(&w) * sigma * sigma)
        };
        let shifts = measurements.each.iter().zip(images).map(shift).collect::<Result<Vec<_>>>()?;
        measurements.shifted_score(step, &point, &shifts)
    }
}

/// Diffusion posterior sampling, algorithm 1 of Chung et al. (2023): after each step of another predictor,
/// `x ← x − ζ ∇ₓ ‖y − A x₀(x)‖`.
pub struct Dps<'a> {
    pub inner: &'a mut dyn Predictor,
    pub measurements: Measurements,
    pub zeta: f64,
}

impl Predictor for Dps<'_> {
    fn start(&mut self, step: &mut Step, x: &Field) -> Result<()> {
        self.inner.start(step, x)
    }

    fn predict(&mut self, step: &mut Step, x: &Field, from: Level, to: Level) -> Result<Field> {
        let measurements = &self.measurements;
        let point = measurements.evaluate(step, x, from.t)?;
        let score = step.write(&point.score)?;
        step.remember_score(x, from.t, score);
        let next = self.inner.predict(step, x, from, to)?;
        // The gradient's length does not fall with the residual, and nothing would denoise a last kick.
        if to.is_clean() {
            return Ok(next);
        }
        let direction = |(measurement, residual): (&Measurement, Vector)| {
            measurement.adjoint(&residual) / residual.norm().max(1e-30)
        };
        let v: Vec<Vector> =
            measurements.each.iter().zip(measurements.residuals(&point)).map(direction).collect();
        let descent = measurements.pull_back(&point, &v)?;
        let descent = step.write(&descent.iter().flatten().map(|&value| value as f32).collect::<Vec<_>>())?;
        // The paper's ζ is for VP and data from −1 to 1. This is the same step under any SDE and range.
        let half_span = measurements.span / 2.0;
        let scale = |level: Level| (half_span * level.mean).hypot(level.std);
        Ok(step.sum(&[(1.0, &next), (self.zeta * scale(from) * scale(to) / half_span, &descent)]))
    }
}
