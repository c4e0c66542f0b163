//! The `training` and `optim` sections: the loss, the length of a run, and the optimiser.

use anyhow::{Context, Result, ensure};

use super::process_table::ProcessRow;
use super::section::{NEVER_READ, section, within};
use crate::choice::choices;

choices! {
    /// A noising process. The first three are the SDEs of Song et al.
    SdeKind {
        Ve = "vesde" | "ve",
        Vp = "vpsde" | "vp",
        Subvp = "subvpsde" | "subvp",
        /// Rectified flow.
        Flow = "flow",
        /// The process in `training.process_table`.
        Custom = "custom",
    }
    /// How training draws its noise levels.
    NoiseDistribution {
        /// Time is uniform.
        Uniform = "uniform",
        /// ln σ is normal.
        Lognormal = "lognormal",
        /// ln σ is logistic, which has more in its middle and in its far tails. A batch's levels are spread evenly.
        Loglogistic = "loglogistic",
        /// The logit of time is normal. A batch's times are spread evenly.
        Logitnormal = "logitnormal",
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
        /// How training draws noise levels: uniform in time, with ln σ normal or logistic, or with the logit of time
        /// normal. The last two also spread them evenly over each batch.
        noise_distribution: NoiseDistribution = NoiseDistribution::Uniform,
        /// The mean of ln σ or of the logit of time, unless time is uniform.
        noise_mean: f64 = -1.2,
        /// Its deviation.
        noise_std: f64 = 1.2,
        /// The share of examples whose condition is dropped, so that the model learns the unconditional score too.
        condition_dropout: f64 = 0.0,
        /// The name of the objective that a program trains with, which resuming needs again. Empty for the engine's.
        objective: String = String::new(),
        /// What `flow` multiplies noise over signal by at every time. Above 1, training and evenly spaced steps spend
        /// more on high noise, as large images need.
        time_shift: f64 = 1.0,
        /// The `custom` process, as `Settings::use_process` writes it: for each of some times, t, α, σ, dα/dt, dσ/dt
        /// and the prior's deviation.
        process_table: Vec<f64> = Vec::new(),
        /// The error beyond which the loss grows linearly (pseudo-Huber), or 0 for the squared error.
        huber_delta: f64 = 0.0,
    }
}

section! {
    /// The `optim` section.
    Optim {
        /// `Adam`; `AdamW`, whose decay is decoupled; or `Muon`, which steps the inner convolutions' kernels and leaves all else to Adam.
        optimizer: String = "Adam".into(),
        /// The learning rate.
        lr: f64 = 2e-4,
        /// The decay of Adam's first moment.
        beta1: f64 = 0.9,
        /// What Adam adds to the root of its second moment.
        eps: f64 = 1e-8,
        /// The multiple of each weight that is added to its gradient. `AdamW` instead takes it, times the
        /// rate, off the weight.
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

impl SdeKind {
    /// Whether the published code has it, with a grid and discrete scales of its own.
    pub(crate) fn is_published(self) -> bool {
        matches!(self, Self::Ve | Self::Vp | Self::Subvp)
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
            training.time_shift in 0.01..=100.0,
        );
        if self.huber_delta != 0.0 {
            within!(training.huber_delta in 1e-8..=1e6);
        }
        if self.sde == SdeKind::Custom {
            let rows = ProcessRow::all_of(&self.process_table);
            ensure!(
                rows.len() >= 2 && self.process_table.len().is_multiple_of(ProcessRow::WIDTH),
                "training.sde = custom needs two or more rows of {} numbers in training.process_table, which \
                 `Settings::use_process` writes",
                ProcessRow::WIDTH
            );
            ProcessRow::check(&rows).context("in training.process_table")?;
        }
        Ok(())
    }

    /// Why `key` changes nothing under these settings, if so.
    pub(super) fn why_idle(&self, key: &str) -> Option<&'static str> {
        let is_uniform = self.noise_distribution == NoiseDistribution::Uniform;
        match key {
            "noise_mean" | "noise_std" if is_uniform => Some("times are drawn uniformly"),
            "time_shift" if self.sde != SdeKind::Flow => Some("training.sde is not flow"),
            "process_table" if self.sde != SdeKind::Custom => Some("training.sde is not custom"),
            _ => None,
        }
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
            "optim.optimizer is `{}`, and only `Adam`, `AdamW` and `Muon` are built",
            self.optimizer
        );
        Ok(())
    }

    /// The usual spelling of an optimiser that is built.
    pub(super) fn optimizer_named(name: &str) -> Option<&'static str> {
        ["Adam", "AdamW", "Muon"].into_iter().find(|known| known.eq_ignore_ascii_case(name.trim()))
    }

    pub(crate) fn has_decoupled_decay(&self) -> bool {
        Self::optimizer_named(&self.optimizer) == Some("AdamW")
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
