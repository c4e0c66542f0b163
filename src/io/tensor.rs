//! A tensor that lies in a file, and is decoded on demand.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use half::f16;
use half::slice::HalfFloatSliceExt;
use memmap2::Mmap;

use super::array::Element;

/// Part of a mapped file, or of an inflated entry. Clones share it.
#[derive(Clone)]
pub struct Region {
    whole: Arc<dyn AsRef<[u8]> + Send + Sync>,
    /// The same, where it is a mapped file.
    map: Option<Arc<Mmap>>,
    range: Range<usize>,
}

impl Region {
    pub fn new(whole: impl AsRef<[u8]> + Send + Sync + 'static) -> Self {
        Self { range: 0..whole.as_ref().len(), whole: Arc::new(whole), map: None }
    }

    pub fn mapped(map: Mmap) -> Self {
        let map = Arc::new(map);
        Self { range: 0..map.len(), whole: map.clone(), map: Some(map) }
    }

    /// Lets the system take back the pages of a mapped file, so that a large model is not resident twice.
    fn release(&self) {
        #[cfg(unix)]
        if let Some(map) = &self.map {
            let advice = memmap2::UncheckedAdvice::DontNeed;
            // SAFETY: the map is a read-only view of a file, so a page that is touched again is read again unchanged.
            drop(unsafe { map.unchecked_advise_range(advice, self.range.start, self.range.len()) });
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &(*self.whole).as_ref()[self.range.clone()]
    }

    pub fn part(&self, start: usize, length: usize) -> Result<Self> {
        let end = start.checked_add(length).filter(|&end| end <= self.range.len());
        let end = self.range.start + end.context("the file is cut short")?;
        Ok(Self { range: end - length..end, ..self.clone() })
    }
}

/// A strided view that is known to lie inside its storage.
#[derive(Clone)]
pub struct StoredTensor {
    storage: Region,
    element: Element,
    /// In elements, as are the strides.
    offset: usize,
    shape: Vec<usize>,
    strides: Vec<usize>,
}

/// The strides of a row-major tensor.
pub fn dense_strides(shape: &[usize]) -> Vec<usize> {
    let after = |axis: usize| shape[axis + 1..].iter().copied().fold(1, usize::saturating_mul);
    (0..shape.len()).map(after).collect()
}

impl StoredTensor {
    pub fn new(
        storage: Region,
        element: Element,
        is_big_endian: bool,
        offset: usize,
        shape: Vec<usize>,
        strides: Vec<usize>,
    ) -> Result<Self> {
        let reach = |(&extent, stride): (&usize, &usize)| stride.saturating_mul(extent.saturating_sub(1));
        let last = shape.iter().zip(&strides).map(reach).fold(offset, usize::saturating_add);
        let count = shape.iter().copied().fold(1, usize::saturating_mul);
        let stored = storage.bytes().len() / element.bytes();
        // Bounding the count too keeps strides of 0 from making a small file stand for a huge tensor.
        ensure!(
            shape.len() == strides.len() && (count == 0 || last < stored && count <= stored),
            "a tensor of shape {shape:?} does not fit in its {stored} stored values"
        );
        Ok(Self { storage, element: element.with_big_endian(is_big_endian), offset, shape, strides })
    }

    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    pub fn element(&self) -> Element {
        self.element
    }

    /// Every value, in row-major order.
    pub fn values(&self) -> impl Iterator<Item = f64> {
        self.stored_values().map(|bytes| self.element.value(bytes))
    }

    /// The bytes of every value, in row-major order.
    pub fn stored_values(&self) -> impl Iterator<Item = &[u8]> {
        let bytes = self.storage.bytes();
        let width = self.element.bytes();
        let mut position = self.offset;
        let mut counters = vec![0; self.shape.len()];
        (0..self.shape.iter().copied().fold(1, usize::saturating_mul)).map(move |_| {
            let value = &bytes[position * width..][..width];
            for axis in (0..counters.len()).rev() {
                if counters[axis] + 1 < self.shape[axis] {
                    counters[axis] += 1;
                    position += self.strides[axis];
                    break;
                }
                position -= std::mem::take(&mut counters[axis]) * self.strides[axis];
            }
            value
        })
    }

    /// The values as `f32`s, all finite.
    pub fn read(&self) -> Result<Vec<f32>> {
        let count: usize = self.shape.iter().product();
        let is_dense = count > 0 && self.strides == dense_strides(&self.shape);
        let dense =
            || &self.storage.bytes()[self.offset * self.element.bytes()..][..count * self.element.bytes()];
        // Checkpoints hold hundreds of megabytes in these forms, so they get loops that vectorise.
        let values: Vec<f32> = match self.element {
            Element::F32 if is_dense => {
                dense().as_chunks().0.iter().map(|&word| f32::from_le_bytes(word)).collect()
            }
            Element::F16 if is_dense => {
                let halves: Vec<_> =
                    dense().as_chunks().0.iter().map(|&word| f16::from_le_bytes(word)).collect();
                halves.to_f32_vec()
            }
            _ => self.values().map(|value| value as f32).collect(),
        };
        self.storage.release();
        let are_finite = values.iter().fold(true, |finite, value| finite & value.is_finite());
        ensure!(are_finite, "it has non-finite values");
        Ok(values)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn view(offset: usize, shape: &[usize], strides: &[usize]) -> Result<Vec<f32>> {
        let storage = Region::new([0, 1, 2, 3, 4, 5, 6]);
        StoredTensor::new(storage, Element::U8, false, offset, shape.to_vec(), strides.to_vec())?.read()
    }

    #[test]
    fn views_follow_their_strides_and_stay_inside_the_storage() {
        assert_eq!(view(1, &[3, 2], &[1, 3]).unwrap(), [1.0, 4.0, 2.0, 5.0, 3.0, 6.0]);
        assert_eq!(view(4, &[], &[]).unwrap(), [4.0]);
        assert!(view(2, &[3, 2], &[1, 3]).is_err());
        assert!(view(0, &[1 << 40], &[0]).is_err());
        assert!(view(0, &[3], &[usize::MAX]).is_err());
    }
}
