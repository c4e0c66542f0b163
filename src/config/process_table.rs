//! The rows of `training.process_table`.

use anyhow::{Result, ensure};

/// Above this noise over signal, `f32` keeps nothing of the data.
const LARGEST_SIGMA: f64 = 1e6;

/// A process at one time. The key lists the fields in this order, row after row.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ProcessRow {
    pub t: f64,
    pub alpha: f64,
    pub sigma: f64,
    pub alpha_derivative: f64,
    pub sigma_derivative: f64,
    pub prior_std: f64,
}

impl ProcessRow {
    pub const WIDTH: usize = 6;

    pub fn all_of(table: &[f64]) -> Vec<Self> {
        let row = |&[t, alpha, sigma, alpha_derivative, sigma_derivative, prior_std]: &[f64; Self::WIDTH]| {
            Self { t, alpha, sigma, alpha_derivative, sigma_derivative, prior_std }
        };
        table.as_chunks().0.iter().map(row).collect()
    }

    pub fn flatten(rows: &[Self]) -> Vec<f64> {
        rows.iter().flat_map(Self::values).collect()
    }

    fn values(&self) -> [f64; Self::WIDTH] {
        [self.t, self.alpha, self.sigma, self.alpha_derivative, self.sigma_derivative, self.prior_std]
    }

    pub fn check(rows: &[Self]) -> Result<()> {
        let mut earlier = 0.0;
        let mut below = 0.0;
        for row in rows {
            let Self { t, alpha, sigma, prior_std, .. } = *row;
            ensure!(earlier < t && t <= 1.0, "the process's times must rise, from above 0 to at most 1");
            ensure!(
                row.values().iter().all(|value| value.is_finite()),
                "the process is not finite at t = {t}"
            );
            ensure!(
                alpha > 0.0 && sigma / alpha <= LARGEST_SIGMA,
                "the process has next to no signal left at t = {t}, where α is {alpha:e}; end its span earlier"
            );
            ensure!(
                sigma / alpha > below,
                "the process's σ / α must rise from above 0, and does not at t = {t}"
            );
            ensure!(prior_std > 0.0, "the process's prior has the deviation {prior_std} at t = {t}");
            earlier = t;
            below = sigma / alpha;
        }
        Ok(())
    }
}
