//! A foreign model, with the place in its files of each of our tensors.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::io::checkpoint::{self, Checkpoint, Entry, Group, Header, StoredType};
use crate::io::torch::StoredTensor;
use crate::models::entry;
use crate::nn::{Layout, Spec};

/// Where one of our tensors comes from. Its shape there has been checked.
pub struct Source {
    pub group: Group,
    pub spec: Spec,
    /// Absent for zeros.
    pub tensor: Option<StoredTensor>,
    pub layout: Layout,
    /// Whether the halves of our tensor change places.
    pub swaps_halves: bool,
}

impl Source {
    pub fn new(group: Group, spec: &Spec, tensor: Option<StoredTensor>) -> Self {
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
    pub(super) sources: Vec<Source>,
    pub(super) path: PathBuf,
}

impl Imported {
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
