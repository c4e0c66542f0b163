//! The two containers of `torch.save`: a zip since PyTorch 1.6, and a row of pickles before it.

use std::collections::HashMap;
use std::io::{Cursor, Read};

use anyhow::{Context, Result, bail, ensure};
use zip::{CompressionMethod, ZipArchive};

use super::pickle::Pickle;
use super::value::{Global, Value};
use crate::io::array::Element;
use crate::io::tensor::{Region, StoredTensor};

const LEGACY_MAGIC: f64 = 0x1950_a86a_20f9_469c_fc6c_i128 as f64;
/// PyTorch does not compress, and weights that were zipped again shrink by about a tenth.
const MAX_EXPANSION: usize = 16;

/// The pickle of a PyTorch file, and the storages that it refers to by key.
pub struct Container {
    pickle: Region,
    storages: HashMap<String, Region>,
    is_big_endian: bool,
}

impl Container {
    pub fn parse(file: &Region) -> Result<Self> {
        match file.bytes() {
            [] => bail!("the file is empty"),
            [b'P', b'K', ..] => Self::zipped(file),
            [0x80, ..] => Self::legacy(file),
            text if text.starts_with(b"version https://git-lfs") => {
                bail!("it is a Git LFS pointer; fetch the real file with `git lfs pull`")
            }
            _ => bail!("it is not a file that torch.save wrote"),
        }
    }

    fn zipped(file: &Region) -> Result<Self> {
        let mut archive =
            ZipArchive::new(Cursor::new(file.bytes())).context("the zip is damaged or cut short")?;
        let mut allowance = file.bytes().len().saturating_mul(MAX_EXPANSION).saturating_add(1 << 20);
        let mut entries = HashMap::new();
        for index in 0..archive.len() {
            let entry = archive.by_index(index).context("the zip is damaged")?;
            let name = String::from_utf8_lossy(entry.name_raw()).into_owned();
            let size = entry.size() as usize;
            allowance = allowance.checked_sub(size).with_context(|| {
                format!("the zip expands past the limit of {MAX_EXPANSION} times its size")
            })?;
            let damaged = || format!("its entry {name} is damaged");
            let region = match (entry.compression(), entry.data_start()) {
                (CompressionMethod::Stored, Some(start)) => {
                    let region = file.part(start as usize, size)?;
                    let mut checksum = flate2::Crc::new();
                    checksum.update(region.bytes());
                    // PyTorch can be told to leave checksums at 0.
                    ensure!([0, checksum.sum()].contains(&entry.crc32()), damaged());
                    region
                }
                _ => {
                    let mut bytes = Vec::new();
                    entry.take(size as u64 + 1).read_to_end(&mut bytes).with_context(damaged)?;
                    ensure!(bytes.len() == size, damaged());
                    Region::new(bytes)
                }
            };
            // Everything lies in one folder, which is named after the file as it was first saved.
            entries.extend(name.split_once('/').map(|(_, inner)| (inner.to_owned(), region)));
        }
        let pickle = entries.remove("data.pkl").context("it is a zip, but not one that torch.save wrote")?;
        let is_big_endian = entries.get("byteorder").is_some_and(|order| order.bytes() == b"big");
        let storage = |(name, region): (String, _)| Some((name.strip_prefix("data/")?.to_owned(), region));
        Ok(Self { pickle, storages: entries.into_iter().filter_map(storage).collect(), is_big_endian })
    }

    /// A magic number, a version, the system's traits, the object and the storages' keys are a pickle each.
    /// Then comes each storage, after its count of elements.
    fn legacy(file: &Region) -> Result<Self> {
        let mut position = 0;
        let mut next = || -> Result<(usize, Pickle)> {
            let start = position;
            let pickle = Pickle::parse(&file.bytes()[position..])?;
            position += pickle.length;
            Ok((start, pickle))
        };
        ensure!(
            next()?.1.root().number() == Some(LEGACY_MAGIC),
            "it is a pickle that torch.save did not write"
        );
        (0..2).try_for_each(|_| next().map(drop))?;
        let ((start, object), (_, keys)) = (next()?, next()?);
        let elements: HashMap<_, _> = object.values().filter_map(storage_reference).collect();
        let mut storages = HashMap::new();
        for key in keys.root().items().context("its list of storages is damaged")? {
            let known = key.text().and_then(|key| elements.get_key_value(key));
            let (&key, element) = known.context("its list of storages is damaged")?;
            let count = u64::from_le_bytes(file.part(position, 8)?.bytes().try_into()?);
            let region = file.part(position + 8, (count as usize).saturating_mul(element.bytes()))?;
            position += 8 + region.bytes().len();
            storages.insert(key.to_owned(), region);
        }
        Ok(Self { pickle: file.part(start, object.length)?, storages, is_big_endian: false })
    }

    pub fn pickle(&self) -> Result<Pickle<'_>> {
        Pickle::parse(self.pickle.bytes())
    }

    /// The tensor that `value`, from this file's pickle, stands for.
    pub fn tensor(&self, value: Value) -> Result<StoredTensor> {
        tensor_in(value, self.is_big_endian, |reference| self.storage(reference))
    }

    /// The bytes of the storage that `reference` names, and their type.
    pub(super) fn storage(&self, reference: Value) -> Result<(Region, Element)> {
        let (key, element) = storage_reference(reference).context("it is not a tensor")?;
        let storage = self.storages.get(key).context("its values are missing from the file")?;
        Ok((storage.clone(), element))
    }
}

/// The tensor that `value` stands for, in the storage that `find_storage` gives for its first argument.
pub(super) fn tensor_in(
    value: Value,
    is_big_endian: bool,
    find_storage: impl FnOnce(Value) -> Result<(Region, Element)>,
) -> Result<StoredTensor> {
    let described = || {
        let value = value.arguments(Global::Parameter).map_or(Some(value), |wrapped| wrapped.item(0))?;
        let [storage, offset, shape, strides] = value.arguments(Global::Tensor)?.unpack()?;
        Some((storage, offset.index()?, shape.extents()?, strides.extents()?))
    };
    let (storage, offset, shape, strides) = described().context("it is not a tensor")?;
    let (storage, element) = find_storage(storage)?;
    StoredTensor::new(storage, element, is_big_endian, offset, shape, strides)
}

/// The key and the type in `("storage", class, key, device, count)`.
fn storage_reference(value: Value<'_>) -> Option<(&str, Element)> {
    let [_, class, key] = value.persistent()?.unpack()?;
    let Global::Storage(element) = class.global()? else { return None };
    Some((key.text().filter(|key| key.len() <= 64)?, element))
}
