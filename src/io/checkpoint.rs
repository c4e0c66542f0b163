//! Our checkpoints: safetensors files that carry a format version and the whole configuration.
//!
//! A tensor is named `GROUP.NAME`, and has four axes: `[kh, kw, in, out]`, or `[1, 1, 1, c]` for a vector.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use half::{bf16, f16};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::atomic::write_atomically;
pub use super::run_files::LATEST;
use super::run_files::METRICS;
use super::safetensors::{Safetensors, Source, is_safetensors};
use super::tensor::Region;
use crate::advice;
use crate::choice::choices;
use crate::config::{Config, TableEncoding};
use crate::schema::Codec;

const FORMAT: &str = "score-engine";
/// Each version has keys in its configuration that the one before lacks. Their defaults are what that one did.
/// Version 3 also stores the codecs of tables.
const FORMAT_VERSION: u32 = 3;
/// The keys of the metadata that hold the codec of the data, and that of the condition.
const CODECS: [&str; 2] = ["data_codec", "data_codec_of_condition"];

/// What a checkpoint's network is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Role {
    Score,
    Classifier {
        classes: usize,
    },
    /// The score under an SDE that only its user's program knows.
    GeneralScore,
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Score => f.write_str("a score model"),
            Self::GeneralScore => f.write_str("a model of a general SDE"),
            Self::Classifier { classes } => write!(f, "a classifier of {classes} classes"),
        }
    }
}

/// Whether `path` is meant as a model and not as data, whole or not.
pub fn resembles_checkpoint(path: &Path) -> bool {
    let mut head = [0; 9];
    let is_safetensors =
        File::open(path).and_then(|mut file| file.read_exact(&mut head)).is_ok() && is_safetensors(&head);
    let has_suffix = path.extension().is_some_and(|suffix| {
        ["safetensors", "pth", "pt", "ckpt"].iter().any(|known| suffix.eq_ignore_ascii_case(known))
    });
    is_safetensors
        || has_suffix
        || [LATEST, METRICS, "model_index.json"].iter().any(|name| path.join(name).exists())
}

/// One value for each parameter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    Raw,
    Ema,
    AdamFirst,
    AdamSecond,
}

impl Group {
    pub const ALL: [Self; 4] = [Self::Raw, Self::Ema, Self::AdamFirst, Self::AdamSecond];

    pub fn is_adam(self) -> bool {
        matches!(self, Self::AdamFirst | Self::AdamSecond)
    }

    pub fn prefix(self) -> &'static str {
        match self {
            Self::Raw => "model",
            Self::Ema => "ema",
            Self::AdamFirst => "adam_first",
            Self::AdamSecond => "adam_second",
        }
    }
}

choices! {
    /// The type in which a file stores weights.
    StoredType { F32 = "f32", F16 = "f16", Bf16 = "bf16" }
}

/// What an exact resume needs besides the tensors.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    /// Optimiser steps taken.
    pub step: u64,
    /// The step at which Adam's moments were last zero.
    pub adam_start: u64,
    /// How often half precision's loss scale has been halved.
    pub loss_scale_halvings: u32,
    pub data_fingerprint: Option<String>,
    /// How the batch was split to fit in memory. Another split rounds differently.
    pub micro_batch: Option<usize>,
    /// The kernel variants that the run started with, and the device that they are for.
    pub tuning: BTreeMap<String, String>,
    pub tuned_device: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Header {
    pub role: Role,
    pub config: Config,
    pub progress: Progress,
}

/// A tensor to write.
pub struct Entry<'a> {
    pub group: Group,
    pub name: &'a str,
    pub shape: [usize; 4],
    /// Kept in `f32` whatever the file's type: rounded Fourier frequencies would be another embedding.
    pub is_exact: bool,
}

/// Writes atomically, fetching one tensor at a time by its index. The same contents give the same bytes.
pub fn write(
    path: &Path,
    header: &Header,
    entries: &[Entry],
    stored: StoredType,
    fetch: impl FnMut(usize) -> Result<Vec<f32>>,
) -> Result<()> {
    write_atomically(path, |file| serialize(BufWriter::new(file), header, entries, stored, fetch))
}

/// What [`write`] would write in `f32`.
pub fn to_bytes(
    header: &Header,
    entries: &[Entry],
    fetch: impl FnMut(usize) -> Result<Vec<f32>>,
) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    serialize(&mut bytes, header, entries, StoredType::F32, fetch)?;
    Ok(bytes)
}

fn serialize(
    mut file: impl Write,
    header: &Header,
    entries: &[Entry],
    stored: StoredType,
    mut fetch: impl FnMut(usize) -> Result<Vec<f32>>,
) -> Result<()> {
    let stored = |entry: &Entry| if entry.is_exact { StoredType::F32 } else { stored };
    let mut metadata = json!({
        "format": FORMAT,
        "format_version": FORMAT_VERSION.to_string(),
        "role": serde_json::to_string(&header.role)?,
        "config": header.config.to_toml()?,
        "progress": serde_json::to_string(&header.progress)?,
    });
    let codecs = &header.config.data.codecs;
    for (key, codec) in CODECS.into_iter().zip([&codecs.data, &codecs.condition]) {
        if let Some(codec) = codec {
            metadata[key] = serde_json::to_string(&**codec)?.into();
        }
    }
    let mut table = BTreeMap::from([("__metadata__".to_owned(), metadata)]);
    let mut end = 0;
    for entry @ Entry { group, name, shape, .. } in entries {
        let (dtype, width) = match stored(entry) {
            StoredType::F32 => ("F32", 4),
            StoredType::F16 => ("F16", 2),
            StoredType::Bf16 => ("BF16", 2),
        };
        let start = end;
        end += width * shape.iter().product::<usize>();
        table.insert(
            tensor_key(*group, name),
            json!({"dtype": dtype, "shape": shape, "data_offsets": [start, end]}),
        );
    }
    let mut table = serde_json::to_vec(&table)?;
    table.resize(table.len().next_multiple_of(8), b' ');
    file.write_all(&(table.len() as u64).to_le_bytes())?;
    file.write_all(&table)?;
    for (index, entry) in entries.iter().enumerate() {
        let values = fetch(index)?;
        ensure!(values.len() == entry.shape.iter().product::<usize>(), "{} has the wrong size", entry.name);
        file.write_all(
            &encode(&values, stored(entry)).with_context(|| format!("cannot store {}", entry.name))?,
        )?;
    }
    Ok(file.flush()?)
}

pub fn encode(values: &[f32], stored: StoredType) -> Result<Vec<u8>> {
    ensure!(values.iter().fold(true, |finite, value| finite & value.is_finite()), "it has non-finite values");
    Ok(match stored {
        StoredType::F32 => values.iter().flat_map(|value| value.to_le_bytes()).collect(),
        StoredType::Bf16 => values.iter().flat_map(|&value| bf16::from_f32(value).to_le_bytes()).collect(),
        StoredType::F16 => {
            ensure!(
                values.iter().all(|value| value.abs() <= f16::MAX.to_f32()),
                "it overflows f16; use bf16 or f32"
            );
            values.iter().flat_map(|&value| f16::from_f32(value).to_le_bytes()).collect()
        }
    })
}

fn tensor_key(group: Group, name: &str) -> String {
    format!("{}.{name}", group.prefix())
}

/// An open checkpoint. Tensors are read on demand.
pub struct Checkpoint {
    pub header: Header,
    /// For messages.
    pub path: PathBuf,
    /// The file is held open, so that a run which replaces it does not disturb a reader.
    tensors: Safetensors,
}

impl Checkpoint {
    /// Opens a checkpoint file, or the latest one of a run folder.
    pub fn open(path: &Path) -> Result<Self> {
        let file = if path.is_dir() { path.join(LATEST) } else { path.to_owned() };
        if path.is_dir() && !file.exists() {
            let is_diffusers = path.join("model_index.json").exists();
            let way = if is_diffusers { convert_it() } else { String::new() };
            bail!("{} is a folder with no {LATEST} in it{way}", path.display());
        }
        let opened =
            File::open(&file).with_context(|| format!("cannot open the checkpoint {}", file.display()))?;
        Self::parse(Source::File(opened.into()), &file)
    }

    pub fn embedded(bytes: &'static [u8], name: &str) -> Result<Self> {
        Self::parse(Source::Memory(Region::new(bytes)), Path::new(name))
    }

    /// What [`write`] would write, without a file. Messages call it `path`.
    pub fn in_memory(
        path: &Path,
        header: &Header,
        entries: &[Entry],
        fetch: impl FnMut(usize) -> Result<Vec<f32>>,
    ) -> Result<Self> {
        Self::of_bytes(to_bytes(header, entries, fetch)?, path)
    }

    /// The contents of a checkpoint file. Messages call it `path`.
    pub fn of_bytes(bytes: Vec<u8>, path: &Path) -> Result<Self> {
        Self::parse(Source::Memory(Region::new(bytes)), path)
    }

    fn parse(source: Source, path: &Path) -> Result<Self> {
        let read = || -> Result<Self> {
            if let Ok(head) = source.part(0, 9) {
                let is_torch = matches!(head.bytes(), [b'P', b'K', ..] | [0x80, ..]);
                ensure!(!is_torch || is_safetensors(head.bytes()), "it is a PyTorch file{}", convert_it());
            }
            let tensors = Safetensors::new(source)?;
            Ok(Self { header: read_header(&tensors)?, path: path.to_owned(), tensors })
        };
        read().with_context(|| format!("cannot read the checkpoint {}", path.display()))
    }

    pub fn has(&self, group: Group) -> bool {
        self.tensor_count(group) > 0
    }

    pub fn tensor_count(&self, group: Group) -> usize {
        self.names(group).len()
    }

    /// The names of a group's tensors, in the file's order.
    pub fn names(&self, group: Group) -> Vec<String> {
        let prefix = tensor_key(group, "");
        self.tensors.names().iter().filter_map(|key| key.strip_prefix(&prefix)).map(str::to_owned).collect()
    }

    /// The moving average unless `raw` is asked for, or whichever of the two the file has.
    pub fn weights_group(&self, raw: bool) -> Result<Group> {
        ensure!(
            !raw || self.has(Group::Raw),
            "{} holds averaged weights only{}",
            self.path.display(),
            advice::ways(&["leave out <raw_weights>"])
        );
        Ok(if raw || !self.has(Group::Ema) { Group::Raw } else { Group::Ema })
    }

    /// The shape of a tensor, if the file has it.
    pub fn shape(&self, group: Group, name: &str) -> Option<&[usize]> {
        self.tensors.shape(&tensor_key(group, name))
    }

    /// Fails, with the tensor's name and both shapes, unless the file has it at `shape`.
    pub fn expect(&self, group: Group, name: &str, shape: [usize; 4]) -> Result<()> {
        let key = tensor_key(group, name);
        let path = self.path.display();
        let found = self.shape(group, name);
        let found = found.ok_or_else(|| anyhow!("{path} has no tensor {key}, which the network needs"))?;
        ensure!(found == shape, "{key} is {found:?} in {path}, but the network needs {shape:?}");
        Ok(())
    }

    pub fn read(&self, group: Group, name: &str, shape: [usize; 4]) -> Result<Vec<f32>> {
        self.expect(group, name, shape)?;
        self.read_tensor(&tensor_key(group, name))
    }

    /// Fails unless every tensor can be read.
    pub fn check_tensors(&self) -> Result<()> {
        self.tensors.names().iter().try_for_each(|key| self.read_tensor(key).map(drop))
    }

    fn read_tensor(&self, key: &str) -> Result<Vec<f32>> {
        let values = self.tensors.tensor(key).and_then(|tensor| tensor.read());
        values.with_context(|| format!("cannot read {key} from {}", self.path.display()))
    }
}

fn convert_it() -> String {
    advice::ways(&["convert it with <import()>"])
}

fn read_header(file: &Safetensors) -> Result<Header> {
    let field = |name: &str| {
        let value = file.metadata().and_then(|fields| fields.get(name));
        value.ok_or_else(|| anyhow!("its metadata has no `{name}`"))
    };
    ensure!(
        field("format").is_ok_and(|format| format == FORMAT),
        "it was not written by this engine{}",
        convert_it()
    );
    let version = field("format_version")?;
    ensure!(
        version.parse::<u32>().is_ok_and(|version| (1..=FORMAT_VERSION).contains(&version)),
        "it has format version {version}, and this engine reads up to {FORMAT_VERSION}; upgrade the engine"
    );
    let mut config = Config::from_toml(field("config")?).context("its configuration is damaged")?;
    let codec = |key: &str, encoding: TableEncoding, channels: usize| -> Result<Option<Arc<Codec>>> {
        if encoding == TableEncoding::Auto {
            return Ok(None);
        }
        let codec: Codec = serde_json::from_str(field(key)?)?;
        codec.check(channels)?;
        Ok(Some(Arc::new(codec)))
    };
    let data = &mut config.data;
    let condition = data.of_condition();
    data.codecs.data = codec(CODECS[0], data.encoding, data.image_shape().per_image())
        .context("its table's codec is damaged")?;
    data.codecs.condition = codec(CODECS[1], condition.encoding, condition.num_channels)
        .context("its condition's codec is damaged")?;
    config.validate().context("its configuration cannot work")?;
    Ok(Header {
        role: serde_json::from_str(field("role")?).context("its role is damaged")?,
        config,
        progress: serde_json::from_str(field("progress")?).context("its progress is damaged")?,
    })
}
