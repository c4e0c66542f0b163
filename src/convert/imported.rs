//! A foreign model, with the place in its files of each of our tensors.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};

use super::rearrangement::Rearrangement;
use crate::io::checkpoint::{self, Checkpoint, Entry, Group, Header, StoredType};
use crate::io::torch::StoredTensor;
use crate::models::{Architecture, Model, entry};
use crate::nn::{Layout, Spec};
use crate::runtime::Device;

/// Where one of our tensors comes from. Its shape there has been checked.
pub struct Source {
    pub group: Group,
    pub spec: Spec,
    /// Absent for zeros.
    pub tensor: Option<StoredTensor>,
    pub layout: Layout,
    pub rearrangement: Rearrangement,
}

impl Source {
    pub fn new(group: Group, spec: &Spec, tensor: Option<StoredTensor>) -> Self {
        Self { group, spec: spec.clone(), tensor, layout: spec.layout, rearrangement: Rearrangement::None }
    }

    pub fn read(&self) -> Result<Vec<f32>> {
        let shape = self.spec.param.shape;
        let Some(tensor) = &self.tensor else { return Ok(vec![0.0; shape.elements()]) };
        Ok(self.layout.import(shape, &self.rearrangement.apply(tensor.read()?, shape.c)))
    }
}

/// A foreign model that is known to fit its network. Values are read as they are written.
pub struct Imported {
    pub header: Header,
    /// The preset that the file was found to have.
    pub preset: Option<&'static str>,
    pub(crate) sources: Vec<Source>,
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

    /// The averaged weights on a device, or the `raw` ones. Only one tensor at a time is held besides.
    pub fn into_model(self, device: &Device, raw: bool) -> Result<Model> {
        let group = if raw || !self.has(Group::Ema) { Group::Raw } else { Group::Ema };
        let network = Architecture::new(&self.header.config, None)?;
        let weights = network.parameters.zeros(device);
        for (index, source) in self.sources.iter().enumerate().filter(|(_, source)| source.group == group) {
            weights.array(source.spec.param).upload(&self.read(index)?)?;
        }
        Model::new(&self.header.config, Arc::new(network), weights, device)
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
