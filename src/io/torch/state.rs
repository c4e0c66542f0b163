//! Named tensors, from a PyTorch state dict or a safetensors file.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use safetensors::{Dtype, SafeTensors};

use super::tensor::{Region, dense_strides};
use super::{Container, Element, StoredTensor, Value};

/// The largest published network has about 700 tensors, with names of under 100 bytes.
const MAX_TENSORS: usize = 20_000;
const MAX_HEADER_BYTES: u64 = 16 << 20;

pub fn map_file(path: &Path) -> Result<Region> {
    let file = File::open(path)?;
    ensure!(file.metadata()?.is_file(), "it is not a regular file");
    // SAFETY: the map is only read, and weights files are replaced by renaming, not changed while in use.
    Ok(Region::new(unsafe { memmap2::Mmap::map(&file) }?))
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
            Self::of_pickle(&container, container.pickle()?.root())
        };
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    /// Drops the `module.` that `DataParallel` puts before each name, and the `_orig_mod.` of `torch.compile`.
    pub fn of_pickle(container: &Container, dict: Value) -> Result<Self> {
        let mut tensors = BTreeMap::new();
        for (index, (name, value)) in dict.entries().context("it holds no state dict")?.enumerate() {
            ensure!(index < MAX_TENSORS, "it is over the limit of {MAX_TENSORS} tensors");
            let mut name = name.text().context("it holds no state dict")?;
            while let Some(inner) = name.strip_prefix("module.").or(name.strip_prefix("_orig_mod.")) {
                name = inner;
            }
            tensors.insert(name.to_owned(), container.tensor(value).with_context(|| format!("in `{name}`"))?);
        }
        Ok(Self(tensors))
    }

    fn of_safetensors(file: &Region) -> Result<Self> {
        let header_bytes = u64::from_le_bytes(file.part(0, 8)?.bytes().try_into()?);
        ensure!(header_bytes <= MAX_HEADER_BYTES, "its header is over the limit of 16 MiB");
        let (header, table) =
            SafeTensors::read_metadata(file.bytes()).context("it is damaged or cut short")?;
        let mut tensors = BTreeMap::new();
        for (name, info) in table.tensors() {
            let element = match info.dtype {
                Dtype::F64 => Element::F64,
                Dtype::F32 => Element::F32,
                Dtype::F16 => Element::F16,
                Dtype::BF16 => Element::BF16,
                Dtype::I64 => Element::I64,
                other => bail!("{name} has the type {other:?}, which is not read"),
            };
            ensure!(info.shape.len() <= 32, "{name} has over 32 axes");
            let ((start, end), shape) = (info.data_offsets, info.shape.clone());
            let (storage, strides) = (file.part(8 + header + start, end - start)?, dense_strides(&shape));
            tensors.insert(name, StoredTensor::new(storage, element, false, 0, shape, strides)?);
        }
        Ok(Self(tensors))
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

pub fn is_safetensors(bytes: &[u8]) -> bool {
    matches!(bytes, [_, _, _, _, 0, 0, 0, 0, b'{', ..])
}

pub fn expect_shape(name: &str, tensor: &StoredTensor, shape: &[usize]) -> Result<()> {
    ensure!(
        tensor.shape() == shape,
        "{name} is {:?} in the file, but the network needs {shape:?}",
        tensor.shape()
    );
    Ok(())
}
