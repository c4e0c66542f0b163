//! The tensors in a file of `torch.save`, as if they were the arrays of an `.npz`. Nothing in the file is run.

use std::ops::Range;

use anyhow::{Context, Result, ensure};

use crate::io::array::{Element, npy};
use crate::io::blob::{Blob, Spool};
use crate::io::limits::check_expansion;
use crate::io::torch::{Container, Region, StoredTensor, Value};
use crate::io::tree::{Entry, zip};

/// How deep dictionaries and tuples are searched, as in `{"train": (x, y)}`.
const MAX_DEPTH: usize = 2;
const MAX_ARRAYS: usize = 1024;

/// The error for a file that holds a network and not data.
#[derive(Debug)]
pub struct Weights;

impl std::fmt::Display for Weights {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("it holds a network's weights, and not data")
    }
}

impl std::error::Error for Weights {}

/// Whether `head` starts a zip whose first file is PyTorch's pickle, or the older format's magic number.
pub fn matches(head: &[u8]) -> bool {
    let is_zipped = zip::matches(head) && head.windows(9).take(512).any(|name| name == b"/data.pkl");
    is_zipped || head.windows(6).take(16).any(|bytes| bytes == b"\x8a\x0a\x6c\xfc\x9c\x46")
}

/// An array that was written to a spool as a `.npy` file.
pub struct Converted {
    /// It is the key with the suffix `.npy`, or empty for a lone tensor.
    pub name: String,
    bytes: Range<u64>,
}

impl Converted {
    /// `spooled` is the finished spool.
    pub fn entry(&self, spooled: &Blob) -> Result<Entry> {
        Ok(Entry::plain(&self.name, spooled.slice(self.bytes.start, self.bytes.end - self.bytes.start)?))
    }
}

/// Appends each array of the file to `spool`, which many files can share.
pub fn convert(blob: &Blob, spool: &mut Spool) -> Result<Vec<Converted>> {
    let container = Container::parse(&Region::new(blob.mapped()?))?;
    let pickle = container.pickle()?;
    let first_byte = spool.len();
    let mut converter =
        Converter { container: &container, file_bytes: blob.len(), spool, first_byte, arrays: Vec::new() };
    converter.visit(pickle.root(), "", 0)?;
    ensure!(!converter.arrays.is_empty(), "it holds no tensor; save one, or a tuple or dictionary of them");
    Ok(converter.arrays)
}

struct Converter<'a> {
    container: &'a Container,
    file_bytes: u64,
    spool: &'a mut Spool,
    /// Where this file's arrays start in the spool.
    first_byte: u64,
    arrays: Vec<Converted>,
}

impl Converter<'_> {
    fn visit(&mut self, value: Value, key: &str, depth: usize) -> Result<()> {
        if key.ends_with(".weight") {
            return Err(Weights.into());
        }
        if let Ok(tensor) = self.container.tensor(value) {
            return self.add_tensors(key, tensor.shape(), std::slice::from_ref(&tensor));
        }
        if let Some(array) = value.array().filter(|array| !array.is_fortran && !array.shape.is_empty()) {
            let element =
                Element::of_numpy(array.dtype).context("it holds a NumPy array of an unknown type")?;
            let element = element.with_big_endian(array.is_big_endian);
            return self.add(key, element, &array.shape, |spool| spool.push(&array.data));
        }
        let inner = |name: &str| if key.is_empty() { name.to_owned() } else { format!("{key}_{name}") };
        if let Some(entries) = value.entries().filter(|_| depth < MAX_DEPTH) {
            for (name, value) in entries.take(MAX_ARRAYS) {
                name.text().map_or(Ok(()), |name| self.visit(value, &inner(name), depth + 1))?;
            }
            return Ok(());
        }
        let Some(items) = value.items().map(Vec::from_iter).filter(|items| !items.is_empty()) else {
            return Ok(());
        };
        if let Some(numbers) = items.iter().map(|item| item.number()).collect::<Option<Vec<f64>>>() {
            let write =
                |spool: &mut Spool| numbers.iter().try_for_each(|number| spool.push(&number.to_le_bytes()));
            return self.add(key, Element::F64, &[numbers.len()], write);
        }
        let tensors: Result<Vec<StoredTensor>> =
            items.iter().map(|&item| self.container.tensor(item)).collect();
        let are_alike = |tensors: &Vec<StoredTensor>| {
            tensors
                .iter()
                .all(|other| other.shape() == tensors[0].shape() && other.element() == tensors[0].element())
        };
        // Two tensors are examples and their labels or pairs. More of one shape are a list of examples.
        match (tensors.ok().filter(|tensors| tensors.len() != 2).filter(are_alike), &items[..]) {
            (Some(tensors), _) => {
                self.add_tensors(key, &[&[tensors.len()], tensors[0].shape()].concat(), &tensors)
            }
            (None, &[examples, labels]) if depth < MAX_DEPTH => {
                self.visit(examples, &inner("x"), depth + 1)?;
                self.visit(labels, &inner("y"), depth + 1)
            }
            (None, _) => Ok(()),
        }
    }

    fn add_tensors(&mut self, key: &str, shape: &[usize], tensors: &[StoredTensor]) -> Result<()> {
        let element = tensors[0].element();
        let is_numpy_type = element.numpy_code().is_some();
        self.add(key, if is_numpy_type { element } else { Element::F32 }, shape, |spool| {
            tensors.iter().try_for_each(|tensor| match is_numpy_type {
                true => tensor.stored_values().try_for_each(|bytes| spool.push(bytes)),
                false => tensor.values().try_for_each(|value| spool.push(&(value as f32).to_le_bytes())),
            })
        })
    }

    fn add(
        &mut self,
        key: &str,
        element: Element,
        shape: &[usize],
        write: impl FnOnce(&mut Spool) -> Result<()>,
    ) -> Result<()> {
        ensure!(self.arrays.len() < MAX_ARRAYS, "it is over the limit of {MAX_ARRAYS} arrays");
        // Many tensors may be views of one storage.
        let bytes =
            shape.iter().fold(element.bytes() as u64, |bytes, &side| bytes.saturating_mul(side as u64));
        let start = self.spool.len();
        check_expansion(self.file_bytes, (start - self.first_byte).saturating_add(bytes))?;
        self.spool.push(&npy::unmarked_header(&element.numpy_code().unwrap_or_default(), shape))?;
        write(self.spool)?;
        let name =
            if key.is_empty() { String::new() } else { format!("{}.npy", key.replace(['/', '\\'], "_")) };
        self.arrays.push(Converted { name, bytes: start..self.spool.len() });
        Ok(())
    }
}
