//! The mean and variance that every normalisation divides out, and the gradient of doing so.

use super::vector::{dot, mean};

pub struct Moments {
    pub mean: f64,
    /// The biased variance, which divides by the count.
    pub variance: f64,
}

impl Moments {
    pub fn of(values: &[f64]) -> Self {
        let centre = mean(values);
        let squares: Vec<f64> = values.iter().map(|value| (value - centre).powi(2)).collect();
        Self { mean: centre, variance: mean(&squares) }
    }

    pub fn normalize(&self, values: &[f64], rstd: f64) -> Vec<f64> {
        values.iter().map(|value| (value - self.mean) * rstd).collect()
    }
}

/// The gradient of `(x - mean) * rstd`. `rstd_varies` is false where a floor holds the deviation constant.
pub fn through_normalization(normalized: &[f64], dy: &[f64], rstd: f64, rstd_varies: bool) -> Vec<f64> {
    let mean_dy = mean(dy);
    let along = if rstd_varies { dot(normalized, dy) / dy.len() as f64 } else { 0.0 };
    normalized.iter().zip(dy).map(|(normalized, dy)| rstd * (dy - mean_dy - normalized * along)).collect()
}
