//! One time of a linear SDE, and Tweedie's formula there.

/// A noise level: at time `t`, noisy data are `mean` times the clean data, plus normal noise of deviation `std`.
///
/// Papers on solvers write α for `mean` and σ for `std`. DDPM writes √ᾱ and √(1 − ᾱ).
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Level {
    /// The time.
    pub t: f64,
    /// What is left of the data, as a factor.
    pub mean: f64,
    /// The deviation of the noise.
    pub std: f64,
}

/// Tweedie's formula: the mean of the clean data given noisy data `x` is `of_x * x + of_score * score`.
#[derive(Clone, Copy)]
pub(crate) struct Tweedie {
    pub of_x: f64,
    pub of_score: f64,
}

impl Level {
    /// The data themselves, where sampling ends. They have no score.
    pub const CLEAN: Self = Self { t: 0.0, mean: 1.0, std: 0.0 };

    /// Whether there is no noise.
    pub fn is_clean(self) -> bool {
        self.std == 0.0
    }

    /// Noise over signal, which is the σ of Karras et al. (2022).
    pub fn sigma(self) -> f64 {
        self.std / self.mean
    }

    /// The logarithm of signal over noise, which is the λ of Lu et al. (2022).
    pub fn lambda(self) -> f64 {
        -self.sigma().ln()
    }

    pub(crate) fn tweedie(self) -> Tweedie {
        Tweedie { of_x: 1.0 / self.mean, of_score: self.std * self.std / self.mean }
    }
}

impl Tweedie {
    /// The denoised value. The formula is linear, so it also turns a probe and its product with the score's
    /// Jacobian into the probe's product with the denoiser's.
    pub fn denoised(self, x: f32, score: f32) -> f64 {
        self.of_x * f64::from(x) + self.of_score * f64::from(score)
    }
}
