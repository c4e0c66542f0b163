//! Checkpoints that hold one set of weights, for sharing.

use std::path::Path;

use anyhow::{Context, Result};

use crate::io::checkpoint::{self, Checkpoint, Entry, Header, Progress, Role, StoredType};
use crate::models::{Architecture, entry};

/// Writes one set of weights, and nothing that only training needs.
pub fn export_weights(checkpoint: &Checkpoint, raw: bool, stored: StoredType, path: &Path) -> Result<()> {
    let Header { role, config, progress } = &checkpoint.header;
    let group = checkpoint.weights_group(raw)?;
    let network = match *role {
        Role::Score if !config.model.custom.is_empty() => None,
        Role::Score | Role::GeneralScore => Some(Architecture::new(config, None)?),
        Role::Classifier { classes } => Some(Architecture::classifier(config, classes)),
    };
    let names = checkpoint.names(group);
    let entries: Vec<Entry> = match &network {
        Some(network) => network.parameters.specs().iter().map(|spec| entry(group, spec)).collect(),
        // Only its maker's program knows which of a network's vectors are frequencies, so none is rounded.
        None => {
            let as_stored = |name| {
                let shape: [usize; 4] = checkpoint.shape(group, name)?.try_into().ok()?;
                Some(Entry { group, name, shape, is_exact: shape[..3] == [1; 3] })
            };
            let entries = names.iter().map(String::as_str).map(as_stored).collect::<Option<_>>();
            entries.context("a tensor of the checkpoint does not have four axes")?
        }
    };
    let progress = Progress { step: progress.step, ..Progress::default() };
    let mut header = Header { progress, ..checkpoint.header.clone() };
    // These name places on the disk of the file's maker.
    let data = &mut header.config.data;
    data.path.clear();
    data.labels.clear();
    if data.condition_path().is_some() {
        data.condition.clear();
    }
    checkpoint::write(path, &header, &entries, stored, |index| {
        checkpoint.read(group, entries[index].name, entries[index].shape)
    })
}
