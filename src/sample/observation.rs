//! What is known about the images that are being drawn, and the two ways of imposing it.
//!
//! Replacement is the paper's, for exact knowledge under the predictor-corrector sampler. Elsewhere the
//! denoised image is taken as normal around the network's guess and conditioned on the measurement. That
//! is exact for Gaussian data, and needs no gradient of the network.

use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, ensure};
use nalgebra::DMatrix;

use super::operator::{multiply, widen};
use super::{Field, LinearOperator, Score, Separable, Step};
use crate::io::Images;
use crate::runtime::op::{AxisMatmul, Blend};
use crate::runtime::{Array, Shape};

/// The deviation of a typical image's pixels, where black to white is 1.
pub const DATA_DEVIATION: f64 = 0.25;
/// A measurement is trusted no further than its rounding to 8 bits.
const LEAST_NOISE: f64 = 1e-3;

/// The variance of the data given a noisy image, where black to white is 1.
fn uncertainty(step: &Step, t: f64, span: f32) -> f64 {
    let level = step.sde.noise_level(t) / f64::from(span);
    (level * DATA_DEVIATION / level.hypot(DATA_DEVIATION)).powi(2)
}

/// The score whose denoised image is `denoised`.
fn score_of(step: &mut Step, x: &Field, t: f64, denoised: &Field) -> Field {
    let (mean, variance) = (step.sde.mean(t), step.sde.std(t).powi(2));
    step.sum(&[(mean / variance, denoised), (-1.0 / variance, x)])
}

fn denoise(prior: &dyn Score, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
    let (score, mean, std) = (prior.evaluate(step, x, t)?, step.sde.mean(t), step.sde.std(t));
    Ok(step.sum(&[(1.0 / mean, x), (std * std / mean, &score)]))
}

/// Measured coefficients of each image, in an orthogonal basis.
#[derive(Clone)]
pub struct Observation {
    /// For each axis that is not in its own basis: the matrix that leads there, and the one that leads back.
    basis: Vec<(usize, [Array; 2])>,
    target: Field,
    trust: Trust,
    span: f32,
}

#[derive(Clone)]
enum Trust {
    /// 1 for a coefficient that is known, and 0 for the others.
    Exact(Array),
    /// The inverse variance of each coefficient's measurement.
    Precisions(Arc<[f64]>),
}

fn upload(step: &mut Step, shape: Shape, values: impl Iterator<Item = f64>) -> Result<Array> {
    let array = step.array(shape);
    array.upload(&values.map(|value| value as f32).collect::<Vec<_>>()).map(|()| array)
}

impl Observation {
    /// The pixels where `mask` is black. The others are never read.
    pub fn of_pixels(
        step: &mut Step,
        images: &Images,
        mask: &Images,
        (low, span): (f32, f32),
    ) -> Result<Self> {
        ensure!(
            mask.shape == images.shape || mask.shape == images.shape.with_n(1),
            "the masks are {:?}, which is neither one for all nor one for each of the images, {:?}",
            mask.shape,
            images.shape
        );
        let is_known = mask.values.iter().map(|&white| white < 0.5);
        let pixels = images.values.iter().zip(is_known.clone().cycle());
        let target = upload(
            step,
            images.shape,
            pixels.map(|(pixel, known)| if known { (low + span * pixel).into() } else { 0.0 }),
        )?;
        let trust = Trust::Exact(upload(step, mask.shape, is_known.map(f64::from))?);
        Ok(Self { basis: Vec::new(), target: Field(target), trust, span })
    }

    /// In the eigenvectors of `AᵀA`, where each coefficient is measured by itself. `is_exact` ignores noise.
    pub fn of_measurements(
        step: &mut Step,
        operator: &Separable,
        measurements: &[Vec<f64>],
        is_exact: bool,
        (low, span): (f32, f32),
    ) -> Result<Self> {
        let (mut basis, mut gains, shape) = (Vec::new(), vec![1.0], step.shape);
        let mut into_basis =
            operator.factors.each_ref().map(|factor| DMatrix::identity(factor.ncols(), factor.ncols()));
        for (axis, factor) in operator.factors.iter().enumerate() {
            let (side, mut values) = (factor.ncols(), vec![1.0; factor.ncols()]);
            if *factor != into_basis[axis] {
                let eigen = factor.tr_mul(factor).symmetric_eigen();
                (values, into_basis[axis]) = (eigen.eigenvalues.data.into(), eigen.eigenvectors.transpose());
                // The matrices are stored by column, and the device reads them by row.
                let mut matrix = |transposed: &DMatrix<f64>| {
                    upload(step, Shape::new(1, 1, side, side), transposed.iter().copied())
                };
                basis.push((axis, [matrix(&eigen.eigenvectors)?, matrix(&into_basis[axis])?]));
            }
            gains = gains.iter().flat_map(|gain| values.iter().map(move |value| gain * value)).collect();
        }
        gains.iter_mut().filter(|gain| **gain < 1e-12).for_each(|gain| *gain = 0.0);
        let black = multiply(&into_basis, &vec![low.into(); shape.per_image()]);
        let coefficients = measurements.iter().flat_map(|measurement| {
            let projected =
                multiply(&into_basis, &operator.adjoint(measurement)).into_iter().zip(&gains).zip(&black);
            projected.map(
                |((value, &gain), black)| {
                    if gain > 0.0 { black + f64::from(span) * value / gain } else { 0.0 }
                },
            )
        });
        let target = Field(upload(step, shape, coefficients)?);
        let trust = match is_exact {
            true => {
                Trust::Exact(upload(step, shape.with_n(1), gains.iter().map(|&gain| f64::from(gain > 0.0)))?)
            }
            false => Trust::Precisions(
                gains.iter().map(|gain| gain / operator.noise().max(LEAST_NOISE).powi(2)).collect(),
            ),
        };
        Ok(Self { basis, target, trust, span })
    }

    pub fn is_exact(&self) -> bool {
        matches!(self.trust, Trust::Exact(_))
    }

    /// Overwrites what is known exactly: perturbed to time `t`, or as it was given.
    pub fn replace(&self, step: &mut Step, x: &Field, t: Option<f64>) {
        let perturbed = t.map(|t| step.noisy_sum(&[(step.sde.mean(t), &self.target)], step.sde.std(t)));
        let replaced = self.blend(step, perturbed.as_ref().unwrap_or(&self.target), x, 0.0);
        step.assign(x, &replaced);
    }

    /// Moves the coefficients of `guess` towards `target`, as far as its `variance` makes them less trusted.
    fn blend(&self, step: &mut Step, target: &Field, guess: &Field, variance: f64) -> Field {
        let (coefficients, y) = (self.change_basis(step, guess, 0), step.field());
        let (mask, shares) = match &self.trust {
            Trust::Exact(mask) => (mask, None),
            Trust::Precisions(precisions) => {
                let shares = precisions
                    .iter()
                    .map(|precision| (variance * precision / (1.0 + variance * precision)) as f32);
                (&y.0, Some(step.scalars(step.shape.with_n(1), shares)))
            }
        };
        step.push(
            ("blend", shares),
            [mask, &target.0, &coefficients.0, &y.0],
            move |recorder, [mask, a, b, y]| {
                let mask = shares.map_or(mask, |shares| recorder.scalars(shares));
                recorder.graph.push(Blend { mask, a, b: Some(b), y });
            },
        );
        self.change_basis(step, &y, 1)
    }

    fn change_basis(&self, step: &mut Step, x: &Field, direction: usize) -> Field {
        let Shape { n, h, w, c } = step.shape;
        self.basis.iter().fold(x.clone(), |x, (axis, matrices)| {
            let (y, around) =
                (step.field(), [[n, 1, h, w * c], [n * h, 1, w, c], [n * h * w, 1, c, 1]][*axis]);
            step.push(("axis", axis), [&x.0, &matrices[direction], &y.0], move |recorder, [x, matrix, y]| {
                recorder.graph.push(AxisMatmul { x: x.reshape(around), matrix, y: y.reshape(around) });
            });
            y
        })
    }
}

/// A score, conditioned on the device.
pub struct Conditioned(pub Rc<dyn Score>, pub Observation);

impl Score for Conditioned {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
        let Self(prior, observation) = self;
        let guess = denoise(prior.as_ref(), step, x, t)?;
        let conditioned =
            observation.blend(step, &observation.target, &guess, uncertainty(step, t, observation.span));
        Ok(score_of(step, x, t, &conditioned))
    }
}

/// The same on the host, for an operator that has no factors.
pub struct ConditionedOnHost {
    pub prior: Rc<dyn Score>,
    pub operator: Arc<dyn LinearOperator>,
    pub measurements: Vec<Vec<f64>>,
    pub range: (f32, f32),
}

impl Score for ConditionedOnHost {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
        let (guess, (low, span)) = (denoise(self.prior.as_ref(), step, x, t)?, self.range);
        let ridge = self.operator.noise().max(LEAST_NOISE).powi(2) / uncertainty(step, t, span);
        let mut images = step.read(&guess)?;
        for (image, measurement) in images.chunks_mut(step.shape.per_image()).zip(&self.measurements) {
            let expected = self
                .operator
                .apply(&widen(&image.iter().map(|value| (value - low) / span).collect::<Vec<_>>()));
            let surprise = measurement.iter().zip(expected).map(|(seen, expected)| seen - expected).collect();
            let change = self.operator.adjoint(&conjugate_gradients(self.operator.as_ref(), ridge, surprise));
            image.iter_mut().zip(change).for_each(|(value, change)| *value += span * change as f32);
        }
        let conditioned = step.write(&images)?;
        Ok(score_of(step, x, t, &conditioned))
    }
}

/// Solves `(A Aᵀ + ridge) w = residual`.
fn conjugate_gradients(operator: &dyn LinearOperator, ridge: f64, residual: Vec<f64>) -> Vec<f64> {
    let mut residual = nalgebra::DVector::from_vec(residual);
    let (mut solution, mut direction, goal) =
        (&residual * 0.0, residual.clone(), 1e-10 * residual.norm_squared());
    for _ in 0..200 {
        let squares = residual.norm_squared();
        if squares <= goal {
            break;
        }
        let image = nalgebra::DVector::from_vec(operator.apply(&operator.adjoint(direction.as_slice())))
            + &direction * ridge;
        let length = squares / direction.dot(&image);
        solution += &direction * length;
        residual -= image * length;
        direction = &residual + direction * (residual.norm_squared() / squares);
    }
    solution.data.into()
}
