//! A sampler at work on many images, in batches that ranks share.

use std::ops::Range;

use anyhow::Result;

use super::workers::Workers;
use crate::models::Model;
use crate::runtime::Device;
use crate::sample::Sampler;

/// A sampler at work on many images.
pub struct Drawing<'a> {
    pub workers: &'a Workers,
    pub sampler: Sampler,
    pub batch: usize,
    /// Score evaluations, summed over the batches of this rank, and those batches.
    evaluations: (usize, usize),
}

impl<'a> Drawing<'a> {
    pub fn new(
        workers: &'a Workers,
        mut sampler: Sampler,
        device: &Device,
        count: usize,
        batch: Option<usize>,
        for_likelihood: bool,
    ) -> Result<Self> {
        workers.world.check_agreement(&sampler.config, "", 0)?;
        let pixels = sampler.config.image_shape().pixels();
        let batch = workers
            .batch(device, [count, pixels], batch, |batch| sampler.footprint(batch, for_likelihood))?;
        Ok(Self { workers, sampler, batch, evaluations: (0, 0) })
    }

    /// [`Workers::in_batches`], with the sampler.
    pub fn run<T: bytemuck::Pod>(
        &mut self,
        what: &'static str,
        items: Range<usize>,
        mut work: impl FnMut(&mut Sampler, Range<usize>) -> Result<Vec<T>>,
        take: impl FnMut(Vec<T>) -> Result<()>,
    ) -> Result<()> {
        let work = |items, advance| {
            self.sampler.on_progress(advance);
            let results = work(&mut self.sampler, items);
            self.sampler.on_progress(|_| ());
            if results.is_ok() {
                self.evaluations = (self.evaluations.0 + self.sampler.evaluations(), self.evaluations.1 + 1);
            }
            results
        };
        self.workers.in_batches(what, items, self.batch, work, take)
    }

    /// Differs when the images that `model` would give differ.
    pub fn stamp(&self, model: &Model) -> Result<String> {
        let (config, guide) = (self.sampler.config.to_toml()?, &self.sampler.guide_stamp);
        Ok(format!(
            "{config} {guide} {} {} {}",
            model.weights.checksum()?,
            self.batch,
            model.device.info().precision
        ))
    }

    /// Score evaluations for each image, as the mean over batches.
    pub fn nfe(&self) -> usize {
        (self.evaluations.0 as f64 / self.evaluations.1.max(1) as f64).round() as usize
    }
}
