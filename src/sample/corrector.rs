//! Correctors: score-based MCMC at one noise level.

use anyhow::Result;

use super::field::Field;
use super::queue::Kind;
use super::step::Step;
use crate::config::{CorrectorKind, Sampling};
use crate::runtime::Shape;
use crate::runtime::op::{Combine, Dot, NormRatio};

/// A move that keeps the distribution at one time. `examples/custom_corrector.rs` defines one.
pub trait Corrector {
    /// The new `x`. `alpha` is `1 - β` of this step for VP and sub-VP, and 1 for VE.
    fn correct(&self, step: &mut Step, x: &Field, t: f64, alpha: f64) -> Result<Field>;
}

pub fn built_in(settings: &Sampling) -> Option<Box<dyn Corrector>> {
    let snr = settings.snr;
    match settings.corrector {
        CorrectorKind::None => None,
        CorrectorKind::Langevin => Some(Box::new(Langevin {
            snr,
            batch_mean: !settings.per_image_norms,
            expected_noise_norm: settings.expected_noise_norm,
        })),
        CorrectorKind::Ald => Some(Box::new(AnnealedLangevin { snr })),
        CorrectorKind::Hmc => Some(Box::new(Hamiltonian { snr, leaps: settings.leapfrog_steps })),
    }
}

/// Algorithms 4 and 5 of the paper: `x + ε score + √(2ε) z`, with `ε = 2 α (snr ‖z‖ / ‖score‖)²`.
struct Langevin {
    snr: f64,
    /// Whether both norms are averaged over the batch.
    batch_mean: bool,
    /// Whether √d stands in for ‖z‖, as appendix G suggests for small batches.
    expected_noise_norm: bool,
}

impl Corrector for Langevin {
    fn correct(&self, step: &mut Step, x: &Field, t: f64, alpha: f64) -> Result<Field> {
        let score = step.score(x, t)?;
        // The step's size depends on the noise even where the noise itself is left out.
        let noise_gain = std::mem::replace(&mut step.noise_gain, 1.0);
        let z = step.noisy_sum(&[], 1.0);
        step.noise_gain = noise_gain;

        // The norms stay on the device, which evaluates each coefficient as a polynomial in r = ‖z‖ / ‖score‖.
        let epsilon_over_r2 = 2.0 * alpha * self.snr * self.snr;
        let of_x = [1.0, 0.0, 0.0];
        let of_score = [0.0, 0.0, epsilon_over_r2 as f32];
        let of_z = [0.0, (noise_gain * (2.0 * epsilon_over_r2).sqrt()) as f32, 0.0];
        let polynomials = step.queue.scalars(Shape::new(1, 1, 3, 3), [of_x, of_score, of_z].concat());
        let count = step.shape.n;
        let per_image = Shape::rows(count, 1);
        let d = step.shape.per_image() as f32;
        let dimensions = self.expected_noise_norm.then(|| step.queue.scalars(per_image, vec![d; count]));

        let y = step.field();
        let batch_mean = self.batch_mean;
        let arrays = [y.array(), x.array(), score.array(), z.array()];
        step.queue.push(
            Kind::Other,
            ("langevin", batch_mean, dimensions),
            arrays,
            move |recorder, [y, x, score, z]| {
                let polynomials = recorder.scalars(polynomials);
                let dimensions = dimensions.map(|dimensions| recorder.scalars(dimensions));
                let graph = &mut recorder.graph;
                let mut squared_norms = |a| {
                    let sums = graph.temporary(per_image);
                    graph.push(Dot { a, b: a, sums });
                    sums
                };
                let numerators = dimensions.unwrap_or_else(|| squared_norms(z));
                let denominators = squared_norms(score);
                let coefficients = graph.temporary(Shape::rows(count, 3));
                graph.push(NormRatio { numerators, denominators, polynomials, coefficients, batch_mean });
                graph.push(Combine::of(&[x, score, z], coefficients, y));
            },
        );
        Ok(y)
    }
}

/// The step of Song and Ermon (2019), whose size follows the noise level.
struct AnnealedLangevin {
    snr: f64,
}

impl Corrector for AnnealedLangevin {
    fn correct(&self, step: &mut Step, x: &Field, t: f64, alpha: f64) -> Result<Field> {
        let epsilon = 2.0 * alpha * (self.snr * step.sde().std(t)).powi(2);
        let score = step.score(x, t)?;
        Ok(step.noisy_sum(&[(1.0, x), (epsilon, &score)], (2.0 * epsilon).sqrt()))
    }
}

/// Leapfrog from a fresh momentum. A score gives no density, so there is no Metropolis test.
struct Hamiltonian {
    snr: f64,
    leaps: usize,
}

impl Corrector for Hamiltonian {
    fn correct(&self, step: &mut Step, x: &Field, t: f64, alpha: f64) -> Result<Field> {
        // One leap of this length moves as far as annealed Langevin's step.
        let length = 2.0 * alpha.sqrt() * self.snr * step.sde().std(t);
        let mut momentum = step.noisy_sum(&[], 1.0);
        let mut position = step.sum(&[(1.0, x), (length / 2.0, &momentum)]);
        for leap in 1..=self.leaps {
            let score = step.score(&position, t)?;
            momentum = step.sum(&[(1.0, &momentum), (length, &score)]);
            let stride = if leap == self.leaps { length / 2.0 } else { length };
            position = step.sum(&[(1.0, &position), (stride, &momentum)]);
        }
        Ok(position)
    }
}
