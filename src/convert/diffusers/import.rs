//! Reads a pipeline's folder, a network's own, or a checkpoint of diffusers' training script.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::keys::Keys;
use super::names::their_names;
use super::{network, schedule, weights};
use crate::config::{Config, EmbeddingType, Purpose, Settings};
use crate::convert::imported::{Imported, Source};
use crate::convert::rearrangement::Rearrangement;
use crate::io::checkpoint::{Group, Header, LATEST, Progress, Role};
use crate::models::Architecture;
use crate::nn::{Layout, Spec};
use crate::{advice, report};

const PIPELINES: [&str; 4] = ["DDPMPipeline", "DDIMPipeline", "PNDMPipeline", "ScoreSdeVePipeline"];

/// Early models keep everything in one folder. A user may also name the network's folder, or a training checkpoint
/// inside the pipeline's.
const SCHEDULERS: [&str; 3] =
    ["scheduler/scheduler_config.json", "scheduler_config.json", "../scheduler/scheduler_config.json"];

pub fn is_model_folder(folder: &Path) -> bool {
    let has = |name| folder.join(name).is_file();
    !has(LATEST) && ["model_index.json", "unet/config.json", "config.json"].into_iter().any(has)
}

pub fn import(folder: &Path, settings: &Settings) -> Result<Imported> {
    ensure!(
        is_model_folder(folder),
        "it is not a diffusers folder, which has a model_index.json or a config.json"
    );
    if folder.join("model_index.json").exists() {
        Keys::with(folder, &["model_index.json"], |keys| keys.choice("_class_name", &PIPELINES))?;
    }
    let mut config = Config::default();
    read_scheduler(folder, &mut config)?;
    let (cosines_first, path) = Keys::with(folder, &["unet/config.json", "config.json"], |keys| {
        network::apply(keys, &mut config)?;
        Ok(keys.get("flip_sin_to_cos", true)? && config.model.embedding_type == EmbeddingType::Positional)
    })?;
    let is_sized = config.data.image_size > 0;
    let config = settings.over(config)?.finish_for(Purpose::Import).map_err(|error| {
        if is_sized {
            return error;
        }
        error.context(format!("its sample_size is not given{}", advice::ways(&["add <data.image_size=N>"])))
    })?;
    let parameters = Architecture::new(&config, None)?.parameters;

    let read = |network: &Path, group: Group| {
        let mut state = weights::read(network)?;
        // Some versions save the Fourier frequencies under both names.
        if let Some(frequencies) = state.0.remove("time_proj.W") {
            state.0.entry("time_proj.weight".into()).or_insert(frequencies);
        }
        let take = |spec: &Spec| {
            let names = their_names(&spec.name);
            let name = names.iter().find(|name| state.0.contains_key(*name)).unwrap_or(&names[0]);
            // An embedding has a row for each class, as ours has.
            let is_linear = spec.layout == Layout::Nin && !spec.is_for_condition();
            let layout = if is_linear { Layout::Linear } else { spec.layout };
            let tensor = state.take(name, &layout.published_shape(spec.param.shape))?;
            let swaps_halves = cosines_first && name == "time_embedding.linear_1.weight";
            let rearrangement = if swaps_halves { Rearrangement::SwapInputs } else { Rearrangement::None };
            Ok(Source { layout, rearrangement, ..Source::new(group, spec, Some(tensor)) })
        };
        let sources = parameters.specs().iter().map(take).collect::<Result<_>>();
        let sources = sources.and_then(|sources| state.expect_used_up().map(|()| sources));
        sources.with_context(|| format!("its weights do not fit {}", path.display()))
    };
    let mut sources: Vec<Source> = read(path.parent().unwrap_or(folder), Group::Raw)?;
    // The training script keeps the moving average beside the network.
    if folder.join("unet_ema").is_dir() {
        sources.extend(read(&folder.join("unet_ema"), Group::Ema)?);
    }
    let header = Header { role: Role::Score, config, progress: Progress::default() };
    Ok(Imported { header, preset: None, sources, path: folder.into() })
}

fn read_scheduler(folder: &Path, config: &mut Config) -> Result<()> {
    if SCHEDULERS.iter().any(|name| folder.join(name).is_file()) {
        return Keys::with(folder, &SCHEDULERS, |keys| schedule::apply(keys, config)).map(drop);
    }
    report::warn(format!(
        "{} has no scheduler, so it is taken as DDPMScheduler with its defaults: 1000 linear steps, and a network \
         that predicts the noise. If it was trained otherwise, copy its scheduler_config.json into that folder",
        folder.display()
    ));
    schedule::apply(&Keys::default(), config)
}
