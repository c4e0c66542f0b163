//! The `model` and `classifier` sections: the networks, and the constants of the noise schedule.

use anyhow::{Result, ensure};

use super::section::{NEVER_READ, only_built, section, within};
use super::training::SdeKind;
use crate::choice::choices;
use crate::runtime::Shape;
use crate::runtime::op::Filter;

choices! {
    /// A family of networks.
    NetworkName {
        Ddpm = "ddpm",
        Ncsnpp = "ncsnpp",
        /// A residual multilayer perceptron, for tables.
        Mlp = "mlp",
    }
    /// What a model is told besides the noisy data and the noise level.
    ConditionKind { None = "none", Class = "class", Paired = "paired", Vector = "vector" }
    /// How the noise level becomes features.
    EmbeddingType { Fourier = "fourier", Positional = "positional" }
    /// A kind of residual block.
    BlockType { Ddpm = "ddpm", Biggan = "biggan" }
    /// The pyramid on the way up.
    Progressive { None = "none", OutputSkip = "output_skip", Residual = "residual" }
    /// The pyramid on the way down.
    ProgressiveInput { None = "none", InputSkip = "input_skip", Residual = "residual" }
    /// How the input pyramid joins the features.
    ProgressiveCombine { Sum = "sum", Cat = "cat" }
    /// What the network's output stands for. `Published` is the score for VE, and the noise otherwise.
    Prediction { Published = "published", Velocity = "velocity", Sample = "sample", Edm = "edm" }
}

section! {
    /// The `model` section.
    Network {
        name: NetworkName = NetworkName::Ncsnpp,
        sigma_min: f64 = 0.01,
        sigma_max: f64 = 50.0,
        num_scales: usize = 1000,
        beta_min: f64 = 0.1,
        beta_max: f64 = 20.0,
        dropout: f64 = 0.1,
        embedding_type: EmbeddingType = EmbeddingType::Fourier,
        scale_by_sigma: bool = false,
        ema_rate: f64 = 0.9999,
        normalization: String = "GroupNorm".into(),
        nonlinearity: String = "swish".into(),
        nf: usize = 128,
        ch_mult: Vec<usize> = vec![1, 2, 2, 2],
        num_res_blocks: usize = 2,
        attn_resolutions: Vec<usize> = vec![16],
        resamp_with_conv: bool = true,
        conditional: bool = true,
        fir: bool = true,
        fir_kernel: Vec<f64> = vec![1.0, 3.0, 3.0, 1.0],
        skip_rescale: bool = true,
        resblock_type: BlockType = BlockType::Biggan,
        progressive: Progressive = Progressive::None,
        progressive_input: ProgressiveInput = ProgressiveInput::Residual,
        progressive_combine: ProgressiveCombine = ProgressiveCombine::Sum,
        attention_type: String = "ddpm".into(),
        init_scale: f64 = 0.0,
        fourier_scale: f64 = 16.0,
        conv_size: usize = 3,
        sigma_begin: f64 = 0.0,
        prediction: Prediction = Prediction::Published,
        sigma_data: f64 = 0.5,
        /// The discrete βs of a VP model whose schedule is not linear.
        betas: Vec<f64> = Vec::new(),
        /// The axes that a U-Net's kernels span: 2 for images, and 1 for signals.
        dims: usize = 2,
        /// Whether the embedding scales and shifts a block's norm, in place of adding to its input.
        scale_shift: bool = false,
        /// Whether the network has as many outputs again, which give the variance of an ancestral step.
        learn_sigma: bool = false,
        condition: ConditionKind = ConditionKind::None,
        /// The number of classes, the paired image's channels, or the vector's length.
        condition_size: usize = 0,
        /// The name of the [`Blueprint`](crate::nn::Blueprint) of a network that is not one of the engine's.
        custom: String = String::new(),
        /// Present for a network that came from diffusers.
        #[serde(skip_serializing_if = "Option::is_none")]
        diffusers: Option<DiffusersLayout> = None,
    }
}

section! {
    /// Diffusers' `UNet2DModel`, in place of the keys that lay out a published network. Names that it has
    /// too mean what they do there, with 0 for its `None`.
    DiffusersLayout {
        /// Each level's channels, finest first.
        widths: Vec<usize> = Vec::new(),
        /// For each level, finest first: whether it has attention.
        down_attention: Vec<bool> = Vec::new(),
        up_attention: Vec<bool> = Vec::new(),
        /// Whether the way down is made of `Skip` blocks, and whether the way up is.
        input_pyramid: bool = false,
        output_pyramid: bool = false,
        resnet_downsampling: bool = false,
        resnet_upsampling: bool = false,
        downsample_padding: usize = 1,
        middle_block: bool = true,
        add_attention: bool = true,
        mid_block_scale_factor: f64 = 1.0,
        attention_head_dim: usize = 8,
        norm_num_groups: usize = 32,
        attn_norm_num_groups: usize = 0,
        time_embedding_dim: usize = 0,
        norm_eps: f64 = 1e-5,
        freq_shift: f64 = 0.0,
        center_input_sample: bool = false,
    }
}

section! {
    /// The `classifier` section.
    ClassifierSize {
        blocks_per_group: usize = 4,
        widen: usize = 10,
    }
}

/// The keys that only lay out a U-Net.
const UNET_KEYS: [&str; 16] = [
    "ch_mult",
    "attn_resolutions",
    "resamp_with_conv",
    "conditional",
    "fir",
    "fir_kernel",
    "skip_rescale",
    "resblock_type",
    "progressive",
    "progressive_input",
    "progressive_combine",
    "init_scale",
    "dropout",
    "dims",
    "scale_shift",
    "normalization",
];

impl Network {
    /// The settings that take effect: `ddpm` overrides several.
    pub(crate) fn effective(&self) -> Self {
        if self.name != NetworkName::Ddpm {
            return self.clone();
        }
        Self {
            embedding_type: EmbeddingType::Positional,
            resblock_type: BlockType::Ddpm,
            progressive: Progressive::None,
            progressive_input: ProgressiveInput::None,
            fir: false,
            skip_rescale: false,
            init_scale: 0.0,
            ..self.clone()
        }
    }

    /// What a U-Net pads an image's sides to multiples of.
    pub(crate) fn stride(&self) -> usize {
        if self.name == NetworkName::Mlp || !self.custom.is_empty() {
            return 1;
        }
        1 << (self.ch_mult.len().clamp(1, 16) - 1)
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
            model.condition_size in 0..=1 << 20,
        );
        only_built("model.normalization", &model.normalization, &["GroupNorm"])?;
        only_built("model.nonlinearity", &model.nonlinearity, &["swish", "silu"])?;
        let model = self.effective();
        ensure!(model.nf.is_multiple_of(4), "model.nf is {}, and must be a multiple of 4", model.nf);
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
        let model = self;
        let effective = self.effective();
        let exploding = sde == SdeKind::Ve;
        Some(match key {
            "attention_type" | "conv_size" | "sigma_begin" => NEVER_READ,
            "condition_size" if model.condition == ConditionKind::None => "model.condition is none",
            _ if UNET_KEYS.contains(&key) && !model.custom.is_empty() => {
                "the network is not one of the engine's"
            }
            _ if UNET_KEYS.contains(&key) && model.name == NetworkName::Mlp => {
                "model.name = mlp is not a U-Net"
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
            _ => return None,
        })
    }
}

impl ClassifierSize {
    pub(super) fn validate(&self) -> Result<()> {
        let classifier = self;
        within!(classifier.blocks_per_group in 1..=64, classifier.widen in 1..=64);
        Ok(())
    }
}
