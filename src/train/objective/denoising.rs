//! Denoising score matching, in the terms of Karras et al. (2022).

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::batch::{Batch, Mix};
use super::program::{Node, Store};
use super::{Objective, variance};
use crate::config::Prediction;
use crate::models::Preconditioning;

type Function = Arc<dyn Fn(f64) -> f64 + Send + Sync>;

/// The engine's usual objective, `λ(σ) ‖D(x₀ + σ z) − x₀‖²`. The settings give λ and the distribution of σ, unless
/// they are given here. σ is noise over signal, in the model's own range.
///
/// ```
/// let objective = score_engine::Denoising::new()
///     .weighting(|sigma| sigma.powi(-2).min(5.0))
///     .noise_levels(|quantile| 0.01 * 5000_f64.powf(quantile));
/// ```
#[derive(Clone, Default)]
pub struct Denoising {
    weighting: Option<Function>,
    noise_levels: Option<Function>,
}

impl Denoising {
    /// As the settings describe it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives λ as a function of σ.
    pub fn weighting(self, weighting: impl Fn(f64) -> f64 + Send + Sync + 'static) -> Self {
        Self { weighting: Some(Arc::new(weighting)), ..self }
    }

    /// Gives the distribution of σ by its quantile function, which is called with uniform numbers between 0 and 1.
    /// A σ that the model does not have becomes the nearest that it has.
    pub fn noise_levels(self, quantile: impl Fn(f64) -> f64 + Send + Sync + 'static) -> Self {
        Self { noise_levels: Some(Arc::new(quantile)), ..self }
    }

    fn times(&self, batch: &mut Batch) -> Result<Vec<f64>> {
        let Some(noise_levels) = &self.noise_levels else {
            return Ok(batch.examples.iter().map(|example| example.t).collect());
        };
        let preconditioner = &batch.bound.preconditioner;
        let time = |quantile: f64| {
            let sigma = noise_levels(quantile);
            ensure!(
                sigma > 0.0,
                "the noise level at the quantile {quantile:.4} is {sigma}, and must be above 0"
            );
            Ok(preconditioner.nearest_time(sigma))
        };
        batch.uniform().into_iter().map(time).collect()
    }

    /// The weight of an error in the network's output, which is `λ c_out²`.
    fn weight(&self, batch: &Batch, t: f64, at: Preconditioning) -> f64 {
        // An error in the output is this large as an error in the noise, which the paper's loss measures.
        let noise_per_output = at.c_out / at.sigma;
        if let Some(weighting) = &self.weighting {
            weighting(at.sigma) * at.c_out * at.c_out
        } else if batch.bound.spec.likelihood_weighting {
            (noise_per_output * batch.sde().diffusion(t) / (at.alpha * at.sigma)).powi(2)
        } else if batch.bound.preconditioner.prediction == Prediction::Published {
            noise_per_output.powi(2)
        } else {
            1.0
        }
    }
}

impl Objective for Denoising {
    fn name(&self) -> &str {
        match (&self.weighting, &self.noise_levels) {
            (None, None) => "denoising",
            (Some(_), None) => "denoising with a given weighting",
            (None, Some(_)) => "denoising with given noise levels",
            (Some(_), Some(_)) => "denoising with a given weighting and noise levels",
        }
    }

    fn loss(&self, batch: &mut Batch) -> Result<()> {
        let bound = batch.bound;
        let times = self.times(batch)?;
        let at: Vec<Preconditioning> = times.iter().map(|&t| bound.preconditioner.at(t)).collect();
        let weights: Vec<f64> = times.iter().zip(&at).map(|(&t, &at)| self.weight(batch, t, at)).collect();
        let input = batch.mix(|i| input_of(at[i]));
        let prediction = batch.network(Store::Trained, input, |i| at[i].c_noise);
        let target = batch.mix(|i| target_of(at[i]));
        batch.compare(prediction, target, |i| weights[i]);

        if let Some(timesteps) = bound.spec.variance_timesteps {
            ensure!(!bound.has_gaps, "model.learn_sigma cannot be trained on data with gaps");
            let weight = bound.spec.reduction * batch.scale.share;
            let gradient = batch.scale.gradient;
            let row = |i: usize| {
                variance::coefficients(&bound.preconditioner, timesteps, times[i], weight, gradient)
            };
            let coefficients = batch.scalars(row);
            batch.push(Node::VarianceLoss { prediction, target, data: batch.data(), coefficients });
        }
        Ok(())
    }
}

fn input_of(at: Preconditioning) -> Mix {
    Mix { data: at.c_in, noise: at.c_in * at.sigma, constant: at.input_shift }
}

/// The output for which the denoiser would give x₀ exactly.
fn target_of(at: Preconditioning) -> Mix {
    Mix {
        data: (1.0 - at.c_skip) / at.c_out,
        noise: -at.c_skip * at.sigma / at.c_out,
        constant: -at.output_shift / at.c_out,
    }
}
