//! A sampler at work on many images, in batches that ranks share.

use std::ops::Range;

use anyhow::Result;

use super::conditions::Conditions;
use super::workers::Workers;
use crate::models::Model;
use crate::sample::{Sampler, Task};

/// The values of one layer in a batch of rows.
const ROW_VALUES: usize = 1 << 18;

/// A sampler at work on many images.
pub struct Drawing<'a> {
    pub workers: &'a Workers,
    pub sampler: Sampler,
    pub batch: usize,
    /// Without them, the sampler keeps the condition that it has.
    pub conditions: Option<Conditions>,
    /// Score evaluations, summed over the batches of this rank.
    evaluations: usize,
    batches: usize,
}

impl<'a> Drawing<'a> {
    /// The same as [`for_task`](Self::for_task), for new images.
    pub fn new(workers: &'a Workers, sampler: Sampler, count: usize, batch: Option<usize>) -> Result<Self> {
        Self::for_task(workers, sampler, Task::Sample, count, batch)
    }

    /// Plans `count` images in batches of `batch` or of a usual size, and of less if memory is short.
    pub fn for_task(
        workers: &'a Workers,
        mut sampler: Sampler,
        task: Task,
        count: usize,
        batch: Option<usize>,
    ) -> Result<Self> {
        workers.world.check_agreement(&sampler.config, &sampler.stamp(), 0)?;
        let device = sampler.device();
        let pixels = sampler.config.image_shape().pixels();
        let batch = batch.or(sampler.config.published_batch().filter(|_| task == Task::Sample));
        // A row is so little work that a usual batch would leave the device waiting.
        let of_rows = (ROW_VALUES / sampler.config.model.nf).clamp(1, count.div_ceil(workers.world.size));
        let batch =
            batch.or(Some(of_rows).filter(|_| sampler.config.model.known_cells && task == Task::Sample));
        let batch =
            workers.batch(&device, count, pixels, batch, |batch| sampler.footprint_of(batch, task))?;
        Ok(Self { workers, sampler, batch, conditions: None, evaluations: 0, batches: 0 })
    }

    /// [`Workers::in_batches`], with the sampler, which has each batch's conditions.
    pub fn run<T: bytemuck::Pod>(
        &mut self,
        what: &'static str,
        items: Range<usize>,
        mut work: impl FnMut(&mut Sampler, Range<usize>) -> Result<Vec<T>>,
        take: impl FnMut(Vec<T>) -> Result<()>,
    ) -> Result<()> {
        if self.workers.world.size > 1 {
            self.workers.world.check_agreement(&self.sampler.config, &self.conditions_stamp(), 0)?;
        }
        let work = |items: Range<usize>, advance| {
            if let Some(conditions) = &self.conditions {
                self.sampler.condition(conditions.read(&self.sampler.config, items.clone())?)?;
            }
            self.sampler.on_progress(advance);
            let results = work(&mut self.sampler, items);
            self.sampler.on_progress(|_| ());
            if results.is_ok() {
                self.evaluations += self.sampler.evaluations();
                self.batches += 1;
            }
            results
        };
        self.workers.in_batches(what, items, self.batch, work, take)
    }

    /// Differs when the images that `model` would give differ.
    pub fn stamp(&self, model: &Model) -> Result<String> {
        Ok(format!(
            "{} {} {} {} {} {}",
            self.sampler.config.to_toml()?,
            self.sampler.stamp(),
            self.conditions_stamp(),
            model.weights.checksum()?,
            self.batch,
            model.device.info().precision
        ))
    }

    fn conditions_stamp(&self) -> String {
        self.conditions.as_ref().map_or(String::new(), Conditions::stamp)
    }

    /// Score evaluations for each image, as the mean over batches.
    pub fn nfe(&self) -> usize {
        (self.evaluations as f64 / self.batches.max(1) as f64).round() as usize
    }
}
