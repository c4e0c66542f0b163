//! Reads the files that score_sde saves, and those of training frameworks around its networks.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::format::{CONFIG_KEY, MOMENTS};
use super::identify;
use super::networks::{self, Networks};
use super::reveal::Revealed;
use crate::config::{Config, NetworkName, Purpose, Settings};
use crate::convert::imported::{Imported, Source};
use crate::io::checkpoint::{Group, Header, Progress, Role};
use crate::io::torch::{Container, StateDict, Value, expect_shape, is_safetensors, map_file};
use crate::models::Architecture;
use crate::nn::Spec;
use crate::report;

pub fn import(path: &Path, settings: &Settings) -> Result<Imported> {
    let file = map_file(path)?;
    ensure!(
        !is_safetensors(file.bytes()),
        "it is a safetensors file. The engine's own need no import, and for a diffusers model, name its folder"
    );
    let container = Container::parse(&file)?;
    let pickle = container.pickle()?;
    let root = pickle.root();
    let found = Networks::find(&StateDict::of_pickle(&container, root)?, root)?;
    let ema = root.get("ema").filter(|ema| found.average.is_none() && ema.entries().is_some());
    // The second name of each pair is Lightning's.
    let optimizer = root.get("optimizer").or_else(|| root.get("optimizer_states")?.item(0));
    let optimizer = optimizer.filter(|optimizer| optimizer.entries().is_some());
    let step = root.get("step").or_else(|| root.get("global_step"));
    let step = step.map_or(Ok(0), |step| count(&container, step)).context("in its step")?;

    let (preset, config) = match root.get(CONFIG_KEY).and_then(Value::long_text) {
        Some(text) => {
            let own = Config::from_toml(text).context("its configuration is damaged")?;
            if let Some(preset) = settings.preset_name().filter(|_| settings.names_a_base()) {
                report::warn(format!("the file holds its own settings, which are used in place of {preset}"));
            }
            (None, settings.over(own)?.finish_for(Purpose::Training)?)
        }
        None => {
            let revealed = Revealed::new(&found.raw, ema, optimizer, step);
            let (preset, settings) = choose_base(settings, &found.raw, &revealed)?;
            (preset, revealed.finish(&settings)?)
        }
    };
    let parameters = Architecture::new(&config, None)?.parameters;
    let specs = parameters.specs();
    let mut sources =
        networks::sources(found.raw, Group::Raw, specs).context("it does not fit the configuration")?;
    if let Some(average) = found.average {
        sources.extend(networks::sources(average, Group::Ema, specs).context("in its moving average")?);
    }
    if let Some(ema) = ema {
        sources.extend(averages(&container, ema, &sources).context("in its moving average")?);
    }
    let mut progress = Progress { step, adam_start: step, ..Progress::default() };
    match optimizer.map(|optimizer| adam(&container, optimizer, specs)) {
        Some(Ok((moments, updates))) => {
            sources.extend(moments);
            progress.step = step.max(updates);
            progress.adam_start = progress.step - updates;
        }
        Some(Err(error)) => report::warn(format!("going without the file's optimiser: {error:#}")),
        None => {}
    }
    let header = Header { role: Role::Score, config, progress };
    Ok(Imported { header, preset, sources, path: path.into() })
}

/// The settings over what they are to start from, and the preset's name if that was found from the file.
fn choose_base(
    settings: &Settings,
    state: &StateDict,
    revealed: &Revealed,
) -> Result<(Option<&'static str>, Settings)> {
    if settings.names_a_base() {
        return Ok((None, settings.clone()));
    }
    let identified = || {
        let preset = identify::preset(state, revealed.sigmas.as_deref(), revealed.ema_rate)?;
        Ok((Some(preset), settings.over(Settings::preset(preset)?)?))
    };
    if !settings.has_file() && !settings.is_explicit("model.name") {
        return identified();
    }
    // Naming a network brings in score_sde's defaults, in place of a recipe that it cannot have trained with.
    let mut own = settings.clone();
    if !own.is_explicit("model.name") {
        own.model().name(NetworkName::Ncsnpp);
    }
    let is_sized = own.is_explicit("data.image_size");
    own.data().image_size((!is_sized).then_some(Config::default().data.image_size));
    // A config file may describe the whole network, or only change a few keys of the preset that fits.
    let config = revealed.settled(&own);
    if !(config.validate().is_ok() && identify::fits(state, &config))
        && let Ok(found) = identified()
    {
        return Ok(found);
    }
    if !is_sized {
        report::warn(format!(
            "data.image_size is not given, so it is score_sde's {}",
            config.data.image_size
        ));
    }
    Ok((None, own))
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
    let states: HashMap<_, _> = states.filter_map(|(key, state)| Some((key.int()?, state))).collect();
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
    let mut sources = Vec::new();
    let mut updates = 0;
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
