//! Numeric arrays in files, read in parts.

mod element;
pub mod idx;
pub mod npy;

use anyhow::{Context, Result, ensure};
pub use element::{Element, Kind};

use super::blob::{Blob, Spool};
use super::limits::MAX_AXES;

/// How much of a column-major array is reordered at a time.
const REORDER_BYTES: usize = 32 << 20;

/// A row-major array.
#[derive(Clone)]
pub struct StoredArray {
    pub data: Blob,
    pub element: Element,
    pub shape: Vec<usize>,
}

impl StoredArray {
    /// The array that starts at `start`. Fails unless `blob` holds all of it.
    pub fn new(blob: &Blob, start: u64, element: Element, shape: Vec<usize>) -> Result<Self> {
        ensure!(shape.len() <= MAX_AXES, "it has {} axes, over the limit of {MAX_AXES}", shape.len());
        ensure!(!shape.contains(&0), "it is empty: its shape is {shape:?}");
        let bytes =
            shape.iter().try_fold(element.bytes() as u64, |bytes, &side| bytes.checked_mul(side as u64));
        let bytes = bytes.with_context(|| format!("its shape {shape:?} is larger than any file"))?;
        Ok(Self { data: blob.slice(start, bytes)?, element, shape })
    }

    /// An IDX or `.npy` file, or nothing if `blob` is neither.
    pub fn parse(blob: &Blob) -> Result<Option<Self>> {
        let head = blob.head(8)?;
        if npy::matches(&head) {
            npy::parse(blob).map(Some)
        } else {
            idx::axes(&head).map(|_| idx::parse(blob)).transpose()
        }
    }

    pub fn values(&self) -> Result<Vec<f64>> {
        Ok(self.element.decode(&self.data.head(usize::MAX)?))
    }

    /// A row-major copy of data that are in fact column-major, where one image is spread over the whole file.
    fn reordered(self) -> Result<Self> {
        let Some((&rows, inner @ [_, ..])) = self.shape.split_first() else { return Ok(self) };
        let (width, columns) = (self.element.bytes(), inner.iter().product::<usize>());
        let (mut spool, at_once) = (Spool::default(), (REORDER_BYTES / (columns * width)).clamp(1, rows));
        for first in (0..rows).step_by(at_once) {
            let count = at_once.min(rows - first);
            let (mut block, mut run) = (vec![0; count * columns * width], vec![0; count * width]);
            let mut reader = self.data.reader();
            reader.seek_relative((first * width) as i64)?;
            for column in 0..columns {
                std::io::Read::read_exact(&mut reader, &mut run)?;
                reader.seek_relative(((rows - count) * width) as i64)?;
                let (target, _) = inner
                    .iter()
                    .fold((0, column), |(target, rest), side| (target * side + rest % side, rest / side));
                for (row, value) in run.chunks_exact(width).enumerate() {
                    block[(row * columns + target) * width..][..width].copy_from_slice(value);
                }
            }
            spool.push(&block)?;
        }
        Ok(Self { data: spool.finish(), ..self })
    }
}

/// Transposes each `rows` by `columns` matrix in `values`: planes to pixels, or pixels to planes.
pub fn transpose<T: Copy>(values: &[T], rows: usize, columns: usize) -> Vec<T> {
    let mut result = Vec::with_capacity(values.len());
    for matrix in values.chunks_exact(rows * columns) {
        for column in 0..columns {
            result.extend(matrix[column..].iter().step_by(columns));
        }
    }
    result
}
