//! A measured set of images.

use super::frechet::Statistics;
use super::rows::Rows;
use super::scores;

/// What is known of a set of images. A file may lack the rows.
pub struct Set {
    pub statistics: Statistics,
    pub(super) features: Option<Rows>,
    pub(super) logits: Option<Rows>,
}

impl Set {
    pub fn count(&self) -> Option<usize> {
        self.features.as_ref().map(Rows::count)
    }

    pub fn inception_score(&self) -> Option<f64> {
        self.logits.as_ref().map(scores::inception_score)
    }

    pub fn kernel_distance(&self, other: &Self) -> Option<f64> {
        Some(scores::kernel_distance(self.features.as_ref()?, other.features.as_ref()?))
    }
}
