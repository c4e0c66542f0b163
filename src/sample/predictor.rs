//! Predictors, which take `x` from one noise level to the next. Here are the trait and the paper's own.

use anyhow::Result;

use super::field::Field;
use super::schedule::{Forward, Schedule, Update};
use super::step::Step;
use crate::config::{PredictorKind, Variance};
use crate::sde::{Level, Sde};

/// One step of a sampler. `examples/custom_solver.rs` defines one.
///
/// A step is compiled once and then replayed with new numbers, so a predictor is fastest if it makes the same
/// calls in every step. Give a term the factor 0 rather than leave it out.
pub trait Predictor {
    /// Called with the first `x` of each batch. A multistep method starts its history here.
    fn start(&mut self, _step: &mut Step, _x: &Field) -> Result<()> {
        Ok(())
    }

    /// What `x`, which is at the level `from`, becomes at the level `to`. The last `to` is usually
    /// [`Level::CLEAN`], where there is no score.
    fn predict(&mut self, step: &mut Step, x: &Field, from: Level, to: Level) -> Result<Field>;
}

/// The paper's predictors, and a stochastic Heun method on the same SDE.
pub struct ReverseSde {
    pub kind: PredictorKind,
    /// Whether it follows the probability flow.
    pub flow: bool,
    /// Present on the published code's grid, whose coefficients it then takes.
    pub schedule: Option<Schedule>,
}

/// Whether a step adds so much noise, for what its end holds, that a discretisation of first order leaves the
/// wrong amount. This is so at the top of a cosine schedule, and at the bottom of every coarse grid.
fn is_coarse(from: Level, to: Level) -> bool {
    Forward::between(to, from).variance > 0.5 * to.std.powi(2)
}

impl ReverseSde {
    fn update(&self, sde: &Sde, from: Level, to: Level) -> Update {
        if let Some(schedule) = &self.schedule {
            return schedule.update(self.kind, self.flow, schedule.index(from.t));
        }
        // Where α nears 0, as a rectified flow's does, the drift and the score nearly cancel. A step of first order
        // leaves an error there that only fresh noise would wash out.
        if is_coarse(from, to) || self.flow && !sde.kind.is_published() {
            return if self.flow { Update::exact_flow(from, to) } else { Update::ancestral(from, to) };
        }
        let Forward { shrink, variance } = Forward::between(to, from);
        self.as_asked(match self.kind {
            PredictorKind::ReverseDiffusion | PredictorKind::ProbabilityFlow => {
                Update::reverse_diffusion(shrink, variance)
            }
            _ => Update::euler_maruyama(sde, from.t, from.t - to.t),
        })
    }

    fn as_asked(&self, update: Update) -> Update {
        if self.flow { update.into_flow() } else { update }
    }

    /// Where one step adds more noise than the data hold, Heun's second slope would amplify the error.
    fn is_stiff(&self, sde: &Sde, from: Level, to: Level) -> bool {
        to.is_clean()
            || Update::euler_maruyama(sde, to.t, from.t - to.t).b > to.std.powi(2)
            || self.schedule.is_none() && is_coarse(from, to)
    }
}

impl Predictor for ReverseSde {
    fn predict(&mut self, step: &mut Step, x: &Field, from: Level, to: Level) -> Result<Field> {
        let score = step.score(x, from.t)?;
        if self.kind != PredictorKind::StochasticHeun || self.is_stiff(step.sde(), from, to) {
            let Update { a, b, c } = self.update(step.sde(), from, to);
            return Ok(step.noisy_sum(&[(a, x), (b, &score)], c));
        }
        let dt = from.t - to.t;
        let first = self.as_asked(Update::euler_maruyama(step.sde(), from.t, dt));
        let second = self.as_asked(Update::euler_maruyama(step.sde(), to.t, dt));
        let z = step.noisy_sum(&[], 1.0);
        let guess = step.sum(&[(first.a, x), (first.b, &score), (first.c, &z)]);
        let score = step.score(&guess, to.t)?;
        Ok(step.sum(&[(0.5, x), (second.a / 2.0, &guess), (second.b / 2.0, &score), (second.c / 2.0, &z)]))
    }
}

/// Ancestral sampling with the exact transition between any two levels: equation 7 of Ho et al. (2020).
pub struct Ancestral {
    pub variance: Variance,
}

impl Predictor for Ancestral {
    fn predict(&mut self, step: &mut Step, x: &Field, from: Level, to: Level) -> Result<Field> {
        let Forward { shrink, variance: beta } = Forward::between(to, from);
        let kept = (to.std / from.std).powi(2);
        let beta_tilde = beta * kept;
        // Below the first timestep there is no noise to draw.
        let draws = if from.t > step.sde().last_time() + 1e-12 { 1.0 } else { 0.0 };
        step.wants_variance = self.variance == Variance::LearnedRange;
        let x0 = step.denoise(x, from.t)?;
        step.wants_variance = false;
        let mean = [(to.mean * beta / from.std.powi(2), &x0), (shrink * kept, x)];
        let Some(v) = step.variance.take() else {
            let variance = if self.variance == Variance::FixedLarge { beta } else { beta_tilde };
            return Ok(step.noisy_sum(&mean, draws * variance.sqrt()));
        };
        // Nichol and Dhariwal (2021): from v = −1 to 1, the variance's logarithm goes from β̃'s to β's.
        let log_large = beta.max(1e-20).ln();
        let log_small = beta_tilde.max(1e-20).ln();
        let deviation = step.exp(&v, (log_large - log_small) / 4.0, (log_large + log_small) / 4.0);
        let z = step.noisy_sum(&[], draws);
        let noise = step.product(&deviation, &z);
        Ok(step.sum(&[mean[0], mean[1], (1.0, &noise)]))
    }
}
