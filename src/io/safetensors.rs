//! Reads safetensors files, ours and others'.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::sync::{Mutex, PoisonError};

use ::safetensors::Dtype;
use ::safetensors::tensor::Metadata;
use anyhow::{Context, Result, bail, ensure};

use super::array::Element;
use super::tensor::{Region, StoredTensor, dense_strides};

/// The largest published network's header is under 1 MB.
const MAX_HEADER_BYTES: u64 = 16 << 20;
const MAX_AXES: usize = 32;

/// Whether a file that starts with `head` is meant as a safetensors file, whole or not.
pub fn is_safetensors(head: &[u8]) -> bool {
    matches!(head, [_, _, _, _, 0, 0, 0, 0, b'{', ..])
}

pub enum Source {
    /// Read a tensor at a time, so that the whole file never counts towards the process's memory.
    File(Mutex<File>),
    Memory(Region),
}

impl Source {
    fn len(&self) -> Result<u64> {
        Ok(match self {
            Self::File(file) => file.lock().unwrap_or_else(PoisonError::into_inner).metadata()?.len(),
            Self::Memory(region) => region.bytes().len() as u64,
        })
    }

    pub fn part(&self, start: usize, length: usize) -> Result<Region> {
        match self {
            Self::Memory(region) => region.part(start, length),
            Self::File(file) => {
                let mut file = file.lock().unwrap_or_else(PoisonError::into_inner);
                let mut bytes = vec![0; length];
                file.seek(SeekFrom::Start(start as u64))?;
                file.read_exact(&mut bytes)?;
                Ok(Region::new(bytes))
            }
        }
    }
}

/// An open file whose table has been checked against its size. Tensors are read on demand.
pub struct Safetensors {
    source: Source,
    table: Metadata,
    data_start: usize,
}

impl Safetensors {
    pub fn new(source: Source) -> Result<Self> {
        let bytes = source.len()?;
        ensure!(bytes > 0, "the file is empty");
        let head = source.part(0, 9).ok().context("the file is cut short")?;
        let length = u64::from_le_bytes(head.bytes()[..8].try_into()?);
        ensure!(
            is_safetensors(head.bytes()) && length <= MAX_HEADER_BYTES,
            "it is not a safetensors file with a header of at most {} MiB",
            MAX_HEADER_BYTES >> 20
        );
        let header = source.part(8, length as usize).ok().context("the file is cut short in its header")?;
        let table: Metadata = serde_json::from_slice(header.bytes()).context("its header is damaged")?;
        let expected = (8 + length).saturating_add(table.data_len() as u64);
        ensure!(bytes >= expected, "the file is cut short: it has {bytes} of {expected} bytes");
        Ok(Self { source, table, data_start: 8 + length as usize })
    }

    /// The text that the file stores beside its tensors.
    pub fn metadata(&self) -> Option<&HashMap<String, String>> {
        self.table.metadata().as_ref()
    }

    pub fn names(&self) -> Vec<String> {
        self.table.offset_keys()
    }

    pub fn shape(&self, name: &str) -> Option<&[usize]> {
        Some(&self.table.info(name)?.shape)
    }

    pub fn tensor(&self, name: &str) -> Result<StoredTensor> {
        let info = self.table.info(name).with_context(|| format!("it has no tensor {name}"))?;
        let element = match info.dtype {
            Dtype::F64 => Element::F64,
            Dtype::F32 => Element::F32,
            Dtype::F16 => Element::F16,
            Dtype::BF16 => Element::BF16,
            Dtype::I64 => Element::I64,
            other => bail!("{name} has the type {other:?}, which is not read"),
        };
        ensure!(info.shape.len() <= MAX_AXES, "{name} has over {MAX_AXES} axes");
        let (start, end) = info.data_offsets;
        let storage = self.source.part(self.data_start + start, end - start)?;
        StoredTensor::new(storage, element, false, 0, info.shape.clone(), dense_strides(&info.shape))
    }
}
