//! Predictors: one step of the reverse SDE, from one time of a schedule to the next.

use anyhow::Result;

use super::{Field, Step};
use crate::config::{PredictorKind, SdeKind};
use crate::sde::{Scales, Sde};

/// Past this, a discrete β is far from the SDE's own step, and soon past 1.
const LARGEST_DISCRETE_BETA: f64 = 0.5;

/// Evenly spaced times from 1 down, with as many discrete noise scales.
pub struct Schedule {
    sde: Sde,
    scales: Scales,
}

impl Schedule {
    pub fn new(sde: &Sde, steps: usize) -> Self {
        Self { sde: sde.clone(), scales: Scales::new(sde, steps) }
    }

    pub fn steps(&self) -> usize {
        self.scales.count()
    }

    /// When step `index` starts. The last one ends at 0.
    pub fn time(&self, index: usize) -> f64 {
        match index {
            0 => 1.0,
            _ if index >= self.steps() => 0.0,
            _ => 1.0 + (self.sde.last_time() - 1.0) * index as f64 / (self.steps() - 1) as f64,
        }
    }

    /// The variance that DDPM's forward chain adds in this step. It is 0 for VE.
    pub fn beta(&self, index: usize) -> f64 {
        if self.scales.beta(self.steps() - 1) > LARGEST_DISCRETE_BETA || self.sde.kind == SdeKind::Ve {
            return 1.0 - (self.sde.mean(self.time(index)) / self.sde.mean(self.time(index + 1))).powi(2);
        }
        self.scales.beta(self.scales.index(self.time(index)))
    }

    /// SMLD's σ² at this step's scale and at the one below.
    fn variances(&self, index: usize) -> [f64; 2] {
        let scale = self.scales.index(self.time(index));
        [Some(scale), scale.checked_sub(1)]
            .map(|scale| scale.map_or(0.0, |scale| self.scales.sigma(scale).powi(2)))
    }

    /// The step as `x ← a x + b score + c z`. `flow` turns it into the probability flow's.
    pub fn coefficients(&self, kind: PredictorKind, flow: bool, index: usize) -> [f64; 3] {
        let [a, b, c] = match kind {
            PredictorKind::None => [1.0, 0.0, 0.0],
            PredictorKind::EulerMaruyama | PredictorKind::StochasticHeun => {
                self.euler(self.time(index), 1.0 / self.steps() as f64)
            }
            PredictorKind::ReverseDiffusion | PredictorKind::ProbabilityFlow => self.reverse_diffusion(index),
            PredictorKind::AncestralSampling => self.ancestral(index),
        };
        if flow || kind == PredictorKind::ProbabilityFlow { [a, b / 2.0, 0.0] } else { [a, b, c] }
    }

    fn euler(&self, t: f64, dt: f64) -> [f64; 3] {
        let variance = self.sde.diffusion(t).powi(2) * dt;
        [1.0 - self.sde.drift(t) * dt, variance, variance.sqrt()]
    }

    fn reverse_diffusion(&self, index: usize) -> [f64; 3] {
        let ([above, below], beta) = (self.variances(index), self.beta(index));
        match self.sde.kind {
            SdeKind::Ve => [1.0, above - below, (above - below).sqrt()],
            SdeKind::Vp => [2.0 - (1.0 - beta).sqrt(), beta, beta.sqrt()],
            SdeKind::Subvp => self.coefficients(PredictorKind::EulerMaruyama, false, index),
        }
    }

    fn ancestral(&self, index: usize) -> [f64; 3] {
        let posterior = |shrink: f64, [above, below]: [f64; 2]| {
            let added = (above - shrink * shrink * below).max(0.0);
            [1.0 / shrink, added / shrink, (added * below / above).sqrt()]
        };
        let (times, beta) = ([index, index + 1].map(|index| self.time(index)), self.beta(index));
        match self.sde.kind {
            SdeKind::Ve => posterior(1.0, self.variances(index)),
            SdeKind::Vp => [(1.0 - beta).sqrt().recip(), beta / (1.0 - beta).sqrt(), beta.sqrt()],
            SdeKind::Subvp => posterior(
                self.sde.mean(times[0]) / self.sde.mean(times[1]),
                times.map(|t| self.sde.std(t).powi(2)),
            ),
        }
    }

    pub(super) fn predict(
        &self,
        step: &mut Step,
        kind: PredictorKind,
        flow: bool,
        x: &Field,
        index: usize,
    ) -> Result<()> {
        if kind == PredictorKind::None {
            return Ok(());
        }
        let (t, next) = (self.time(index), self.time(index + 1));
        let score = step.score(x, t)?;
        // Where one step adds more noise than the data hold, the second slope would amplify the error.
        let is_stiff = next == 0.0 || self.euler(next, t - next)[1] > self.sde.std(next).powi(2);
        if kind != PredictorKind::StochasticHeun || is_stiff {
            let [a, b, c] = self.coefficients(kind, flow, index);
            step.combine(x, &[(a, x), (b, &score)], Some(c));
            return Ok(());
        }
        let as_asked = |[a, b, c]: [f64; 3]| if flow { [a, b / 2.0, 0.0] } else { [a, b, c] };
        let ([a, b, c], [d, e, f]) =
            (as_asked(self.euler(t, t - next)), as_asked(self.euler(next, t - next)));
        let z = step.noisy_sum(&[], 1.0);
        let guess = step.sum(&[(a, x), (b, &score), (c, &z)]);
        let score = step.score(&guess, next)?;
        step.combine(x, &[(0.5, x), (d / 2.0, &guess), (e / 2.0, &score), (f / 2.0, &z)], None);
        Ok(())
    }
}
