//! Correctors: score-based MCMC at one noise level.

use anyhow::Result;

use super::{Field, Step};
use crate::config::{CorrectorKind, Sampling};
use crate::runtime::Shape;
use crate::runtime::op::{Combine, NormRatio};

/// A move that keeps the distribution at one time. `examples/custom_corrector.rs` defines one.
pub trait Corrector {
    /// The new `x`. `alpha` is `1 - β` of this step for VP and sub-VP, and 1 for VE.
    fn correct(&self, step: &mut Step, x: &Field, t: f64, alpha: f64) -> Result<Field>;
}

pub fn built_in(settings: &Sampling) -> Option<Box<dyn Corrector>> {
    let snr = settings.snr;
    match settings.corrector {
        CorrectorKind::None => None,
        CorrectorKind::Langevin => Some(Box::new(Langevin { snr, batch_mean: !settings.per_image_norms })),
        CorrectorKind::Ald => Some(Box::new(AnnealedLangevin { snr })),
        CorrectorKind::Hmc => Some(Box::new(Hamiltonian { snr, leaps: settings.leapfrog_steps })),
    }
}

/// Algorithms 4 and 5 of the paper: a step of `2 α (snr ‖z‖ / ‖score‖)²`.
struct Langevin {
    snr: f64,
    batch_mean: bool,
}

impl Corrector for Langevin {
    fn correct(&self, step: &mut Step, x: &Field, t: f64, alpha: f64) -> Result<Field> {
        let (score, gain) = (step.score(x, t)?, std::mem::replace(&mut step.noise_gain, 1.0));
        let (z, y, count, batch_mean) =
            (step.noisy_sum(&[], 1.0), step.field(), step.shape.n, self.batch_mean);
        step.noise_gain = gain;
        let [noise_norms, score_norms] = [&z, &score].map(|field| {
            let sums = step.array(Shape::rows(count, 1));
            step.dot(field, field, &sums);
            sums
        });
        let size = 2.0 * alpha * self.snr * self.snr;
        let powers = [[1.0, 0.0, 0.0], [0.0, 0.0, size], [0.0, gain * (2.0 * size).sqrt(), 0.0]];
        let polynomials =
            step.scalars(Shape::new(1, 1, 3, 3), powers.as_flattened().iter().map(|&factor| factor as f32));
        let arrays = [&noise_norms, &score_norms, &y.0, &x.0, &score.0, &z.0];
        step.push(
            ("langevin", batch_mean),
            arrays,
            move |recorder, [numerators, denominators, y, terms @ ..]| {
                let (polynomials, coefficients) =
                    (recorder.scalars(polynomials), recorder.graph.temporary(Shape::rows(count, 3)));
                recorder.graph.push(NormRatio {
                    numerators,
                    denominators,
                    polynomials,
                    coefficients,
                    batch_mean,
                });
                recorder.graph.push(Combine::of(&terms, coefficients, y));
            },
        );
        Ok(y)
    }
}

/// The step of Song and Ermon (2019), which follows the noise level.
struct AnnealedLangevin {
    snr: f64,
}

impl Corrector for AnnealedLangevin {
    fn correct(&self, step: &mut Step, x: &Field, t: f64, alpha: f64) -> Result<Field> {
        let (score, size) = (step.score(x, t)?, 2.0 * alpha * (self.snr * step.sde.std(t)).powi(2));
        Ok(step.noisy_sum(&[(1.0, x), (size, &score)], (2.0 * size).sqrt()))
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
        let length = 2.0 * alpha.sqrt() * self.snr * step.sde.std(t);
        let momentum = step.noisy_sum(&[], 1.0);
        let position = step.sum(&[(1.0, x), (length / 2.0, &momentum)]);
        for remaining in (0..self.leaps).rev() {
            let score = step.score(&position, t)?;
            step.combine(&momentum, &[(1.0, &momentum), (length, &score)], None);
            step.combine(
                &position,
                &[(1.0, &position), (if remaining == 0 { length / 2.0 } else { length }, &momentum)],
                None,
            );
        }
        Ok(position)
    }
}
