//! NumPy's `.npy` files, and `.npz` archives of them.
//!
//! The header is a Python dictionary with three fixed keys. It is read without recursion, in linear time.

use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::element::Element;
use super::stored::{StoredArray, transpose};
use crate::io::atomic::write_atomically;
use crate::io::blob::Blob;
use crate::io::images::Images;
use crate::io::limits::MAX_ARRAY_HEADER_BYTES;
use crate::io::mark::NPY_HEADER_END;
use crate::io::tree::Tree;

const MAGIC: &[u8] = b"\x93NUMPY";

pub fn matches(head: &[u8]) -> bool {
    head.starts_with(MAGIC)
}

struct Header {
    descr: String,
    column_major: bool,
    shape: Vec<usize>,
    data_start: u64,
}

fn read_header(blob: &Blob) -> Result<Header> {
    ensure!(matches(&blob.head(MAGIC.len())?), "it is not a .npy file");
    let (start, length) = match blob.bytes_at(0, 12)?[6..] {
        [1, _, a, b, ..] => (10, usize::from(u16::from_le_bytes([a, b]))),
        [2 | 3, _, a, b, c, d] => (12, u32::from_le_bytes([a, b, c, d]) as usize),
        _ => bail!("its .npy format version is not 1, 2 or 3"),
    };
    ensure!(length <= MAX_ARRAY_HEADER_BYTES, "its header has {length} bytes, over the limit of 64 KiB");
    let text = String::from_utf8_lossy(&blob.bytes_at(start, length)?).replace('"', "'");
    let damaged = |key| anyhow!("its header has no valid `{key}`");
    let value = |key| -> Result<&str> {
        let after =
            text.split_once(&format!("'{key}'")).and_then(|(_, rest)| rest.trim_start().strip_prefix(':'));
        after.map(str::trim_start).ok_or_else(|| damaged(key))
    };
    let between = |key, open, close| -> Result<&str> {
        let inside = value(key)?.strip_prefix(open).and_then(|rest: &str| rest.split_once(close));
        inside.map(|(inside, _)| inside).ok_or_else(|| damaged(key))
    };
    ensure!(
        !value("descr")?.starts_with('['),
        "it holds records with named fields; save one field of numbers"
    );
    let column_major = match value("fortran_order")? {
        order if order.starts_with("True") => true,
        order if order.starts_with("False") => false,
        _ => return Err(damaged("fortran_order")),
    };
    // Python 2 ended long integers with an L.
    let sides = between("shape", '(', ')')?.split(',').map(str::trim).filter(|side| !side.is_empty());
    let shape = sides.map(|side| side.trim_end_matches('L').parse()).collect::<Result<_, _>>();
    Ok(Header {
        descr: between("descr", '\'', '\'')?.to_owned(),
        column_major,
        shape: shape.map_err(|_| damaged("shape"))?,
        data_start: start + length as u64,
    })
}

/// The element of a type such as `<f4` or `|u1`, and whether it is one part of a complex number.
fn parse_type(name: &str) -> Result<(Element, bool)> {
    let (element, is_complex) = match name.trim_start_matches(['<', '>', '|', '=']) {
        "c8" => (Element::F32, true),
        "c16" => (Element::F64, true),
        "O" => bail!("it holds Python objects, such as arrays of mixed sizes; save one array of numbers"),
        code => match Element::of_numpy(code) {
            Some(element) => (element, false),
            None => {
                bail!("its type `{name:.20}` is not bool, or an integer, float or complex of up to 64 bits")
            }
        },
    };
    Ok((element.with_big_endian(name.starts_with('>')), is_complex))
}

/// The shape of the array that `head` starts.
pub fn peek_shape(head: Vec<u8>) -> Result<Vec<usize>> {
    Ok(read_header(&head.into())?.shape)
}

pub fn parse(blob: &Blob) -> Result<StoredArray> {
    let Header { descr, column_major, shape, data_start } = read_header(blob)?;
    let (element, is_complex) = parse_type(&descr)?;
    let array = StoredArray::new(blob, data_start, element, is_complex, shape)?;
    if column_major { array.reordered() } else { Ok(array) }
}

/// All that precedes the data of a row-major array of the type `descr`.
pub fn header(descr: &str, shape: &[usize]) -> Vec<u8> {
    header_ending_in(NPY_HEADER_END, descr, shape)
}

/// As [`header`], for an array that is not one of the engine's outputs.
pub fn unmarked_header(descr: &str, shape: &[usize]) -> Vec<u8> {
    header_ending_in("), }", descr, shape)
}

fn header_ending_in(end: &str, descr: &str, shape: &[usize]) -> Vec<u8> {
    let sides = shape.iter().map(usize::to_string).collect::<Vec<_>>().join(", ");
    let comma = if shape.len() == 1 { "," } else { "" };
    let text = format!("{{'descr': '{descr}', 'fortran_order': False, 'shape': ({sides}{comma}{end}");
    let width = (text.len() + 11).next_multiple_of(64) - 11;
    let text = format!("{text:width$}\n");
    [MAGIC, &[1, 0], &(text.len() as u16).to_le_bytes(), text.as_bytes()].concat()
}

/// Starts the member of an `.npz` that holds the array `key`, whose data take `bytes`.
pub fn start_member<W: Write + std::io::Seek>(zip: &mut ZipWriter<W>, key: &str, bytes: u64) -> Result<()> {
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    Ok(zip.start_file(format!("{key}.npy"), options.large_file(bytes >= 1 << 31))?)
}

/// A whole array in memory, row-major.
#[derive(Clone, Debug, PartialEq)]
pub struct Array {
    pub shape: Vec<usize>,
    pub values: Vec<f64>,
}

impl Array {
    fn load(blob: &Blob) -> Result<Self> {
        let stored = parse(blob)?;
        Ok(Self { values: stored.values()?, shape: stored.shape })
    }
}

fn reading<T>(path: &Path, read: impl FnOnce(Blob) -> Result<T>) -> Result<T> {
    Blob::open(path).and_then(read).with_context(|| format!("cannot read {}", path.display()))
}

/// The keys of an `.npz`. None for any other file.
pub fn npz_keys(path: &Path) -> Result<Vec<String>> {
    reading(path, |blob| Ok(Tree::archive(path, &blob)?.as_ref().map(keys).unwrap_or_default()))
}

fn keys(tree: &Tree) -> Vec<String> {
    tree.entries
        .iter()
        .filter_map(|entry| Some(entry.name.to_str()?.strip_suffix(".npy")?.to_owned()))
        .collect()
}

/// The array `key` of an `.npz`, whatever its type and order.
pub fn read_npz(path: &Path, key: &str) -> Result<Array> {
    reading(path, |blob| {
        let tree = Tree::archive(path, &blob)?.context("it is not an .npz file")?;
        let index = tree.entries.iter().position(|entry| *entry.name == *Path::new(&format!("{key}.npy")));
        let index = index.with_context(|| format!("it has no array `{key}`, only {:?}", keys(&tree)))?;
        tree.open(index).and_then(|blob| Array::load(&blob)).with_context(|| format!("in its array `{key}`"))
    })
}

/// Writes float64 arrays under their keys.
pub fn write_npz(path: &Path, arrays: &[(&str, &Array)]) -> Result<()> {
    write_atomically(path, |file| {
        let mut zip = ZipWriter::new(BufWriter::new(file));
        for (key, Array { shape, values }) in arrays {
            ensure!(values.len() == shape.iter().product::<usize>(), "`{key}` does not fill {shape:?}");
            start_member(&mut zip, key, 8 * values.len() as u64)?;
            zip.write_all(&header("<f8", shape))?;
            zip.write_all(&values.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>())?;
        }
        Ok(zip.finish()?.flush()?)
    })
}

/// Reads an NCHW array of floats, with its values as they are.
pub fn read_nchw(path: &Path) -> Result<Images> {
    reading(path, |blob| {
        let array = parse(&blob)?;
        let &[n, c, h, w] = array.shape.as_slice() else {
            bail!("its shape is {:?}, not [images, channels, height, width]", array.shape)
        };
        ensure!(array.element.is_float(), "it holds {}, not floats", array.element);
        let planes: Vec<f32> = array.values()?.into_iter().map(|value| value as f32).collect();
        if let Some(index) = planes.iter().position(|value| !value.is_finite()) {
            bail!("its image {} holds {}", index / (c * h * w), planes[index]);
        }
        Images::new([n, h, w, c], transpose(&planes, c, h * w))
    })
}

/// Writes float32 NCHW, with the values as they are.
pub fn write_nchw(path: &Path, images: &Images) -> Result<()> {
    let [n, h, w, c] = images.shape();
    let planes = transpose(images.values(), h * w, c);
    write_atomically(path, |file| {
        file.write_all(&header("<f4", &[n, c, h, w]))?;
        Ok(file.write_all(&planes.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>())?)
    })
}
