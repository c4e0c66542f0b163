//! The calls that are one of the library's drawing jobs, as the commands are.

use std::path::Path;

use anyhow::{Context, Result};
use score_engine::{
    Config, DataSource, Dataset, DrawJob, Drawn, Evaluation, Separable, Table, Workers, WrongCall,
};

use crate::model::Model;
use crate::points::to_bytes;
use crate::request::{Drawing, Source};

/// What a job gives to Python.
pub enum Outcome {
    Npy(Vec<u8>),
    Table(Table),
    /// It went to a file.
    Written,
}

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
        job = job.draws(drawing.draws).mean(drawing.mean.as_ref()).spread(drawing.spread.as_ref());
        job = match &drawing.out {
            Some(path) => job.out(path, drawing.floats).resumable(&self.model),
            None => job.in_memory(drawing.floats),
        };
        job.check_inputs(self.path.iter().chain(steering.condition.iter().flat_map(Source::path)))?;
        if let Some(classes) = steering.classes(&config)? {
            job = job.classes(classes)?;
        }
        Ok((job.fixed(&drawing.fixed)?, config))
    }

    /// A job with its examples, which `open` reads for the model.
    pub fn job_on<'a>(
        &self,
        workers: &'a Workers,
        data: &Source,
        open: impl FnOnce(DataSource, &Config) -> Result<Dataset>,
        drawing: &Drawing,
    ) -> Result<(DrawJob<'a>, Dataset)> {
        let (job, config) = self.job(workers, drawing)?;
        job.check_inputs(data.path())?;
        let data = open(data.open()?, &config)?;
        let Some(condition) = &drawing.steering.condition else { return Ok((job, data)) };
        Ok((job, data.paired_with(condition.open()?, &config)?))
    }

    /// What `work` draws, where that reads no data set.
    pub fn draw(&self, drawing: &Drawing, work: impl FnOnce(DrawJob) -> Result<Drawn>) -> Result<Outcome> {
        let workers = self.machine.workers()?;
        let (mut job, config) = self.job(&workers, drawing)?;
        if let Some(condition) = &drawing.steering.condition {
            job = job.conditions(Dataset::open_condition(condition.open()?, &config)?);
        }
        self.file_of(work(job)?, drawing)
    }

    /// What `work` draws from `data`.
    pub fn draw_from(
        &self,
        data: &Source,
        drawing: &Drawing,
        work: impl FnOnce(DrawJob, &Dataset) -> Result<Drawn>,
    ) -> Result<Outcome> {
        let workers = self.machine.workers()?;
        let (job, data) = self.job_on(&workers, data, Dataset::for_model, drawing)?;
        self.file_of(work(job, &data)?, drawing)
    }

    /// Fills in the gaps of `data`, and what `mask` marks.
    pub fn complete(&self, data: &Source, mask: Option<&Source>, drawing: &Drawing) -> Result<Outcome> {
        let workers = self.machine.workers()?;
        let (job, data) = self.job_on(&workers, data, Dataset::to_fill, drawing)?;
        job.check_inputs(mask.and_then(Source::path))?;
        let drawn = match mask {
            Some(mask) => job.inpaint(&data, &data.read_masks(mask.open()?)?)?,
            None => job.fill(&data)?,
        };
        self.file_of(drawn, drawing)
    }

    /// The figures of `engine eval`, as JSON.
    pub fn figures(&self, data: &Source, features: Option<&Path>, drawing: &Drawing) -> Result<String> {
        let workers = self.machine.workers()?;
        let (_, examples) = self.job_on(&workers, data, Dataset::for_model, drawing)?;
        let evaluation = Evaluation::new(&self.device)
            .workers(&workers)
            .model(&self.model)
            .sampler(drawing.steering.sampler(&self.model, &self.device)?)
            .count(drawing.count)
            .batch(drawing.steering.batch)
            .prefer_test_split(!data.names_a_split());
        let evaluation = if let Some(path) = features { evaluation.features(path)? } else { evaluation };
        Ok(evaluation.run(examples)?.to_json())
    }

    /// Restores `data` under one of the engine's operators, which is applied first unless they are measured.
    pub fn undo(
        &self,
        data: &Source,
        operator: Option<&str>,
        mask: Option<&Source>,
        is_measured: bool,
        drawing: &Drawing,
    ) -> Result<Outcome> {
        let size = self.model.config().example_size();
        let (operator, named_mask) =
            Separable::parse_with_mask(operator.unwrap_or_default(), size, mask.is_some())?;
        let measured_size = operator.measured_size();
        let workers = self.machine.workers()?;
        let size = if is_measured { measured_size } else { size };
        let (job, data) =
            self.job_on(&workers, data, |data, config| Dataset::for_model_at(data, config, size), drawing)?;
        job.check_inputs(named_mask.as_ref().or(mask.and_then(Source::path)))?;
        let mask = mask.map(Source::open).transpose()?.or(named_mask.map(DataSource::from));
        let masks = mask.map(|mask| data.read_masks_at(mask, measured_size)).transpose()?;
        let drawn = match is_measured {
            true => job.restore(&data, operator, masks.as_ref())?,
            false => job.degrade_and_restore(&data, operator, masks.as_ref())?,
        };
        self.file_of(drawn, drawing)
    }

    pub fn latents_of(&self, data: &Source, drawing: &Drawing) -> Result<Vec<u8>> {
        let workers = self.machine.workers()?;
        let (job, data) = self.job_on(&workers, data, Dataset::for_model, drawing)?;
        Ok(to_bytes(job.encode(&data)?.images.context("there are no latents")?.values()))
    }

    fn file_of(&self, drawn: Drawn, drawing: &Drawing) -> Result<Outcome> {
        if drawing.out.is_some() {
            return Ok(Outcome::Written);
        }
        if !drawing.frame.unwrap_or(!drawn.is_all_numbers()) {
            return drawn
                .to_npy(self.model.config(), drawing.floats)
                .map(Outcome::Npy)
                .map_err(WrongCall::of);
        }
        let table = drawn.table().ok_or_else(|| WrongCall::of("`frame` is for models of a table"))?;
        Ok(Outcome::Table(table.clone()))
    }
}
