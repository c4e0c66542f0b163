//! Folders that diffusers' `save_pretrained` wrote, for pipelines around a `UNet2DModel`.

mod network;
mod schedule;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::{Description, Imported, Source};
use crate::config::{Config, EmbeddingType, read_text};
use crate::io::checkpoint::{Group, Header, LATEST, Progress, Role};
use crate::io::torch::StateDict;
use crate::models::Architecture;
use crate::nn::{Layout, Spec};
use crate::report;

const PIPELINES: [&str; 4] = ["DDPMPipeline", "DDIMPipeline", "PNDMPipeline", "ScoreSdeVePipeline"];
const WEIGHTS: &str = "diffusion_pytorch_model";

/// Our layers within a part, with diffusers' names for them: today's, and then an older one.
const RESIDUAL_LAYERS: [(&str, &[&str]); 6] = [
    ("GroupNorm_0", &["norm1"]),
    ("Conv_0", &["conv1"]),
    ("Dense_0", &["time_emb_proj"]),
    ("GroupNorm_1", &["norm2"]),
    ("Conv_1", &["conv2"]),
    ("Conv_2", &["conv_shortcut"]),
];
const ATTENTION_LAYERS: [(&str, &[&str]); 5] = [
    ("GroupNorm_0", &["group_norm"]),
    ("NIN_0", &["to_q", "query"]),
    ("NIN_1", &["to_k", "key"]),
    ("NIN_2", &["to_v", "value"]),
    ("NIN_3", &["to_out.0", "proj_attn"]),
];

/// One of the folder's JSON files.
struct Keys(Map<String, Value>);

impl Keys {
    /// Reads the first of `names` that `folder` has, and gives it to `apply`.
    fn with<T>(
        folder: &Path,
        names: &[&str],
        apply: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<(T, PathBuf)> {
        let path = names.iter().map(|name| folder.join(name)).find(|path| path.is_file());
        let path = path.with_context(|| format!("the folder has no {}", names[0]))?;
        let text = read_text(&path)?;
        let read = || apply(&Self(serde_json::from_str(&text)?));
        Ok((read().with_context(|| format!("in {}", path.display()))?, path))
    }

    /// `default` is diffusers' own.
    fn get<T: DeserializeOwned>(&self, key: &str, default: T) -> Result<T> {
        self.0.get(key).map_or(Ok(default), |value| {
            T::deserialize(value).map_err(|_| self.refuse(key, "is not understood"))
        })
    }

    /// A missing key has the first of the `allowed` values.
    fn choice(&self, key: &str, allowed: &[&'static str]) -> Result<&'static str> {
        let value = self.get(key, allowed[0].to_owned())?;
        let found = allowed.iter().copied().find(|name| *name == value);
        found.ok_or_else(|| {
            self.refuse(key, &format!("the engine cannot run; it runs {}", allowed.join(", ")))
        })
    }

    fn is_set(&self, key: &str) -> bool {
        !matches!(self.0.get(key), None | Some(Value::Null | Value::Bool(false)))
    }

    fn refuse(&self, key: &str, why: &str) -> anyhow::Error {
        let value = self.0.get(key).map_or("at its default".into(), Value::to_string);
        anyhow!("{key} is {value:.200}, which {why}")
    }
}

pub fn is_model_folder(folder: &Path) -> bool {
    let has = |name| folder.join(name).is_file();
    !has(LATEST) && ["model_index.json", "unet/config.json", "config.json"].into_iter().any(has)
}

pub fn import(folder: &Path, description: &Description) -> Result<Imported> {
    ensure!(
        is_model_folder(folder),
        "it is not a diffusers folder, which has a model_index.json or a config.json"
    );
    if folder.join("model_index.json").exists() {
        Keys::with(folder, &["model_index.json"], |keys| keys.choice("_class_name", &PIPELINES))?;
    }
    let mut config = Config::default();
    // Early models keep everything in one folder, and a user may name the network's own.
    let schedulers =
        ["scheduler/scheduler_config.json", "scheduler_config.json", "../scheduler/scheduler_config.json"];
    Keys::with(folder, &schedulers, |keys| schedule::apply(keys, &mut config))?;
    let (cosines_first, path) = Keys::with(folder, &["unet/config.json", "config.json"], |keys| {
        network::apply(keys, &mut config)?;
        Ok(keys.get("flip_sin_to_cos", true)? && config.model.embedding_type == EmbeddingType::Positional)
    })?;
    let is_sized = config.data.image_size > 0;
    let config = (description.settle)(Some(config)).map_err(|error| match is_sized {
        true => error,
        false => error.context("its sample_size is not given, so it needs --set data.image_size=N"),
    })?;
    let parameters = Architecture::new(&config, None)?.parameters;

    let mut state = read_weights(path.parent().unwrap_or(folder))?;
    // Some versions save the Fourier frequencies under both names.
    if let Some(frequencies) = state.0.remove("time_proj.W") {
        state.0.entry("time_proj.weight".into()).or_insert(frequencies);
    }
    let take = |spec: &Spec| {
        let names = their_names(&spec.name);
        let name = names.iter().find(|name| state.0.contains_key(*name)).unwrap_or(&names[0]);
        let layout = if spec.layout == Layout::Nin { Layout::Linear } else { spec.layout };
        let tensor = state.take(name, &layout.published_shape(spec.param.shape))?;
        let swaps_halves = cosines_first && name == "time_embedding.linear_1.weight";
        Ok(Source { layout, swaps_halves, ..Source::new(Group::Raw, spec, Some(tensor)) })
    };
    let sources = parameters.specs().iter().map(take).collect::<Result<_>>();
    let sources = sources.and_then(|sources| state.expect_used_up().map(|()| sources));
    let sources = sources.with_context(|| format!("its weights do not fit {}", path.display()))?;
    let header = Header { role: Role::Score, config, progress: Progress::default() };
    Ok(Imported { header, preset: None, sources, path: folder.into() })
}

/// Parts have diffusers' names already. Only the layers within them differ.
fn their_names(ours: &str) -> Vec<String> {
    let (layer, tensor) = ours.rsplit_once('.').unwrap_or_default();
    let tensor = if matches!(tensor, "W" | "weight") { "weight" } else { "bias" };
    let (part, inner) = layer.rsplit_once('.').unwrap_or_default();
    let layers = if part.contains(".attentions.") { &ATTENTION_LAYERS[..] } else { &RESIDUAL_LAYERS };
    match layers.iter().find(|(name, _)| *name == inner) {
        Some((_, theirs)) => theirs.iter().map(|inner| format!("{part}.{inner}.{tensor}")).collect(),
        None => vec![format!("{layer}.{tensor}")],
    }
}

/// A file is named `diffusion_pytorch_model[.VARIANT][-00001-of-00002].FORMAT`. Prefers no variant, then safetensors.
fn read_weights(folder: &Path) -> Result<StateDict> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if let Some((stem, format @ ("safetensors" | "bin"))) =
            name.strip_prefix(WEIGHTS).and_then(|rest| rest.rsplit_once('.'))
        {
            let variant =
                stem.split('.').nth(1).and_then(|variant| variant.split('-').next()).map(str::to_owned);
            files.push(((variant, format == "bin"), name));
        }
    }
    files.sort();
    let Some((best, first)) = files.first() else {
        bail!("{} has no {WEIGHTS}.safetensors or {WEIGHTS}.bin", folder.display());
    };
    report::note(format!("reading {}", folder.join(first).display()));
    let mut state = StateDict::default();
    for (_, name) in files.iter().filter(|(kind, _)| kind == best) {
        state.0.extend(StateDict::open(&folder.join(name))?.0);
    }
    Ok(state)
}
