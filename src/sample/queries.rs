//! The score and the denoiser at points that a caller gives.

use anyhow::{Result, ensure};

use super::condition::{self, Guidance, Unasked};
use super::points::Product;
use super::sampler::Sampler;
use super::timeline::Timeline;
use crate::io::Images;

impl Sampler {
    /// The score of `x` at time `t`, as [`Model::score`](crate::Model::score) gives it, with any guidance. Both are in
    /// the model's own range. This and the methods like it keep their compiled plans, so they are cheap to call in a
    /// loop.
    pub fn score(&mut self, x: &Images, t: f64) -> Result<Images> {
        self.score_each(x, &[t])
    }

    /// The same, with a time for each example or one for all.
    pub fn score_each(&mut self, x: &Images, times: &[f64]) -> Result<Images> {
        self.scores_on(self.timeline(Timeline::published), x, times)
    }

    /// The score of `x` where noise over signal is `sigma`. A discrete VP model is read between its timesteps.
    pub fn score_at_sigma(&mut self, x: &Images, sigma: f64) -> Result<Images> {
        self.score_at_sigmas(x, &[sigma])
    }

    /// The same, with a noise level for each example or one for all.
    pub fn score_at_sigmas(&mut self, x: &Images, sigmas: &[f64]) -> Result<Images> {
        let timeline = self.timeline(Timeline::exact);
        let sde = &timeline.sde;
        let [least, most] = [0.0, f64::INFINITY].map(|end| sde.noise_level(sde.time_of(end)));
        for sigma in sigmas {
            // The ends themselves may have been rounded when they were written down.
            ensure!(
                (0.999 * least..=1.001 * most).contains(sigma),
                "the noise level is {sigma}, and the model's are from {least:.4} to {most:.4}"
            );
        }
        let times: Vec<f64> = sigmas.iter().map(|&sigma| sde.time_of(sigma)).collect();
        self.scores_on(timeline, x, &times)
    }

    /// The score of `x` at time `t`, and the vector-Jacobian product of `probe` with it.
    pub fn score_with_product(&mut self, x: &Images, t: f64, probe: &Images) -> Result<[Images; 2]> {
        ensure!(probe.shape == x.shape, "the probe is {:?}, and the input {:?}", probe.shape, x.shape);
        let timeline = self.timeline(Timeline::published);
        self.check_input(x)?;
        timeline.sde.check_time(t)?;
        self.begin(0..x.shape.n, timeline, Unasked::IsRefused)?;
        let Product { score, product } =
            self.points.borrow_mut().score_with_product(&x.values, t, &probe.values)?;
        Ok([score, product].map(|values| Images { shape: x.shape, values }))
    }

    /// Tweedie's estimate of the clean images that `x` at time `t` came from. Both are in the model's own range,
    /// and nothing is clipped.
    pub fn denoise(&mut self, x: &Images, t: f64) -> Result<Images> {
        self.denoise_each(x, &[t])
    }

    /// The same, with a time for each example or one for all.
    pub fn denoise_each(&mut self, x: &Images, times: &[f64]) -> Result<Images> {
        let timeline = self.timeline(Timeline::exact);
        let mut result = self.scores_on(timeline.clone(), x, times)?;
        let size = x.shape.per_image();
        let examples = result.values.chunks_mut(size).zip(x.values.chunks(size));
        for ((values, x), &t) in examples.zip(times.iter().cycle()) {
            let tweedie = timeline.sde.level(t).tweedie();
            values.iter_mut().zip(x).for_each(|(value, &x)| *value = tweedie.denoised(x, *value) as f32);
        }
        Ok(result)
    }

    fn scores_on(&mut self, timeline: Timeline, x: &Images, times: &[f64]) -> Result<Images> {
        self.check_input(x)?;
        let count = x.shape.n;
        ensure!(
            [1, count].contains(&times.len()),
            "there are {} noise levels for {count} examples; give one for all, or one for each",
            times.len()
        );
        times.iter().try_for_each(|&t| timeline.sde.check_time(t))?;
        let guidance = Guidance::of(&self.config.sampling);
        let weight_at = |t: f64| guidance.weight_at(timeline.sde.noise_level(t));
        let is_guided_alike = times.iter().all(|&t| weight_at(t) == weight_at(times[0]));
        let is_one_time = times.iter().all(|&t| t == times[0]);
        if !(is_one_time || self.is_bare_model && self.sde.is_none() && is_guided_alike) {
            return self.scores_one_by_one(&timeline, x, times);
        }
        self.begin(0..count, timeline, Unasked::IsRefused)?;
        let mut points = self.points.borrow_mut();
        points.0.each_time = (!is_one_time).then(|| times.to_vec());
        Ok(Images { shape: x.shape, values: points.score(&x.values, times[0])? })
    }

    /// For a score that takes only one time in a call.
    fn scores_one_by_one(&mut self, timeline: &Timeline, x: &Images, times: &[f64]) -> Result<Images> {
        let count = x.shape.n;
        let encoded =
            condition::encode(&self.config, self.condition.as_ref(), None, 0..count, Unasked::IsRefused)?;
        let mut values = Vec::with_capacity(x.values.len());
        for (index, (x, &t)) in x.values.chunks(x.shape.per_image()).zip(times).enumerate() {
            self.restart(index..index + 1, timeline.clone())?;
            self.upload_condition(encoded.as_ref().map(|encoded| {
                let mut own_and_dropped = encoded.slice(index..index + 1);
                own_and_dropped.append(&encoded.slice(count..count + 1));
                own_and_dropped
            }))?;
            values.extend(self.points.borrow_mut().score(x, t)?);
        }
        self.points.borrow_mut().0.evaluations = count;
        Ok(Images { shape: x.shape, values })
    }
}
