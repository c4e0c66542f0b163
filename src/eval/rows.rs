//! The numbers that a feature network gives for a set of images.

use nalgebra::DMatrix;

/// A row of numbers for each image.
pub struct Rows {
    pub width: usize,
    pub values: Vec<f32>,
}

impl Rows {
    pub fn count(&self) -> usize {
        self.values.len() / self.width
    }

    /// These images, each as a column.
    pub fn columns(&self, images: impl Iterator<Item = usize>) -> DMatrix<f64> {
        let row =
            |image: usize| self.values[image * self.width..][..self.width].iter().copied().map(f64::from);
        let values: Vec<f64> = images.flat_map(row).collect();
        DMatrix::from_vec(self.width, values.len() / self.width, values)
    }
}

/// One of something for the features, and one for the logits.
#[derive(Clone, Copy)]
pub struct Outputs<T> {
    pub features: T,
    pub logits: T,
}
