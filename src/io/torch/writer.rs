//! Writes what `torch.load` opens, even under `weights_only=True`: a zip of a protocol 2 pickle and storages.

use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::Result;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::storage;
use crate::io::array::Element;
use crate::io::tensor::dense_strides;
use crate::io::write_atomically;

/// A Python object to save.
pub enum Item<'a> {
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(String),
    Tuple(Vec<Self>),
    List(Vec<Self>),
    Dict(Vec<(Self, Self)>),
    /// Its little-endian bytes are fetched only as they are written.
    Tensor {
        element: Element,
        shape: Vec<usize>,
        fetch: Fetch<'a>,
    },
}

type Fetch<'a> = Box<dyn FnOnce() -> Result<Vec<u8>> + 'a>;

impl<'a> Item<'a> {
    pub fn record<K: Into<String>>(fields: impl IntoIterator<Item = (K, Self)>) -> Self {
        Self::Dict(fields.into_iter().map(|(key, value)| (Self::Text(key.into()), value)).collect())
    }

    pub fn count(count: usize) -> Self {
        Self::Int(count as i64)
    }

    pub fn save(self, path: &Path) -> Result<()> {
        let mut pickler = Pickler { bytes: vec![0x80, 2], storages: Vec::new() };
        pickler.add(self);
        pickler.put(b".");
        write_atomically(path, |file| {
            let mut archive = ZipWriter::new(BufWriter::new(file));
            let mut store = |name: &str, bytes: &[u8]| -> Result<()> {
                // PyTorch aligns entries so that it can map them.
                let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
                let options = options.with_alignment(64).large_file(bytes.len() >= u32::MAX as usize);
                archive.start_file(format!("archive/{name}"), options)?;
                Ok(archive.write_all(bytes)?)
            };
            store("data.pkl", &pickler.bytes)?;
            store("byteorder", b"little")?;
            for (key, fetch) in pickler.storages.into_iter().enumerate() {
                store(&format!("data/{key}"), &fetch()?)?;
            }
            store("version", b"3\n")?;
            Ok(archive.finish()?.flush()?)
        })
    }
}

struct Pickler<'a> {
    bytes: Vec<u8>,
    storages: Vec<Fetch<'a>>,
}

impl<'a> Pickler<'a> {
    fn put(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    fn enclose(&mut self, opening: &[u8], items: impl IntoIterator<Item = Item<'a>>, closing: &[u8]) {
        self.put(opening);
        items.into_iter().for_each(|item| self.add(item));
        self.put(closing);
    }

    fn add(&mut self, item: Item<'a>) {
        match item {
            Item::Bool(value) => self.put(if value { b"\x88" } else { b"\x89" }),
            Item::Int(value) => self.put(&[&b"\x8a\x08"[..], &value.to_le_bytes()].concat()),
            Item::Float(value) => self.put(&[&b"G"[..], &value.to_be_bytes()].concat()),
            Item::Text(text) => {
                self.put(&[&b"X"[..], &(text.len() as u32).to_le_bytes(), text.as_bytes()].concat())
            }
            Item::Tuple(items) => self.enclose(b"(", items, b"t"),
            Item::List(items) => self.enclose(b"](", items, b"e"),
            Item::Dict(pairs) => self.enclose(b"}(", pairs.into_iter().flat_map(<[_; 2]>::from), b"u"),
            Item::Tensor { element, shape, fetch } => {
                let class = format!("ctorch\n{}\n", storage::class_of(element));
                self.enclose(
                    b"ctorch._utils\n_rebuild_tensor_v2\n((",
                    [Item::Text("storage".into())],
                    class.as_bytes(),
                );
                let key = self.storages.len().to_string();
                let count = Item::count(shape.iter().product());
                self.enclose(b"", [Item::Text(key), Item::Text("cpu".into()), count], b"tQ");
                let tuple =
                    |extents: &[usize]| Item::Tuple(extents.iter().copied().map(Item::count).collect());
                let view = [Item::Int(0), tuple(&shape), tuple(&dense_strides(&shape)), Item::Bool(false)];
                self.enclose(b"", view, b"ccollections\nOrderedDict\n)RtR");
                self.storages.push(fetch);
            }
        }
    }
}
