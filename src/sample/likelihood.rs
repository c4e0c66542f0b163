//! Exact likelihoods and latents, through the probability flow.

use std::f64::consts::{LN_2, TAU};

use anyhow::{Result, ensure};

use super::Sampler;
use super::ode::Flow;
use crate::io::Images;
use crate::runtime::philox::purpose;
use crate::sde::Sde;

impl Sampler {
    /// The latents that the probability flow maps `images` to.
    pub fn encode(&mut self, images: &Images) -> Result<Images> {
        let x = self.begin_at(images, &self.in_model_range(images))?;
        Flow::new(&mut self.step, &self.config.sampling, &x, None, Sde::EARLIEST)?
            .solve(Sde::EARLIEST, 1.0)?;
        self.read(&x, (0.0, 1.0))
    }

    /// The images of `latents`, with no denoising step.
    pub fn decode(&mut self, latents: &Images) -> Result<Images> {
        let (x, end) = (self.begin_at(latents, &latents.values)?, self.step.sde.last_time());
        Flow::new(&mut self.step, &self.config.sampling, &x, None, 1.0)?.solve(1.0, end)?;
        self.read(&x, self.config.data_range())
    }

    /// Bits per dimension of each image, as 8-bit data that the caller has dequantised. `first` is the first
    /// image's index, which picks its probes; each of the `probes` costs one solve.
    pub fn likelihood(&mut self, first: usize, images: &Images, probes: u32) -> Result<Vec<f64>> {
        ensure!(probes > 0, "a likelihood needs at least one probe");
        let (mut means, mut evaluations, size) = (vec![0.0; images.shape.n], 0, images.shape.per_image());
        for draw in 0..probes {
            let key = crate::runtime::philox::Key { step: draw, ..self.key(first) };
            let sign = |index: usize| {
                let (image, element) = (index / size, index % size);
                let word = key.bits(purpose::PROBE, image, element / 128)[element % 128 / 32];
                if word >> (element % 32) & 1 == 0 { 1.0 } else { -1.0 }
            };
            let probe: Vec<f32> = (0..images.values.len()).map(sign).collect();
            let (bits, _) = self.likelihood_with(images, &probe)?;
            means.iter_mut().zip(bits).for_each(|(mean, bits)| *mean += bits / f64::from(probes));
            evaluations += self.step.evaluations;
        }
        self.step.evaluations = evaluations;
        Ok(means)
    }

    /// Bits per dimension and latents, for one probe.
    pub(crate) fn likelihood_with(&mut self, images: &Images, probe: &[f32]) -> Result<(Vec<f64>, Images)> {
        let x = self.begin_at(images, &self.in_model_range(images))?;
        let probe = self.step.write(probe)?;
        let changes = Flow::new(&mut self.step, &self.config.sampling, &x, Some(&probe), Sde::EARLIEST)?
            .solve(Sde::EARLIEST, 1.0)?;
        let (latents, size) = (self.read(&x, (0.0, 1.0))?, images.shape.per_image());
        let (variance, levels) =
            (self.step.sde.prior_std().powi(2), 256.0 / f64::from(self.config.data_range().1));
        let bits = |(latent, change): (&[f32], f64)| {
            let squares: f64 = latent.iter().map(|&z| f64::from(z).powi(2)).sum();
            let log_prior = -0.5 * (squares / variance + size as f64 * (TAU * variance).ln());
            levels.log2() - (log_prior + change) / (size as f64 * LN_2)
        };
        Ok((latents.values.chunks(size).zip(changes).map(bits).collect(), latents))
    }
}

/// The point a `fraction` of the way from `a` to `b` along their great circle.
pub fn spherical_interpolation(a: &[f32], b: &[f32], fraction: f64) -> Vec<f32> {
    let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum::<f64>();
    let angle = (dot(a, b) / (dot(a, a) * dot(b, b)).sqrt()).clamp(-1.0, 1.0).acos();
    let weight =
        |share: f64| if angle.sin() > 1e-6 { (share * angle).sin() / angle.sin() } else { share } as f32;
    let (first, second) = (weight(1.0 - fraction), weight(fraction));
    a.iter().zip(b).map(|(a, b)| first * a + second * b).collect()
}
