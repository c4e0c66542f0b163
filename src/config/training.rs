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
        /// The examples in a step, over all ranks.
        batch_size: usize = 128,
        /// The total number of steps to reach.
        n_iters: u64 = 1_300_001,
        /// The steps between numbered checkpoints and previews.
        snapshot_freq: u64 = 50_000,
        /// The steps between lines of the metrics.
        log_freq: u64 = 50,
        /// The steps between losses on the test split.
        eval_freq: u64 = 100,
        /// The steps between saves of `latest.safetensors`.
        snapshot_freq_for_preemption: u64 = 10_000,
        /// Whether the run draws previews.
        snapshot_sampling: bool = true,
        /// Whether the loss is weighted by the squared diffusion, which bounds the likelihood.
        likelihood_weighting: bool = false,
        /// Whether time is continuous, and not one of `model.num_scales` steps.
        continuous: bool = true,
        /// Whether an example's loss is the mean over its values, and not half their sum.
        reduce_mean: bool = true,
        /// The SDE that adds the noise.
        sde: SdeKind = SdeKind::Vp,
        /// The minutes after which the run saves and stops, or 0 for no limit.
        max_minutes: f64 = 0.0,
        /// How training draws noise levels: uniform in time, or lognormal in σ.
        noise_distribution: NoiseDistribution = NoiseDistribution::Uniform,
        /// The mean of ln σ, under the lognormal distribution.
        noise_mean: f64 = -1.2,
        /// Its deviation.
        noise_std: f64 = 1.2,
        /// The share of examples whose condition is dropped, so that the model learns the unconditional score too.
        condition_dropout: f64 = 0.0,
    }
}

section! {
    /// The `optim` section.
    Optim {
        /// Only Adam is built.
        optimizer: String = "Adam".into(),
        /// The learning rate.
        lr: f64 = 2e-4,
        /// The decay of Adam's first moment.
        beta1: f64 = 0.9,
        /// What Adam adds to the root of its second moment.
        eps: f64 = 1e-8,
        /// The multiple of each weight that is added to its gradient.
        weight_decay: f64 = 0.0,
        /// The steps over which the rate rises from 0.
        warmup: u64 = 5000,
        /// The largest norm of the gradient, or negative for no limit.
        grad_clip: f64 = 1.0,
        /// Accepted for score_sde's sake, and never read.
        amsgrad: bool = false,
        /// The decay of Adam's second moment.
        beta2: f64 = 0.999,
        /// The rate falls linearly over the second half of these steps, and then stays at a twentieth. 0 for a
        /// constant rate.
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
