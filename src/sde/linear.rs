//! SDEs of the form `dx = drift(t) x dt + diffusion(t) dw`, for t from 0 to 1: the paper's three, and one's own.

use std::fmt;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::level::Level;
use crate::config::{Config, SdeKind};

/// The linear schedule of DDPM ends at a noise over signal of 157, and the cosine schedule at 20,000. There, a
/// predicted noise says nothing of the image, and every step multiplies its error. So a table of βs that ends
/// above this limit is sampled from [`SAFE_SIGMA`] down.
const SIGMA_LIMIT: f64 = 200.0;
/// Where Karras et al. (2022) start.
const SAFE_SIGMA: f64 = 80.0;

/// A linear SDE of one's own, given by its marginals: `x(t) = mean(t) x(0) + std(t) z`, for t from 0 to 1.
///
/// `std / mean` must rise with t. [`Sampler::use_sde`](crate::Sampler::use_sde) takes one.
pub trait LinearSde: Send + Sync {
    /// What is left of the data at `t`, as a factor.
    fn mean(&self, t: f64) -> f64;

    /// The deviation of the noise at `t`.
    fn std(&self, t: f64) -> f64;

    /// The drift as a factor of x, `d ln mean / dt`. By default it is taken by central differences.
    fn drift(&self, t: f64) -> f64 {
        derivative(|t| self.mean(t), t) / self.mean(t)
    }

    /// The diffusion coefficient, `√(d std² / dt − 2 drift std²)`. By default it is taken by central differences.
    fn diffusion(&self, t: f64) -> f64 {
        let variance = |t: f64| self.std(t).powi(2);
        (derivative(variance, t) - 2.0 * self.drift(t) * variance(t)).max(0.0).sqrt()
    }
}

fn derivative(function: impl Fn(f64) -> f64, t: f64) -> f64 {
    let before = (t - 1e-6).max(0.0);
    let after = (t + 1e-6).min(1.0);
    (function(after) - function(before)) / (after - before)
}

/// A VE, VP or sub-VP SDE, or a [`LinearSde`]. Given `x(0)`, `x(t)` is normal around `mean(t) x(0)` with
/// deviation `std(t)`.
#[derive(Clone)]
pub struct Sde {
    pub(crate) kind: SdeKind,
    pub(super) sigma_min: f64,
    pub(super) sigma_max: f64,
    pub(super) beta_min: f64,
    pub(super) beta_max: f64,
    /// For a schedule that is not linear: ∫β at evenly spaced times from 0 to 1.
    pub(super) integrals: Option<Arc<[f64]>>,
    /// It takes the place of all that is above.
    custom: Option<Arc<dyn LinearSde>>,
    earliest: f64,
    first_time: f64,
    last_time: f64,
}

impl fmt::Debug for Sde {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Sde")
            .field("kind", &self.custom.is_none().then_some(self.kind))
            .field("first", &self.level(self.first_time))
            .field("last", &self.level(self.last_time))
            .finish_non_exhaustive()
    }
}

impl Sde {
    /// Where training and likelihoods start.
    pub(crate) const EARLIEST: f64 = 1e-5;

    /// The SDE that `config` describes.
    pub fn new(config: &Config) -> Self {
        let model = &config.model;
        let kind = config.training.sde;
        let betas = model.tabulated_betas();
        let running = betas.iter().scan(0.0, |sum, beta| {
            *sum -= (-beta).ln_1p();
            Some(*sum)
        });
        let mut sde = Self {
            kind,
            sigma_min: model.sigma_min,
            sigma_max: model.sigma_max,
            beta_min: model.beta_min,
            beta_max: model.beta_max,
            integrals: (!betas.is_empty()).then(|| std::iter::once(0.0).chain(running).collect()),
            custom: None,
            earliest: Self::EARLIEST,
            first_time: 1.0,
            last_time: if kind == SdeKind::Ve { Self::EARLIEST } else { 1e-3 },
        };
        sde.start_safely();
        sde
    }

    /// This SDE with the `marginals` of its discrete chain, whose least noisy scale is at time 0.
    pub(super) fn with_chain(&self, marginals: impl LinearSde + 'static) -> Self {
        let mut sde =
            Self { custom: Some(Arc::new(marginals)), earliest: 0.0, last_time: 0.0, ..self.clone() };
        sde.start_safely();
        sde
    }

    /// `custom`, sampled between the noise levels that this SDE is sampled between, or as many as it has.
    pub(crate) fn replaced_by(&self, custom: impl LinearSde + 'static) -> Result<Self> {
        // The kind only decides that the prior is as wide as the noise.
        let mut sde = Self { kind: SdeKind::Ve, custom: Some(Arc::new(custom)), ..self.clone() };
        let mut below = 0.0;
        for t in (1..1000).map(|index| f64::from(index) / 1000.0) {
            let Level { mean, std, .. } = sde.level(t);
            let sigma = std / mean;
            ensure!(
                mean > 0.0 && sigma.is_finite() && sigma > below,
                "the SDE's mean must be above 0 and std / mean must rise, but at t = {t} they are {mean} and {sigma}"
            );
            below = sigma;
        }
        sde.first_time = sde.time_of(self.noise_level(self.first_time));
        sde.last_time = sde.time_of(self.noise_level(self.last_time));
        ensure!(sde.last_time < sde.first_time, "the SDE has none of the model's noise levels");
        Ok(sde)
    }

    fn start_safely(&mut self) {
        if self.kind != SdeKind::Ve && self.integrals.is_some() && self.noise_level(1.0) > SIGMA_LIMIT {
            self.first_time = self.time_of(SAFE_SIGMA);
        }
    }

    fn beta(&self, t: f64) -> f64 {
        let Some(integrals) = &self.integrals else {
            return self.beta_min + t * (self.beta_max - self.beta_min);
        };
        let count = (integrals.len() - 1) as f64;
        let index = ((t * count) as usize).min(integrals.len() - 2);
        (integrals[index + 1] - integrals[index]) * count
    }

    /// The integral of β from 0 to `t`.
    fn integral(&self, t: f64) -> f64 {
        let Some(integrals) = &self.integrals else {
            return t * (self.beta_min + 0.5 * t * (self.beta_max - self.beta_min));
        };
        let count = (integrals.len() - 1) as f64;
        let index = ((t * count) as usize).min(integrals.len() - 2);
        integrals[index] + self.beta(t) * (t - index as f64 / count)
    }

    /// The drift, as a factor of x.
    pub fn drift(&self, t: f64) -> f64 {
        match (&self.custom, self.kind) {
            (Some(custom), _) => custom.drift(t),
            (None, SdeKind::Ve) => 0.0,
            (None, _) => -0.5 * self.beta(t),
        }
    }

    /// The diffusion coefficient.
    pub fn diffusion(&self, t: f64) -> f64 {
        match (&self.custom, self.kind) {
            (Some(custom), _) => custom.diffusion(t),
            (None, SdeKind::Ve) => self.std(t) * (2.0 * (self.sigma_max / self.sigma_min).ln()).sqrt(),
            (None, SdeKind::Vp) => self.beta(t).sqrt(),
            (None, SdeKind::Subvp) => (-self.beta(t) * (-2.0 * self.integral(t)).exp_m1()).sqrt(),
        }
    }

    /// What is left of the data at `t`, as a factor.
    pub fn mean(&self, t: f64) -> f64 {
        match (&self.custom, self.kind) {
            (Some(custom), _) => custom.mean(t),
            (None, SdeKind::Ve) => 1.0,
            (None, _) => (-0.5 * self.integral(t)).exp(),
        }
    }

    /// The deviation of the noise at `t`.
    pub fn std(&self, t: f64) -> f64 {
        match (&self.custom, self.kind) {
            (Some(custom), _) => custom.std(t),
            (None, SdeKind::Ve) => self.sigma_min * (self.sigma_max / self.sigma_min).powf(t),
            (None, SdeKind::Vp) => (-(-self.integral(t)).exp_m1()).sqrt(),
            (None, SdeKind::Subvp) => -(-self.integral(t)).exp_m1(),
        }
    }

    /// The marginal at `t`.
    pub fn level(&self, t: f64) -> Level {
        Level { t, mean: self.mean(t), std: self.std(t) }
    }

    /// Noise over signal at `t`: the σ of Karras et al. (2022).
    pub fn noise_level(&self, t: f64) -> f64 {
        self.std(t) / self.mean(t)
    }

    /// The time at which noise over signal is `sigma`, or the nearer end of the SDE if there is none.
    pub fn time_of(&self, sigma: f64) -> f64 {
        let mut early = self.earliest;
        let mut late = 1.0;
        for _ in 0..56 {
            let middle = f64::midpoint(early, late);
            if self.noise_level(middle) < sigma {
                early = middle;
            } else {
                late = middle;
            }
        }
        late
    }

    /// Whether it is a table of βs that ends with too much noise to start from.
    pub(crate) fn is_steep(&self) -> bool {
        self.kind != SdeKind::Ve && self.first_time < 1.0
    }

    /// Where sampling starts.
    pub(crate) fn first_time(&self) -> f64 {
        self.first_time
    }

    /// Where sampling evaluates the score last.
    pub(crate) fn last_time(&self) -> f64 {
        self.last_time
    }

    /// The deviation of the noise that sampling starts from, if it starts at `t`.
    pub(crate) fn prior_std(&self, t: f64) -> f64 {
        if self.kind == SdeKind::Ve { self.std(t) } else { 1.0 }
    }
}
