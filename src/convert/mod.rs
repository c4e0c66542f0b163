//! Models in and out: score_sde's `.pth` files, diffusers' folders, and slim weights.

mod diffusers;
mod score_sde;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub use self::score_sde::export_score_sde;
use crate::config::{Config, Settings};
use crate::io::checkpoint::{self, Checkpoint, Entry, Group, Header, Role, StoredType};
use crate::io::torch::{StoredTensor, is_safetensors, map_file};
use crate::models::{UNet, WideResNet, entry};
use crate::nn::{Layout, Parameters, Spec};

/// What the user says about a model that is to be imported.
#[derive(Default)]
pub struct Description<'a> {
    /// A `.pth` file's configuration. Without it, the file must tell its own.
    pub config: Option<&'a Config>,
    /// Keys and values that apply to a configuration which the source tells.
    pub assignments: &'a [(String, String)],
}

impl Description<'_> {
    fn adjust(&self, config: Config) -> Result<Config> {
        let mut settings = Settings::from(config);
        self.assignments.iter().try_for_each(|(key, value)| settings.set(key, value))?;
        settings.finish()
    }
}

/// Where one of our tensors comes from. Its shape there has been checked.
struct Source {
    group: Group,
    spec: Spec,
    /// Absent for zeros.
    tensor: Option<StoredTensor>,
    layout: Layout,
    /// Whether the halves of our tensor change places.
    swaps_halves: bool,
}

impl Source {
    fn new(group: Group, spec: &Spec, tensor: Option<StoredTensor>) -> Self {
        Self { group, spec: spec.clone(), tensor, layout: spec.layout, swaps_halves: false }
    }

    fn read(&self) -> Result<Vec<f32>> {
        let shape = self.spec.param.shape;
        let Some(tensor) = &self.tensor else { return Ok(vec![0.0; shape.elements()]) };
        let mut values = self.layout.import(shape, &tensor.read()?);
        values.rotate_left(if self.swaps_halves { shape.elements() / 2 } else { 0 });
        Ok(values)
    }
}

/// A foreign model that is known to fit its network. Values are read as they are written.
pub struct Imported {
    pub header: Header,
    /// The preset that the file was found to have.
    pub preset: Option<&'static str>,
    sources: Vec<Source>,
    path: PathBuf,
}

impl Imported {
    /// Opens a score_sde `.pth` file or a diffusers folder.
    pub fn open(path: &Path, description: &Description) -> Result<Self> {
        let opened = if path.is_dir() { diffusers::import } else { score_sde::import };
        opened(path, description).with_context(|| format!("cannot import {}", path.display()))
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        checkpoint::write(path, &self.header, &self.entries(), StoredType::F32, |index| self.read(index))
    }

    fn entries(&self) -> Vec<Entry<'_>> {
        self.sources.iter().map(|source| entry(source.group, &source.spec)).collect()
    }

    fn read(&self, index: usize) -> Result<Vec<f32>> {
        let source = &self.sources[index];
        source.read().with_context(|| {
            format!("cannot read {}.{} from {}", source.group.prefix(), source.spec.name, self.path.display())
        })
    }
}

/// The weights of one of our checkpoints or run folders, a score_sde `.pth` file or a diffusers folder.
pub fn open_weights(path: &Path, description: &Description) -> Result<Checkpoint> {
    let is_foreign = match path.is_dir() {
        true => diffusers::is_model_folder(path),
        false => map_file(path).is_ok_and(|file| !is_safetensors(file.bytes())),
    };
    if !is_foreign {
        return Checkpoint::open(path);
    }
    let mut imported = Imported::open(path, description)?;
    imported.sources.retain(|source| !source.group.is_adam());
    Checkpoint::in_memory(path, &imported.header, &imported.entries(), |index| imported.read(index))
}

/// Writes one set of weights, and nothing that only training needs.
pub fn export_weights(checkpoint: &Checkpoint, raw: bool, stored: StoredType, path: &Path) -> Result<()> {
    let Header { role, config, progress } = &checkpoint.header;
    let parameters: Parameters = match *role {
        Role::Score => UNet::new(config)?.parameters,
        Role::Classifier { classes } => WideResNet::new(config, classes).parameters,
    };
    let group = checkpoint.weights_group(raw)?;
    let entries: Vec<_> = parameters.specs().iter().map(|spec| entry(group, spec)).collect();
    let progress = checkpoint::Progress { step: progress.step, ..Default::default() };
    let header = Header { progress, ..checkpoint.header.clone() };
    checkpoint::write(path, &header, &entries, stored, |index| {
        checkpoint.read(group, entries[index].name, entries[index].shape)
    })
}
