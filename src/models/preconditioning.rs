//! How a network's output becomes a denoiser and a score, in the terms of Karras et al. (2022).
//!
//! At time t the noisy data are `x = α x₀ + std z`. With `x̂ = x / α` and `σ = std / α`, every kind of network
//! `F` is the denoiser
//!
//! ```text
//! D(x̂) = c_skip x̂ + c_out F(c_in x̂ + input_shift, c_noise) + output_shift,
//! ```
//!
//! and the score of `x` is `(D − x̂) / (α σ²)`. The shifts are 0 unless the network centres its data itself.

use super::edm_precond::EdmPrecond;
use crate::config::{Config, EmbeddingType, Prediction, SdeKind};
use crate::sde::{Scales, Sde};

/// The coefficients at one time.
#[derive(Clone, Copy, Debug)]
pub struct Preconditioning {
    pub c_in: f64,
    pub c_skip: f64,
    pub c_out: f64,
    /// The label whose sinusoids the network reads.
    pub c_noise: f64,
    pub input_shift: f64,
    pub output_shift: f64,
    /// The perturbation that the network is trained to undo. A discrete model has it from its nearest scale.
    pub alpha: f64,
    pub sigma: f64,
}

/// The score as `output * F + x * x + constant`.
#[derive(Clone, Copy, Debug)]
pub struct ScoreFactors {
    pub output: f64,
    pub x: f64,
    pub constant: f64,
}

impl Preconditioning {
    /// The factor of `x` in the network's input.
    pub fn input_gain(&self) -> f64 {
        self.c_in / self.alpha
    }

    pub fn score_factors(&self) -> ScoreFactors {
        let scale = (self.alpha * self.sigma * self.sigma).recip();
        ScoreFactors {
            output: scale * self.c_out,
            x: scale * (self.c_skip - 1.0) / self.alpha,
            constant: scale * self.output_shift,
        }
    }
}

/// `gain * x + shift`.
#[derive(Clone, Copy, Debug)]
struct Affine {
    gain: f64,
    shift: f64,
}

impl Affine {
    /// The map from [0, 1] to [-1, 1] if `centres`, and otherwise the identity.
    fn centring(centres: bool) -> Self {
        if centres { Self { gain: 2.0, shift: -1.0 } } else { Self { gain: 1.0, shift: 0.0 } }
    }
}

/// A time as the published code sees it.
struct Level {
    /// What that code gives its network: σ for continuous VE, and otherwise a timestep.
    label: f64,
    alpha: f64,
    std: f64,
    /// The σ that `model.scale_by_sigma` divides the output by.
    divisor: f64,
}

/// Gives the [`Preconditioning`] of one model at any time.
#[derive(Clone, Debug)]
pub struct Preconditioner {
    pub sde: Sde,
    /// As [`Sde::exact`] gives it.
    exact: Sde,
    scales: Scales,
    continuous: bool,
    fourier: bool,
    scale_by_sigma: bool,
    pub prediction: Prediction,
    edm: EdmPrecond,
    /// What a timestep is multiplied by before the network reads it.
    timestep_gain: f64,
    /// The map from the data's range to [-1, 1].
    centring: Affine,
    /// What a published network applies to `x`. One from diffusers says so itself, whatever the data's range.
    input_map: Affine,
}

impl Preconditioner {
    pub fn new(config: &Config) -> Self {
        let sde = Sde::new(config);
        let model = config.model.effective();
        let centres_input =
            model.diffusers.as_ref().map_or(!config.data.centered, |layout| layout.center_input_sample);
        Self {
            scales: Scales::new(&sde, model.num_scales),
            sde,
            exact: Sde::exact(config),
            continuous: config.training.continuous,
            fourier: model.embedding_type == EmbeddingType::Fourier,
            scale_by_sigma: model.scale_by_sigma,
            prediction: model.prediction,
            edm: EdmPrecond::new(&model),
            timestep_gain: if model.rescale_timesteps { 1000.0 / model.num_scales as f64 } else { 1.0 },
            centring: Affine::centring(!config.data.centered),
            input_map: Affine::centring(centres_input),
        }
    }

    pub fn at(&self, t: f64) -> Preconditioning {
        self.at_level(self.level(t))
    }

    /// For a model that was trained on discrete scales, between them. `scale` counts from the least noise,
    /// and the data are taken to be `alpha x₀ + std z`.
    pub fn between(&self, scale: f64, alpha: f64, std: f64) -> Preconditioning {
        let last = (self.scales.count() - 1) as f64;
        self.at_level(match self.sde.kind {
            SdeKind::Ve => Level { label: last - scale, alpha, std, divisor: std },
            _ => self.timestep(scale, alpha, std),
        })
    }

    /// Where noise over signal is `sigma`, whether or not that is a level that the model was trained on.
    pub fn at_sigma(&self, sigma: f64) -> Preconditioning {
        let t = self.exact.time_of(sigma);
        let alpha = self.exact.mean(t);
        let scale = t * (self.scales.count() - 1) as f64;
        match (self.continuous, self.sde.kind) {
            (true, _) => self.at_level(Level { std: alpha * sigma, ..self.level(t) }),
            (false, SdeKind::Ve) => self.between(scale.round_ties_even(), alpha, alpha * sigma),
            (false, _) => self.between(scale, alpha, alpha * sigma),
        }
    }

    /// Among the times that the model is trained on, the one whose noise over signal is nearest to `sigma`.
    pub fn nearest_time(&self, sigma: f64) -> f64 {
        let t = self.exact.time_of(sigma);
        let last = (self.scales.count() - 1) as f64;
        if self.continuous { t } else { (t * last).round() / last }
    }

    fn at_level(&self, level: Level) -> Preconditioning {
        let Level { label, alpha, std, divisor } = level;
        let divisor = if self.scale_by_sigma { divisor } else { 1.0 };
        let sigma = std / alpha;
        let published = |c_skip: f64, c_out: f64| Preconditioning {
            c_in: alpha * self.input_map.gain,
            c_skip,
            c_out,
            c_noise: if self.fourier { label.ln() } else { label * self.timestep_gain },
            input_shift: self.input_map.shift,
            output_shift: 0.0,
            alpha,
            sigma,
        };
        let is_exploding = self.sde.kind == SdeKind::Ve;
        let variance = alpha * alpha + std * std;
        match self.prediction {
            // Under VE the output is the score, and otherwise it is the noise.
            Prediction::Published if is_exploding => published(1.0, sigma * sigma / divisor),
            Prediction::Published => published(1.0, -sigma / divisor),
            // The velocity of a straight path is z − x₀.
            Prediction::Velocity if self.sde.kind == SdeKind::Flow => {
                published(1.0 / (1.0 + sigma), -sigma / (1.0 + sigma))
            }
            Prediction::Velocity => published(alpha * alpha / variance, -std / variance),
            Prediction::Sample => published(0.0, 1.0),
            Prediction::Edm => self.edm(alpha, sigma),
        }
    }

    fn level(&self, t: f64) -> Level {
        let last = self.scales.count() - 1;
        let exploded = |label: f64, std: f64| Level { label, alpha: 1.0, std, divisor: std };
        match (self.sde.kind, self.continuous) {
            (SdeKind::Ve, true) => exploded(self.sde.std(t), self.sde.std(t)),
            (SdeKind::Ve, false) => {
                let label = ((1.0 - t) * last as f64).round_ties_even();
                exploded(label, self.scales.sigma(last.saturating_sub(label as usize)))
            }
            // The network is told the share of noise, so that it serves under any time shift.
            (SdeKind::Flow, _) => self.timestep(999.0 * self.sde.std(t), self.sde.mean(t), self.sde.std(t)),
            (_, true) => self.timestep(999.0 * t, self.sde.mean(t), self.sde.std(t)),
            (_, false) => {
                let (alpha, std) = self.scales.signal_and_noise(self.scales.index(t));
                self.timestep(t * last as f64, alpha, std)
            }
        }
    }

    /// Where the label is a timestep, the published code still reads a σ from it: a Fourier embedding takes it
    /// for one, and a positional one for an index among the scales.
    fn timestep(&self, label: f64, alpha: f64, std: f64) -> Level {
        let index = (self.scales.count() - 1).saturating_sub((label + 1e-9) as usize);
        Level { label, alpha, std, divisor: if self.fourier { label } else { self.scales.sigma(index) } }
    }

    /// One of EDM's preconditionings, applied to the centred data.
    fn edm(&self, alpha: f64, sigma: f64) -> Preconditioning {
        let Affine { gain, shift } = self.centring;
        let centred = self.edm.at(gain * sigma);
        Preconditioning {
            c_in: centred.c_in * gain,
            c_skip: centred.c_skip,
            c_out: centred.c_out / gain,
            c_noise: centred.c_noise,
            input_shift: centred.c_in * shift,
            output_shift: (centred.c_skip - 1.0) * shift / gain,
            alpha,
            sigma,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With an output of zero, EDM's score is that of a Gaussian of deviation `sigma_data` around mid-grey.
    #[test]
    fn preconditioning_starts_from_the_gaussian_score() {
        for (sde, grey, deviation) in
            [(SdeKind::Vp, 0.0, 0.5), (SdeKind::Ve, 0.5, 0.25), (SdeKind::Subvp, 0.0, 0.5)]
        {
            let mut config = Config::preset("quick").unwrap();
            config.use_sde(sde);
            let at = Preconditioner::new(&config).at(0.4);
            let score = at.score_factors();
            let mean = at.alpha * grey;
            let variance = at.alpha.powi(2) * (deviation * deviation + at.sigma * at.sigma);
            assert!((score.x * 0.9 + score.constant + (0.9 - mean) / variance).abs() < 1e-12);
            assert!((at.input_gain().powi(2) * variance - 1.0).abs() < 1e-12);
            assert!((at.input_gain() * mean + at.input_shift).abs() < 1e-12);
        }
    }
}
