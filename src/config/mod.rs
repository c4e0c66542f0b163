//! Typed settings. Sections and keys are those of score_sde; the engine's own keys default to doing nothing.

mod layers;
mod presets;
mod text;
mod validate;

use anyhow::Result;
pub use layers::Settings;
pub use presets::{STARTERS, preset_names};
use serde::{Deserialize, Serialize};
pub use text::read_text;

use crate::runtime::Shape;

/// Defines a section with the default of each key.
macro_rules! section {
    ($(#[$about:meta])* $name:ident { $($(#[$doc:meta])* $key:ident: $kind:ty = $default:expr,)* }) => {
        $(#[$about])*
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$doc])* pub(crate) $key: $kind,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}

macro_rules! choices {
    ($($(#[$about:meta])* $name:ident { $($(#[$attribute:meta])* $choice:ident),* })*) => {$(
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
        #[serde(rename_all = "snake_case")]
        #[value(rename_all = "snake_case")]
        pub enum $name {
            $($(#[$attribute])* $choice),*
        }
    )*};
}

choices! {
    SdeKind {
        #[serde(rename = "vesde", alias = "ve")] #[value(alias = "vesde")] Ve,
        #[serde(rename = "vpsde", alias = "vp")] #[value(alias = "vpsde")] Vp,
        #[serde(rename = "subvpsde", alias = "subvp")] #[value(alias = "subvpsde")] Subvp
    }
    NetworkName { Ddpm, Ncsnpp }
    EmbeddingType { Fourier, Positional }
    BlockType { Ddpm, Biggan }
    Progressive { None, OutputSkip, Residual }
    ProgressiveInput { None, InputSkip, Residual }
    ProgressiveCombine { Sum, Cat }
    /// What the network's output stands for. `Published` is the score for VE, and the noise otherwise.
    Prediction { Published, Velocity, Sample, Edm }
    NoiseDistribution { Uniform, Lognormal }
    ArrayLayout { Auto, Nhw, Nhwc, Nchw, Hwc }
    Split { Train, Test }
    Method { Pc, Ode, Heun, Dpmpp, Ddim }
    PredictorKind { EulerMaruyama, ReverseDiffusion, AncestralSampling, ProbabilityFlow, StochasticHeun, None }
    CorrectorKind { Langevin, Ald, Hmc, None }
}

section! {
    /// Everything that describes a model, its training and its sampling. [`Settings`] makes one.
    Config {
        seed: u64 = 42,
        training: Training = Training::default(),
        sampling: Sampling = Sampling::default(),
        data: Data = Data::default(),
        model: Network = Network::default(),
        optim: Optim = Optim::default(),
        classifier: ClassifierSize = ClassifierSize::default(),
    }
}

section! {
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
    }
}

section! {
    Sampling {
        method: Method = Method::Pc,
        predictor: PredictorKind = PredictorKind::EulerMaruyama,
        corrector: CorrectorKind = CorrectorKind::None,
        n_steps_each: usize = 1,
        noise_removal: bool = true,
        probability_flow: bool = false,
        snr: f64 = 0.16,
        /// 0 for the method's own default.
        steps: usize = 0,
        tweedie: bool = false,
        per_image_norms: bool = false,
        leapfrog_steps: usize = 3,
        churn: f64 = 0.0,
        rtol: f64 = 1e-5,
        atol: f64 = 1e-5,
        max_evaluations: usize = 20_000,
    }
}

section! {
    Data {
        dataset: String = "CIFAR10".into(),
        /// The height.
        image_size: usize = 32,
        num_channels: usize = 3,
        centered: bool = true,
        random_flip: bool = true,
        uniform_dequantization: bool = false,
        /// 0 for a square.
        image_width: usize = 0,
        /// Empty for the embedded images.
        path: String = String::new(),
        labels: String = String::new(),
        layout: ArrayLayout = ArrayLayout::Auto,
        /// The values of an array that stand for black and white. Empty to tell from the data.
        value_range: Vec<f64> = Vec::new(),
        /// Which part to read of a source that has two.
        split: Split = Split::Train,
    }
}

section! {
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

section! {
    ClassifierSize {
        blocks_per_group: usize = 4,
        widen: usize = 10,
    }
}

impl Config {
    /// A preset, by a name that `engine presets` lists.
    pub fn preset(name: &str) -> Result<Self> {
        presets::find(name)
    }

    /// Every key with its value, as a config file.
    pub fn to_toml(&self) -> Result<String> {
        Ok(toml::to_string(self)?)
    }

    pub(crate) fn from_toml(text: &str) -> Result<Self> {
        Ok(toml::from_str(text)?)
    }

    pub(crate) fn image_shape(&self) -> Shape {
        let Data { image_size, image_width, num_channels, .. } = self.data;
        Shape::new(1, image_size, if image_width == 0 { image_size } else { image_width }, num_channels)
    }

    /// What an image's sides must be multiples of.
    pub(crate) fn stride(&self) -> usize {
        1 << (self.model.ch_mult.len().clamp(1, 16) - 1)
    }

    /// The model's values for black, and from black to white.
    pub(crate) fn data_range(&self) -> (f32, f32) {
        if self.data.centered { (-1.0, 2.0) } else { (0.0, 1.0) }
    }

    /// Sets the SDE with everything that depends on it, as the published presets do.
    pub(crate) fn use_sde(&mut self, sde: SdeKind) {
        let exploding = sde == SdeKind::Ve;
        (self.training.sde, self.training.reduce_mean) = (sde, !exploding);
        self.training.continuous |= sde == SdeKind::Subvp;
        (self.data.centered, self.model.scale_by_sigma) = (!exploding, exploding);
        let fourier = exploding && self.training.continuous;
        self.model.embedding_type = if fourier { EmbeddingType::Fourier } else { EmbeddingType::Positional };
        (self.sampling.predictor, self.sampling.corrector) = match exploding {
            true => (PredictorKind::ReverseDiffusion, CorrectorKind::Langevin),
            false => (PredictorKind::EulerMaruyama, CorrectorKind::None),
        };
    }
}

impl Network {
    /// The settings that take effect: `ddpm` overrides several.
    pub(crate) fn effective(&self) -> Self {
        if self.name == NetworkName::Ncsnpp {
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
}
