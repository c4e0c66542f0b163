//! What the engine asks of a way to add noise.

use std::ops::RangeInclusive;

/// A noising process, given by its marginals: `x(t) = α(t) x(0) + σ(t) z`, for t from 0 to 1. `σ / α` must rise.
///
/// [`Settings::use_process`](crate::Settings::use_process) trains with one, and `examples/custom_process.rs` defines
/// one. A [`Level`](crate::Level) calls α `mean` and σ `std`.
pub trait Process: Send + Sync {
    /// What is left of the data at `t`, as a factor.
    fn alpha(&self, t: f64) -> f64;

    /// The deviation of the noise at `t`.
    fn sigma(&self, t: f64) -> f64;

    /// `dα / dt`. By default it is taken by central differences.
    fn alpha_derivative(&self, t: f64) -> f64 {
        derivative(|t| self.alpha(t), t, step_within_ends(t))
    }

    /// `dσ / dt`. By default it is taken by central differences.
    fn sigma_derivative(&self, t: f64) -> f64 {
        derivative(|t| self.sigma(t), t, step_within_ends(t))
    }

    /// The deviation of the noise that sampling starts from, if it starts at `t`. By default it is σ.
    fn prior_std(&self, t: f64) -> f64 {
        self.sigma(t)
    }

    /// The times that sampling passes through. Training goes up to the same end, where α must still be above 0.
    fn span(&self) -> RangeInclusive<f64> {
        1e-3..=1.0
    }

    /// The drift of the SDE that has these marginals, as a factor of x. It follows from the derivatives.
    fn drift(&self, t: f64) -> f64 {
        self.alpha_derivative(t) / self.alpha(t)
    }

    /// That SDE's diffusion coefficient. It follows from the derivatives.
    fn diffusion(&self, t: f64) -> f64 {
        let sigma = self.sigma(t);
        (2.0 * sigma * (self.sigma_derivative(t) - self.drift(t) * sigma)).max(0.0).sqrt()
    }
}

/// A linear SDE to sample a trained model with, given by its marginals: `x(t) = mean(t) x(0) + std(t) z`, for t from
/// 0 to 1.
///
/// `std / mean` must rise with t. [`Sampler::use_sde`](crate::Sampler::use_sde) takes one. To train with, define a
/// [`Process`].
pub trait LinearSde: Send + Sync {
    /// What is left of the data at `t`, as a factor.
    fn mean(&self, t: f64) -> f64;

    /// The deviation of the noise at `t`.
    fn std(&self, t: f64) -> f64;

    /// The drift as a factor of x, `d ln mean / dt`. By default it is taken by central differences.
    fn drift(&self, t: f64) -> f64 {
        derivative(|t| self.mean(t), t, 1e-6) / self.mean(t)
    }

    /// The diffusion coefficient, `√(d std² / dt − 2 drift std²)`. By default it is taken by central differences.
    fn diffusion(&self, t: f64) -> f64 {
        let variance = |t: f64| self.std(t).powi(2);
        (derivative(variance, t, 1e-6) - 2.0 * self.drift(t) * variance(t)).max(0.0).sqrt()
    }
}

/// A [`LinearSde`] as a process.
pub struct Marginals<S> {
    pub sde: S,
    /// Whether the prior is standard normal, and not as wide as the noise.
    pub has_unit_prior: bool,
}

impl<S: LinearSde> Process for Marginals<S> {
    fn alpha(&self, t: f64) -> f64 {
        self.sde.mean(t)
    }

    fn sigma(&self, t: f64) -> f64 {
        self.sde.std(t)
    }

    fn prior_std(&self, t: f64) -> f64 {
        if self.has_unit_prior { 1.0 } else { self.sde.std(t) }
    }

    fn drift(&self, t: f64) -> f64 {
        self.sde.drift(t)
    }

    fn diffusion(&self, t: f64) -> f64 {
        self.sde.diffusion(t)
    }
}

/// A difference must be short beside the way to either end, where a process may be as steep as a root.
fn step_within_ends(t: f64) -> f64 {
    (1e-4 * t.min(1.0 - t)).max(1e-9)
}

fn derivative(function: impl Fn(f64) -> f64, t: f64, step: f64) -> f64 {
    let before = (t - step).max(0.0);
    let after = (t + step).min(1.0);
    (function(after) - function(before)) / (after - before)
}
