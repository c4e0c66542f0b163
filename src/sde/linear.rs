//! The three SDEs of the form `dx = drift(t) x dt + diffusion(t) dw`, for t from 0 to 1.

use std::sync::Arc;

use crate::config::{Config, SdeKind};

/// A VE, VP or sub-VP SDE. Given `x(0)`, `x(t)` is normal around `mean(t) x(0)` with deviation `std(t)`.
#[derive(Clone, Debug)]
pub struct Sde {
    pub(crate) kind: SdeKind,
    pub(crate) sigma: [f64; 2],
    pub(crate) beta: [f64; 2],
    /// For a schedule that is not linear: ∫β at evenly spaced times from 0 to 1.
    pub(crate) integrals: Option<Arc<[f64]>>,
}

impl Sde {
    /// The SDE that `config` describes.
    pub fn new(config: &Config) -> Self {
        let model = &config.model;
        let running = model.betas.iter().scan(0.0, |sum, beta| {
            *sum -= (-beta).ln_1p();
            Some(*sum)
        });
        Self {
            kind: config.training.sde,
            sigma: [model.sigma_min, model.sigma_max],
            beta: [model.beta_min, model.beta_max],
            integrals: (!model.betas.is_empty()).then(|| std::iter::once(0.0).chain(running).collect()),
        }
    }

    /// β(t), and its integral from 0.
    fn schedule(&self, t: f64) -> (f64, f64) {
        let Some(integrals) = &self.integrals else {
            let [low, high] = self.beta;
            return (low + t * (high - low), t * (low + 0.5 * t * (high - low)));
        };
        let count = (integrals.len() - 1) as f64;
        let index = ((t * count) as usize).min(integrals.len() - 2);
        let beta = (integrals[index + 1] - integrals[index]) * count;
        (beta, integrals[index] + beta * (t - index as f64 / count))
    }

    /// The drift, as a factor of x.
    pub fn drift(&self, t: f64) -> f64 {
        if self.kind == SdeKind::Ve { 0.0 } else { -0.5 * self.schedule(t).0 }
    }

    /// The diffusion coefficient.
    pub fn diffusion(&self, t: f64) -> f64 {
        let (beta, integral) = self.schedule(t);
        match self.kind {
            SdeKind::Ve => self.std(t) * (2.0 * (self.sigma[1] / self.sigma[0]).ln()).sqrt(),
            SdeKind::Vp => beta.sqrt(),
            SdeKind::Subvp => (-beta * (-2.0 * integral).exp_m1()).sqrt(),
        }
    }

    /// What is left of the data at `t`, as a factor.
    pub fn mean(&self, t: f64) -> f64 {
        if self.kind == SdeKind::Ve { 1.0 } else { (-0.5 * self.schedule(t).1).exp() }
    }

    /// The deviation of the noise at `t`.
    pub fn std(&self, t: f64) -> f64 {
        match self.kind {
            SdeKind::Ve => self.sigma[0] * (self.sigma[1] / self.sigma[0]).powf(t),
            SdeKind::Vp => (-(-self.schedule(t).1).exp_m1()).sqrt(),
            SdeKind::Subvp => -(-self.schedule(t).1).exp_m1(),
        }
    }

    /// The noise's deviation in units of the data: EDM's σ.
    pub(crate) fn noise_level(&self, t: f64) -> f64 {
        self.std(t) / self.mean(t)
    }

    /// The inverse of [`noise_level`](Self::noise_level), kept between [`EARLIEST`](Self::EARLIEST) and 1.
    pub(crate) fn time_of(&self, level: f64) -> f64 {
        let (mut early, mut late) = (Self::EARLIEST, 1.0);
        for _ in 0..56 {
            let middle = f64::midpoint(early, late);
            *(if self.noise_level(middle) < level { &mut early } else { &mut late }) = middle;
        }
        late
    }

    /// Where training and likelihoods start.
    pub(crate) const EARLIEST: f64 = 1e-5;

    /// Where sampling ends.
    pub(crate) fn last_time(&self) -> f64 {
        if self.kind == SdeKind::Ve { Self::EARLIEST } else { 1e-3 }
    }

    pub(crate) fn prior_std(&self) -> f64 {
        if self.kind == SdeKind::Ve { self.sigma[1] } else { 1.0 }
    }
}
