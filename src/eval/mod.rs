//! How close one set of images is to another: FID, IS and KID, on the features of a network.

mod extractor;
mod frechet;
mod record;
mod scores;
mod statistics_file;

use nalgebra::DMatrix;

pub use self::extractor::Extractor;
pub use self::frechet::Statistics;
pub use self::record::Record;

/// A row of numbers for each image.
pub struct Rows {
    width: usize,
    values: Vec<f32>,
}

impl Rows {
    fn count(&self) -> usize {
        self.values.len() / self.width
    }

    /// These images, each as a column.
    fn columns(&self, images: impl Iterator<Item = usize>) -> DMatrix<f64> {
        let row =
            |image: usize| self.values[image * self.width..][..self.width].iter().copied().map(f64::from);
        let values: Vec<f64> = images.flat_map(row).collect();
        DMatrix::from_vec(self.width, values.len() / self.width, values)
    }
}

/// What is known of a set of images. A statistics file has no rows.
pub struct Set {
    pub statistics: Statistics,
    /// The features and the logits.
    rows: Option<[Rows; 2]>,
}

impl From<Statistics> for Set {
    fn from(statistics: Statistics) -> Self {
        Self { statistics, rows: None }
    }
}

impl Set {
    pub fn count(&self) -> Option<usize> {
        self.rows.as_ref().map(|[features, _]| features.count())
    }

    pub fn inception_score(&self) -> Option<f64> {
        self.rows.as_ref().map(|[_, logits]| scores::inception_score(logits))
    }

    pub fn kernel_distance(&self, other: &Self) -> Option<f64> {
        Some(scores::kernel_distance(&self.rows.as_ref()?[0], &other.rows.as_ref()?[0]))
    }
}
