//! The IDX files of MNIST: two zero bytes, a type, the number of axes, each side, and the data. All big-endian.

use anyhow::{Context, Result, ensure};

use super::element::{Element, Kind};
use super::stored::StoredArray;
use crate::io::blob::Blob;

/// The number of axes, if `head` starts an IDX file.
pub fn axes(head: &[u8]) -> Option<usize> {
    signature(head).map(|(_, axes)| axes)
}

fn signature(head: &[u8]) -> Option<(Element, usize)> {
    let &[0, 0, code, axes @ 1..=4, ..] = head else { return None };
    let (kind, bytes) = match code {
        0x08 => (Kind::Unsigned, 1),
        0x09 => (Kind::Signed, 1),
        0x0B => (Kind::Signed, 2),
        0x0C => (Kind::Signed, 4),
        0x0D => (Kind::Float, 4),
        0x0E => (Kind::Float, 8),
        _ => return None,
    };
    Some((Element::new(kind, bytes)?.with_big_endian(true), axes.into()))
}

pub fn parse(blob: &Blob) -> Result<StoredArray> {
    let (element, axes) = signature(&blob.head(4)?).context("it is not an IDX file")?;
    let sides = blob.bytes_at(4, 4 * axes)?;
    let shape = sides.as_chunks().0.iter().map(|&side| u32::from_be_bytes(side) as usize).collect();
    let start = 4 + sides.len() as u64;
    let array = StoredArray::new(blob, start, element, false, shape)?;
    let extra = blob.len() - start - array.data.len();
    ensure!(extra == 0, "it has {extra} bytes more than its shape {:?} accounts for", array.shape);
    Ok(array)
}
