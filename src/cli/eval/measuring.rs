//! Takes sets of images through the feature network, in batches that ranks share and that outlive an interrupt.

use std::ops::Range;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::cli::session::Session;
use crate::cli::wrong_call;
use crate::eval::{Extractor, Record, Set, Statistics};
use crate::io::data::{Dataset, spread};
use crate::io::output::Journal;
use crate::jobs::Drawing;
use crate::report;
use crate::runtime::{Device, DeviceKind, Shape};
use crate::sample::Sampler;

pub enum Source<'a> {
    Statistics(Statistics),
    /// With the indices to read.
    Images(Dataset, Vec<usize>),
    Drawn {
        drawing: Box<Drawing<'a>>,
        count: usize,
        stamp: String,
    },
}

impl Source<'_> {
    pub fn images(data: Dataset, most: Option<usize>) -> Self {
        let indices = spread(data.len(), most.unwrap_or(usize::MAX)).collect();
        Self::Images(data, indices)
    }

    /// Of all its images.
    fn shape(&self) -> Option<Shape> {
        match self {
            Self::Statistics(_) => None,
            Self::Images(data, indices) => Some(data.shape().with_n(indices.len())),
            Self::Drawn { drawing, count, .. } => Some(drawing.sampler.config.image_shape().with_n(*count)),
        }
    }
}

pub struct Measurer<'a> {
    session: &'a Session,
    device: &'a Device,
    extractor: Option<Extractor>,
    batch: Option<usize>,
    folder: &'a Path,
    journals: Vec<Journal>,
}

fn needs_features() -> anyhow::Error {
    wrong_call("comparing images needs --features, with Inception's weights or a classifier")
}

impl<'a> Measurer<'a> {
    pub fn new(
        session: &'a Session,
        device: &'a Device,
        extractor: Option<Extractor>,
        batch: Option<usize>,
        folder: &'a Path,
    ) -> Self {
        Self { session, device, extractor, batch, folder, journals: Vec::new() }
    }

    /// Finds what would go wrong before any of the long work starts.
    pub fn check(&self, sources: &[&Source]) -> Result<()> {
        let mut widths = Vec::new();
        for source in sources {
            if let Source::Statistics(statistics) = source {
                widths.push(statistics.width());
            } else if let Some(shape) = source.shape() {
                let extractor = self.extractor.as_ref().ok_or_else(needs_features)?;
                ensure!(
                    shape.n >= 2,
                    "FID needs at least 2 images in each set, and one has only {}",
                    shape.n
                );
                extractor.footprint(shape.with_n(1))?;
                widths.push(extractor.widths[0]);
            }
        }
        ensure!(
            widths.iter().all(|width| *width == widths[0]),
            "the data have {} features and the samples {}; a statistics file goes with the network that made it",
            widths[0],
            widths[widths.len() - 1]
        );
        Ok(())
    }

    /// Only the first rank gets the set.
    pub fn measure(&mut self, source: Source) -> Result<Option<Set>> {
        let session = self.session;
        let record = match (source.shape().unwrap_or(Shape::vector(0)), source) {
            (_, Source::Statistics(statistics)) => {
                return Ok(session.world.is_root().then(|| statistics.into()));
            }
            (shape, Source::Images(data, indices)) => {
                let batch = self.batch_for(shape, 0)?;
                let (mut record, left, extractor) = self.resume(shape.n, batch, &data.fingerprint())?;
                let work = |range: Range<usize>, _| extractor.rows(&data.read(&indices[range])?, batch);
                session
                    .in_batches("features", left, batch, work, |rows| keep(&mut record, &rows))
                    .map(|()| record)
            }
            (shape, Source::Drawn { mut drawing, stamp, .. }) => {
                let batch = self
                    .batch_for(shape, drawing.sampler.footprint(drawing.batch, false)?)?
                    .min(drawing.batch);
                let (mut record, left, extractor) = self.resume(shape.n, drawing.batch, &stamp)?;
                let work = |sampler: &mut Sampler, indices| {
                    let mut images = sampler.sample(indices)?;
                    // As `sample` writes them, and as published figures take them. Float data keep their precision.
                    if sampler.config.data.value_range.is_empty() {
                        images
                            .values
                            .iter_mut()
                            .for_each(|value| *value = (value.clamp(0.0, 1.0) * 255.0).round() / 255.0);
                    }
                    extractor.rows(&images, batch)
                };
                drawing.run("draw", left, work, |rows| keep(&mut record, &rows)).map(|()| record)
            }
        };
        if report::interrupted() {
            report::note("the same command goes on from here");
        }
        let (set, journal) = record?.map(Record::finish).transpose()?.unzip();
        self.journals.extend(journal.flatten());
        Ok(set)
    }

    pub fn discard_work(self) {
        self.journals.into_iter().for_each(Journal::discard);
    }

    /// The feature network's batch, when `taken` bytes are in use already.
    fn batch_for(&self, shape: Shape, taken: u64) -> Result<usize> {
        let extractor = self.extractor.as_ref().ok_or_else(needs_features)?;
        // Inception's images are large, and a processor gains nothing from many at once.
        let is_small = extractor.classifier().is_none() && self.device.info().kind != DeviceKind::Gpu;
        let needs = |batch| Ok(taken + extractor.footprint(shape.with_n(batch))?);
        self.session.batch(
            self.device,
            [shape.n, shape.pixels()],
            self.batch.or(is_small.then_some(4)),
            needs,
        )
    }

    /// The first rank's record of the images that `stamp` stands for, and those that are still to do.
    fn resume(
        &mut self,
        count: usize,
        batch: usize,
        stamp: &str,
    ) -> Result<(Option<Record>, Range<usize>, &mut Extractor)> {
        let (world, extractor) = (&self.session.world, self.extractor.as_mut().ok_or_else(needs_features)?);
        let identity = format!("{count} {} {stamp}", extractor.stamp);
        let identities = world.all_gather_text(&identity);
        ensure!(
            identities.iter().all(|other| *other == identity),
            "the ranks differ in their images or their --features"
        );
        let mut record = world.is_root().then(|| Record::new(extractor.widths));
        if let Some(Err(error)) =
            record.as_mut().filter(|_| count > batch).map(|record| record.keep_in(self.folder, &identity))
        {
            report::warn(format!(
                "{error:#}; an interrupted run will start over, unless --work names another folder"
            ));
        }
        let done = world.min(record.as_ref().map_or(count, Record::count).min(count) as u64) as usize;
        Ok((record, done..count, extractor))
    }
}

fn keep(record: &mut Option<Record>, rows: &[f32]) -> Result<()> {
    record.as_mut().map_or(Ok(()), |record| record.push(rows))
}
