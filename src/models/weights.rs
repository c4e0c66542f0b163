//! Moving a network's tensors between a checkpoint and a device.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::config::ConditionKind;
use crate::io::checkpoint::{self, Checkpoint, Entry, Group, Header, StoredType};
use crate::nn::{Parameters, Spec, Weights};

/// Fills `weights` from one group, once every name and shape is known to fit.
pub fn load_weights(
    checkpoint: &Checkpoint,
    group: Group,
    parameters: &Parameters,
    weights: &Weights,
) -> Result<()> {
    load(checkpoint, group, &stored_specs(parameters, group).collect::<Vec<_>>(), 0, weights)
}

/// The same, but a checkpoint with no condition may start a network that has one. The tensors that bring the
/// condition in are then zeros, so the score is at first the checkpoint's. So are the rows of added classes.
pub fn load_for_fine_tuning(
    checkpoint: &Checkpoint,
    group: Group,
    parameters: &Parameters,
    weights: &Weights,
) -> Result<()> {
    let model = &checkpoint.header.config.model;
    let mut stored = Vec::new();
    let mut grown = 0;
    for spec in stored_specs(parameters, group) {
        let [_, _, rows, width] = spec.param.shape.into();
        let mut values = match checkpoint.shape(group, &spec.name) {
            None if spec.is_for_condition() && model.condition == ConditionKind::None => Vec::new(),
            Some(&[1, 1, classes, own])
                if spec.is_for_condition() && model.takes_class() && own == width && classes < rows =>
            {
                grown += 1;
                checkpoint.read(group, &spec.name, [1, 1, classes, width])?
            }
            _ => {
                stored.push(spec);
                continue;
            }
        };
        values.resize(spec.param.shape.elements(), 0.0);
        weights.array(spec.param).upload(&values)?;
    }
    load(checkpoint, group, &stored, grown, weights)
}

pub fn save_weights(
    path: &Path,
    header: &Header,
    parameters: &Parameters,
    groups: &[(Group, &Weights)],
) -> Result<()> {
    let mut entries = Vec::new();
    let mut arrays = Vec::new();
    for &(group, weights) in groups {
        for spec in stored_specs(parameters, group) {
            entries.push(entry(group, spec));
            arrays.push(weights.array(spec.param));
        }
    }
    checkpoint::write(path, header, &entries, StoredType::F32, |index| arrays[index].download())
}

pub fn entry(group: Group, spec: &Spec) -> Entry<'_> {
    Entry { group, name: &spec.name, shape: spec.param.shape.into(), is_exact: !spec.is_trainable() }
}

/// Adam has no moments for frozen tensors.
fn stored_specs(parameters: &Parameters, group: Group) -> impl Iterator<Item = &Spec> {
    parameters.specs().iter().filter(move |spec| spec.is_trainable() || !group.is_adam())
}

/// `others` of the group's tensors have been read already.
fn load(
    checkpoint: &Checkpoint,
    group: Group,
    specs: &[&Spec],
    others: usize,
    weights: &Weights,
) -> Result<()> {
    for spec in specs {
        checkpoint.expect(group, &spec.name, spec.param.shape.into())?;
    }
    ensure!(
        checkpoint.tensor_count(group) <= specs.len() + others,
        "{} holds {} tensors, but the network has only {}",
        checkpoint.path.display(),
        checkpoint.tensor_count(group),
        specs.len()
    );
    for spec in specs {
        weights.array(spec.param).upload(&checkpoint.read(group, &spec.name, spec.param.shape.into())?)?;
    }
    Ok(())
}
