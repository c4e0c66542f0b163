//! A loss weighting and a distribution of noise levels that Python has tabulated, so that no step waits for it.

use pyo3::prelude::*;
use score_engine::Denoising;

/// It reads the dataclass of its name in `score_engine/_objective.py`. A function that was not given is empty.
#[derive(FromPyObject)]
pub struct Loss {
    /// λ at even steps of ln σ, from `least_log_sigma` to its negative.
    weights: Vec<f64>,
    least_log_sigma: f64,
    /// σ at the middles of equal shares of its distribution.
    sigmas: Vec<f64>,
}

/// The value at the fractional `place` of a table, which holds its ends beyond them.
fn interpolated(table: &[f64], place: f64) -> f64 {
    let place = place.clamp(0.0, (table.len() - 1) as f64);
    let before = table[place.floor() as usize];
    before + place.fract() * (table[place.ceil() as usize] - before)
}

impl Loss {
    pub fn objective(&self) -> Denoising {
        let mut objective = Denoising::new();
        if !self.weights.is_empty() {
            let weights = self.weights.clone();
            let least = self.least_log_sigma;
            let steps = (weights.len() - 1) as f64;
            objective = objective
                .weighting(move |sigma| interpolated(&weights, steps * (least - sigma.ln()) / (2.0 * least)));
        }
        if !self.sigmas.is_empty() {
            let sigmas = self.sigmas.clone();
            // A distribution may have only a few levels, so nothing lies between its entries.
            objective = objective.noise_levels(move |share| {
                sigmas[((share * sigmas.len() as f64) as usize).min(sigmas.len() - 1)]
            });
        }
        objective
    }
}
