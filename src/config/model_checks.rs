//! Refuses a `model` section that cannot work, and tells which of its keys have no effect.

use anyhow::{Result, ensure};

use super::model::{
    BlockType, ConditionKind, EmbeddingType, Network, NetworkName, NoiseSchedule, Precond, Prediction,
    Progressive, ProgressiveInput,
};
use super::section::{NEVER_READ, only_built, within};
use super::training::SdeKind;
use crate::runtime::Shape;
use crate::runtime::op::Filter;

impl Network {
    fn validate_family(&self) -> Result<()> {
        ensure!(
            self.widths.len() <= 12
                && self.widths.iter().all(|width| (4..=1 << 16).contains(width) && width % 4 == 0),
            "model.widths must have up to 12 multiples of 4, each up to 65536"
        );
        ensure!(
            self.num_head_channels == -1 || (4..=1 << 16).contains(&self.num_head_channels),
            "model.num_head_channels must be -1, or from 4 to 65536"
        );
        ensure!(
            self.noise_schedule == NoiseSchedule::Linear || self.betas.is_empty(),
            "model.noise_schedule and model.betas both give the schedule; leave one out"
        );
        ensure!(
            self.layers.is_empty() || !self.custom.is_empty(),
            "model.layers describes a network, and model.custom must name it"
        );
        ensure!(!self.name.is_ncsn() || self.dims == 2, "model.name = {} is for images only", self.name);
        ensure!(
            self.name != NetworkName::SongUnet || self.progressive != Progressive::Residual,
            "model.name = song_unet has no residual output pyramid"
        );
        ensure!(
            self.diffusers.is_none() || self.widths.is_empty() && self.name.is_score_sde(),
            "model.diffusers lays out the network, so model.name and model.widths cannot"
        );
        Ok(())
    }

    /// `shape` is that of one image.
    pub(super) fn validate(&self, shape: Shape) -> Result<()> {
        let model = self;
        within!(
            model.sigma_min in 1e-6..=1e6,
            model.sigma_max in 1e-6..=1e6,
            model.num_scales in 2..=1_000_000,
            model.beta_min in 1e-6..=100.0,
            model.beta_max in 1e-6..=100.0,
            model.dropout in 0.0..=0.99,
            model.ema_rate in 0.0..=1.0,
            model.nf in 4..=4096,
            model.num_res_blocks in 1..=64,
            model.init_scale in 0.0..=1e6,
            model.fourier_scale in 0.0..=1e6,
            model.sigma_data in 1e-4..=1e4,
            model.sigma_begin in 0.0..=1e6,
            model.conv_size in 1..=15,
            model.dims in 1..=2,
            model.num_heads in 1..=4096,
            model.channel_mult_noise in 1..=64,
            model.augment_dim in 0..=4096,
            model.condition_size in 0..=1 << 20,
            model.class_gain in 1e-3..=1e3,
        );
        if model.name.is_ncsn() {
            // The U-Nets' values are the defaults, so they stand for keys that were left out.
            only_built("model.normalization", &model.normalization, &["InstanceNorm++", "GroupNorm"])?;
            only_built("model.nonlinearity", &model.nonlinearity, &["elu", "swish"])?;
        } else {
            only_built("model.normalization", &model.normalization, &["GroupNorm"])?;
            only_built("model.nonlinearity", &model.nonlinearity, &["swish", "silu"])?;
        }
        only_built("model.interpolation", &model.interpolation, &["bilinear"])?;
        self.validate_family()?;
        let model = self.effective();
        ensure!(
            model.name.is_ncsn() || model.nf.is_multiple_of(4),
            "model.nf is {}, and must be a multiple of 4",
            model.nf
        );
        ensure!(
            (1..=12).contains(&model.ch_mult.len())
                && model.ch_mult.iter().all(|mult| (1..=256).contains(mult)),
            "model.ch_mult must have 1 to 12 entries, each from 1 to 256"
        );
        ensure!(
            model.dims == 2 || shape.h == 1,
            "model.dims = 1 is for signals, and the data are images of {} rows",
            shape.h
        );
        ensure!(
            model.name != NetworkName::Mlp || shape.pixels() == 1,
            "model.name = mlp is for tables, and the data have {}x{} pixels",
            shape.h,
            shape.w
        );
        ensure!(
            model.condition == ConditionKind::None || model.condition_size > 0,
            "model.condition = {} needs a model.condition_size",
            model.condition
        );
        let taps = model.fir_kernel.len();
        let sum: f64 = model.fir_kernel.iter().sum();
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

    /// Why `key` changes nothing under these settings, if so.
    pub(super) fn why_idle(&self, key: &str, sde: SdeKind) -> Option<&'static str> {
        let effective = self.effective();
        let exploding = sde == SdeKind::Ve;
        let is_edm = effective.prediction == Prediction::Edm;
        let has_vp_precond = is_edm && self.precond == Precond::Vp;
        Some(match key {
            "attention_type" | "conv_size" | "sigma_begin" => NEVER_READ,
            _ if !self.reads(key) && !self.custom.is_empty() => "the network is not one of the engine's",
            _ if !self.reads(key) && self.diffusers.is_some() => "model.diffusers lays out the network",
            _ if !self.reads(key) => "the network that model.name names does not have it, or fixes it",
            "ch_mult" if !self.widths.is_empty() => "model.widths gives the channels",
            "condition_size" if self.condition == ConditionKind::None => "model.condition is none",
            "class_gain" if self.condition != ConditionKind::Class => "the model takes no class",
            "num_heads" if self.num_head_channels != -1 => "model.num_head_channels is not -1",
            "fir_kernel" if !self.fir => "model.fir is off",
            "fourier_scale" if self.embedding_type != EmbeddingType::Fourier => "the embedding is positional",
            "progressive_combine" if self.progressive_input != ProgressiveInput::InputSkip => {
                "there is no input_skip pyramid"
            }
            "resamp_with_conv" if effective.resblock_type == BlockType::Biggan => {
                "biggan blocks do their own resampling"
            }
            "beta_min" | "beta_max" if !sde.is_published() && !has_vp_precond => "this process has no β",
            "betas" | "noise_schedule" if !sde.is_published() => "this process has no β",
            "sigma_min" if !sde.is_published() => return None,
            "sigma_max" if sde == SdeKind::Flow => return None,
            "beta_min" | "beta_max" if exploding && !has_vp_precond => "the VE SDE has no β",
            "betas" | "noise_schedule" if exploding => "the VE SDE has no β",
            "beta_min" | "beta_max" if !self.tabulated_betas().is_empty() => "the schedule is not linear",
            "sigma_min" | "sigma_max" if !exploding && !self.scale_by_sigma => "only the VE SDE uses it",
            "scale_by_sigma" if effective.prediction != Prediction::Published => {
                "model.prediction sets the output's scale"
            }
            "prediction" if self.predict_xstart => "model.predict_xstart is on",
            "sigma_data" | "precond" if !is_edm => "model.prediction is not edm",
            "sigma_data" if self.precond != Precond::Edm => "model.precond is not edm",
            _ => return None,
        })
    }

    /// Whether this kind of network has a use for `key`.
    fn reads(&self, key: &str) -> bool {
        use NetworkName::{Adm, Ddpm, DhariwalUnet, Mlp, Ncsnpp, SongUnet};
        let is_custom = !self.custom.is_empty();
        let is_diffusers = self.diffusers.is_some();
        let is_among = |names: &[NetworkName]| !is_custom && !is_diffusers && names.contains(&self.name);
        let is_unet = is_among(&[Ddpm, Ncsnpp, Adm, SongUnet, DhariwalUnet]);
        match key {
            "nf" => !is_diffusers,
            "ch_mult" | "widths" | "attn_resolutions" => is_unet,
            "dropout" | "dims" => is_unet || is_diffusers,
            "num_res_blocks" => is_unet || is_diffusers || is_among(&[Mlp]),
            "use_scale_shift_norm" => is_diffusers || is_among(&[Ddpm, Ncsnpp, Adm]),
            "embedding_type" | "fourier_scale" => {
                is_custom || is_diffusers || is_among(&[Ncsnpp, Mlp, SongUnet])
            }
            "init_scale" => is_diffusers || is_among(&[Ncsnpp]),
            "conditional" => is_among(&[Ddpm, Ncsnpp, SongUnet]),
            "resamp_with_conv" => is_among(&[Ddpm, Ncsnpp]),
            "fir" | "fir_kernel" | "progressive" | "progressive_input" => is_among(&[Ncsnpp, SongUnet]),
            "resblock_type" | "progressive_combine" | "skip_rescale" => is_among(&[Ncsnpp]),
            "num_heads" | "num_head_channels" | "use_new_attention_order" | "resblock_updown" => {
                is_among(&[Adm])
            }
            "channel_mult_noise" => is_among(&[SongUnet]),
            "augment_dim" => is_among(&[SongUnet, DhariwalUnet]),
            _ => true,
        }
    }
}
