//! Our checkpoints: safetensors files that carry a format version and the whole configuration.
//!
//! A tensor is named `GROUP.NAME`, and has four axes: `[kh, kw, in, out]`, or `[1, 1, 1, c]` for a vector.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use half::slice::HalfFloatSliceExt;
use half::{bf16, f16};
use safetensors::tensor::{Metadata, TensorInfo};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::config::Config;

const FORMAT: &str = "score-engine";
const FORMAT_VERSION: u32 = 1;
/// The largest published network's header is under 1 MB.
const MAX_HEADER_BYTES: u64 = 16 << 20;
/// The checkpoint that stands for a run folder.
pub const LATEST: &str = "latest.safetensors";

/// What a checkpoint's network is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Role {
    Score,
    Classifier { classes: usize },
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Score => f.write_str("a score model"),
            Self::Classifier { classes } => write!(f, "a classifier of {classes} classes"),
        }
    }
}

/// Whether `path` is meant as a model and not as data, whole or not.
pub fn resembles_checkpoint(path: &Path) -> bool {
    use std::io::Read;
    let mut start = [0; 10];
    let is_safetensors = File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start[4..] == *b"\0\0\0\0{\"";
    let has_suffix = path.extension().is_some_and(|suffix| {
        ["safetensors", "pth", "pt", "ckpt"].iter().any(|known| suffix.eq_ignore_ascii_case(known))
    });
    is_safetensors
        || has_suffix
        || [LATEST, "metrics.jsonl", "model_index.json"].iter().any(|name| path.join(name).exists())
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum StoredType {
    F32,
    F16,
    Bf16,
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
    super::write_atomically(path, |file| serialize(BufWriter::new(file), header, entries, stored, fetch))
}

fn serialize(
    mut file: impl Write,
    header: &Header,
    entries: &[Entry],
    stored: StoredType,
    mut fetch: impl FnMut(usize) -> Result<Vec<f32>>,
) -> Result<()> {
    let stored = |entry: &Entry| if entry.is_exact { StoredType::F32 } else { stored };
    let metadata = json!({
        "format": FORMAT,
        "format_version": FORMAT_VERSION.to_string(),
        "role": serde_json::to_string(&header.role)?,
        "config": header.config.to_toml()?,
        "progress": serde_json::to_string(&header.progress)?,
    });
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

enum Source {
    /// Held open, so that a run which replaces the file does not disturb a reader.
    File(std::sync::Mutex<File>),
    Memory(std::borrow::Cow<'static, [u8]>),
}

impl Source {
    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        use std::io::{Read, Seek, SeekFrom};
        match self {
            Self::File(file) => {
                let mut file = file.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
                file.seek(SeekFrom::Start(offset))?;
                Ok(file.read_exact(bytes)?)
            }
            Self::Memory(all) => Ok(all.get(offset as usize..).unwrap_or_default().read_exact(bytes)?),
        }
    }
}

/// An open checkpoint. Tensors are read on demand.
pub struct Checkpoint {
    pub header: Header,
    /// For messages.
    pub path: PathBuf,
    source: Source,
    data_start: u64,
    tensors: HashMap<String, TensorInfo>,
}

impl Checkpoint {
    /// Opens a checkpoint file, or the latest one of a run folder.
    pub fn open(path: &Path) -> Result<Self> {
        let file = if path.is_dir() { path.join(LATEST) } else { path.to_owned() };
        if path.is_dir() && !file.exists() {
            let hint =
                if path.join("model_index.json").exists() { "; convert it with `engine import`" } else { "" };
            bail!("{} is a folder with no {LATEST} in it{hint}", path.display());
        }
        let opened =
            File::open(&file).with_context(|| format!("cannot open the checkpoint {}", file.display()))?;
        let bytes = opened.metadata()?.len();
        Self::parse(Source::File(opened.into()), bytes, &file)
    }

    pub fn embedded(bytes: &'static [u8], name: &str) -> Result<Self> {
        Self::parse(Source::Memory(bytes.into()), bytes.len() as u64, Path::new(name))
    }

    /// What [`write`] would write, without a file. Messages call it `path`.
    pub fn in_memory(
        path: &Path,
        header: &Header,
        entries: &[Entry],
        fetch: impl FnMut(usize) -> Result<Vec<f32>>,
    ) -> Result<Self> {
        let mut bytes = Vec::new();
        serialize(&mut bytes, header, entries, StoredType::F32, fetch)?;
        let length = bytes.len() as u64;
        Self::parse(Source::Memory(bytes.into()), length, path)
    }

    fn parse(source: Source, bytes: u64, path: &Path) -> Result<Self> {
        let read = || -> Result<_> {
            let (table, data_start) = read_table(&source, bytes)?;
            Ok((read_header(&table)?, table, data_start))
        };
        let (header, table, data_start) =
            read().with_context(|| format!("cannot read the checkpoint {}", path.display()))?;
        let tensors = table.tensors().into_iter().map(|(name, info)| (name, info.clone())).collect();
        Ok(Self { header, path: path.to_owned(), source, data_start, tensors })
    }

    pub fn has(&self, group: Group) -> bool {
        self.tensor_count(group) > 0
    }

    pub fn tensor_count(&self, group: Group) -> usize {
        let prefix = tensor_key(group, "");
        self.tensors.keys().filter(|name| name.starts_with(&prefix)).count()
    }

    /// The moving average unless `raw` is asked for, or whichever of the two the file has.
    pub fn weights_group(&self, raw: bool) -> Result<Group> {
        ensure!(
            !raw || self.has(Group::Raw),
            "{} holds averaged weights only; leave out --raw-weights",
            self.path.display()
        );
        Ok(if raw || !self.has(Group::Ema) { Group::Raw } else { Group::Ema })
    }

    /// Fails, with the tensor's name and both shapes, unless the file has it at `shape`.
    pub fn expect(&self, group: Group, name: &str, shape: [usize; 4]) -> Result<&TensorInfo> {
        let (key, path) = (tensor_key(group, name), self.path.display());
        let info = self
            .tensors
            .get(&key)
            .ok_or_else(|| anyhow!("{path} has no tensor {key}, which the network needs"))?;
        ensure!(info.shape == shape, "{key} is {:?} in {path}, but the network needs {shape:?}", info.shape);
        Ok(info)
    }

    pub fn read(&self, group: Group, name: &str, shape: [usize; 4]) -> Result<Vec<f32>> {
        let info = self.expect(group, name, shape)?;
        let (offset, count) = (self.data_start + info.data_offsets.0 as u64, shape.iter().product());
        let halves = || -> Result<Vec<u16>> {
            let mut bits = vec![0; count];
            self.source.read_at(offset, bytemuck::cast_slice_mut(&mut bits)).map(|()| bits)
        };
        let decode = || -> Result<Vec<f32>> {
            use half::slice::HalfBitsSliceExt;
            let values = match info.dtype {
                safetensors::Dtype::F32 => {
                    let mut values = vec![0.0; count];
                    self.source.read_at(offset, bytemuck::cast_slice_mut(&mut values))?;
                    values
                }
                safetensors::Dtype::F16 => halves()?.reinterpret_cast::<f16>().to_f32_vec(),
                safetensors::Dtype::BF16 => halves()?.reinterpret_cast::<bf16>().to_f32_vec(),
                other => bail!("its type {other:?} is not f32, f16 or bf16"),
            };
            ensure!(
                values.iter().fold(true, |finite, value| finite & value.is_finite()),
                "it has non-finite values"
            );
            Ok(values)
        };
        decode()
            .with_context(|| format!("cannot read {} from {}", tensor_key(group, name), self.path.display()))
    }
}

/// The safetensors table, checked against the file's size, and where the data starts.
fn read_table(source: &Source, bytes: u64) -> Result<(Metadata, u64)> {
    ensure!(bytes > 0, "the file is empty");
    let mut start = [0; 9];
    source.read_at(0, &mut start).context("the file is cut short")?;
    let [length @ .., first] = start;
    let length = u64::from_le_bytes(length);
    if first != b'{' || length > MAX_HEADER_BYTES {
        ensure!(
            !start.starts_with(b"PK") && start[0] != 0x80,
            "it is a PyTorch file; convert it with `engine import`"
        );
        bail!("it is not a safetensors file with a header of at most {} MiB", MAX_HEADER_BYTES >> 20);
    }
    let mut table = vec![0; length as usize];
    source.read_at(8, &mut table).context("the file is cut short in its header")?;
    let table: Metadata = serde_json::from_slice(&table).context("its header is damaged")?;
    let expected = (8 + length).saturating_add(table.data_len() as u64);
    ensure!(bytes >= expected, "the file is cut short: it has {bytes} of {expected} bytes");
    Ok((table, 8 + length))
}

fn read_header(table: &Metadata) -> Result<Header> {
    let field = |name: &str| {
        let value = table.metadata().as_ref().and_then(|fields| fields.get(name));
        value.ok_or_else(|| anyhow!("its metadata has no `{name}`"))
    };
    ensure!(
        field("format").is_ok_and(|format| format == FORMAT),
        "it was not written by this engine; convert it with `engine import`"
    );
    let version = field("format_version")?;
    ensure!(
        version.parse::<u32>().is_ok_and(|version| (1..=FORMAT_VERSION).contains(&version)),
        "it has format version {version}, and this engine reads up to {FORMAT_VERSION}; upgrade the engine"
    );
    let config = Config::from_toml(field("config")?).context("its configuration is damaged")?;
    config.validate().context("its configuration cannot work")?;
    Ok(Header {
        role: serde_json::from_str(field("role")?).context("its role is damaged")?,
        config,
        progress: serde_json::from_str(field("progress")?).context("its progress is damaged")?,
    })
}
