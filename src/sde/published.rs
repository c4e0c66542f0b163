//! The three SDEs of Song et al. (2021). Each states its drift and diffusion as the paper does.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::linear::Sde;
use super::process::Process;
use crate::config::Network;

/// The variance-exploding SDE.
#[derive(Clone, Copy, Debug)]
pub struct Exploding {
    pub sigma_min: f64,
    pub sigma_max: f64,
}

impl Process for Exploding {
    fn alpha(&self, _: f64) -> f64 {
        1.0
    }

    fn sigma(&self, t: f64) -> f64 {
        self.sigma_min * (self.sigma_max / self.sigma_min).powf(t)
    }

    fn span(&self) -> RangeInclusive<f64> {
        Sde::EARLIEST..=1.0
    }

    fn drift(&self, _: f64) -> f64 {
        0.0
    }

    fn diffusion(&self, t: f64) -> f64 {
        self.sigma(t) * (2.0 * (self.sigma_max / self.sigma_min).ln()).sqrt()
    }
}

/// The rate β(t) at which VP and sub-VP trade signal for noise.
#[derive(Clone, Debug)]
pub enum Betas {
    Linear {
        min: f64,
        max: f64,
    },
    /// ∫β at evenly spaced times from 0 to 1.
    Table(Arc<[f64]>),
}

impl Betas {
    pub fn of(model: &Network) -> Self {
        let betas = model.tabulated_betas();
        if betas.is_empty() {
            return Self::Linear { min: model.beta_min, max: model.beta_max };
        }
        let running = betas.iter().scan(0.0, |sum, beta| {
            *sum -= (-beta).ln_1p();
            Some(*sum)
        });
        Self::Table(std::iter::once(0.0).chain(running).collect())
    }

    fn at(&self, t: f64) -> f64 {
        match self {
            Self::Linear { min, max } => min + t * (max - min),
            Self::Table(integrals) => {
                let (index, count) = interval(integrals, t);
                (integrals[index + 1] - integrals[index]) * count
            }
        }
    }

    /// The integral of β from 0 to `t`.
    fn integral(&self, t: f64) -> f64 {
        match self {
            Self::Linear { min, max } => t * (min + 0.5 * t * (max - min)),
            Self::Table(integrals) => {
                let (index, count) = interval(integrals, t);
                integrals[index] + self.at(t) * (t - index as f64 / count)
            }
        }
    }

    /// What is left of the data at `t`.
    fn alpha(&self, t: f64) -> f64 {
        (-0.5 * self.integral(t)).exp()
    }
}

/// The interval of a table that holds `t`, and the number of intervals.
fn interval(integrals: &[f64], t: f64) -> (usize, f64) {
    let count = (integrals.len() - 1) as f64;
    (((t * count) as usize).min(integrals.len() - 2), count)
}

/// The variance-preserving SDE.
pub struct Preserving(pub Betas);

impl Process for Preserving {
    fn alpha(&self, t: f64) -> f64 {
        self.0.alpha(t)
    }

    fn sigma(&self, t: f64) -> f64 {
        (-(-self.0.integral(t)).exp_m1()).sqrt()
    }

    fn prior_std(&self, _: f64) -> f64 {
        1.0
    }

    fn drift(&self, t: f64) -> f64 {
        -0.5 * self.0.at(t)
    }

    fn diffusion(&self, t: f64) -> f64 {
        self.0.at(t).sqrt()
    }
}

/// The sub-VP SDE, whose variance is the square of VP's.
pub struct SubPreserving(pub Betas);

impl Process for SubPreserving {
    fn alpha(&self, t: f64) -> f64 {
        self.0.alpha(t)
    }

    fn sigma(&self, t: f64) -> f64 {
        -(-self.0.integral(t)).exp_m1()
    }

    fn prior_std(&self, _: f64) -> f64 {
        1.0
    }

    fn drift(&self, t: f64) -> f64 {
        -0.5 * self.0.at(t)
    }

    fn diffusion(&self, t: f64) -> f64 {
        (-self.0.at(t) * (-2.0 * self.0.integral(t)).exp_m1()).sqrt()
    }
}
