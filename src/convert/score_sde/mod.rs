//! The checkpoints of `score_sde_pytorch`: a dict of `model`, `ema`, `optimizer` and `step`.

mod export;
mod identify;

use std::path::Path;

use anyhow::{Context, Result, ensure};

pub use self::export::export_score_sde;
use super::{Description, Imported, Source};
use crate::config::{Config, SdeKind};
use crate::io::checkpoint::{Group, Header, Progress, Role};
use crate::io::torch::{Container, StateDict, Value, expect_shape, is_safetensors, map_file};
use crate::models::Architecture;
use crate::nn::Spec;
use crate::report;
use crate::sde::{Scales, Sde};

/// Where our own exports keep their configuration. The published code ignores it.
const CONFIG_KEY: &str = "score_engine_config";
const MOMENTS: [(Group, &str); 2] = [(Group::AdamFirst, "exp_avg"), (Group::AdamSecond, "exp_avg_sq")];

pub(super) fn import(path: &Path, description: &Description) -> Result<Imported> {
    let file = map_file(path)?;
    ensure!(
        !is_safetensors(file.bytes()),
        "it is a safetensors file. The engine's own need no import, and for a diffusers model, name its folder"
    );
    let container = Container::parse(&file)?;
    let pickle = container.pickle()?;
    let root = pickle.root();
    let mut state = StateDict::of_pickle(&container, root.get("model").unwrap_or(root))?;
    ensure!(
        !state.0.contains_key("conv_in.weight"),
        "it holds a diffusers model's weights; name the model's folder"
    );
    let sigmas: Option<Vec<f64>> =
        state.0.remove("sigmas").map(|sigmas| sigmas.values().take(1 << 20).collect());
    let ema = root.get("ema").filter(|ema| ema.entries().is_some());

    let settle = description.settle;
    let identified = || {
        let preset =
            identify::preset(&state, sigmas.as_deref(), ema.and_then(|ema| ema.get("decay")?.number()))?;
        anyhow::Ok((Some(preset), settle(Some(Config::preset(preset)?))?))
    };
    let (preset, config) = match root.get(CONFIG_KEY).and_then(Value::long_text) {
        _ if description.names_a_preset => (None, settle(None)?),
        Some(text) => (None, settle(Some(Config::from_toml(text).context("its configuration is damaged")?))?),
        // A config file may describe the whole network, or only change a few keys of the preset that fits.
        None if description.has_a_file => match settle(None)? {
            config if identify::fits(&state, &config) => (None, config),
            config => identified().unwrap_or((None, config)),
        },
        None => identified()?,
    };
    let parameters = Architecture::new(&config, None)?.parameters;
    let mut sources = weights(state, parameters.specs()).context("it does not fit the configuration")?;
    let uses_sigmas = config.training.sde == SdeKind::Ve || config.model.scale_by_sigma;
    if let Some(sigmas @ [largest, .., least]) = sigmas.as_deref()
        && uses_sigmas
        && !has_sigmas(&config, sigmas)
    {
        report::warn(format!(
            "the file was made with model.sigma_max = {largest:.4}, model.sigma_min = {least:.4} and model.num_scales = \
             {}, but the configuration has others, which are used",
            sigmas.len()
        ));
    }
    if let Some(ema) = ema {
        sources.extend(averages(&container, ema, &sources).context("in its moving average")?);
    }
    let step = root.get("step").map_or(Ok(0), |step| count(&container, step)).context("in its step")?;
    let mut progress = Progress { step, adam_start: step, ..Progress::default() };
    if let Some(optimizer) = root.get("optimizer").filter(|optimizer| optimizer.entries().is_some()) {
        let (moments, updates) =
            adam(&container, optimizer, parameters.specs()).context("in its optimiser")?;
        sources.extend(moments);
        progress.step = step.max(updates);
        progress.adam_start = progress.step - updates;
    }
    Ok(Imported {
        header: Header { role: Role::Score, config, progress },
        preset,
        sources,
        path: path.into(),
    })
}

/// The published `sigmas` buffer: every noise scale, the largest first.
fn sigmas(config: &Config) -> Vec<f64> {
    let scales = Scales::new(&Sde::new(config), config.model.num_scales);
    (0..scales.count()).rev().map(|index| scales.sigma(index)).collect()
}

fn has_sigmas(config: &Config, found: &[f64]) -> bool {
    let expected = sigmas(config);
    // Loose enough for a model that was saved in half precision.
    expected.len() == found.len()
        && expected.iter().zip(found).all(|(ours, theirs)| (theirs / ours - 1.0).abs() < 2e-3)
}

fn weights(mut state: StateDict, specs: &[Spec]) -> Result<Vec<Source>> {
    let take = |spec: &Spec| {
        Ok(Source::new(Group::Raw, spec, Some(state.take(&spec.name, &spec.published_shape())?)))
    };
    let sources = specs.iter().map(take).collect::<Result<_>>()?;
    state.expect_used_up()?;
    Ok(sources)
}

fn source(container: &Container, group: Group, spec: &Spec, value: Value) -> Result<Source> {
    let tensor = container.tensor(value).with_context(|| format!("in `{}`", spec.name))?;
    expect_shape(&spec.name, &tensor, &spec.published_shape())?;
    Ok(Source::new(group, spec, Some(tensor)))
}

/// The file lists the trainable tensors in order and without names. Frozen ones are their own average.
fn averages(container: &Container, ema: Value, raw: &[Source]) -> Result<Vec<Source>> {
    let mut shadows = ema.get("shadow_params").and_then(Value::items).context("it has no shadow_params")?;
    let trainable = raw.iter().filter(|raw| raw.spec.is_trainable()).count();
    ensure!(
        shadows.len() == trainable,
        "it has {} tensors, and the network trains {trainable}",
        shadows.len()
    );
    let average = |raw: &Source| match raw.spec.is_trainable().then(|| shadows.next()).flatten() {
        Some(shadow) => source(container, Group::Ema, &raw.spec, shadow),
        None => Ok(Source::new(Group::Ema, &raw.spec, raw.tensor.clone())),
    };
    raw.iter().map(average).collect()
}

/// Adam's moments, and the number of updates that they have had.
fn adam(container: &Container, optimizer: Value, specs: &[Spec]) -> Result<(Vec<Source>, u64)> {
    let states = optimizer.get("state").and_then(Value::entries).into_iter().flatten();
    let states: std::collections::HashMap<_, _> =
        states.filter_map(|(key, state)| Some((key.int()?, state))).collect();
    if states.is_empty() {
        return Ok((Vec::new(), 0));
    }
    // The keys are positions in newer files, and memory addresses in older ones.
    let keys = optimizer.get("param_groups").and_then(|groups| groups.item(0)?.get("params")?.items());
    let keys = keys.context("it has no param_groups")?;
    let specs: Vec<_> =
        specs.iter().filter(|spec| spec.is_trainable() || keys.len() == specs.len()).collect();
    ensure!(
        keys.len() == specs.len(),
        "it has {} tensors, and the network trains {}",
        keys.len(),
        specs.len()
    );
    let (mut sources, mut updates) = (Vec::new(), 0);
    for (spec, key) in specs.into_iter().zip(keys).filter(|(spec, _)| spec.is_trainable()) {
        // A tensor that never had a gradient has no state.
        let Some(state) = key.int().and_then(|key| states.get(&key)) else {
            sources.extend(MOMENTS.map(|(group, _)| Source::new(group, spec, None)));
            continue;
        };
        let field =
            |name| state.get(name).with_context(|| format!("it is not Adam: {} has no {name}", spec.name));
        for (group, name) in MOMENTS {
            sources.push(source(container, group, spec, field(name)?)?);
        }
        updates = updates.max(count(container, field("step")?)?);
    }
    Ok((sources, updates))
}

/// A number of steps, which newer versions of PyTorch keep in a tensor.
fn count(container: &Container, value: Value) -> Result<u64> {
    let number = value.number().or_else(|| container.tensor(value).ok()?.values().next());
    let steps = number.filter(|number| (0.0..=u32::MAX.into()).contains(number));
    Ok(steps.context("it is not a number of steps")? as u64)
}
