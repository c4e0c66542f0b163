//! Refuses settings that cannot work, and tells which have no effect.

use anyhow::{Result, ensure};

use super::*;
use crate::runtime::op::Filter;

/// Checks that each `section.key` is within its range. NaN is in none.
macro_rules! within {
    ($config:ident: $($section:ident . $key:ident in $range:expr),* $(,)?) => {$(
        let (value, range) = ($config.$section.$key, $range);
        ensure!(
            range.contains(&value),
            "{}.{} is {value}, and must be from {:?} to {:?}",
            stringify!($section), stringify!($key), range.start(), range.end()
        );
    )*};
}

impl Config {
    pub(crate) fn validate(&self) -> Result<()> {
        let config = self;
        ensure!(i64::try_from(self.seed).is_ok(), "seed must be below 2^63");
        within!(config:
            training.batch_size in 1..=1 << 20, training.n_iters in 0..=u64::from(u32::MAX),
            training.max_minutes in 0.0..=1e9, training.noise_mean in -20.0..=20.0, training.noise_std in 0.0..=20.0,
            sampling.n_steps_each in 0..=100, sampling.snr in 0.0..=10.0, sampling.steps in 0..=1_000_000,
            sampling.leapfrog_steps in 1..=100, sampling.churn in 0.0..=1e6, sampling.rtol in 1e-7..=1.0,
            sampling.atol in 1e-12..=1.0, sampling.max_evaluations in 1..=1 << 30,
            data.image_size in 1..=16_384, data.image_width in 0..=16_384, data.num_channels in 1..=4096,
            model.sigma_min in 1e-6..=1e6, model.sigma_max in 1e-6..=1e6, model.num_scales in 2..=1_000_000,
            model.beta_min in 1e-6..=100.0, model.beta_max in 1e-6..=100.0, model.dropout in 0.0..=0.99,
            model.ema_rate in 0.0..=1.0, model.nf in 4..=4096, model.num_res_blocks in 1..=64,
            model.init_scale in 0.0..=1e6, model.fourier_scale in 0.0..=1e6, model.sigma_data in 1e-4..=1e4,
            model.sigma_begin in 0.0..=1e6, model.conv_size in 1..=15,
            optim.lr in 0.0..=1e38, optim.beta1 in 0.0..=0.999_999, optim.beta2 in 0.0..=0.999_999,
            optim.eps in 1e-30..=1.0, optim.weight_decay in 0.0..=1e6, optim.grad_clip in -1e30..=1e30,
            classifier.blocks_per_group in 1..=64, classifier.widen in 1..=64,
        );
        for (key, value, allowed) in [
            ("optim.optimizer", &self.optim.optimizer, &["Adam"][..]),
            ("model.normalization", &self.model.normalization, &["GroupNorm"]),
            ("model.nonlinearity", &self.model.nonlinearity, &["swish", "silu"]),
        ] {
            ensure!(
                allowed.iter().any(|name| name.eq_ignore_ascii_case(value)),
                "{key} is `{value}`, and only `{}` is built",
                allowed[0]
            );
        }
        let range = &self.data.value_range;
        ensure!(
            range.is_empty() || matches!(range[..], [low, high] if low < high && (high - low).is_finite()),
            "data.value_range must be two numbers, the lower first"
        );
        self.validate_network()?;
        self.validate_sde()?;
        self.validate_sampling()
    }

    fn validate_network(&self) -> Result<()> {
        let (model, shape, stride) = (self.model.effective(), self.image_shape(), self.stride());
        ensure!(model.nf.is_multiple_of(4), "model.nf is {}, and must be a multiple of 4", model.nf);
        ensure!(
            (1..=12).contains(&model.ch_mult.len())
                && model.ch_mult.iter().all(|mult| (1..=256).contains(mult)),
            "model.ch_mult must have 1 to 12 entries, each from 1 to 256"
        );
        let nearest = |side: usize| ((side + stride / 2) / stride).max(1) * stride;
        ensure!(
            shape.h.is_multiple_of(stride) && shape.w.is_multiple_of(stride),
            "the image size {}x{} does not divide by the network's stride of {stride}; the nearest size that does is {h}x{w} \
             (--size {h}x{w}, or data.image_size)",
            shape.h,
            shape.w,
            h = nearest(shape.h),
            w = nearest(shape.w)
        );
        let (taps, sum) = (model.fir_kernel.len(), model.fir_kernel.iter().sum::<f64>());
        ensure!(
            sum.is_finite() && (!model.fir || (2..=Filter::MAX_TAPS).contains(&taps) && sum > 0.0),
            "model.fir_kernel must have 2 to {} taps with a positive sum",
            Filter::MAX_TAPS
        );
        if let Some(layout) = &model.diffusers {
            let levels = [layout.widths.len(), layout.down_attention.len(), layout.up_attention.len()];
            ensure!(
                levels == [model.ch_mult.len(); 3]
                    && layout.widths.iter().all(|width| (4..=1 << 16).contains(width)),
                "model.diffusers does not describe a network with the levels of model.ch_mult"
            );
            for (key, holds) in [
                ("downsample_padding", layout.downsample_padding <= 1),
                ("time_embedding_dim", layout.time_embedding_dim <= 1 << 16),
                ("norm_eps", (1e-30..=1.0).contains(&layout.norm_eps)),
                ("mid_block_scale_factor", (1e-6..=1e6).contains(&layout.mid_block_scale_factor)),
                ("freq_shift", (-1e6..(layout.widths[0] / 2) as f64).contains(&layout.freq_shift)),
            ] {
                ensure!(holds, "model.diffusers.{key} is out of range");
            }
        }
        Ok(())
    }

    fn validate_sde(&self) -> Result<()> {
        let (model, training) = (self.model.effective(), &self.training);
        ensure!(model.sigma_min < model.sigma_max, "model.sigma_min must be below model.sigma_max");
        ensure!(model.beta_min <= model.beta_max, "model.beta_min must not be above model.beta_max");
        ensure!(
            model.betas.is_empty()
                || model.betas.len() == model.num_scales
                    && model.betas.iter().all(|&beta| 0.0 < beta && beta < 1.0),
            "model.betas must be empty, or model.num_scales values between 0 and 1"
        );
        if training.continuous {
            return Ok(());
        }
        for (holds, what) in [
            (training.sde == SdeKind::Subvp, "the sub-VP SDE"),
            (training.likelihood_weighting, "training.likelihood_weighting"),
            (model.embedding_type == EmbeddingType::Fourier, "model.embedding_type = fourier"),
            (model.prediction == Prediction::Edm, "model.prediction = edm"),
            (
                training.noise_distribution == NoiseDistribution::Lognormal,
                "training.noise_distribution = lognormal",
            ),
        ] {
            ensure!(!holds, "{what} needs training.continuous = true");
        }
        ensure!(
            training.sde == SdeKind::Ve
                || !model.betas.is_empty()
                || model.beta_max < model.num_scales as f64,
            "discrete VP training needs model.num_scales above model.beta_max, or the last β reaches 1"
        );
        Ok(())
    }

    fn validate_sampling(&self) -> Result<()> {
        let sampling = &self.sampling;
        ensure!(
            !(sampling.method == Method::Pc
                && sampling.probability_flow
                && sampling.predictor == PredictorKind::AncestralSampling),
            "ancestral_sampling has no probability flow; unset sampling.probability_flow, or pick another predictor"
        );
        Ok(())
    }

    /// Why `key` changes nothing under these settings, if so.
    pub(super) fn why_idle(&self, key: &str) -> Option<&'static str> {
        let Self { training, sampling, model, .. } = self;
        let (exploding, effective) = (training.sde == SdeKind::Ve, model.effective());
        let (name, is_pc) = (key.rsplit('.').next()?, sampling.method == Method::Pc);
        Some(match name {
            "dataset" => "it is only a name, and --data chooses the images",
            "attention_type" | "conv_size" | "sigma_begin" | "amsgrad" => {
                "the published code never reads it either"
            }
            "embedding_type"
            | "resblock_type"
            | "progressive"
            | "progressive_input"
            | "progressive_combine"
            | "fir"
            | "fir_kernel"
            | "skip_rescale"
            | "init_scale"
            | "fourier_scale"
                if model.name == NetworkName::Ddpm =>
            {
                "model.name = ddpm fixes it"
            }
            "nf"
            | "attn_resolutions"
            | "conditional"
            | "resamp_with_conv"
            | "resblock_type"
            | "fir"
            | "fir_kernel"
            | "skip_rescale"
            | "progressive"
            | "progressive_input"
            | "progressive_combine"
                if model.diffusers.is_some() =>
            {
                "model.diffusers lays out the network"
            }
            "fir_kernel" if !model.fir => "model.fir is off",
            "fourier_scale" if model.embedding_type != EmbeddingType::Fourier => {
                "the embedding is positional"
            }
            "progressive_combine" if model.progressive_input != ProgressiveInput::InputSkip => {
                "there is no input_skip pyramid"
            }
            "resamp_with_conv" if effective.resblock_type == BlockType::Biggan => {
                "biggan blocks do their own resampling"
            }
            "beta_min" | "beta_max" | "betas" if exploding => "the VE SDE has no β",
            "sigma_min" | "sigma_max" if !exploding && !model.scale_by_sigma => "only the VE SDE uses it",
            "scale_by_sigma" if model.prediction != Prediction::Published => {
                "model.prediction sets the output's scale"
            }
            "sigma_data" if model.prediction != Prediction::Edm => "model.prediction is not edm",
            "noise_mean" | "noise_std" if training.noise_distribution == NoiseDistribution::Uniform => {
                "times are drawn uniformly"
            }
            "predictor" | "corrector" | "probability_flow" | "snr" | "n_steps_each" | "per_image_norms"
            | "leapfrog_steps"
                if !is_pc =>
            {
                "only the pc sampler uses it"
            }
            "snr" | "n_steps_each" if sampling.corrector == CorrectorKind::None => "there is no corrector",
            "per_image_norms" if sampling.corrector != CorrectorKind::Langevin => {
                "only the langevin corrector uses it"
            }
            "leapfrog_steps" if sampling.corrector != CorrectorKind::Hmc => "only the hmc corrector uses it",
            "churn" if sampling.method != Method::Heun => "only the heun sampler uses it",
            "steps" if sampling.method == Method::Ode => {
                "the ode sampler chooses its own steps, by --rtol and --atol"
            }
            _ => return None,
        })
    }
}
