//! Moving a network's tensors between a checkpoint and a device.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::io::checkpoint::{self, Checkpoint, Entry, Group, Header, StoredType};
use crate::nn::{Parameters, Spec, Weights};

/// Fills `weights` from one group, once every name and shape is known to fit. Adam has no frozen tensors.
pub fn load_weights(
    checkpoint: &Checkpoint,
    group: Group,
    parameters: &Parameters,
    weights: &Weights,
) -> Result<()> {
    let specs = || parameters.specs().iter().filter(|spec| spec.is_trainable() || !group.is_adam());
    specs().try_for_each(|spec| checkpoint.expect(group, &spec.name, spec.param.shape.into()).map(drop))?;
    ensure!(
        checkpoint.tensor_count(group) <= parameters.specs().len(),
        "{} holds {} tensors, but the network has only {}",
        checkpoint.path.display(),
        checkpoint.tensor_count(group),
        parameters.specs().len()
    );
    specs().try_for_each(|spec| {
        weights.array(spec.param).upload(&checkpoint.read(group, &spec.name, spec.param.shape.into())?)
    })
}

pub fn save_weights(
    path: &Path,
    header: &Header,
    parameters: &Parameters,
    groups: &[(Group, &Weights)],
) -> Result<()> {
    let mut tensors = (Vec::new(), Vec::new());
    for &(group, weights) in groups {
        let specs = parameters.specs().iter().filter(|spec| spec.is_trainable() || !group.is_adam());
        tensors.extend(specs.map(|spec| (entry(group, spec), weights.array(spec.param))));
    }
    checkpoint::write(path, header, &tensors.0, StoredType::F32, |index| tensors.1[index].download())
}

pub fn entry(group: Group, spec: &Spec) -> Entry<'_> {
    Entry { group, name: &spec.name, shape: spec.param.shape.into(), is_exact: !spec.is_trainable() }
}
