//! Exact likelihoods, through the probability flow.

use std::f64::consts::{LN_2, TAU};

use anyhow::{Result, ensure};

use super::condition::Unasked;
use super::ode::{Flow, Solution, Tolerance};
use super::sampler::Sampler;
use super::timeline::Timeline;
use crate::io::Images;
use crate::runtime::philox::{Key, purpose};
use crate::sde::Sde;

impl Sampler {
    /// Bits per dimension of each image, as 8-bit data that the caller has dequantised. `first` is the first
    /// image's index, which picks its probes; each of the `probes` costs one solve. In up to 16 dimensions, the next
    /// power of two is enough probes for an exact result.
    pub fn likelihood(&mut self, first: usize, images: &Images, probes: u32) -> Result<Vec<f64>> {
        self.likelihood_by(first, images, 0..probes)
    }

    /// The mean over the probes with these numbers.
    pub(crate) fn likelihood_by(
        &mut self,
        first: usize,
        images: &Images,
        probes: std::ops::Range<u32>,
    ) -> Result<Vec<f64>> {
        ensure!(!probes.is_empty(), "a likelihood needs at least one probe");
        let share = 1.0 / probes.len() as f64;
        let mut means = vec![0.0; images.shape.n];
        let mut evaluations = 0;
        for step in probes {
            let probe = rademacher(images, Key { step, ..self.key(first) });
            let (bits, _) = self.likelihood_with(first, images, &probe)?;
            means.iter_mut().zip(bits).for_each(|(mean, bits)| *mean += share * bits);
            evaluations += self.step.evaluations;
        }
        self.step.evaluations = evaluations;
        Ok(means)
    }

    /// Bits per dimension and latents, for one probe.
    pub(crate) fn likelihood_with(
        &mut self,
        first: usize,
        images: &Images,
        probe: &[f32],
    ) -> Result<(Vec<f64>, Images)> {
        self.check_input(images)?;
        self.begin(first..first + images.shape.n, self.timeline(Timeline::for_flow), Unasked::IsRefused)?;
        let x = self.step.write(&self.in_model_range(images))?;
        let probe = self.step.write(probe)?;
        let end = self.step.sde().first_time();
        let tolerance = Tolerance::of(&self.config.sampling);
        let flow = Flow::new(&mut self.step, tolerance, x, Some(probe), Sde::EARLIEST)?;
        let Solution { x, log_density_changes } = flow.solve(end)?;
        let latents = self.step.read(&x)?;
        let latents = self.checked(latents)?;

        let d = images.shape.per_image();
        let variance = self.step.sde().prior_std(end).powi(2);
        let levels_per_unit = 256.0 / f64::from(self.config.data_range().1);
        let bits = |(latent, change): (&[f32], f64)| {
            let squares: f64 = latent.iter().map(|&z| f64::from(z).powi(2)).sum();
            let log_prior = -0.5 * (squares / variance + d as f64 * (TAU * variance).ln());
            levels_per_unit.log2() - (log_prior + change) / (d as f64 * LN_2)
        };
        Ok((latents.values.chunks(d).zip(log_density_changes).map(bits).collect(), latents))
    }
}

/// For data of few dimensions, the number of probes whose mean is the exact trace.
pub fn exact_probes(dimensions: usize) -> Option<u32> {
    (dimensions <= 16).then(|| dimensions.next_power_of_two() as u32)
}

/// Probe number `key.step`: a random sign for each value of `images`. One block of noise gives 128 of them.
fn rademacher(images: &Images, key: Key) -> Vec<f32> {
    let per_image = images.shape.per_image();
    // A group of probes shares its signs, and each flips them by a row of a Hadamard matrix. They are then orthogonal.
    let row = key.step % exact_probes(per_image).unwrap_or(1);
    let key = Key { step: key.step - row, ..key };
    let sign = |index: usize| {
        let element = index % per_image;
        let word = key.bits(purpose::PROBE, index / per_image, element / 128)[element % 128 / 32];
        let flips = (row & element as u32).count_ones();
        if ((word >> (element % 32)) ^ flips) & 1 == 0 { 1.0 } else { -1.0 }
    };
    (0..images.values.len()).map(sign).collect()
}
