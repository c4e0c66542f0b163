//! A batch of images on the host.

use anyhow::{Result, ensure};

use crate::runtime::Shape;

/// Images of one size, as `f32`s in NHWC order. Black is 0 and white is 1, and values may lie beyond both.
#[derive(Clone, Debug, PartialEq)]
pub struct Images {
    pub(crate) shape: Shape,
    pub(crate) values: Vec<f32>,
}

impl Images {
    /// `shape` is the count, the height, the width and the channels.
    pub fn new(shape: [usize; 4], values: Vec<f32>) -> Result<Self> {
        let shape = Shape::from(shape);
        ensure!(
            shape.per_image() > 0 && values.len() == shape.elements(),
            "{} values do not fill {shape:?}",
            values.len()
        );
        Ok(Self { shape, values })
    }

    /// The count, the height, the width and the channels.
    pub fn shape(&self) -> [usize; 4] {
        [self.shape.n, self.shape.h, self.shape.w, self.shape.c]
    }

    pub(crate) fn append(&mut self, more: &Self) {
        self.shape.n += more.shape.n;
        self.values.extend(&more.values);
    }

    /// The values of one image.
    pub(crate) fn image(&self, index: usize) -> &[f32] {
        let size = self.shape.per_image();
        &self.values[index * size..][..size]
    }

    /// A copy of some of the images.
    pub(crate) fn slice(&self, images: std::ops::Range<usize>) -> Self {
        let size = self.shape.per_image();
        Self {
            shape: self.shape.with_n(images.len()),
            values: self.values[images.start * size..images.end * size].to_vec(),
        }
    }

    /// Every value, in NHWC order.
    pub fn values(&self) -> &[f32] {
        &self.values
    }
}
