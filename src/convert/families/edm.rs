//! The snapshots of `NVlabs/edm`, which hold a whole network object.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::naming::{Naming, Origin};
use super::shapes::{self, Level};
use crate::config::{Config, EmbeddingType, Precond, Progressive, ProgressiveInput, Purpose, Settings};
use crate::convert::imported::Imported;
use crate::convert::rearrangement::{QkvOrder, Rearrangement};
use crate::io::checkpoint::{Header, Progress, Role};
use crate::io::torch::{Module, StateDict};
use crate::models::{Architecture, iddpm_sigmas};
use crate::nn::Layout;
use crate::report;

pub fn import(mut network: Module, settings: &Settings, path: &Path) -> Result<Imported> {
    let is_song = match network.class("model") {
        Some("SongUNet") => true,
        Some("DhariwalUNet") => false,
        other => bail!(
            "its network is {:.80}, and the engine runs SongUNet and DhariwalUNet",
            other.unwrap_or("missing")
        ),
    };
    let size = network.number("img_resolution").context("it has no img_resolution")? as usize;
    let mut config = Config::preset(if is_song { "edm/cifar10_ddpmpp" } else { "edm/imagenet64" })?;
    read_preconditioning(&mut network, &mut config)?;
    let mut state = network.tensors.under("model.");
    reveal(&network, &state, size, is_song, &mut config)?;
    // The filters follow from the settings.
    state.0.retain(|name, _| !name.ends_with("resample_filter"));
    choose_sampler(&mut config);
    let config = settings.over(config)?.finish_for(Purpose::Import)?;
    let parameters = Architecture::new(&config, None)?.parameters;

    let heads = |channels: usize| if is_song { 1 } else { channels / 64 };
    for name in state.0.keys() {
        let Some(block) = name.strip_suffix(".qkv.weight") else { continue };
        let expected = heads(shapes::expect(&state, &format!("{block}.qkv"))?.inputs);
        let found = network.number(&format!("model.{block}.num_heads"));
        ensure!(
            found.is_none_or(|found| found == expected as f64),
            "{block} does not have the usual {expected} heads"
        );
    }
    let swapped =
        |name: &str, rearrangement| Some(Origin { rearrangement, ..Origin::new(name, Layout::Linear) });
    let special = |ours: &str| match ours {
        "condition.embedding.W" => Some(Origin::new("map_label.weight", Layout::Linear)),
        "condition.embedding.b" => Some(Origin::new("map_label.bias", Layout::Vector)),
        "map_noise.W" => Some(Origin::new("map_noise.freqs", Layout::Vector)),
        // DhariwalUNet's sinusoids have the cosines first.
        "map_layer0.weight" if !is_song => swapped(ours, Rearrangement::SwapInputs),
        "map_augment.weight" if !is_song => swapped(ours, Rearrangement::SwapOutputs),
        _ => None,
    };
    let naming = Naming {
        residual_layers: ["norm0", "conv0", "affine", "norm1", "conv1", "skip"],
        attention_norm: "norm2",
        attention_output: "proj",
        attention_kernel: &[1, 1],
        qkv_order: QkvOrder::HeadChannelThird,
        heads: &heads,
        part: &|ours| their_part(ours, size),
        special: &special,
    };
    let sources = naming.sources(&state, parameters.specs()).context("it does not fit EDM's layout")?;
    report::warn("EDM's published weights are for non-commercial use only, under CC BY-NC-SA 4.0");
    let header = Header { role: Role::Score, config, progress: Progress::default() };
    Ok(Imported { header, preset: None, sources, path: path.into() })
}

/// Turns `enc.1_block0.attention` into `enc.16x16_block0`, for a `size` of 32.
fn their_part(ours: &str, size: usize) -> String {
    let ours = ours.trim_end_matches(".attention");
    let by_resolution = || {
        let (side, rest) = ours.split_once('.')?;
        let (level, part) = rest.split_once('_')?;
        let resolution = size.checked_shr(level.parse().ok()?)?;
        Some(format!("{side}.{resolution}x{resolution}_{part}"))
    };
    by_resolution().unwrap_or_else(|| ours.into())
}

fn read_preconditioning(network: &mut Module, config: &mut Config) -> Result<()> {
    let model = &mut config.model;
    let number = |name: &str, default: f64| network.number(name).unwrap_or(default);
    model.precond = match network.class("") {
        Some("EDMPrecond") => Precond::Edm,
        Some("VPPrecond") => Precond::Vp,
        Some("VEPrecond") => Precond::Ve,
        Some("iDDPMPrecond") => Precond::Iddpm,
        other => bail!("its preconditioning {:.80} is not one of EDM's four", other.unwrap_or_default()),
    };
    model.sigma_data = number("sigma_data", model.sigma_data);
    model.num_scales = number("M", 1000.0) as usize;
    model.beta_min = number("beta_min", 0.1);
    model.beta_max = model.beta_min + number("beta_d", 19.9);
    // Their sampler keeps within the noise levels that the network supports.
    model.sigma_min = model.sigma_min.max(number("sigma_min", 0.0));
    model.sigma_max = model.sigma_max.min(number("sigma_max", f64::INFINITY));
    if let Some(u) = network.tensors.0.remove("u") {
        let is_usual = u.shape() == [model.num_scales + 1]
            && u.values()
                .zip(iddpm_sigmas(model.num_scales))
                .all(|(u, ours)| (u - ours).abs() <= 1e-2 * ours);
        ensure!(is_usual, "its noise levels `u` are not those of the cosine schedule");
    }
    Ok(())
}

fn reveal(
    network: &Module,
    state: &StateDict,
    size: usize,
    is_song: bool,
    config: &mut Config,
) -> Result<()> {
    let part = |ours: &str| their_part(ours, size);
    let has = |ours: &str| shapes::find(state, &part(ours)).is_some();
    let mut levels = Vec::new();
    while let Some(conv) = shapes::find(state, &part(&format!("enc.{}_block0.conv1", levels.len()))) {
        let level = levels.len();
        ensure!(level < 12, "it has over 12 levels");
        let blocks = (0..).take_while(|index| has(&format!("enc.{level}_block{index}.conv1"))).count();
        levels.push(Level { width: conv.outputs, blocks, attends: has(&format!("enc.{level}_block0.qkv")) });
    }
    ensure!(!levels.is_empty(), "it has no blocks for its img_resolution of {size}");
    let stem = shapes::expect(state, &part("enc.0_conv"))?;
    let head = shapes::expect(state, &part(if is_song { "dec.0_aux_conv" } else { "out_conv" }))?;
    let sinusoids = shapes::expect(state, "map_layer0")?.inputs;

    let Config { data, model, training, .. } = config;
    data.dataset.clear();
    data.image_size = size;
    data.num_channels = stem.inputs;
    model.nf = if is_song { stem.outputs } else { sinusoids };
    shapes::set_levels(model, &levels);
    model.set_classes(shapes::find(state, "map_label").map(|map| map.inputs));
    model.attn_resolutions = shapes::attention_resolutions(&levels, size);
    model.learn_sigma = head.outputs == 2 * stem.inputs;
    model.augment_dim = shapes::find(state, "map_augment").map_or(0, |map| map.inputs);
    model.dropout =
        network.number(&format!("model.{}.dropout", part("enc.0_block0"))).unwrap_or(model.dropout);
    training.condition_dropout = network.number("model.label_dropout").unwrap_or(0.0);

    // The buffer holds the filter's outer product with itself, so its rows sum to the filter.
    if let Some(filter) = state.0.get(&part("enc.1_down.conv0.resample_filter")) {
        let values: Vec<f64> = filter.values().take(1024).collect();
        let taps = filter.shape().last().copied().unwrap_or(1).max(1);
        let kernel: Vec<f64> = values.chunks(taps).map(|row| row.iter().sum()).collect();
        model.fir = kernel != [0.5, 0.5];
        ensure!(is_song || !model.fir, "its DhariwalUNet resamples with a filter, which EDM's does not");
        if model.fir {
            model.fir_kernel = kernel;
        }
    }
    if is_song {
        model.channel_mult_noise = sinusoids / model.nf.max(1);
        if state.0.contains_key("map_noise.freqs") {
            model.embedding_type = EmbeddingType::Fourier;
        }
        if has("enc.1_aux_residual") {
            model.progressive_input = ProgressiveInput::Residual;
        } else if has("enc.1_aux_skip") {
            model.progressive_input = ProgressiveInput::InputSkip;
        }
        if has("dec.1_aux_conv") {
            model.progressive = Progressive::OutputSkip;
        }
    }
    Ok(())
}

/// The authors draw ImageNet with noise along the way, and the other data sets without.
fn choose_sampler(config: &mut Config) {
    let size = config.data.image_size;
    let is_imagenet = size == 64 && config.model.condition_size == 1000 && config.sampling.churn > 0.0;
    if !is_imagenet {
        let steps = if size < 64 { 18 } else { 40 };
        config.sampling =
            crate::config::Sampling { method: config.sampling.method, steps, ..Default::default() };
    }
    let sampling = &config.sampling;
    report::note(format!(
        "it samples as its authors do: Heun's method over {} noise levels from {} to {}, with a churn of {}",
        sampling.steps, config.model.sigma_max, config.model.sigma_min, sampling.churn
    ));
}
