//! The four preconditionings in table 1 of Karras et al. (2022), for data in [-1, 1].

use std::f64::consts::FRAC_PI_2;

use crate::config::{EmbeddingType, Network, Precond};

pub struct Coefficients {
    pub c_skip: f64,
    pub c_out: f64,
    pub c_in: f64,
    pub c_noise: f64,
}

#[derive(Clone, Debug)]
pub enum EdmPrecond {
    /// Their own, under which the network's input and target have unit variance.
    Edm {
        sigma_data: f64,
        label_gain: f64,
    },
    Vp {
        beta_min: f64,
        beta_d: f64,
        timesteps: usize,
    },
    Ve,
    /// `u` is [`iddpm_sigmas`].
    Iddpm {
        u: Vec<f64>,
    },
}

impl EdmPrecond {
    pub fn new(model: &Network) -> Self {
        match model.precond {
            Precond::Edm => {
                // A positional embedding's fastest frequency is one radian, so our own networks get a wider label.
                let is_wide = model.embedding_type == EmbeddingType::Positional && !model.name.is_edm();
                Self::Edm { sigma_data: model.sigma_data, label_gain: if is_wide { 4.0 } else { 0.25 } }
            }
            Precond::Vp => Self::Vp {
                beta_min: model.beta_min,
                beta_d: model.beta_max - model.beta_min,
                timesteps: model.num_scales,
            },
            Precond::Ve => Self::Ve,
            Precond::Iddpm => Self::Iddpm { u: iddpm_sigmas(model.num_scales) },
        }
    }

    pub fn at(&self, sigma: f64) -> Coefficients {
        let predicting_noise = |c_noise: f64| Coefficients {
            c_skip: 1.0,
            c_out: -sigma,
            c_in: sigma.hypot(1.0).recip(),
            c_noise,
        };
        match *self {
            Self::Edm { sigma_data, label_gain } => {
                let c_in = sigma.hypot(sigma_data).recip();
                Coefficients {
                    c_skip: (sigma_data * c_in).powi(2),
                    c_out: sigma * sigma_data * c_in,
                    c_in,
                    c_noise: label_gain * sigma.ln(),
                }
            }
            Self::Vp { beta_min, beta_d, timesteps } => {
                // This is the root of ln(1 + σ²) = β_d t² / 2 + β_min t, in a form that holds at β_d = 0 too.
                let integral = (sigma * sigma).ln_1p();
                let t = 2.0 * integral / ((beta_min * beta_min + 2.0 * beta_d * integral).sqrt() + beta_min);
                predicting_noise((timesteps - 1) as f64 * t)
            }
            Self::Ve => Coefficients { c_skip: 1.0, c_out: sigma, c_in: 1.0, c_noise: (0.5 * sigma).ln() },
            Self::Iddpm { ref u } => {
                let distance = |index: &usize| (u[*index] - sigma).abs();
                let nearest = (0..u.len()).min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(0);
                predicting_noise(u.len() as f64 - 2.0 - nearest as f64)
            }
        }
    }
}

/// The σ of each of the cosine schedule's `timesteps`, the largest first, and then 0.
pub fn iddpm_sigmas(timesteps: usize) -> Vec<f64> {
    let alpha_bar = |j: usize| (FRAC_PI_2 * j as f64 / (timesteps as f64 * 1.008)).sin().powi(2);
    let mut u = vec![0.0_f64; timesteps + 1];
    for j in (1..=timesteps).rev() {
        let alpha = (alpha_bar(j - 1) / alpha_bar(j)).max(0.001);
        u[j - 1] = ((u[j] * u[j] + 1.0) / alpha - 1.0).sqrt();
    }
    u
}
