//! Named tensors, from a PyTorch state dict or a safetensors file.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::container::Container;
use super::value::Value;
use crate::io::safetensors::{Safetensors, Source, is_safetensors};
use crate::io::tensor::{Region, StoredTensor};

/// The largest published network has about 700 tensors, with names of under 100 bytes.
const MAX_TENSORS: usize = 20_000;
/// Entries that the search for tensors looks at. Dicts may share parts, so this bounds its time.
const MAX_ENTRIES: usize = 10 * MAX_TENSORS;
/// How deep among dicts a state dict may lie.
const MAX_DEPTH: usize = 4;

pub fn map_file(path: &Path) -> Result<Region> {
    let file = File::open(path)?;
    ensure!(file.metadata()?.is_file(), "it is not a regular file");
    // SAFETY: the map is only read, and no process changes a weights file in place while it is in use.
    Ok(Region::mapped(unsafe { memmap2::Mmap::map(&file) }?))
}

#[derive(Clone, Default)]
pub struct StateDict(pub BTreeMap<String, StoredTensor>);

impl StateDict {
    /// Tells the two formats apart by content.
    pub fn open(path: &Path) -> Result<Self> {
        let read = || {
            let file = map_file(path)?;
            if is_safetensors(file.bytes()) {
                return Self::of_safetensors(&file);
            }
            let container = Container::parse(&file)?;
            let pickle = container.pickle()?;
            Self::of_pickle(&container, pickle.root().get("state_dict").unwrap_or(pickle.root()))
        };
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    /// Every tensor in `dict` and in the dicts within it, under its keys joined by dots. All else is passed over.
    ///
    /// The `module` that `DataParallel` puts in each name is dropped, as is the `_orig_mod` of `torch.compile`.
    pub fn of_pickle(container: &Container, dict: Value) -> Result<Self> {
        ensure!(dict.entries().is_some(), "it holds no state dict");
        let mut tensors = BTreeMap::new();
        let mut dicts = vec![(String::new(), dict, 0)];
        let mut visited = 0;
        while let Some((prefix, dict, depth)) = dicts.pop() {
            for (key, value) in dict.entries().into_iter().flatten() {
                visited += 1;
                ensure!(visited <= MAX_ENTRIES, "it is over the limit of {MAX_ENTRIES} entries in dicts");
                let Some(key) = key.text().filter(|key| key.len() <= 512) else { continue };
                let parts = prefix.split('.').chain(key.split('.'));
                let parts: Vec<_> =
                    parts.filter(|part| !["", "module", "_orig_mod"].contains(part)).collect();
                let name = parts.join(".");
                if value.is_tensor() {
                    ensure!(tensors.len() < MAX_TENSORS, "it is over the limit of {MAX_TENSORS} tensors");
                    let tensor = container.tensor(value).with_context(|| format!("in `{name}`"))?;
                    ensure!(
                        !tensors.contains_key(&name),
                        "it holds two tensors that are both named `{name}`"
                    );
                    tensors.insert(name, tensor);
                } else if depth < MAX_DEPTH && value.entries().is_some() {
                    dicts.push((name, value, depth + 1));
                }
            }
        }
        Ok(Self(tensors))
    }

    fn of_safetensors(file: &Region) -> Result<Self> {
        let file = Safetensors::new(Source::Memory(file.clone()))?;
        let tensors = file.names().into_iter().map(|name| Ok((name.clone(), file.tensor(&name)?)));
        Ok(Self(tensors.collect::<Result<_>>()?))
    }

    /// The tensors whose names start with `prefix`, without it.
    pub fn under(&self, prefix: &str) -> Self {
        let inner = |(name, tensor): (&String, &StoredTensor)| {
            Some((name.strip_prefix(prefix)?.into(), tensor.clone()))
        };
        Self(self.0.iter().filter_map(inner).collect())
    }

    /// Removes a tensor, so that what is left at the end is known to be unused.
    pub fn take(&mut self, name: &str, shape: &[usize]) -> Result<StoredTensor> {
        let missing =
            || format!("the file has no tensor {name}, and the network needs one of shape {shape:?}");
        let tensor = self.0.remove(name).with_context(missing)?;
        expect_shape(name, &tensor, shape)?;
        Ok(tensor)
    }

    pub fn expect_used_up(&self) -> Result<()> {
        let Some((name, tensor)) = self.0.first_key_value() else { return Ok(()) };
        bail!("the network has no place for the file's tensor {name}, of shape {:?}", tensor.shape())
    }
}

pub fn expect_shape(name: &str, tensor: &StoredTensor, shape: &[usize]) -> Result<()> {
    ensure!(
        tensor.shape() == shape,
        "{name} is {:?} in the file, but the network needs {shape:?}",
        tensor.shape()
    );
    Ok(())
}
