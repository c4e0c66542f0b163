//! What a score network is told about the time, and how its output becomes the score.

use crate::config::{Config, EmbeddingType, Prediction, SdeKind};
use crate::sde::{Scales, Sde};

/// At one time: the network reads `input[0] * x + input[1]`, and with its output `F` the score is
/// `score[0] * F + score[1] * x + score[2]`.
#[derive(Clone, Copy, Debug)]
pub struct Conditioning {
    /// What the time embedding reads.
    pub label: f64,
    pub input: [f64; 2],
    pub score: [f64; 3],
    /// The perturbation that the network is trained to undo, on a discrete scale where it has those.
    pub mean: f64,
    pub std: f64,
}

#[derive(Clone, Debug)]
pub struct Conditioner {
    pub sde: Sde,
    scales: Scales,
    continuous: bool,
    fourier: bool,
    scale_by_sigma: bool,
    prediction: Prediction,
    sigma_data: f64,
    /// The map from the data's range to [-1, 1].
    centring: [f64; 2],
    /// Whether the network reads 2x − 1. One from diffusers says so itself, whatever the data's range.
    doubles_input: bool,
}

impl Conditioner {
    pub fn new(config: &Config) -> Self {
        let (sde, model) = (Sde::new(config), config.model.effective());
        Self {
            scales: Scales::new(&sde, model.num_scales),
            sde,
            continuous: config.training.continuous,
            fourier: model.embedding_type == EmbeddingType::Fourier,
            scale_by_sigma: model.scale_by_sigma,
            prediction: model.prediction,
            sigma_data: model.sigma_data,
            doubles_input: model
                .diffusers
                .as_ref()
                .map_or(!config.data.centered, |layout| layout.center_input_sample),
            centring: if config.data.centered { [1.0, 0.0] } else { [2.0, -1.0] },
        }
    }

    pub fn at(&self, t: f64) -> Conditioning {
        let (label, mean, std) = self.label_and_marginal(t);
        let published = Conditioning {
            label: if self.fourier { label.ln() } else { label },
            input: if self.doubles_input { [2.0, -1.0] } else { [1.0, 0.0] },
            score: [0.0; 3],
            mean,
            std,
        };
        let score = match self.prediction {
            Prediction::Published => {
                let sign = if self.sde.kind == SdeKind::Ve { 1.0 } else { -1.0 / std };
                [sign / self.divisor(label), 0.0, 0.0]
            }
            Prediction::Velocity => [-mean / std, -1.0, 0.0].map(|factor| factor / (mean * mean + std * std)),
            Prediction::Sample => [mean, -1.0, 0.0].map(|factor| factor / (std * std)),
            Prediction::Edm => return self.preconditioned(mean, std),
        };
        Conditioning { score, ..published }
    }

    fn label_and_marginal(&self, t: f64) -> (f64, f64, f64) {
        let last = self.scales.count() - 1;
        match (self.sde.kind, self.continuous) {
            (SdeKind::Ve, true) => (self.sde.std(t), 1.0, self.sde.std(t)),
            (SdeKind::Ve, false) => {
                let label = ((1.0 - t) * last as f64).round_ties_even();
                (label, 1.0, self.scales.sigma(last.saturating_sub(label as usize)))
            }
            (_, true) => (999.0 * t, self.sde.mean(t), self.sde.std(t)),
            (_, false) => {
                let (mean, std) = self.scales.signal_and_noise(self.scales.index(t));
                (t * last as f64, mean, std)
            }
        }
    }

    /// The σ of `model.scale_by_sigma`: the label where that is one, and otherwise the σ that it indexes.
    fn divisor(&self, label: f64) -> f64 {
        match self.scale_by_sigma {
            false => 1.0,
            true if self.fourier || self.continuous && self.sde.kind == SdeKind::Ve => label,
            true => self.scales.sigma((self.scales.count() - 1).saturating_sub((label + 1e-9) as usize)),
        }
    }

    /// Karras et al. (2022), table 1, on the centred data. Input and target then have unit variance.
    fn preconditioned(&self, mean: f64, std: f64) -> Conditioning {
        let [gain, shift] = self.centring;
        let sigma = gain * std / mean;
        let input = 1.0 / sigma.hypot(self.sigma_data);
        let (kept_noise, output) = ((sigma * input).powi(2), sigma * self.sigma_data * input);
        let score = [mean * output / gain, -kept_noise, -kept_noise * mean * shift / gain];
        Conditioning {
            // A positional embedding's fastest frequency is one radian, so it needs the wider label.
            label: sigma.ln() * if self.fourier { 0.25 } else { 4.0 },
            input: [input * gain / mean, input * shift],
            score: score.map(|factor| factor / (std * std)),
            mean,
            std,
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
            let Conditioning { score, mean, std, input, .. } = Conditioner::new(&config).at(0.4);
            let variance = (mean * deviation).powi(2) + std * std;
            assert!((score[1] * 0.9 + score[2] + (0.9 - mean * grey) / variance).abs() < 1e-12);
            assert!(
                (input[0].powi(2) * variance - 1.0).abs() < 1e-12
                    && (input[0] * mean * grey + input[1]).abs() < 1e-12
            );
        }
    }
}
