//! The presets of NCSN, NCSNv2, ADM and EDM, with their authors' training and sampling.

use super::model::{EmbeddingType, NetworkName, NoiseSchedule, Prediction, ProgressiveInput};
use super::root::Config;
use super::sampling::{CorrectorKind, Method, PredictorKind, Spacing, Variance};
use super::training::{NoiseDistribution, SdeKind};

/// The first eleven are score_sde's. The others have no condition until training is given one.
pub const FAMILY_PRESETS: [&str; 18] = [
    "ve/ncsn/celeba",
    "ve/ncsn/celeba_124",
    "ve/ncsn/celeba_1245",
    "ve/ncsn/celeba_5",
    "ve/ncsn/cifar10",
    "ve/ncsn/cifar10_124",
    "ve/ncsn/cifar10_1245",
    "ve/ncsn/cifar10_5",
    "ve/ncsnv2/bedroom",
    "ve/ncsnv2/celeba",
    "ve/ncsnv2/cifar10",
    "adm/64",
    "adm/128",
    "adm/256",
    "adm/512",
    "edm/cifar10_ddpmpp",
    "edm/cifar10_ncsnpp",
    "edm/imagenet64",
];

/// `name` is one of [`FAMILY_PRESETS`].
pub(super) fn preset(name: &str) -> Config {
    match name.rsplit_once('/').unwrap_or_default() {
        ("adm", size) => adm(size.parse().unwrap_or(256)),
        ("edm", network) => edm(network),
        ("ve/ncsn", variant) => ncsn(variant),
        (_, dataset) => ncsnv2(dataset),
    }
}

/// A variant's digits are the techniques of Song and Ermon (2020) that it adds to NCSN: 1, 2 and 4 choose the
/// noise scales and the Langevin steps, and 5 is the moving average.
fn ncsn(variant: &str) -> Config {
    let (dataset, techniques) = variant.split_once('_').unwrap_or((variant, ""));
    let is_celeba = dataset == "celeba";
    let mut config = Config::default();
    config.training.continuous = false;
    config.use_sde(SdeKind::Ve);
    let Config { sampling, data, model, optim, .. } = &mut config;
    if is_celeba {
        data.dataset = "CELEBA".into();
        data.image_size = 64;
    }
    model.name = NetworkName::Ncsn;
    model.normalization = "InstanceNorm++".into();
    model.nonlinearity = "elu".into();
    model.embedding_type = EmbeddingType::Fourier;
    model.scale_by_sigma = false;
    model.ema_rate = if techniques.contains('5') { 0.999 } else { 0.0 };
    optim.lr = 1e-3;
    optim.warmup = 0;
    optim.grad_clip = -1.0;
    sampling.predictor = PredictorKind::None;
    sampling.corrector = CorrectorKind::Ald;
    sampling.uniform_prior = true;
    if techniques.contains('1') {
        model.sigma_max = if is_celeba { 90.0 } else { 50.0 };
        model.num_scales = if is_celeba { 500 } else { 232 };
        sampling.n_steps_each = 5;
        sampling.snr = if is_celeba { 0.128 } else { 0.176 };
    } else {
        model.sigma_max = 1.0;
        model.num_scales = 10;
        sampling.n_steps_each = 100;
        sampling.snr = 0.316;
    }
    config
}

fn ncsnv2(dataset: &str) -> Config {
    let mut config = ncsn(&format!("{dataset}_1245"));
    let Config { training, sampling, data, model, optim, .. } = &mut config;
    model.name = NetworkName::Ncsnv2;
    model.scale_by_sigma = true;
    optim.lr = 1e-4;
    sampling.tweedie = true;
    if dataset == "bedroom" {
        data.dataset = "LSUN".into();
        data.image_size = 128;
        model.name = NetworkName::Ncsnv2Deeper;
        model.dropout = 0.0;
        model.ema_rate = 0.9999;
        model.sigma_max = 190.0;
        model.num_scales = 1086;
        sampling.n_steps_each = 3;
        sampling.snr = 0.095;
        training.n_iters = 2_400_001;
        training.snapshot_freq_for_preemption = 5000;
    }
    config
}

fn adm(size: usize) -> Config {
    let mut config = Config::default();
    config.training.continuous = false;
    config.use_sde(SdeKind::Vp);
    let Config { training, sampling, data, model, optim, .. } = &mut config;
    data.dataset = "ImageNet".into();
    data.image_size = size;
    model.name = NetworkName::Adm;
    model.nf = 256;
    model.attn_resolutions = vec![32, 16, 8];
    model.use_scale_shift_norm = true;
    model.learn_sigma = true;
    model.dropout = 0.0;
    match size {
        64 => {
            model.nf = 192;
            model.ch_mult = vec![1, 2, 3, 4];
            model.num_res_blocks = 3;
            model.use_new_attention_order = true;
            model.noise_schedule = NoiseSchedule::Cosine;
            model.dropout = 0.1;
        }
        128 => {
            model.ch_mult = vec![1, 1, 2, 3, 4];
            model.num_head_channels = -1;
        }
        256 => model.ch_mult = vec![1, 1, 2, 2, 4, 4],
        _ => model.widths = vec![128, 256, 256, 512, 512, 1024, 1024],
    }
    training.batch_size = 256;
    optim.lr = 1e-4;
    optim.warmup = 0;
    optim.grad_clip = -1.0;
    sampling.predictor = PredictorKind::AncestralSampling;
    sampling.steps = 250;
    sampling.spacing = Spacing::Linspace;
    sampling.variance_type = Variance::LearnedRange;
    sampling.clip_sample = true;
    config
}

fn edm(network: &str) -> Config {
    const WARMUP_IMAGES: usize = 10_000_000;
    const HALF_LIFE_IMAGES: f64 = 500_000.0;
    let mut config = Config::default();
    let Config { training, sampling, data, model, optim, .. } = &mut config;
    training.sde = SdeKind::Ve;
    training.noise_distribution = NoiseDistribution::Lognormal;
    training.batch_size = 512;
    training.n_iters = 400_000;
    data.random_flip = false;
    model.name = NetworkName::SongUnet;
    model.prediction = Prediction::Edm;
    model.sigma_min = 0.002;
    model.sigma_max = 80.0;
    model.ch_mult = vec![2, 2, 2];
    model.num_res_blocks = 4;
    model.dropout = 0.13;
    optim.lr = 1e-3;
    optim.warmup = (WARMUP_IMAGES / training.batch_size) as u64;
    optim.grad_clip = -1.0;
    model.ema_rate = 0.5_f64.powf(training.batch_size as f64 / HALF_LIFE_IMAGES);
    sampling.method = Method::Heun;
    sampling.steps = 18;
    if network == "cifar10_ncsnpp" {
        model.channel_mult_noise = 2;
    } else {
        model.embedding_type = EmbeddingType::Positional;
        model.fir = false;
        model.progressive_input = ProgressiveInput::None;
    }
    if network == "imagenet64" {
        data.dataset = "ImageNet".into();
        data.image_size = 64;
        model.name = NetworkName::DhariwalUnet;
        model.nf = 192;
        model.ch_mult = vec![1, 2, 3, 4];
        model.num_res_blocks = 3;
        model.attn_resolutions = vec![32, 16, 8];
        model.dropout = 0.1;
        optim.lr = 1e-4;
        sampling.steps = 256;
        sampling.churn = 40.0;
        sampling.churn_min = 0.05;
        sampling.churn_max = 50.0;
        sampling.churn_noise = 1.003;
    }
    config
}
