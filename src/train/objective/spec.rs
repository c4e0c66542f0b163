//! The settings of a loss, resolved once.

use std::f64::consts::{GOLDEN_RATIO, PI};

use super::variance;
use crate::config::{Config, NoiseDistribution};
use crate::io::checkpoint::Role;
use crate::runtime::philox::{Key, purpose, uniform};
use crate::sde::Sde;

/// What every objective shares.
#[derive(Clone, Copy)]
pub struct LossSpec {
    pub times: Times,
    /// The factor on an example's sum of squares.
    pub reduction: f64,
    pub likelihood_weighting: bool,
    /// The δ of the pseudo-Huber loss, if that takes the place of the squared error.
    pub huber_delta: Option<f32>,
    /// The timesteps of the chain whose variances the network learns, if it does.
    pub variance_timesteps: Option<usize>,
}

impl LossSpec {
    pub fn of(config: &Config, role: Role) -> Self {
        let elements = config.image_shape().per_image() as f64;
        Self {
            times: Times::of(config, role),
            reduction: if config.training.reduce_mean { elements.recip() } else { 0.5 },
            likelihood_weighting: config.training.likelihood_weighting,
            huber_delta: Some(config.training.huber_delta as f32).filter(|&delta| delta > 0.0),
            variance_timesteps: variance::is_learned(config).then_some(config.model.num_scales),
        }
    }
}

/// The distribution of the times at which examples are perturbed.
#[derive(Clone, Copy)]
pub enum Times {
    /// Each of this many noise scales is as likely as any other.
    Scales(usize),
    Uniform,
    /// The square of a uniform number. It favours early times, where a general SDE's score changes fastest.
    Early,
    Lognormal(LogSigma),
    Loglogistic(LogSigma),
    /// The mean and the deviation are those of the logit of time.
    Logitnormal {
        mean: f64,
        std: f64,
    },
}

/// Where ln σ lies, for data in [-1, 1].
#[derive(Clone, Copy)]
pub struct LogSigma {
    mean: f64,
    std: f64,
    /// Half of the model's own range.
    unit: f64,
}

impl LogSigma {
    /// The σ that lies `z` deviations above the mean, in the model's own range.
    fn at(self, z: f64) -> f64 {
        (self.mean + self.std * z).exp() * self.unit
    }
}

impl Times {
    fn of(config: &Config, role: Role) -> Self {
        let training = &config.training;
        let unit = f64::from(config.data_range().1) / 2.0;
        let log_sigma = LogSigma { mean: training.noise_mean, std: training.noise_std, unit };
        match training.noise_distribution {
            _ if role == Role::GeneralScore => Self::Early,
            _ if !training.continuous => Self::Scales(config.model.num_scales),
            NoiseDistribution::Uniform => Self::Uniform,
            NoiseDistribution::Lognormal => Self::Lognormal(log_sigma),
            NoiseDistribution::Loglogistic => Self::Loglogistic(log_sigma),
            NoiseDistribution::Logitnormal => {
                Self::Logitnormal { mean: training.noise_mean, std: training.noise_std }
            }
        }
    }

    /// The same with `factor` times the noise. A distribution that is stated in time stays as it is.
    pub fn noisier(self, factor: f64) -> Self {
        let shifted = |log_sigma: LogSigma| LogSigma { unit: log_sigma.unit * factor, ..log_sigma };
        match self {
            Self::Lognormal(log_sigma) => Self::Lognormal(shifted(log_sigma)),
            Self::Loglogistic(log_sigma) => Self::Loglogistic(shifted(log_sigma)),
            Self::Logitnormal { mean, std } => Self::Logitnormal { mean: mean + factor.ln(), std },
            in_time => in_time,
        }
    }

    /// The time of the batch's image `image`.
    pub fn draw(self, sde: &Sde, key: Key, image: usize) -> f64 {
        let share = uniform(key.bits(purpose::TIME, image, 0)[0]);
        match self {
            Self::Scales(count) => (share * count as f64).floor() / (count as f64 - 1.0),
            Self::Uniform => Sde::EARLIEST + share * (sde.latest() - Sde::EARLIEST),
            Self::Early => share * share,
            Self::Logitnormal { mean, std } => {
                let logit = mean + std * normal(spread_quantile(key, image));
                (1.0 + (-logit).exp()).recip().min(sde.latest()).max(Sde::EARLIEST)
            }
            Self::Lognormal(log_sigma) => sde.time_of(log_sigma.at(key.normals(purpose::TIME, image, 0)[0])),
            Self::Loglogistic(log_sigma) => sde.time_of(log_sigma.at(logistic(spread_quantile(key, image)))),
        }
    }
}

/// A uniform number for the batch's image `image`: a step's one random number plus a multiple of the golden ratio.
///
/// So a batch of any size covers all noise levels evenly, and the gradient varies less from step to step.
fn spread_quantile(key: Key, image: usize) -> f64 {
    let shift = uniform(Key { first_image: 0, ..key }.bits(purpose::TIME, 0, 0)[0]);
    (shift + GOLDEN_RATIO * (f64::from(key.first_image) + image as f64)).fract()
}

/// A quantile of the standard normal distribution, to within 5e-4 (Abramowitz and Stegun, formula 26.2.23).
fn normal(quantile: f64) -> f64 {
    let tail = quantile.min(1.0 - quantile).max(1e-12);
    let t = (-2.0 * tail.ln()).sqrt();
    let numerator = 2.515_517 + t * (0.802_853 + t * 0.010_328);
    let denominator = 1.0 + t * (1.432_788 + t * (0.189_269 + t * 0.001_308));
    (t - numerator / denominator).copysign(quantile - 0.5)
}

/// A quantile of the logistic distribution of variance 1.
fn logistic(quantile: f64) -> f64 {
    3_f64.sqrt() / PI * (quantile / (1.0 - quantile)).ln()
}
