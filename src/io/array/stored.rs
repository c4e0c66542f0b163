//! An array that stays in its file.

use std::io::Read;

use anyhow::{Context, Result, ensure};

use super::element::Element;
use crate::io::blob::{Blob, Spool};
use crate::io::limits::MAX_AXES;

/// How much of a column-major array is reordered at a time.
const REORDER_BYTES: usize = 32 << 20;

/// A row-major array.
#[derive(Clone)]
pub struct StoredArray {
    pub data: Blob,
    pub element: Element,
    /// Each item of a complex array is two elements: the real part, then the imaginary part.
    pub is_complex: bool,
    pub shape: Vec<usize>,
}

impl StoredArray {
    /// The array that starts at `start`. Fails unless `blob` holds all of it.
    pub fn new(
        blob: &Blob,
        start: u64,
        element: Element,
        is_complex: bool,
        shape: Vec<usize>,
    ) -> Result<Self> {
        ensure!(shape.len() <= MAX_AXES, "it has {} axes, over the limit of {MAX_AXES}", shape.len());
        ensure!(!shape.contains(&0), "it is empty: its shape is {shape:?}");
        let array = Self { data: blob.clone(), element, is_complex, shape };
        let item_bytes = array.item_bytes() as u64;
        let bytes = array.shape.iter().try_fold(item_bytes, |bytes, &side| bytes.checked_mul(side as u64));
        let bytes = bytes.with_context(|| format!("its shape {:?} is larger than any file", array.shape))?;
        Ok(Self { data: blob.slice(start, bytes)?, ..array })
    }

    fn item_bytes(&self) -> usize {
        self.element.bytes() * if self.is_complex { 2 } else { 1 }
    }

    /// Every value of an array that must be real.
    pub fn values(&self) -> Result<Vec<f64>> {
        ensure!(!self.is_complex, "it holds complex numbers, where real ones are needed");
        Ok(self.element.decode(&self.data.head(usize::MAX)?))
    }

    /// A row-major copy of data that are in fact column-major, where one image is spread over the whole file.
    pub(super) fn reordered(self) -> Result<Self> {
        let Some((&rows, inner @ [_, ..])) = self.shape.split_first() else { return Ok(self) };
        let width = self.item_bytes();
        let columns: usize = inner.iter().product();
        let rows_at_once = (REORDER_BYTES / (columns * width)).clamp(1, rows);
        let mut spool = Spool::default();
        for first in (0..rows).step_by(rows_at_once) {
            let count = rows_at_once.min(rows - first);
            let mut block = vec![0; count * columns * width];
            let mut run = vec![0; count * width];
            let mut reader = self.data.reader();
            reader.seek_relative((first * width) as i64)?;
            for column in 0..columns {
                reader.read_exact(&mut run)?;
                reader.seek_relative(((rows - count) * width) as i64)?;
                let target = row_major_index(column, inner);
                for (row, item) in run.chunks_exact(width).enumerate() {
                    block[(row * columns + target) * width..][..width].copy_from_slice(item);
                }
            }
            spool.push(&block)?;
        }
        Ok(Self { data: spool.finish()?, ..self })
    }
}

/// Where the item at the column-major `index` lies in row-major order.
fn row_major_index(mut index: usize, shape: &[usize]) -> usize {
    let mut target = 0;
    for side in shape {
        target = target * side + index % side;
        index /= side;
    }
    target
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
