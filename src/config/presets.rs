//! The presets by name, with score_sde's 27 U-Nets and our own two.

use anyhow::{Context, Result};

use super::families::{self, FAMILY_PRESETS};
use super::model::{
    BlockType, ClassifierSize, EmbeddingType, NetworkName, Prediction, Progressive, ProgressiveInput,
};
use super::root::Config;
use super::sampling::{Method, PredictorKind};
use super::spelling::nearest;
use super::training::{NoiseDistribution, SdeKind};

/// The configurations of score_sde's U-Nets.
pub const SCORE_SDE_PRESETS: [&str; 27] = [
    "subvp/cifar10_ddpm_continuous",
    "subvp/cifar10_ddpmpp_continuous",
    "subvp/cifar10_ddpmpp_deep_continuous",
    "subvp/cifar10_ncsnpp_continuous",
    "subvp/cifar10_ncsnpp_deep_continuous",
    "ve/bedroom_ncsnpp_continuous",
    "ve/celeba_ncsnpp",
    "ve/celebahq_256_ncsnpp_continuous",
    "ve/celebahq_ncsnpp_continuous",
    "ve/church_ncsnpp_continuous",
    "ve/cifar10_ddpm",
    "ve/cifar10_ncsnpp",
    "ve/cifar10_ncsnpp_continuous",
    "ve/cifar10_ncsnpp_deep_continuous",
    "ve/ffhq_256_ncsnpp_continuous",
    "ve/ffhq_ncsnpp_continuous",
    "vp/cifar10_ddpmpp",
    "vp/cifar10_ddpmpp_continuous",
    "vp/cifar10_ddpmpp_deep_continuous",
    "vp/cifar10_ncsnpp",
    "vp/cifar10_ncsnpp_continuous",
    "vp/cifar10_ncsnpp_deep_continuous",
    "vp/ddpm/bedroom",
    "vp/ddpm/celebahq",
    "vp/ddpm/church",
    "vp/ddpm/cifar10",
    "vp/ddpm/cifar10_continuous",
];

/// Our own presets, which take their image size and channels from the data.
pub const OWN_PRESETS: [&str; 2] = ["quick", "small"];

/// The name of every preset.
pub fn preset_names() -> impl Iterator<Item = &'static str> {
    OWN_PRESETS.into_iter().chain(SCORE_SDE_PRESETS).chain(FAMILY_PRESETS)
}

impl Config {
    /// A preset, by a name that [`preset_names`] lists, or by the path of score_sde's config.
    pub fn preset(name: &str) -> Result<Self> {
        Ok(match resolve(name)? {
            "quick" => quick(),
            "small" => small(),
            name if FAMILY_PRESETS.contains(&name) => families::preset(name),
            name => published(name),
        })
    }
}

/// The preset that `name` stands for. It may be the path of score_sde's config, as in `configs/ve/NAME.py`.
pub(super) fn resolve(name: &str) -> Result<&'static str> {
    let lowered = name.trim().to_lowercase().replace('\\', "/");
    let path = lowered.trim_end_matches(".py").replace('.', "/");
    let wanted = path.rsplit_once("configs/").map_or(path.as_str(), |(_, inner)| inner);
    preset_names().find(|known| *known == wanted).with_context(|| {
        let nearest = nearest(wanted, preset_names());
        format!("there is no preset `{name}`; did you mean `{nearest}`? `engine presets` lists them")
    })
}

/// A published preset's name spells out nearly all of it.
fn published(name: &str) -> Config {
    let has = |word: &str| name.split(['/', '_']).any(|part| part == word);
    let mut config = Config::default();
    config.training.continuous = has("continuous");
    config.eval.batch_size = 1024;
    config.use_sde(if has("ve") {
        SdeKind::Ve
    } else if has("vp") {
        SdeKind::Vp
    } else {
        SdeKind::Subvp
    });
    let Config { training, sampling, data, model, optim, eval, .. } = &mut config;
    if has("ve") {
        model.ema_rate = 0.999;
    } else if !training.continuous {
        sampling.predictor =
            if has("ncsnpp") { PredictorKind::ReverseDiffusion } else { PredictorKind::AncestralSampling };
    }
    model.num_res_blocks = 4;
    if has("ddpm") {
        model.name = NetworkName::Ddpm;
        model.num_res_blocks = 2;
        model.embedding_type = EmbeddingType::Fourier;
    } else if has("ddpmpp") {
        model.fir = false;
        model.progressive_input = ProgressiveInput::None;
    }
    if has("deep") {
        model.num_res_blocks = 8;
        training.n_iters = 950_001;
    }
    if has("celeba") {
        data.dataset = "CELEBA".into();
        data.image_size = 64;
        sampling.snr = 0.17;
        model.sigma_max = 90.0;
        model.sigma_begin = 90.0;
    }
    if has("cifar10") || has("celeba") {
        return config;
    }
    data.dataset = if has("ffhq") {
        "FFHQ"
    } else if has("celebahq") {
        "CelebAHQ"
    } else {
        "LSUN"
    }
    .into();
    training.batch_size = 64;
    eval.batch_size = 512;
    training.n_iters = 2_400_001;
    training.snapshot_freq_for_preemption = 5000;
    data.image_size = 256;
    sampling.snr = 0.075;
    model.dropout = 0.0;
    model.num_res_blocks = 2;
    model.sigma_max = 378.0;
    if has("ddpm") {
        model.ch_mult = vec![1, 1, 2, 2, 4, 4];
        optim.lr = 2e-5;
        return config;
    }
    model.ch_mult = vec![1, 1, 2, 2, 2, 2, 2];
    model.num_scales = 2000;
    model.progressive = Progressive::OutputSkip;
    model.progressive_input = ProgressiveInput::InputSkip;
    if has("church") {
        model.sigma_max = 380.0;
    } else if has("256") {
        model.sigma_max = 348.0;
    } else if !has("bedroom") {
        data.image_size = 1024;
        training.batch_size = 8;
        eval.batch_size = 1024;
        training.reduce_mean = has("ffhq");
        sampling.snr = 0.15;
        model.nf = 16;
        model.ch_mult = vec![1, 2, 4, 8, 16, 32, 32, 32];
        model.num_res_blocks = 1;
        model.sigma_max = 1348.0;
        model.ema_rate = 0.9999;
    }
    config
}

/// Sized for five minutes on two cores.
pub(super) fn quick() -> Config {
    let mut config = Config::default();
    config.use_sde(SdeKind::Vp);
    let Config { training, sampling, data, model, optim, classifier, .. } = &mut config;
    data.dataset = "FashionMNIST".into();
    data.image_size = 28;
    data.num_channels = 1;
    data.random_flip = false;
    data.uniform_dequantization = true;
    model.nf = 16;
    model.ch_mult = vec![1, 2, 4];
    model.num_res_blocks = 1;
    model.attn_resolutions = Vec::new();
    model.fir = false;
    model.progressive_input = ProgressiveInput::None;
    model.resblock_type = BlockType::Ddpm;
    model.resamp_with_conv = false;
    model.dropout = 0.0;
    model.ema_rate = 0.999;
    model.prediction = Prediction::Edm;
    training.batch_size = 32;
    // Two cores mostly reach the time limit first, and the rate then follows the clock.
    training.n_iters = 10_000;
    training.max_minutes = 4.5;
    training.noise_distribution = NoiseDistribution::Loglogistic;
    training.noise_mean = -0.6;
    training.noise_std = 1.5;
    training.snapshot_freq = 2500;
    training.snapshot_freq_for_preemption = 500;
    training.eval_freq = 250;
    optim.optimizer = "Muon".into();
    optim.lr = 4e-3;
    optim.warmup = 100;
    optim.beta2 = 0.99;
    optim.decay_steps = training.n_iters;
    optim.decay_by_clock = true;
    sampling.method = Method::Dpmpp;
    sampling.centered_prior = true;
    *classifier = ClassifierSize { blocks_per_group: 1, widen: 2 };
    config
}

/// Sized for an hour or two on two cores, and for f16 weights under 3 MB.
fn small() -> Config {
    let mut config = quick();
    let Config { training, model, optim, classifier, .. } = &mut config;
    model.nf = 32;
    model.ch_mult = vec![1, 2, 2];
    training.n_iters = 28_000;
    training.max_minutes = 0.0;
    training.noise_distribution = NoiseDistribution::Lognormal;
    training.snapshot_freq = 10_000;
    optim.optimizer = "Adam".into();
    optim.lr = 2e-3;
    optim.warmup = 300;
    optim.decay_steps = training.n_iters;
    classifier.blocks_per_group = 2;
    config
}
