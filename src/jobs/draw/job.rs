//! A job's settings, the planning of its batches, and plain drawing.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::advice::{self, wrong_call};
use crate::config::ConditionKind;
use crate::io::Images;
use crate::io::data::Dataset;
use crate::io::output::{Encoding, Output};
use crate::jobs::conditions::Conditions;
use crate::jobs::drawing::Drawing;
use crate::jobs::workers::Workers;
use crate::models::{ConditionInput, Model};
use crate::report;
use crate::runtime::Shape;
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
    destination: Destination,
    resumed_model: Option<Model>,
}

#[derive(Clone, Default)]
struct Destination {
    /// Without one, the results stay in memory.
    path: Option<PathBuf>,
    wants_floats: bool,
}

/// What a [`DrawJob`] has made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Drawn {
    /// The results, unless they went to a file.
    pub images: Option<Images>,
    /// How many there are.
    pub count: usize,
    /// How many were made at a time.
    pub batch: usize,
    /// Evaluations of the score for each.
    pub evaluations: usize,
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

    /// Writes the images to a `.png`, `.npy`, `.npz`, `.csv` or folder as they come. With `wants_floats`, an
    /// array holds unclamped floats in the data's own units. Latents and scores always stay in memory.
    pub fn out(self, path: impl AsRef<Path>, wants_floats: bool) -> Self {
        Self { destination: Destination { path: Some(path.as_ref().to_owned()), wants_floats }, ..self }
    }

    /// Lets an interrupted [`sample`](Self::sample) of `model` go on when it is started again.
    pub(crate) fn resumable(self, model: &Model) -> Self {
        Self { resumed_model: Some(model.clone()), ..self }
    }

    /// Draws new images.
    pub fn sample(mut self) -> Result<Drawn> {
        let count = self.count.or(self.conditions.as_ref().map(Conditions::len)).unwrap_or(USUAL_COUNT);
        let model = self.resumed_model.take();
        let mut run = self.start(Task::Sample, count)?;
        // Only a call of several batches has anything to take up again.
        let model = model.filter(|_| count > run.drawing.batch);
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
        let count = data.len().min(self.count.unwrap_or(usize::MAX));
        self.take_conditions_of(data)?;
        self.check_conditions(count, data.len())?;
        self.start(task, count)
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
        match (&self.conditions, ConditionInput::of(&self.sampler.config)) {
            (Some(conditions), _) => conditions.check_count(count, total),
            (None, Some(input)) if !self.sampler.has_condition() => Err(missing_condition(input)),
            (None, _) => Ok(()),
        }
    }

    pub(super) fn start(mut self, task: Task, count: usize) -> Result<Run<'a>> {
        ensure!(count > 0, wrong_call(advice::word("<count> must be at least 1")));
        ensure!(self.batch != Some(0), wrong_call(advice::word("<batch> must be at least 1")));
        self.sampler.warn_of_idle_keys(task);
        let conditions = self.conditions.filter(|_| !self.sampler.has_condition());
        let mut drawing = Drawing::for_task(self.workers, self.sampler, task, count, self.batch)?;
        drawing.conditions = conditions;
        Ok(Run { drawing, count, destination: self.destination, stamp: None })
    }
}

/// A job whose batches are planned.
pub(super) struct Run<'a> {
    pub(super) drawing: Drawing<'a>,
    pub(super) count: usize,
    destination: Destination,
    /// With one, an interrupted call that had the same is taken up again.
    stamp: Option<String>,
}

impl Run<'_> {
    fn shape(&self) -> Shape {
        self.drawing.sampler.config.image_shape()
    }

    /// Makes images with `work`, for the job's destination.
    pub(super) fn draw(
        mut self,
        mut work: impl FnMut(&mut Sampler, Range<usize>) -> Result<Images>,
    ) -> Result<Drawn> {
        let Some(path) = self.destination.path.clone() else { return self.collect("draw", work) };
        let world = &self.drawing.workers.world;
        let encoding = Encoding::of(&self.drawing.sampler.config.data, self.destination.wants_floats);
        let open = || match &self.stamp {
            Some(stamp) => Output::resume(&path, self.count, &encoding, stamp),
            None => Output::create(&path, self.count, &encoding).map(|output| (output, 0)),
        };
        let (mut output, done) = world.is_root().then(open).transpose()?.unzip();
        let first = world.min(done.map_or(u64::MAX, |done| done as u64)) as usize;
        let shape = self.shape();
        let push = |values: Vec<f32>| {
            let images = Images { shape: shape.with_n(values.len() / shape.per_image()), values };
            output.as_mut().map_or(Ok(()), |output| output.push(&images))
        };
        self.drawing.run(
            "draw",
            first..self.count,
            |sampler, indices| Ok(work(sampler, indices)?.values),
            push,
        )?;
        output.map_or(Ok(()), Output::finish)?;
        Ok(self.summary(None))
    }

    /// Makes arrays of the images' shape with `work`, and keeps them in memory. `what` names it in the progress.
    pub(super) fn collect(
        &mut self,
        what: &'static str,
        mut work: impl FnMut(&mut Sampler, Range<usize>) -> Result<Images>,
    ) -> Result<Drawn> {
        let mut images = Images { shape: self.shape().with_n(self.count), values: Vec::new() };
        let keep = |values: Vec<f32>| {
            images.values.extend(values);
            Ok(())
        };
        self.drawing.run(what, 0..self.count, |sampler, indices| Ok(work(sampler, indices)?.values), keep)?;
        Ok(self.summary(Some(images)))
    }

    fn summary(&self, images: Option<Images>) -> Drawn {
        Drawn { images, count: self.count, batch: self.drawing.batch, evaluations: self.drawing.nfe() }
    }
}
