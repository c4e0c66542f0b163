//! The noise scales of SMLD and DDPM, which the VE and VP SDEs are the limits of.

use super::linear::Sde;
use super::process::{LinearSde, Process};
use super::published::Betas;
use crate::config::{Config, SdeKind};

/// `count` noise scales, from the least noise to the most.
#[derive(Clone, Debug)]
pub struct Scales {
    sde: Sde,
    count: usize,
    /// ln ᾱ at each scale.
    log_signal: Vec<f64>,
}

impl Scales {
    pub fn new(sde: &Sde, count: usize) -> Self {
        let mut scales = Self { sde: sde.clone(), count, log_signal: Vec::new() };
        let mut sum = 0.0;
        for index in 0..count {
            sum += (-scales.beta(index)).ln_1p();
            scales.log_signal.push(sum);
        }
        scales
    }

    pub fn count(&self) -> usize {
        self.count
    }

    fn fraction(&self, index: usize) -> f64 {
        if self.count == 1 { 1.0 } else { index as f64 / (self.count - 1) as f64 }
    }

    /// The scale at or below `t`. A time that was meant to lie on a scale is not rounded off it.
    pub fn index(&self, t: f64) -> usize {
        ((t * (self.count - 1) as f64 + 1e-9) as usize).min(self.count - 1)
    }

    /// SMLD's σ.
    pub fn sigma(&self, index: usize) -> f64 {
        self.sde.sigmas.sigma(self.fraction(index))
    }

    /// DDPM's β.
    pub fn beta(&self, index: usize) -> f64 {
        let count = self.count as f64;
        if let Betas::Linear { min, max } = self.sde.betas {
            return (min + (max - min) * self.fraction(index)) / count;
        }
        1.0 - (self.sde.mean((index + 1) as f64 / count) / self.sde.mean(index as f64 / count)).powi(2)
    }

    /// √ᾱ and √(1 − ᾱ).
    pub fn signal_and_noise(&self, index: usize) -> (f64, f64) {
        ((0.5 * self.log_signal[index]).exp(), (-self.log_signal[index].exp_m1()).sqrt())
    }
}

impl Sde {
    /// The process with the very marginals that a model of `config` is trained on.
    ///
    /// For discrete VP these are DDPM's own, at the time of every scale, `index / (count − 1)`. The SDE that the
    /// scales were made from only comes near them.
    pub(crate) fn exact(config: &Config) -> Self {
        let sde = Self::new(config);
        if config.training.continuous || config.training.sde != SdeKind::Vp {
            return sde;
        }
        sde.with_chain(Chain { log_signal: Scales::new(&sde, config.model.num_scales).log_signal })
    }
}

/// DDPM's forward chain, with ln ᾱ taken as linear between two scales.
struct Chain {
    log_signal: Vec<f64>,
}

impl Chain {
    fn log_signal(&self, t: f64) -> f64 {
        let position = t * (self.log_signal.len() - 1) as f64;
        let below = (position as usize).min(self.log_signal.len() - 2);
        let slope = self.log_signal[below + 1] - self.log_signal[below];
        self.log_signal[below] + slope * (position - below as f64)
    }
}

impl LinearSde for Chain {
    fn mean(&self, t: f64) -> f64 {
        (0.5 * self.log_signal(t)).exp()
    }

    fn std(&self, t: f64) -> f64 {
        (-self.log_signal(t).exp_m1()).sqrt()
    }
}
