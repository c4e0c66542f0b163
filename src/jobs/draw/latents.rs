//! Latents and scores of many images.

use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::drawn::Drawn;
use super::job::DrawJob;
use super::run::Run;
use crate::advice::{self, wrong_call};
use crate::io::Images;
use crate::io::data::Dataset;
use crate::report;
use crate::sample::{Sampler, Task, spherical_interpolation};
use crate::train::dequantize;

/// The latents of the first `run.count` of `data`.
fn encode(run: &mut Run, data: &Dataset) -> Result<Drawn> {
    run.collect("encode", |sampler, indices| {
        let mut images = data.read_range(indices.clone())?;
        // To a model of dequantised data, a level's very edge is unlike anything that it has seen.
        if data.is_quantized() && sampler.config.data.uniform_dequantization {
            dequantize(&mut images, sampler.key(indices.start));
        }
        sampler.encode_at(indices.start, &images)
    })
}

impl DrawJob<'_> {
    /// The latents of `data`, as [`Sampler::encode`] gives them. 8-bit data are dequantised if the training's were.
    pub fn encode(self, data: &Dataset) -> Result<Drawn> {
        encode(&mut self.start_on(Task::Encode, data)?, data)
    }

    /// The images of `latents`, as [`Sampler::decode`] gives them. `temperature` multiplies the latents.
    pub fn decode(self, latents: &Images, temperature: f32) -> Result<Drawn> {
        ensure!(
            (0.0..=100.0).contains(&temperature),
            wrong_call(advice::word("<temperature> must be from 0 to 100"))
        );
        if self.sampler.sampling_for(Task::Decode).is_stochastic() {
            report::warn(advice::word(
                "this sampler adds noise, so the images depend on <seed> as well as the latents",
            ));
        }
        self.start_with(Task::Decode, latents)?.draw(|sampler, indices| {
            let mut latents = latents.slice(indices.clone());
            latents.values.iter_mut().for_each(|value| *value *= temperature);
            sampler.decode_at(indices.start, &latents)
        })
    }

    /// Goes from each of `data` to the next, along the great circle between their latents. `frames` counts both
    /// ends. Each frame has the condition of the nearer end.
    pub fn interpolate(mut self, data: &Dataset, frames: usize) -> Result<Drawn> {
        let ends = data.len().min(self.count.unwrap_or(usize::MAX));
        ensure!(ends >= 2, "interpolation needs two images, and there is one");
        ensure!(frames >= 2, wrong_call(advice::word("<frames> counts both ends, so it must be at least 2")));
        let count = (ends - 1).checked_mul(frames).context("there are too many frames")?;
        self.sampler.warn_of_idle_keys(Task::Interpolate);
        // Decoding must undo the very method that encoded.
        let method = self.sampler.sampling_for(Task::Interpolate).method;
        self.sampler.configure(|settings| {
            settings.sampling().method(method).clip_sample(false).thresholding(false);
        })?;
        self.take_conditions_of(data)?;
        self.check_conditions(ends, data.len())?;
        let mut run = self.start(Task::Decode, count)?;
        run.count = ends;
        let latents = encode(&mut run, data)?.images.context("there are no latents")?;

        run.count = count;
        let nearer_end = |frame: usize| frame / frames + usize::from(2 * (frame % frames) >= frames);
        let conditions = run.drawing.conditions.take();
        run.drawing.conditions =
            conditions.map(|conditions| conditions.in_order((0..count).map(nearer_end).collect()));
        let latent = |end: usize| latents.slice(end..end + 1).values;
        let frame = |index: usize| {
            let fraction = (index % frames) as f64 / (frames - 1) as f64;
            spherical_interpolation(&latent(index / frames), &latent(index / frames + 1), fraction)
        };
        run.draw(|sampler: &mut Sampler, indices: Range<usize>| {
            let values = indices.clone().flat_map(frame).collect();
            sampler.decode_at(indices.start, &Images { shape: latents.shape.with_n(indices.len()), values })
        })
    }

    /// The score of each of `x` at time `t`, as [`Sampler::score`] gives it.
    pub fn score(self, x: &Images, t: f64) -> Result<Drawn> {
        self.start_with(Task::Score, x)?
            .collect("score", |sampler, indices| sampler.score(&x.slice(indices), t))
    }

    /// The same where noise over signal is `sigma`, as [`Sampler::score_at_sigma`] gives it.
    pub fn score_at_sigma(self, x: &Images, sigma: f64) -> Result<Drawn> {
        let mut run = self.start_with(Task::Score, x)?;
        run.collect("score", |sampler, indices| sampler.score_at_sigma(&x.slice(indices), sigma))
    }
}

impl<'a> DrawJob<'a> {
    /// Plans the work on `inputs`, which are of the images' shape.
    fn start_with(self, task: Task, inputs: &Images) -> Result<Run<'a>> {
        self.sampler.check_input(inputs)?;
        let count = inputs.shape.n.min(self.count.unwrap_or(usize::MAX));
        self.check_conditions(count, inputs.shape.n)?;
        self.start(task, count)
    }
}
