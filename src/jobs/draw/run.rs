//! A job whose batches are planned, and the way of its results into memory or into files.

use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::drawn::Drawn;
use super::moments::{Moments, Summaries};
use super::rows::{Known, RowJob};
use crate::io::data::Form;
use crate::io::output::{DrawnRows, Encoding, Output};
use crate::io::{Images, check_writable};
use crate::jobs::drawing::Drawing;
use crate::models::Condition;
use crate::runtime::Shape;
use crate::sample::Sampler;
use crate::schema::Records;

#[derive(Clone, Default)]
pub(super) struct Destination {
    /// Without one, the results stay in memory.
    pub path: Option<PathBuf>,
    pub wants_floats: bool,
    /// Where the mean and the deviation of each input's draws go.
    pub mean: Option<PathBuf>,
    pub spread: Option<PathBuf>,
}

pub(super) struct Run<'a> {
    pub drawing: Drawing<'a>,
    /// The number of results, which is `draws` for each input.
    pub count: usize,
    pub draws: usize,
    pub known: Known,
    pub destination: Destination,
    /// With one, an interrupted call that had the same is taken up again.
    pub stamp: Option<String>,
}

/// The files of the mean and the spread of images or signals.
struct SummaryFiles {
    moments: Moments,
    mean: Option<Output>,
    spread: Option<Output>,
}

impl SummaryFiles {
    fn push(&mut self, images: &Images) -> Result<()> {
        if self.mean.is_none() && self.spread.is_none() {
            return Ok(());
        }
        let Summaries { mean, spread } = self.moments.push(images);
        for (output, images) in [(&mut self.mean, mean), (&mut self.spread, spread)] {
            output.iter_mut().filter(|_| images.shape.n > 0).try_for_each(|output| output.push(&images))?;
        }
        Ok(())
    }
}

impl Run<'_> {
    fn shape(&self) -> Shape {
        self.drawing.sampler.config.image_shape()
    }

    /// The rows of the job, if the model draws a table.
    pub fn rows(&self) -> Option<RowJob> {
        let codec = Form::of(&self.drawing.sampler.config.data).table?;
        Some(RowJob::new(codec, self.known.clone(), self.draws))
    }

    /// Makes results with `work`, for the job's destination.
    pub fn draw(
        mut self,
        mut work: impl FnMut(&mut Sampler, Range<usize>) -> Result<Images>,
    ) -> Result<Drawn> {
        let Destination { path, wants_floats, mean, spread } = self.destination.clone();
        let world = &self.drawing.workers.world;
        let is_root = world.is_root();
        let rows = self.rows();
        let encoding = Encoding::of(&self.drawing.sampler.config.data, wants_floats);
        let open = |path: &PathBuf| match &self.stamp {
            Some(stamp) => Output::resume(path, self.count, &encoding, stamp),
            None => Output::create(path, self.count, &encoding).map(|output| (output, 0)),
        };
        let (mut output, done) = path.as_ref().filter(|_| is_root).map(open).transpose()?.unzip();
        let summary = |path: &Option<PathBuf>, encoding: &Encoding| {
            let path = path.as_ref().filter(|_| is_root);
            let output =
                path.map(|path| Output::create(path, self.count / self.draws, encoding)).transpose()?;
            // A table's summaries are of its fields, and not of its channels.
            path.filter(|_| rows.is_some()).map_or(Ok(()), |path| check_writable(path))?;
            anyhow::Ok(output.filter(|_| rows.is_none()))
        };
        let mut summaries = SummaryFiles {
            moments: Moments::new(self.draws),
            mean: summary(&mean, &encoding)?,
            spread: summary(&spread, &encoding.of_deviations())?,
        };
        let first =
            if path.is_some() { world.min(done.map_or(u64::MAX, |done| done as u64)) as usize } else { 0 };

        let shape = self.shape();
        let mut kept = path.is_none().then(|| Images { shape: shape.with_n(0), values: Vec::new() });
        let push = |values: Vec<f32>| {
            let images = Images { shape: shape.with_n(values.len() / shape.per_image()), values };
            kept.iter_mut().for_each(|kept| kept.append(&images));
            output.iter_mut().try_for_each(|output| output.push(&images))?;
            summaries.push(&images)
        };
        self.drawing.run(
            "draw",
            first..self.count,
            |sampler, indices| Ok(work(sampler, indices)?.values),
            push,
        )?;

        let Some(rows) = rows else {
            [output, summaries.mean, summaries.spread].into_iter().flatten().try_for_each(Output::finish)?;
            return Ok(self.summary(kept, None));
        };
        let classes = self.classes()?;
        let frame = |records: Records| rows.drawn(records, &self.drawing.sampler.config, classes);
        let drawn = match (output, &kept) {
            (Some(output), _) => output.finish_rows(frame)?,
            (None, Some(images)) => frame(encoding.decode(images).context("there are no rows")?),
            (None, None) => return Ok(self.summary(None, None)),
        };
        mean.filter(|_| is_root).map_or(Ok(()), |path| rows.mean(&drawn).save(&path))?;
        spread.filter(|_| is_root).map_or(Ok(()), |path| rows.spread(&drawn).save(&path))?;
        Ok(self.summary(kept, path.is_none().then_some(drawn)))
    }

    /// The class that the model was told for each result, if it was told any.
    fn classes(&self) -> Result<Option<Vec<usize>>> {
        let sampler = &self.drawing.sampler;
        let asked = self.drawing.conditions.as_ref().filter(|_| sampler.config.model.takes_class());
        Ok(match asked.map(|conditions| conditions.read(&sampler.config, 0..self.count)).transpose()? {
            Some(Condition::Classes(classes)) => Some(classes),
            _ => sampler.classes_of(0..self.count),
        })
    }

    /// Makes arrays of the images' shape with `work`, and keeps them in memory. `what` names it in the progress.
    pub fn collect(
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
        Ok(self.summary(Some(images), None))
    }

    fn summary(&self, images: Option<Images>, rows: Option<DrawnRows>) -> Drawn {
        Drawn { images, rows, count: self.count, batch: self.drawing.batch, evaluations: self.drawing.nfe() }
    }
}
