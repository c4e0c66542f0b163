//! A job's settings, the planning of its batches, and plain drawing.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::drawn::Drawn;
use super::inverse::fill_rows;
use super::rows::{self, Known};
use super::run::{Destination, Run};
use crate::advice::{self, wrong_call};
use crate::config::ConditionKind;
use crate::io::data::{Dataset, Form};
use crate::io::guard::check_output;
use crate::jobs::conditions::Conditions;
use crate::jobs::drawing::Drawing;
use crate::jobs::workers::Workers;
use crate::models::{ConditionInput, Model};
use crate::report;
use crate::sample::{Sampler, Task, missing_condition};

/// How many images [`DrawJob::sample`] draws, unless it is told.
const USUAL_COUNT: usize = 64;

/// All that the drawing commands do. The work is divided into batches that fit in memory, and among ranks.
///
/// A conditional model takes the sampler's condition if it has one, or else the job's, or else the labels or pairs
/// of the data.
///
/// ```
/// use score_engine::{Device, DeviceOptions, DeviceSelector, DrawJob, Model, Sampler, Workers};
///
/// let device = Device::open(DeviceSelector::Cpu, &DeviceOptions::default())?;
/// let mut sampler = Sampler::new(&Model::bundled(&device)?);
/// sampler.set("sampling.steps", "2")?;
/// let drawn = DrawJob::new(sampler, &Workers::default()).count(3).batch(2).sample()?;
/// assert_eq!(drawn.images.map(|images| images.shape()), Some([3, 28, 28, 1]));
/// # anyhow::Ok(())
/// ```
pub struct DrawJob<'a> {
    pub(super) sampler: Sampler,
    workers: &'a Workers,
    pub(super) count: Option<usize>,
    batch: Option<usize>,
    conditions: Option<Conditions>,
    draws: usize,
    pub(super) known: Known,
    destination: Destination,
    resumed_model: Option<Model>,
}

impl<'a> DrawJob<'a> {
    /// A job for `sampler`, with its settings and guidance as they are.
    pub fn new(sampler: Sampler, workers: &'a Workers) -> Self {
        Self {
            sampler,
            workers,
            count: None,
            batch: None,
            conditions: None,
            draws: 1,
            known: Known::Nothing,
            destination: Destination::default(),
            resumed_model: None,
        }
    }

    /// How many images to draw, or the most to take from the start of a data set.
    pub fn count(self, count: impl Into<Option<usize>>) -> Self {
        Self { count: count.into(), ..self }
    }

    /// Images at a time. It is lowered if they do not fit in memory.
    pub fn batch(self, batch: impl Into<Option<usize>>) -> Self {
        Self { batch: batch.into(), ..self }
    }

    /// Paired images or vectors, as [`Dataset::open_condition`] reads them: one for all inputs, or one for each.
    /// [`sample`](Self::sample) takes them in turn, and by default draws one image for each.
    pub fn conditions(self, entries: impl Into<Option<Dataset>>) -> Self {
        Self { conditions: entries.into().map(Conditions::of_entries), ..self }
    }

    /// Classes, in place of [`conditions`](Self::conditions) and taken in the same way.
    pub fn classes(self, classes: Vec<usize>) -> Result<Self> {
        ensure!(!classes.is_empty(), wrong_call("there are no classes in the list"));
        Ok(Self { conditions: Some(Conditions::of_classes(classes)), ..self })
    }

    /// Writes the images to a `.png`, `.npy`, `.npz`, `.csv`, `.parquet` or folder as they come. With `wants_floats`, an
    /// array holds unclamped floats in the data's own units. Latents and scores always stay in memory.
    pub fn out(self, path: impl AsRef<Path>, wants_floats: bool) -> Self {
        Self {
            destination: Destination {
                path: Some(path.as_ref().to_owned()),
                wants_floats,
                ..self.destination
            },
            ..self
        }
    }

    /// Fails if a file that the job writes would replace one of `inputs`, or a run's state.
    pub fn check_inputs(&self, inputs: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<()> {
        let inputs: Vec<_> = inputs.into_iter().collect();
        let inputs: Vec<&Path> = inputs.iter().map(AsRef::as_ref).collect();
        let Destination { path, mean, spread, .. } = &self.destination;
        [path, mean, spread].into_iter().flatten().try_for_each(|output| check_output(output, &inputs))
    }

    /// Keeps the results in memory. With `wants_floats`, a table's numbers are neither rounded nor held to its bounds.
    pub fn in_memory(self, wants_floats: bool) -> Self {
        Self { destination: Destination { path: None, wants_floats, ..self.destination }, ..self }
    }

    /// Makes this many results for each input, one input after the other, when sampling, inpainting or restoring.
    pub fn draws(self, draws: impl Into<Option<usize>>) -> Self {
        Self { draws: draws.into().unwrap_or(1), ..self }
    }

    /// Also writes the mean of each input's [`draws`](Self::draws), and a category's mode, as [`out`](Self::out) would.
    pub fn mean(mut self, path: Option<impl AsRef<Path>>) -> Self {
        self.destination.mean = path.map(|path| path.as_ref().to_owned());
        self
    }

    /// The same for their deviation. For a category it is the share of the draws that miss the mode.
    pub fn spread(mut self, path: Option<impl AsRef<Path>>) -> Self {
        self.destination.spread = path.map(|path| path.as_ref().to_owned());
        self
    }

    /// Has [`sample`](Self::sample) draw only rows with these values. Each is a column's name and a cell's text.
    pub fn fixed(self, values: &[(String, String)]) -> Result<Self> {
        if values.is_empty() {
            return Ok(self);
        }
        let config = &self.sampler.config;
        let Some(codec) = Form::of(&config.data).table else { return rows::no_fields() };
        let asked = rows::fixed(&codec, config, values).map_err(wrong_call)?;
        let Some(class) = asked.class else { return Ok(Self { known: asked.known, ..self }) };
        ensure!(
            self.conditions.is_none() && !self.sampler.has_condition(),
            wrong_call(advice::word("the class is given both as <class> and in <fixed>"))
        );
        let count = self.count.or(Some(USUAL_COUNT));
        Self { known: asked.known, count, ..self }.classes(vec![class])
    }

    /// Lets an interrupted [`sample`](Self::sample) of `model` go on when it is started again.
    pub fn resumable(self, model: &Model) -> Self {
        Self { resumed_model: Some(model.clone()), ..self }
    }

    /// Draws new images.
    pub fn sample(mut self) -> Result<Drawn> {
        let count = self.count.or(self.conditions.as_ref().map(Conditions::len)).unwrap_or(USUAL_COUNT);
        // The draws for one input are of one class.
        if self.conditions.is_none() && self.draws > 1 {
            self.conditions = self.sampler.classes_of(0..count).map(Conditions::of_classes);
        }
        if let Known::Fixed(_) = self.known {
            self.conditions =
                self.conditions.or_else(|| self.sampler.classes_of(0..count).map(Conditions::of_classes));
            let task = self.completing_task();
            return fill_rows(self.start_draws(task, count)?);
        }
        let model = self.resumed_model.take();
        let mut run = self.start_draws(Task::Sample, count)?;
        // Only a call of several batches has anything to take up again, and a mean needs all of its draws.
        let model =
            model.filter(|_| count > run.drawing.batch && run.draws == 1 && run.destination.mean.is_none());
        run.stamp = model.map(|model| run.drawing.stamp(&model)).transpose()?;
        run.draw(Sampler::sample)
    }

    /// Draws a variation of each of `data`, as [`Sampler::vary`] does. A larger count goes through them again.
    pub fn vary(mut self, data: &Dataset, strength: f64) -> Result<Drawn> {
        let count = self.count.unwrap_or(data.len());
        self.take_conditions_of(data)?;
        self.check_conditions(count, data.len())?;
        self.start(Task::Sample, count)?.draw(|sampler, indices| {
            let examples: Vec<usize> = indices.clone().map(|index| index % data.len()).collect();
            sampler.vary(indices.start, &data.read(&examples)?, strength)
        })
    }

    /// Plans the work on the examples of `data`.
    pub(super) fn start_on(mut self, task: Task, data: &Dataset) -> Result<Run<'a>> {
        let count = self.inputs_of(data)?;
        self.start(task, count)
    }

    /// How many of the examples of `data` are taken. Each gets its condition.
    pub(super) fn inputs_of(&mut self, data: &Dataset) -> Result<usize> {
        let count = data.len().min(self.count.unwrap_or(usize::MAX));
        self.take_conditions_of(data)?;
        self.check_conditions(count, data.len())?;
        Ok(count)
    }

    /// What drawing the rest of a partly known example takes.
    pub(super) fn completing_task(&self) -> Task {
        if self.sampler.tells_known_cells() { Task::Sample } else { Task::Complete }
    }

    pub(super) fn take_conditions_of(&mut self, data: &Dataset) -> Result<()> {
        if self.conditions.is_none() && !self.sampler.has_condition() {
            self.conditions = Conditions::of_examples(data, &self.sampler.config)?;
            if self.conditions.is_some() && self.sampler.config.model.condition == ConditionKind::Class {
                report::note("each example is conditioned on its own label");
            }
        }
        Ok(())
    }

    /// Fails unless each of the first `count` of `total` inputs has the condition that the model needs.
    pub(super) fn check_conditions(&self, count: usize, total: usize) -> Result<()> {
        match (&self.conditions, ConditionInput::asked(&self.sampler.config)) {
            (Some(conditions), _) => conditions.check_count(count, total),
            (None, Some(input)) if !self.sampler.has_condition() => Err(missing_condition(input)),
            (None, _) => Ok(()),
        }
    }

    /// Plans work that has one result for each of `count` inputs.
    pub(super) fn start(self, task: Task, count: usize) -> Result<Run<'a>> {
        ensure!(
            self.draws == 1 && self.destination.mean.is_none() && self.destination.spread.is_none(),
            wrong_call(advice::word(
                "<draws>, <mean> and <spread> are only for sampling, inpainting and restoring"
            ))
        );
        ensure!(
            matches!(self.known, Known::Nothing),
            wrong_call(advice::word("<fixed> is only for new samples"))
        );
        self.start_draws(task, count)
    }

    /// Plans the job's draws for each of `inputs`. The input of the result `index` is `index / draws`.
    pub(super) fn start_draws(mut self, task: Task, inputs: usize) -> Result<Run<'a>> {
        let draws = self.draws;
        ensure!(inputs > 0, wrong_call(advice::word("<count> must be at least 1")));
        ensure!(draws > 0, wrong_call(advice::word("<draws> must be at least 1")));
        ensure!(
            draws > 1 || self.destination.spread.is_none(),
            wrong_call(advice::word("one draw has no spread; give <draws> of 2 or more"))
        );
        let Destination { path, mean, spread, .. } = &self.destination;
        ensure!(
            [(path, mean), (path, spread), (mean, spread)]
                .iter()
                .all(|(one, other)| one.is_none() || one != other),
            wrong_call(advice::word("<out>, <mean> and <spread> must be different files"))
        );
        let count = inputs.checked_mul(draws).filter(|&count| draws == 1 || count <= u32::MAX as usize);
        let count = count.context("there are too many draws")?;
        ensure!(self.batch != Some(0), wrong_call(advice::word("<batch> must be at least 1")));
        self.sampler.warn_of_idle_keys(task);
        let conditions = self.conditions.filter(|_| !self.sampler.has_condition());
        let mut drawing = Drawing::for_task(self.workers, self.sampler, task, count, self.batch)?;
        drawing.conditions = conditions.map(|conditions| conditions.for_draws(draws));
        Ok(Run { drawing, count, draws, known: self.known, destination: self.destination, stamp: None })
    }
}
