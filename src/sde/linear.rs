//! The process that a model is trained on or sampled with, as the SDE `dx = drift(t) x dt + diffusion(t) dw`.

use std::fmt;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::flow::RectifiedFlow;
use super::level::Level;
use super::process::{LinearSde, Marginals, Process};
use super::published::{Betas, Exploding, Preserving, SubPreserving};
use super::table::Table;
use crate::config::{Config, ProcessRow, SdeKind};

/// The linear schedule of DDPM ends at a noise over signal of 157, and the cosine schedule at 20,000. There, a
/// predicted noise says nothing of the image, and every step multiplies its error. So a table of βs that ends
/// above this limit is sampled from [`SAFE_SIGMA`] down.
const SIGMA_LIMIT: f64 = 200.0;
/// Where Karras et al. (2022) start.
const SAFE_SIGMA: f64 = 80.0;

/// A [`Process`] with the times at which it is used. Given `x(0)`, `x(t)` is normal around `mean(t) x(0)` with
/// deviation `std(t)`.
#[derive(Clone)]
pub struct Sde {
    process: Arc<dyn Process>,
    /// It tells which of the published code's own formulas apply.
    pub(crate) kind: SdeKind,
    /// The published code has both ladders of discrete scales, whatever its SDE.
    pub(super) sigmas: Exploding,
    pub(super) betas: Betas,
    earliest: f64,
    latest: f64,
    first_time: f64,
    last_time: f64,
}

impl fmt::Debug for Sde {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Sde")
            .field("kind", &self.kind)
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
        let (sigma_min, sigma_max) = (model.sigma_min, model.sigma_max);
        let sigmas = Exploding { sigma_min, sigma_max };
        let betas = Betas::of(model);
        let process: Arc<dyn Process> = match kind {
            SdeKind::Ve => Arc::new(sigmas),
            SdeKind::Vp => Arc::new(Preserving(betas.clone())),
            SdeKind::Subvp => Arc::new(SubPreserving(betas.clone())),
            SdeKind::Flow => {
                Arc::new(RectifiedFlow { shift: config.training.time_shift, sigma_min, sigma_max })
            }
            SdeKind::Custom => Arc::new(Table::new(ProcessRow::all_of(&config.training.process_table))),
        };
        let (last_time, latest) = process.span().into_inner();
        let mut sde = Self {
            process,
            kind,
            sigmas,
            betas,
            earliest: Self::EARLIEST,
            latest,
            first_time: latest,
            last_time,
        };
        if kind == SdeKind::Custom {
            sde.last_time = sde.time_of(sigma_min);
        }
        sde.start_safely();
        sde
    }

    /// This SDE with the `marginals` of its discrete chain, whose least noisy scale is at time 0.
    pub(super) fn with_chain(&self, marginals: impl LinearSde + 'static) -> Self {
        let process = Arc::new(Marginals { sde: marginals, has_unit_prior: true });
        let mut sde = Self { process, earliest: 0.0, last_time: 0.0, ..self.clone() };
        sde.start_safely();
        sde
    }

    /// `custom`, sampled between the noise levels that this SDE is sampled between, or as many as it has.
    pub(crate) fn replaced_by(&self, custom: impl LinearSde + 'static) -> Result<Self> {
        let process = Arc::new(Marginals { sde: custom, has_unit_prior: false });
        let mut sde = Self { process, kind: SdeKind::Custom, latest: 1.0, ..self.clone() };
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
        if self.has_betas() && matches!(self.betas, Betas::Table(_)) && self.noise_level(1.0) > SIGMA_LIMIT {
            self.first_time = self.time_of(SAFE_SIGMA);
        }
    }

    fn has_betas(&self) -> bool {
        matches!(self.kind, SdeKind::Vp | SdeKind::Subvp)
    }

    /// The drift, as a factor of x.
    pub fn drift(&self, t: f64) -> f64 {
        self.process.drift(t)
    }

    /// The diffusion coefficient.
    pub fn diffusion(&self, t: f64) -> f64 {
        self.process.diffusion(t)
    }

    /// What is left of the data at `t`, as a factor.
    pub fn mean(&self, t: f64) -> f64 {
        self.process.alpha(t)
    }

    /// The deviation of the noise at `t`.
    pub fn std(&self, t: f64) -> f64 {
        self.process.sigma(t)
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
        let mut late = self.latest;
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
        self.has_betas() && self.first_time < 1.0
    }

    /// The end of its time, which is before 1 if no signal is left there.
    pub(crate) fn latest(&self) -> f64 {
        self.latest
    }

    /// Refuses a time at which there is no score.
    pub(crate) fn check_time(&self, t: f64) -> Result<()> {
        ensure!(
            (0.0..=self.latest).contains(&t) && self.std(t) > 0.0 && self.mean(t) > 0.0,
            "the time is {t}, and must be above 0 and at most {}",
            self.latest
        );
        Ok(())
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
        self.process.prior_std(t)
    }
}
