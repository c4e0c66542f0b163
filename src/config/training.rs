//! The `training` and `optim` sections: the loss, the length of a run, and the optimiser.

use anyhow::{Result, ensure};

use super::section::{NEVER_READ, section, within};
use crate::choice::choices;

choices! {
    /// One of the SDEs of Song et al.
    SdeKind { Ve = "vesde" | "ve", Vp = "vpsde" | "vp", Subvp = "subvpsde" | "subvp" }
    /// How training draws its noise levels.
    NoiseDistribution {
        /// Time is uniform.
        Uniform = "uniform",
        /// ln σ is normal.
        Lognormal = "lognormal",
        /// ln σ is logistic, which has more in its middle and in its far tails. A batch's levels are spread evenly.
        Loglogistic = "loglogistic",
    }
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
        /// How training draws noise levels: uniform in time, or with ln σ normal or logistic. The last also spreads
        /// them evenly over each batch.
        noise_distribution: NoiseDistribution = NoiseDistribution::Uniform,
        /// The mean of ln σ, unless time is uniform.
        noise_mean: f64 = -1.2,
        /// Its deviation.
        noise_std: f64 = 1.2,
        /// The share of examples whose condition is dropped, so that the model learns the unconditional score too.
        condition_dropout: f64 = 0.0,
        /// The name of the objective that a program trains with, which resuming needs again. Empty for the engine's.
        objective: String = String::new(),
    }
}

section! {
    /// The `optim` section.
    Optim {
        /// `Adam`, or `Muon`, which steps the inner convolutions' kernels and leaves all else to Adam.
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
        /// Whether the rate also falls over the last third of `training.max_minutes`, for a run that this will cut
        /// short.
        decay_by_clock: bool = false,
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
        ensure!(
            Self::optimizer_named(&self.optimizer).is_some(),
            "optim.optimizer is `{}`, and only `Adam` and `Muon` are built",
            self.optimizer
        );
        Ok(())
    }

    /// The usual spelling of an optimiser that is built.
    pub(super) fn optimizer_named(name: &str) -> Option<&'static str> {
        ["Adam", "Muon"].into_iter().find(|known| known.eq_ignore_ascii_case(name.trim()))
    }

    pub(crate) fn is_muon(&self) -> bool {
        Self::optimizer_named(&self.optimizer) == Some("Muon")
    }

    /// Why `key` changes nothing under these settings, if so.
    pub(super) fn why_idle(&self, key: &str) -> Option<&'static str> {
        match key {
            "amsgrad" => Some(NEVER_READ),
            "decay_by_clock" if self.decay_steps == 0 => {
                Some("optim.decay_steps is 0, so the rate is constant")
            }
            _ => None,
        }
    }
}
