//! The `training` and `optim` sections: the loss, the length of a run, and Adam.

use anyhow::Result;

use super::section::{NEVER_READ, only_built, section, within};
use crate::choice::choices;

choices! {
    /// One of the SDEs of Song et al.
    SdeKind { Ve = "vesde" | "ve", Vp = "vpsde" | "vp", Subvp = "subvpsde" | "subvp" }
    /// How training draws its noise levels: uniformly in time, or lognormally in σ.
    NoiseDistribution { Uniform = "uniform", Lognormal = "lognormal" }
}

section! {
    /// The `training` section.
    Training {
        batch_size: usize = 128,
        n_iters: u64 = 1_300_001,
        snapshot_freq: u64 = 50_000,
        log_freq: u64 = 50,
        eval_freq: u64 = 100,
        snapshot_freq_for_preemption: u64 = 10_000,
        snapshot_sampling: bool = true,
        likelihood_weighting: bool = false,
        continuous: bool = true,
        reduce_mean: bool = true,
        sde: SdeKind = SdeKind::Vp,
        /// 0 for no limit.
        max_minutes: f64 = 0.0,
        noise_distribution: NoiseDistribution = NoiseDistribution::Uniform,
        /// Of ln σ, under the lognormal distribution.
        noise_mean: f64 = -1.2,
        noise_std: f64 = 1.2,
        /// The share of examples whose condition is dropped, so that the model learns the unconditional score too.
        condition_dropout: f64 = 0.0,
    }
}

section! {
    /// The `optim` section.
    Optim {
        optimizer: String = "Adam".into(),
        lr: f64 = 2e-4,
        beta1: f64 = 0.9,
        eps: f64 = 1e-8,
        weight_decay: f64 = 0.0,
        warmup: u64 = 5000,
        /// Negative for none.
        grad_clip: f64 = 1.0,
        amsgrad: bool = false,
        beta2: f64 = 0.999,
        /// The step by which the rate has fallen to a twentieth. 0 for a constant rate.
        decay_steps: u64 = 0,
    }
}

impl Training {
    pub(super) fn validate(&self) -> Result<()> {
        let training = self;
        within!(
            training.batch_size in 1..=1 << 20,
            training.n_iters in 0..=u64::from(u32::MAX),
            training.max_minutes in 0.0..=1e9,
            training.noise_mean in -20.0..=20.0,
            training.noise_std in 0.0..=20.0,
            training.condition_dropout in 0.0..=1.0,
        );
        Ok(())
    }

    /// Why `key` changes nothing under these settings, if so.
    pub(super) fn why_idle(&self, key: &str) -> Option<&'static str> {
        let is_uniform = self.noise_distribution == NoiseDistribution::Uniform;
        (is_uniform && matches!(key, "noise_mean" | "noise_std")).then_some("times are drawn uniformly")
    }
}

impl Optim {
    pub(super) fn validate(&self) -> Result<()> {
        let optim = self;
        within!(
            optim.lr in 0.0..=1e38,
            optim.beta1 in 0.0..=0.999_999,
            optim.beta2 in 0.0..=0.999_999,
            optim.eps in 1e-30..=1.0,
            optim.weight_decay in 0.0..=1e6,
            optim.grad_clip in -1e30..=1e30,
        );
        only_built("optim.optimizer", &self.optimizer, &["Adam"])
    }

    /// Why `key` changes nothing under these settings, if so.
    pub(super) fn why_idle(&self, key: &str) -> Option<&'static str> {
        (key == "amsgrad").then_some(NEVER_READ)
    }
}
