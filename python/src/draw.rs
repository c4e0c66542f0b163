//! The calls that are one of the library's drawing jobs, as the commands are.

use anyhow::{Context, Result};
use score_engine::{Config, Dataset, DrawJob, Drawn, Separable, Workers, WrongCall};

use crate::model::Model;
use crate::points::to_bytes;
use crate::request::{Drawing, Source};

impl Model {
    /// A job with all but its paired images or vectors, and the settings at the size that it draws.
    fn job<'a>(&self, workers: &'a Workers, drawing: &Drawing) -> Result<(DrawJob<'a>, Config)> {
        // The plans of single evaluations may hold most of the device's memory.
        self.kept.release();
        let steering = &drawing.steering;
        let mut sampler = steering.sampler(&self.model, &self.device)?;
        if let Some((height, width)) = drawing.size {
            sampler.resize(height, width)?;
        }
        let config = sampler.config().clone();
        let mut job = DrawJob::new(sampler, workers).count(drawing.count).batch(steering.batch);
        if let Some(classes) = steering.classes(&config)? {
            job = job.classes(classes)?;
        }
        Ok((job, config))
    }

    /// A job with its examples, which are read at `size` or else at the model's.
    pub fn job_on<'a>(
        &self,
        workers: &'a Workers,
        data: &Source,
        size: Option<[usize; 3]>,
        drawing: &Drawing,
    ) -> Result<(DrawJob<'a>, Dataset)> {
        let (job, config) = self.job(workers, drawing)?;
        let data = Dataset::for_model_at(data.open()?, &config, size.unwrap_or(config.example_size()))?;
        let Some(condition) = &drawing.steering.condition else { return Ok((job, data)) };
        match Dataset::open_condition(condition.open()?, &config) {
            Ok(for_all) if for_all.len() == 1 => Ok((job.conditions(for_all), data)),
            _ => Ok((job, data.paired_with(condition.open()?, &config)?)),
        }
    }

    /// The `.npy` file of what `work` draws, where that reads no data set.
    pub fn draw(&self, drawing: &Drawing, work: impl FnOnce(DrawJob) -> Result<Drawn>) -> Result<Vec<u8>> {
        let workers = self.machine.workers()?;
        let (mut job, config) = self.job(&workers, drawing)?;
        if let Some(condition) = &drawing.steering.condition {
            job = job.conditions(Dataset::open_condition(condition.open()?, &config)?);
        }
        self.file_of(work(job)?, drawing)
    }

    /// The `.npy` file of what `work` draws from `data`.
    pub fn draw_from(
        &self,
        data: &Source,
        drawing: &Drawing,
        work: impl FnOnce(DrawJob, &Dataset) -> Result<Drawn>,
    ) -> Result<Vec<u8>> {
        let workers = self.machine.workers()?;
        let (job, data) = self.job_on(&workers, data, None, drawing)?;
        self.file_of(work(job, &data)?, drawing)
    }

    /// Restores `data` under one of the engine's operators, which is applied first unless they are measured.
    pub fn undo(
        &self,
        data: &Source,
        operator: Option<&str>,
        mask: Option<&Source>,
        is_measured: bool,
        drawing: &Drawing,
    ) -> Result<Vec<u8>> {
        let size = self.model.config().example_size();
        let operator = match operator {
            Some(text) => Separable::parse(text, size).map_err(WrongCall::of)?,
            None => Separable::identity(size),
        };
        let measured_size = operator.measured_size();
        let workers = self.machine.workers()?;
        let (job, data) = self.job_on(&workers, data, is_measured.then_some(measured_size), drawing)?;
        let masks = mask.map(|mask| data.read_masks_at(mask.open()?, measured_size)).transpose()?;
        let drawn = match is_measured {
            true => job.restore(&data, operator, masks.as_ref())?,
            false => job.degrade_and_restore(&data, operator, masks.as_ref())?,
        };
        self.file_of(drawn, drawing)
    }

    pub fn latents_of(&self, data: &Source, drawing: &Drawing) -> Result<Vec<u8>> {
        let workers = self.machine.workers()?;
        let (job, data) = self.job_on(&workers, data, None, drawing)?;
        Ok(to_bytes(job.encode(&data)?.images.context("there are no latents")?.values()))
    }

    fn file_of(&self, drawn: Drawn, drawing: &Drawing) -> Result<Vec<u8>> {
        drawn.images.context("nothing was drawn")?.to_npy(self.model.config(), drawing.floats)
    }
}
