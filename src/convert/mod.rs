//! Models in and out: score_sde's `.pth` files, diffusers' folders, and slim weights.

mod diffusers;
mod score_sde;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub use self::score_sde::export_score_sde;
use crate::config::Config;
use crate::io::checkpoint::{self, Checkpoint, Entry, Group, Header, Role, StoredType};
use crate::io::torch::{StoredTensor, is_safetensors, map_file};
use crate::models::{Architecture, entry};
use crate::nn::{Layout, Parameters, Spec};

/// What the user says about a model that is to be imported.
pub struct Description<'a> {
    pub names_a_preset: bool,
    pub has_a_file: bool,
    /// Lays the user's settings over the configuration that the source tells, or without one over their preset.
    pub settle: &'a dyn Fn(Option<Config>) -> Result<Config>,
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

    /// The weights and their average, without a file.
    pub fn into_weights(mut self) -> Result<Checkpoint> {
        self.sources.retain(|source| !source.group.is_adam());
        Checkpoint::in_memory(&self.path, &self.header, &self.entries(), |index| self.read(index))
    }

    pub fn has(&self, group: Group) -> bool {
        self.sources.iter().any(|source| source.group == group)
    }

    pub fn parameter_count(&self) -> usize {
        let weights = self.sources.iter().filter(|source| source.group == Group::Raw);
        weights.map(|source| source.spec.param.shape.elements()).sum()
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

/// Whether `path` is for [`Imported`] to open, and not one of our checkpoints or run folders.
pub fn is_foreign(path: &Path) -> bool {
    match path.is_dir() {
        true => diffusers::is_model_folder(path),
        false => map_file(path).is_ok_and(|file| !is_safetensors(file.bytes())),
    }
}

/// Writes one set of weights, and nothing that only training needs.
pub fn export_weights(checkpoint: &Checkpoint, raw: bool, stored: StoredType, path: &Path) -> Result<()> {
    let Header { role, config, progress } = &checkpoint.header;
    let parameters: Parameters = match *role {
        Role::Score => Architecture::new(config, None)?.parameters,
        Role::Classifier { classes } => Architecture::classifier(config, classes).parameters,
    };
    let group = checkpoint.weights_group(raw)?;
    let entries: Vec<_> = parameters.specs().iter().map(|spec| entry(group, spec)).collect();
    let progress = checkpoint::Progress { step: progress.step, ..Default::default() };
    let mut header = Header { progress, ..checkpoint.header.clone() };
    // The file is for sharing, and these name places on its maker's disk.
    header.config.data.path.clear();
    header.config.data.labels.clear();
    checkpoint::write(path, &header, &entries, stored, |index| {
        checkpoint.read(group, entries[index].name, entries[index].shape)
    })
}
