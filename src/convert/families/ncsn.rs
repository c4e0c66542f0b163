//! The checkpoints of `ermongroup/ncsn` and `ermongroup/ncsnv2`.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::shapes;
use crate::config::{Config, NetworkName, Purpose, Settings};
use crate::convert::imported::{Imported, Source};
use crate::io::checkpoint::{Group, Header, Progress, Role};
use crate::io::torch::StateDict;
use crate::models::Architecture;
use crate::nn::Spec;
use crate::report;

pub(super) const FIRST_TENSOR: &str = "begin_conv.weight";

pub struct Saved {
    pub weights: StateDict,
    pub average: Option<StateDict>,
    pub step: u64,
}

/// An NCSNv2 that its authors published. Its network and its number of noise scales tell it from the others.
struct Published {
    dataset: &'static str,
    name: NetworkName,
    scales: usize,
    size: usize,
    langevin_steps: usize,
    snr: f64,
}

#[rustfmt::skip]
const PUBLISHED: [Published; 5] = [
    Published { dataset: "CIFAR-10", name: NetworkName::Ncsnv2, scales: 232, size: 32, langevin_steps: 5, snr: 0.176 },
    Published { dataset: "CelebA", name: NetworkName::Ncsnv2, scales: 500, size: 64, langevin_steps: 5, snr: 0.128 },
    Published { dataset: "church", name: NetworkName::Ncsnv2Deeper, scales: 788, size: 64, langevin_steps: 4, snr: 0.157 },
    Published { dataset: "bedroom or tower", name: NetworkName::Ncsnv2Deeper, scales: 1086, size: 128, langevin_steps: 3, snr: 0.095 },
    Published { dataset: "FFHQ", name: NetworkName::Ncsnv2Deepest, scales: 2311, size: 256, langevin_steps: 3, snr: 0.067 },
];

pub fn import(saved: Saved, settings: &Settings, path: &Path) -> Result<Imported> {
    let Saved { mut weights, average, step } = saved;
    let sigmas: Option<Vec<f64>> =
        weights.0.remove("sigmas").map(|sigmas| sigmas.values().take(1 << 20).collect());
    let mut base = match settings.preset_name().filter(|_| settings.names_a_base()) {
        Some(preset) => Config::preset(preset)?,
        None if weights.0.contains_key("normalizer.embed.weight") => Config::preset("ve/ncsn/cifar10")?,
        None => Config::preset("ve/ncsnv2/cifar10")?,
    };
    reveal(&weights, sigmas.as_deref(), &mut base)?;
    if !settings.names_a_base() {
        complete(&mut base, sigmas.is_some(), settings);
    }
    let config = settings.over(base)?.finish_for(Purpose::Import)?;
    let parameters = Architecture::new(&config, None)?.parameters;
    let mut all =
        sources(weights, Group::Raw, parameters.specs()).context("it does not fit NCSN's layout")?;
    if let Some(average) = average {
        all.extend(sources(average, Group::Ema, parameters.specs()).context("in its moving average")?);
    }
    let progress = Progress { step, adam_start: step, ..Progress::default() };
    Ok(Imported {
        header: Header { role: Role::Score, config, progress },
        preset: None,
        sources: all,
        path: path.into(),
    })
}

fn reveal(state: &StateDict, sigmas: Option<&[f64]>, config: &mut Config) -> Result<()> {
    let first = shapes::expect(state, "begin_conv")?;
    let has_stage = |stage: &str| shapes::find(state, &format!("{stage}.0.conv1")).is_some();
    let model = &mut config.model;
    config.data.num_channels = first.inputs;
    model.nf = first.outputs;
    if let Some(table) = shapes::find(state, "normalizer.embed") {
        model.name = NetworkName::Ncsn;
        model.num_scales = table.outputs;
    } else if has_stage("res31") {
        model.name = NetworkName::Ncsnv2Deepest;
    } else if has_stage("res5") {
        model.name = NetworkName::Ncsnv2Deeper;
    } else {
        model.name = NetworkName::Ncsnv2;
    }
    model.scale_by_sigma = model.name != NetworkName::Ncsn;
    if let Some(sigmas @ &[largest, .., least]) = sigmas {
        let ratio = (least / largest).powf(((sigmas.len() - 1) as f64).recip());
        ensure!(
            sigmas.windows(2).all(|pair| (pair[1] / pair[0] / ratio - 1.0).abs() < 2e-3),
            "its noise scales do not fall geometrically, and the engine runs no others"
        );
        // The file holds `f32`s, of which only the shortest decimal form was meant.
        let meant = |sigma: f64| (sigma as f32).to_string().parse().unwrap_or(sigma);
        model.sigma_max = meant(largest);
        model.sigma_min = meant(least);
        model.num_scales = sigmas.len();
    }
    Ok(())
}

/// Adds what the file does not reveal, and says what that is.
fn complete(config: &mut Config, has_sigmas: bool, settings: &Settings) {
    let Config { data, model, sampling, .. } = config;
    data.dataset.clear();
    data.image_size = if data.num_channels == 1 { 28 } else { 32 };
    let is_full_size = has_sigmas && model.nf == 128 && data.num_channels == 3;
    let same_scales = |row: &&Published| row.name == model.name && row.scales == model.num_scales;
    let row = PUBLISHED.iter().find(same_scales);
    if let Some(row) = row {
        sampling.n_steps_each = row.langevin_steps;
        sampling.snr = row.snr;
    }
    let published = row.filter(|_| is_full_size);
    data.image_size = published.map_or(data.image_size, |row| row.size);

    let mut unrevealed = vec![
        ("data.image_size", data.image_size as f64),
        ("sampling.n_steps_each", sampling.n_steps_each as f64),
        ("sampling.snr", sampling.snr),
    ];
    if !has_sigmas {
        unrevealed.extend([("model.sigma_max", model.sigma_max), ("model.sigma_min", model.sigma_min)]);
    }
    if !has_sigmas && model.name != NetworkName::Ncsn {
        unrevealed.push(("model.num_scales", model.num_scales as f64));
    }
    let left_out = unrevealed.iter().filter(|(key, _)| !settings.is_explicit(key));
    let list = left_out.map(|(key, value)| format!("{key} = {value}")).collect::<Vec<_>>().join(", ");
    match published {
        _ if list.is_empty() => {}
        Some(row) => report::note(format!(
            "it has the shapes of the published {} model, which has {list}",
            row.dataset
        )),
        None => report::warn(format!("its file does not tell these, so they are assumed: {list}")),
    }
}

fn sources(mut state: StateDict, group: Group, specs: &[Spec]) -> Result<Vec<Source>> {
    let take =
        |spec: &Spec| Ok(Source::new(group, spec, Some(state.take(&spec.name, &spec.published_shape())?)));
    let sources = specs.iter().map(take).collect::<Result<_>>()?;
    state.expect_used_up()?;
    Ok(sources)
}
