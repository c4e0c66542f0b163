//! Rectified flow (Liu et al., 2023): the straight path `x = (1 − u) x₀ + u z`.
//!
//! The time shift of Esser et al. (2024) makes `u = s t / (1 + (s − 1) t)`, which multiplies noise over signal by `s`
//! at every time. It is part of the process, so it moves the times of training and an even grid of steps alike.

use std::ops::RangeInclusive;

use super::linear::Sde;
use super::process::Process;

pub struct RectifiedFlow {
    pub shift: f64,
    /// The least and the most noise over signal. At t = 1 there is no signal, so a score says nothing of the data.
    pub sigma_min: f64,
    pub sigma_max: f64,
}

impl RectifiedFlow {
    fn denominator(&self, t: f64) -> f64 {
        1.0 + (self.shift - 1.0) * t
    }
}

impl Process for RectifiedFlow {
    fn alpha(&self, t: f64) -> f64 {
        (1.0 - t) / self.denominator(t)
    }

    fn sigma(&self, t: f64) -> f64 {
        self.shift * t / self.denominator(t)
    }

    fn alpha_derivative(&self, t: f64) -> f64 {
        -self.sigma_derivative(t)
    }

    fn sigma_derivative(&self, t: f64) -> f64 {
        self.shift / self.denominator(t).powi(2)
    }

    fn span(&self) -> RangeInclusive<f64> {
        let time_of = |sigma: f64| sigma / (self.shift + sigma);
        time_of(self.sigma_min).max(Sde::EARLIEST)..=time_of(self.sigma_max).max(2.0 * Sde::EARLIEST)
    }
}
