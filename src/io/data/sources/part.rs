//! The examples of one array.

use std::ops::Range;

use anyhow::{Context, Result};

use crate::config::ArrayLayout;
use crate::io::array::{Element, StoredArray, transpose};
use crate::io::blob::Blob;
use crate::io::data::form::Kind;
use crate::io::data::layout::Axes;
use crate::io::tally::shown;
use crate::runtime::Shape;

/// A scan reads about this many values at a time.
const RUN_VALUES: usize = 1 << 15;

pub struct Part {
    /// The file from the data's root, which is empty if the data set has no other file.
    pub name: String,
    pub data: Blob,
    pub element: Element,
    pub is_complex: bool,
    pub layout: ArrayLayout,
    /// A complex number counts as two channels here.
    pub shape: Shape,
    pub is_planar: bool,
    /// The bytes before each example that are not part of it.
    pub prefix: usize,
}

impl Part {
    pub fn new(name: String, array: StoredArray, Axes { layout, shape, is_planar }: Axes) -> Self {
        let StoredArray { data, element, is_complex, .. } = array;
        let shape = shape.with_c(shape.c * if is_complex { 2 } else { 1 });
        Self { name, data, element, is_complex, layout, shape, is_planar, prefix: 0 }
    }

    /// What messages call one example.
    pub fn describe(&self, index: usize) -> String {
        let noun = Kind::of(self.layout).plural().trim_end_matches('s');
        match self.name.as_str() {
            "" => format!("{noun} {index}"),
            name => format!("{noun} {index} of {}", shown(name)),
        }
    }

    pub fn example_bytes(&self) -> usize {
        self.shape.per_image() * self.element.bytes()
    }

    /// Runs of examples that lie next to each other in the file, and together are all.
    pub fn runs(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let count = self.shape.n;
        let length = if self.prefix > 0 { 1 } else { RUN_VALUES.div_ceil(self.shape.per_image()) };
        (0..count).step_by(length).map(move |first| first..count.min(first + length))
    }

    /// The bytes of one example, or of one of [`Self::runs`].
    pub fn bytes(&self, examples: Range<usize>) -> Result<Vec<u8>> {
        let offset = examples.start as u64 * (self.prefix + self.example_bytes()) as u64 + self.prefix as u64;
        let bytes = self.data.bytes_at(offset, examples.len() * self.example_bytes());
        bytes.with_context(|| self.describe(examples.start))
    }

    /// Their values in NHWC order.
    pub fn values(&self, examples: Range<usize>) -> Result<Vec<f64>> {
        let values = self.element.decode(&self.bytes(examples)?);
        let Shape { c, .. } = self.shape;
        Ok(match (self.is_planar, self.is_complex) {
            (false, _) => values,
            (true, false) => transpose(&values, c, self.shape.pixels()),
            (true, true) => transpose(values.as_chunks::<2>().0, c / 2, self.shape.pixels()).into_flattened(),
        })
    }
}
