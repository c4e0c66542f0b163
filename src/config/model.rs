//! The `model` and `classifier` sections: the networks, and the constants of the noise schedule.

use anyhow::Result;

use super::section::{section, within};
use crate::choice::choices;

choices! {
    /// A family of networks.
    NetworkName {
        Ddpm = "ddpm",
        Ncsnpp = "ncsnpp",
        /// A residual multilayer perceptron, for tables.
        Mlp = "mlp",
        Ncsn = "ncsn",
        Ncsnv2 = "ncsnv2_64",
        Ncsnv2Deeper = "ncsnv2_128",
        Ncsnv2Deepest = "ncsnv2_256",
        /// The U-Net of guided-diffusion.
        Adm = "adm",
        /// EDM's DDPM++ and NCSN++.
        SongUnet = "song_unet" | "songunet",
        /// EDM's ADM.
        DhariwalUnet = "dhariwal_unet" | "dhariwalunet",
    }
    /// The βs of a discrete VP model.
    NoiseSchedule { Linear = "linear", Cosine = "cosine" }
    /// A preconditioning of Karras et al. (2022), under `model.prediction = edm`.
    Precond { Edm = "edm", Vp = "vp", Ve = "ve", Iddpm = "iddpm" }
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
        /// The family of the network.
        name: NetworkName = NetworkName::Ncsnpp,
        /// The least noise level of VE.
        sigma_min: f64 = 0.01,
        /// The largest noise level of VE.
        sigma_max: f64 = 50.0,
        /// The number of discrete noise levels or timesteps, and the default steps of `pc`.
        num_scales: usize = 1000,
        /// β at t = 0, under VP and sub-VP.
        beta_min: f64 = 0.1,
        /// β at t = 1, under VP and sub-VP.
        beta_max: f64 = 20.0,
        /// The share of a residual block's activations that training drops.
        dropout: f64 = 0.1,
        /// How the noise level becomes features.
        embedding_type: EmbeddingType = EmbeddingType::Fourier,
        /// Whether the network's output is divided by σ. Only VE has it.
        scale_by_sigma: bool = false,
        /// The decay of the weights' moving average, which sampling uses.
        ema_rate: f64 = 0.9999,
        /// The normalisation. Each family has one.
        normalization: String = "GroupNorm".into(),
        /// The activation. Each family has one.
        nonlinearity: String = "swish".into(),
        /// The channels of the finest level.
        nf: usize = 128,
        /// Each level's channels, as multiples of `nf`.
        ch_mult: Vec<usize> = vec![1, 2, 2, 2],
        /// The residual blocks in each level.
        num_res_blocks: usize = 2,
        /// The map sizes at which blocks have attention.
        attn_resolutions: Vec<usize> = vec![16],
        /// Whether resampling between `ddpm` blocks has a convolution.
        resamp_with_conv: bool = true,
        /// Whether the network is told the noise level.
        conditional: bool = true,
        /// Whether resampling uses `fir_kernel`, and not means and repeats.
        fir: bool = true,
        /// The taps of the resampling filter.
        fir_kernel: Vec<f64> = vec![1.0, 3.0, 3.0, 1.0],
        /// Whether a residual sum is divided by √2.
        skip_rescale: bool = true,
        /// The kind of residual block.
        resblock_type: BlockType = BlockType::Biggan,
        /// The pyramid of outputs on the way up.
        progressive: Progressive = Progressive::None,
        /// The pyramid of inputs on the way down.
        progressive_input: ProgressiveInput = ProgressiveInput::Residual,
        /// How the input pyramid joins the features.
        progressive_combine: ProgressiveCombine = ProgressiveCombine::Sum,
        /// Accepted for score_sde's sake, and never read.
        attention_type: String = "ddpm".into(),
        /// The initial variance of each block's last layer, against the usual one.
        init_scale: f64 = 0.0,
        /// The deviation of the Fourier embedding's frequencies.
        fourier_scale: f64 = 16.0,
        /// Accepted for score_sde's sake, and never read.
        conv_size: usize = 3,
        /// Accepted for score_sde's sake, and never read.
        sigma_begin: f64 = 0.0,
        /// What the network's output stands for.
        prediction: Prediction = Prediction::Published,
        /// The data's deviation, in EDM's preconditioning.
        sigma_data: f64 = 0.5,
        /// The discrete βs of a VP model whose schedule is not linear.
        betas: Vec<f64> = Vec::new(),
        /// The axes that a U-Net's kernels span: 2 for images, and 1 for signals.
        dims: usize = 2,
        /// Whether the embedding scales and shifts a block's norm, in place of adding to its input.
        use_scale_shift_norm: bool = false,
        /// Whether the network has as many outputs again, which give the variance of an ancestral step.
        learn_sigma: bool = false,
        /// Each level's channels, in place of `nf` times `ch_mult`.
        widths: Vec<usize> = Vec::new(),
        /// The βs of a discrete VP model, unless `betas` lists them.
        noise_schedule: NoiseSchedule = NoiseSchedule::Linear,
        /// The channels of each of ADM's attention heads, or -1 to go by `num_heads`.
        num_head_channels: i64 = 64,
        /// ADM's attention heads, where `num_head_channels` is -1.
        num_heads: usize = 4,
        /// Whether an ADM file has all its queries first, and not each head's query, key and value together.
        /// Only an import reads it.
        use_new_attention_order: bool = false,
        /// Whether ADM resamples in residual blocks, and not with convolutions.
        resblock_updown: bool = true,
        /// ADM's way to say `prediction = sample`.
        predict_xstart: bool = false,
        /// Whether ADM's timesteps are stretched to run up to 1000.
        rescale_timesteps: bool = false,
        /// The preconditioning, under `prediction = edm`.
        precond: Precond = Precond::Edm,
        /// The number of SongUNet's sinusoids, over `nf`.
        channel_mult_noise: usize = 1,
        /// The length of the augmentation labels that an EDM network was trained with.
        augment_dim: usize = 0,
        /// How NCSN resizes.
        interpolation: String = "bilinear".into(),
        /// What the model is told besides the noisy data and the noise level.
        condition: ConditionKind = ConditionKind::None,
        /// The number of classes, the paired image's channels, or the vector's length.
        condition_size: usize = 0,
        /// Whether the network of a table is told which cells are known, so that it fills in the others directly.
        known_cells: bool = false,
        /// The value that marks a class in its one-hot row. The class embedding learns this many times as fast.
        class_gain: f64 = 1.0,
        /// The name of the `Blueprint` of a network that is not one of the engine's.
        custom: String = String::new(),
        /// The layers of that network as lines of JSON, if it was described as data, as Python's are.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        layers: Vec<String> = Vec::new(),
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
        /// Whether each level has attention on the way down, finest first.
        down_attention: Vec<bool> = Vec::new(),
        /// The same on the way up.
        up_attention: Vec<bool> = Vec::new(),
        /// Whether the way down is made of `Skip` blocks.
        input_pyramid: bool = false,
        /// Whether the way up is.
        output_pyramid: bool = false,
        /// Whether residual blocks downsample, and not convolutions.
        resnet_downsampling: bool = false,
        /// Whether they upsample.
        resnet_upsampling: bool = false,
        /// The padding of a downsampling convolution.
        downsample_padding: usize = 1,
        /// Whether there is a block between the two ways.
        middle_block: bool = true,
        /// Whether that block has attention.
        add_attention: bool = true,
        /// What that block's outputs are divided by.
        mid_block_scale_factor: f64 = 1.0,
        /// The channels of an attention head, or 0 for one head.
        attention_head_dim: usize = 8,
        /// The groups of a GroupNorm.
        norm_num_groups: usize = 32,
        /// The groups of the middle attention's norm, or 0 for the usual number.
        attn_norm_num_groups: usize = 0,
        /// The embedding's width, or 0 for four times the finest level's.
        time_embedding_dim: usize = 0,
        /// What a GroupNorm adds to the variance.
        norm_eps: f64 = 1e-5,
        /// The shift of the positional embedding's frequencies.
        freq_shift: f64 = 0.0,
        /// Whether the input is mapped from [0, 1] to [−1, 1] first.
        center_input_sample: bool = false,
    }
}

section! {
    /// The `classifier` section.
    ClassifierSize {
        /// The residual blocks in each of the Wide ResNet's three groups. The paper's 28-10 has 4.
        blocks_per_group: usize = 4,
        /// The factor on its channels. The paper's has 10.
        widen: usize = 10,
    }
}

impl NetworkName {
    /// Whether it is one of score_sde's U-Nets.
    pub(crate) fn is_score_sde(self) -> bool {
        matches!(self, Self::Ddpm | Self::Ncsnpp)
    }

    pub(crate) fn is_ncsn(self) -> bool {
        matches!(self, Self::Ncsn | Self::Ncsnv2 | Self::Ncsnv2Deeper | Self::Ncsnv2Deepest)
    }

    pub(crate) fn is_edm(self) -> bool {
        matches!(self, Self::SongUnet | Self::DhariwalUnet)
    }
}

/// The schedule of Nichol and Dhariwal (2021).
pub(crate) fn cosine_betas(count: usize) -> Vec<f64> {
    let alpha_bar = |index: usize| {
        (std::f64::consts::FRAC_PI_2 * (index as f64 / count as f64 + 0.008) / 1.008).cos().powi(2)
    };
    (0..count).map(|index| (1.0 - alpha_bar(index + 1) / alpha_bar(index)).min(0.999)).collect()
}

impl Network {
    /// The settings that take effect, as most families fix several.
    pub(crate) fn effective(&self) -> Self {
        let mut model = self.clone();
        if model.predict_xstart {
            model.prediction = Prediction::Sample;
        }
        match self.name {
            NetworkName::Ncsnpp | NetworkName::Mlp => {}
            NetworkName::SongUnet => {
                if !model.fir {
                    model.fir_kernel = vec![1.0, 1.0];
                }
                model.fir = true;
                model.resblock_type = BlockType::Biggan;
                model.progressive_combine = ProgressiveCombine::Sum;
                model.skip_rescale = true;
                model.use_scale_shift_norm = false;
                model.init_scale = 0.0;
            }
            _ => {
                model.embedding_type = EmbeddingType::Positional;
                model.resblock_type = BlockType::Ddpm;
                model.progressive = Progressive::None;
                model.progressive_input = ProgressiveInput::None;
                model.fir = false;
                model.skip_rescale = false;
                model.init_scale = 0.0;
                model.use_scale_shift_norm |= self.name == NetworkName::DhariwalUnet;
            }
        }
        model
    }

    /// What a U-Net pads an image's sides to multiples of.
    pub(crate) fn stride(&self) -> usize {
        if self.name == NetworkName::Mlp || !self.custom.is_empty() {
            return 1;
        }
        match self.name {
            NetworkName::Ncsn | NetworkName::Ncsnv2 => 2,
            NetworkName::Ncsnv2Deeper => 4,
            NetworkName::Ncsnv2Deepest => 8,
            _ => 1 << (self.level_widths().len().clamp(1, 16) - 1),
        }
    }

    pub(crate) fn takes_class(&self) -> bool {
        self.condition == ConditionKind::Class
    }

    /// Makes the network conditional on this many classes, or unconditional.
    pub(crate) fn set_classes(&mut self, classes: Option<usize>) {
        self.condition = if classes.is_some() { ConditionKind::Class } else { ConditionKind::None };
        self.condition_size = classes.unwrap_or(0);
    }

    /// The channels of each of a U-Net's levels, finest first.
    pub(crate) fn level_widths(&self) -> Vec<usize> {
        if !self.widths.is_empty() {
            return self.widths.clone();
        }
        self.ch_mult.iter().map(|multiple| self.nf.saturating_mul(*multiple)).collect()
    }

    /// The βs of a VP model whose schedule is not linear, and otherwise none.
    pub(crate) fn tabulated_betas(&self) -> Vec<f64> {
        match self.noise_schedule {
            NoiseSchedule::Linear => self.betas.clone(),
            NoiseSchedule::Cosine => cosine_betas(self.num_scales),
        }
    }
}

impl ClassifierSize {
    pub(super) fn validate(&self) -> Result<()> {
        let classifier = self;
        within!(classifier.blocks_per_group in 1..=64, classifier.widen in 1..=64);
        Ok(())
    }
}
