//! The coefficients of the paper's predictors, which are all of the form `x ← a x + b score + c z`.

use crate::config::{PredictorKind, SdeKind};
use crate::sde::{Level, Scales, Sde};

/// Past this, a discrete β is far from the SDE's own step, and soon past 1.
const LARGEST_DISCRETE_BETA: f64 = 0.5;

/// The step `x ← a x + b score + c z`, where `z` is fresh standard normal noise.
#[derive(Clone, Copy, Debug)]
pub struct Update {
    pub a: f64,
    pub b: f64,
    pub c: f64,
}

impl Update {
    /// One Euler-Maruyama step of the reverse SDE, from `t` back by `dt`.
    pub fn euler_maruyama(sde: &Sde, t: f64, dt: f64) -> Self {
        let variance = sde.diffusion(t).powi(2) * dt;
        Self { a: 1.0 - sde.drift(t) * dt, b: variance, c: variance.sqrt() }
    }

    /// Appendix E: the reverse of a forward step that multiplies by `shrink` and adds noise of `variance`.
    pub fn reverse_diffusion(shrink: f64, variance: f64) -> Self {
        Self { a: 2.0 - shrink, b: variance, c: variance.sqrt() }
    }

    /// Appendix F: a draw from the forward chain's posterior, given the denoised image.
    pub fn ancestral(from: Level, to: Level) -> Self {
        let Forward { shrink, variance } = Forward::between(to, from);
        Self { a: 1.0 / shrink, b: variance / shrink, c: variance.sqrt() * to.std / from.std }
    }

    /// The probability flow's step, if the denoised image stays as it is. This is DDIM.
    pub fn exact_flow(from: Level, to: Level) -> Self {
        let a = to.mean / from.mean;
        Self { a, b: from.std * (a * from.std - to.std), c: 0.0 }
    }

    /// Appendix D.3: the probability flow has half of the score's term, and no noise.
    pub fn into_flow(self) -> Self {
        Self { a: self.a, b: self.b / 2.0, c: 0.0 }
    }
}

/// The forward process from one level to a noisier one: `x ← shrink x + √variance z`.
#[derive(Clone, Copy)]
pub struct Forward {
    pub shrink: f64,
    /// For VP, this is DDPM's β.
    pub variance: f64,
}

impl Forward {
    pub fn between(cleaner: Level, noisier: Level) -> Self {
        let shrink = noisier.mean / cleaner.mean;
        Self { shrink, variance: (noisier.std.powi(2) - (shrink * cleaner.std).powi(2)).max(0.0) }
    }
}

/// The published code's grid: evenly spaced times from 1 down, with as many discrete noise scales.
pub struct Schedule {
    sde: Sde,
    scales: Scales,
}

impl Schedule {
    pub fn new(sde: &Sde, steps: usize) -> Self {
        Self { sde: sde.clone(), scales: Scales::new(sde, steps) }
    }

    fn steps(&self) -> usize {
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

    /// The step that starts at `t`.
    pub fn index(&self, t: f64) -> usize {
        ((1.0 - t) / (1.0 - self.sde.last_time()) * (self.steps() - 1) as f64).round() as usize
    }

    /// The variance that DDPM's forward chain adds in this step. It is 0 for VE.
    pub fn beta(&self, index: usize) -> f64 {
        if self.scales.beta(self.steps() - 1) > LARGEST_DISCRETE_BETA || self.sde.kind == SdeKind::Ve {
            return 1.0 - (self.sde.mean(self.time(index)) / self.sde.mean(self.time(index + 1))).powi(2);
        }
        self.scales.beta(self.scales.index(self.time(index)))
    }

    /// SMLD's level at this step's scale, or `lower` scales below it. Below the first there is no noise.
    fn smld_level(&self, index: usize, lower: usize) -> Level {
        let scale = self.scales.index(self.time(index)).checked_sub(lower);
        Level { std: scale.map_or(0.0, |scale| self.scales.sigma(scale)), ..Level::CLEAN }
    }

    /// Step `index` of a predictor. `flow` turns it into the probability flow's.
    pub fn update(&self, kind: PredictorKind, flow: bool, index: usize) -> Update {
        let update = match kind {
            PredictorKind::None => Update { a: 1.0, b: 0.0, c: 0.0 },
            PredictorKind::EulerMaruyama | PredictorKind::StochasticHeun => self.euler_maruyama(index),
            PredictorKind::ReverseDiffusion | PredictorKind::ProbabilityFlow => self.reverse_diffusion(index),
            PredictorKind::AncestralSampling => self.ancestral(index),
        };
        if flow || kind == PredictorKind::ProbabilityFlow { update.into_flow() } else { update }
    }

    fn euler_maruyama(&self, index: usize) -> Update {
        Update::euler_maruyama(&self.sde, self.time(index), 1.0 / self.steps() as f64)
    }

    fn reverse_diffusion(&self, index: usize) -> Update {
        match self.sde.kind {
            SdeKind::Ve => {
                let forward = Forward::between(self.smld_level(index, 1), self.smld_level(index, 0));
                Update::reverse_diffusion(1.0, forward.variance)
            }
            SdeKind::Vp => Update::reverse_diffusion((1.0 - self.beta(index)).sqrt(), self.beta(index)),
            _ => self.euler_maruyama(index),
        }
    }

    fn ancestral(&self, index: usize) -> Update {
        match self.sde.kind {
            SdeKind::Ve => Update::ancestral(self.smld_level(index, 0), self.smld_level(index, 1)),
            SdeKind::Vp => {
                let beta = self.beta(index);
                let shrink = (1.0 - beta).sqrt();
                Update { a: 1.0 / shrink, b: beta / shrink, c: beta.sqrt() }
            }
            _ => Update::ancestral(self.sde.level(self.time(index)), self.sde.level(self.time(index + 1))),
        }
    }
}
