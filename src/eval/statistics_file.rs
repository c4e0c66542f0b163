//! The `.npz` files that stand for a set of images. pytorch-fid's hold the mean as `mu` and the covariance as `sigma`.
//! score_sde's hold each image's features as `pool_3`, and may hold its `logits`.

use std::path::Path;

use anyhow::{Result, ensure};
use nalgebra::{DMatrix, DVector};

use super::frechet::Statistics;
use super::rows::Rows;
use super::set::Set;
use crate::io::data::spread;
use crate::io::npy::{self, Array};

/// A covariance of more features would take gigabytes, and no network in use has a quarter as many.
const MOST_FEATURES: usize = 8192;

impl Set {
    /// Whether `path` is such a file.
    pub fn is_at(path: &Path) -> bool {
        npy::npz_keys(path)
            .unwrap_or_default()
            .iter()
            .any(|key| ["mu", "sigma", "pool_3"].contains(&key.as_str()))
    }

    /// Of a file with a row for each image, it takes at most `most` rows, spread evenly.
    pub fn read(path: &Path, most: Option<usize>) -> Result<Self> {
        let keys = npy::npz_keys(path)?;
        let has = |wanted: &str| keys.iter().any(|key| key == wanted);
        if !has("pool_3") {
            return Ok(Self { statistics: Statistics::read(path)?, features: None, logits: None });
        }
        let features = read_rows(path, "pool_3", most)?;
        let logits = has("logits").then(|| read_rows(path, "logits", most)).transpose()?;
        Ok(Self { statistics: Statistics::of(&features)?, features: Some(features), logits })
    }
}

fn read_rows(path: &Path, key: &str, most: Option<usize>) -> Result<Rows> {
    let Array { shape, values } = npy::read_npz(path, key)?;
    let name = path.display();
    let count = shape.first().copied().unwrap_or(0);
    let width = shape.last().copied().unwrap_or(0);
    ensure!(
        shape.len() >= 2
            && count >= 2
            && (1..=MOST_FEATURES).contains(&width)
            && values.len() == count * width,
        "in {name}, {key} is {shape:?}; it must have two rows or more, each of at most {MOST_FEATURES} values"
    );
    let rows = spread(count, most.unwrap_or(count)).flat_map(|row| &values[row * width..][..width]);
    let values: Vec<f32> = rows.map(|&value| value as f32).collect();
    ensure!(values.iter().all(|value| value.is_finite()), "in {name}, {key} has values that are not finite");
    Ok(Rows { width, values })
}

impl Statistics {
    fn read(path: &Path) -> Result<Self> {
        let mean = npy::read_npz(path, "mu")?;
        let covariance = npy::read_npz(path, "sigma")?;
        let name = path.display();
        let width = mean.values.len();
        ensure!(
            width > 0 && mean.shape == [width] && covariance.shape == [width; 2],
            "in {name}, mu is {:?} and sigma is {:?}; they must be [N] and [N, N]",
            mean.shape,
            covariance.shape
        );
        // The bound also keeps every later product finite.
        let are_finite = mean.values.iter().chain(&covariance.values).all(|value| value.abs() < 1e50);
        ensure!(are_finite, "{name} has values that are not finite, or above 1e50");
        let covariance = DMatrix::from_vec(width, width, covariance.values);
        ensure!(
            covariance.diagonal().min() >= 0.0
                && (&covariance - covariance.transpose()).amax() <= 1e-4 * covariance.amax(),
            "in {name}, sigma is not a covariance: it is not symmetric, or has a negative variance"
        );
        Ok(Self { mean: DVector::from_vec(mean.values), covariance })
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        let mean = Array { shape: vec![self.width()], values: self.mean.as_slice().into() };
        let covariance = Array { shape: vec![self.width(); 2], values: self.covariance.as_slice().into() };
        npy::write_npz(path, &[("mu", &mean), ("sigma", &covariance)])
    }

    pub fn width(&self) -> usize {
        self.mean.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pooled_features_give_statistics_and_a_kernel_distance() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("stats.npz");
        let pool = Array { shape: vec![3, 1, 1, 2], values: vec![0.0, 1.0, 1.0, 1.0, 5.0, 1.0] };
        npy::write_npz(&path, &[("pool_3", &pool)]).unwrap();
        let set = Set::read(&path, None).unwrap();
        assert_eq!(set.statistics.mean.as_slice(), [2.0, 1.0]);
        assert_eq!(set.statistics.covariance.as_slice(), [7.0, 0.0, 0.0, 0.0]);
        assert!(Set::is_at(&path) && set.kernel_distance(&set).is_some() && set.inception_score().is_none());
        assert_eq!(Set::read(&path, Some(2)).unwrap().count(), Some(2));
    }
}
