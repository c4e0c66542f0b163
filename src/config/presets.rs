//! The 27 published configurations, and the two starters.

use anyhow::{Result, bail};

use super::model::{
    BlockType, ClassifierSize, EmbeddingType, NetworkName, Prediction, Progressive, ProgressiveInput,
};
use super::root::Config;
use super::sampling::{Method, PredictorKind};
use super::spelling::nearest;
use super::training::{NoiseDistribution, SdeKind};

const PUBLISHED: [&str; 27] = [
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

/// The presets that take their image size and channels from the data.
pub const STARTERS: [&str; 2] = ["quick", "small"];

/// The name of every preset.
pub fn preset_names() -> impl Iterator<Item = &'static str> {
    STARTERS.into_iter().chain(PUBLISHED)
}

impl Config {
    /// A preset, by a name that `engine presets` lists.
    pub fn preset(name: &str) -> Result<Self> {
        find(name)
    }
}

fn find(name: &str) -> Result<Config> {
    let wanted = name.trim().to_lowercase();
    Ok(match wanted.as_str() {
        "quick" => quick(),
        "small" => small(),
        name if PUBLISHED.contains(&name) => published(name),
        _ => bail!(
            "there is no preset `{name}`; did you mean `{}`? `engine presets` lists them",
            nearest(&wanted, preset_names())
        ),
    })
}

/// A published preset's name spells out nearly all of it.
fn published(name: &str) -> Config {
    let has = |word: &str| name.split(['/', '_']).any(|part| part == word);
    let mut config = Config::default();
    config.training.continuous = has("continuous");
    config.use_sde(if has("ve") {
        SdeKind::Ve
    } else if has("vp") {
        SdeKind::Vp
    } else {
        SdeKind::Subvp
    });
    let Config { training, sampling, data, model, optim, .. } = &mut config;
    if has("ve") {
        model.ema_rate = 0.999;
    } else if !training.continuous {
        sampling.predictor =
            if has("ncsnpp") { PredictorKind::ReverseDiffusion } else { PredictorKind::AncestralSampling };
    }
    model.num_res_blocks = 4;
    if has("ddpm") {
        (model.name, model.num_res_blocks, model.embedding_type) =
            (NetworkName::Ddpm, 2, EmbeddingType::Fourier);
    } else if has("ddpmpp") {
        (model.fir, model.progressive_input) = (false, ProgressiveInput::None);
    }
    if has("deep") {
        (model.num_res_blocks, training.n_iters) = (8, 950_001);
    }
    if has("celeba") {
        (data.dataset, data.image_size, sampling.snr) = ("CELEBA".into(), 64, 0.17);
        (model.sigma_max, model.sigma_begin) = (90.0, 90.0);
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
    (training.batch_size, training.n_iters, training.snapshot_freq_for_preemption) = (64, 2_400_001, 5000);
    (data.image_size, sampling.snr, model.dropout, model.num_res_blocks, model.sigma_max) =
        (256, 0.075, 0.0, 2, 378.0);
    if has("ddpm") {
        (model.ch_mult, optim.lr) = (vec![1, 1, 2, 2, 4, 4], 2e-5);
        return config;
    }
    (model.ch_mult, model.num_scales) = (vec![1, 1, 2, 2, 2, 2, 2], 2000);
    (model.progressive, model.progressive_input) = (Progressive::OutputSkip, ProgressiveInput::InputSkip);
    if has("church") {
        model.sigma_max = 380.0;
    } else if has("256") {
        model.sigma_max = 348.0;
    } else if !has("bedroom") {
        (data.image_size, training.batch_size, training.reduce_mean, sampling.snr) =
            (1024, 8, has("ffhq"), 0.15);
        (model.nf, model.ch_mult, model.num_res_blocks) = (16, vec![1, 2, 4, 8, 16, 32, 32, 32], 1);
        (model.sigma_max, model.ema_rate) = (1348.0, 0.9999);
    }
    config
}

/// Sized for five minutes on two cores.
fn quick() -> Config {
    let mut config = Config::default();
    config.use_sde(SdeKind::Vp);
    let Config { training, sampling, data, model, optim, classifier, .. } = &mut config;
    (data.dataset, data.image_size, data.num_channels) = ("FashionMNIST".into(), 28, 1);
    (data.random_flip, data.uniform_dequantization) = (false, true);
    (model.nf, model.ch_mult, model.num_res_blocks, model.attn_resolutions) =
        (16, vec![1, 2, 4], 1, Vec::new());
    (model.fir, model.progressive_input, model.resblock_type) =
        (false, ProgressiveInput::None, BlockType::Ddpm);
    model.resamp_with_conv = false;
    (model.dropout, model.ema_rate, model.prediction) = (0.0, 0.999, Prediction::Edm);
    (training.batch_size, training.n_iters, training.max_minutes) = (32, 5000, 4.5);
    (training.noise_distribution, training.noise_mean, training.noise_std) =
        (NoiseDistribution::Lognormal, -0.6, 1.5);
    (training.snapshot_freq, training.snapshot_freq_for_preemption, training.eval_freq) = (2500, 500, 250);
    (optim.lr, optim.warmup, optim.beta2, optim.decay_steps) = (4e-3, 100, 0.99, training.n_iters);
    sampling.method = Method::Dpmpp;
    *classifier = ClassifierSize { blocks_per_group: 1, widen: 2 };
    config
}

/// Sized for an hour or two on two cores, and for f16 weights under 3 MB.
fn small() -> Config {
    let mut config = quick();
    let Config { training, model, optim, classifier, .. } = &mut config;
    (model.nf, model.ch_mult) = (32, vec![1, 2, 2]);
    (training.n_iters, training.max_minutes, training.snapshot_freq) = (28_000, 0.0, 10_000);
    (optim.lr, optim.warmup, optim.decay_steps) = (2e-3, 300, training.n_iters);
    classifier.blocks_per_group = 2;
    config
}
