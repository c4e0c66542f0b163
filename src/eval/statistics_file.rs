//! pytorch-fid's statistics: an `.npz` with the mean as `mu` and the covariance as `sigma`.

use std::path::Path;

use anyhow::{Result, ensure};
use nalgebra::{DMatrix, DVector};

use super::Statistics;
use crate::io::npy::{self, Array};

impl Statistics {
    /// `None` for anything but an `.npz` with one of the two keys.
    pub fn read(path: &Path) -> Result<Option<Self>> {
        let keys = npy::npz_keys(path).unwrap_or_default();
        if !keys.iter().any(|key| key == "mu" || key == "sigma") {
            return Ok(None);
        }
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
        Ok(Some(Self { mean: DVector::from_vec(mean.values), covariance }))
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
