//! Takes sets of images through the feature network, in batches that ranks share and that outlive an interrupt.

use std::ops::Range;
use std::path::Path;

use anyhow::{Result, ensure};

use super::drawing::Drawing;
use super::workers::Workers;
use crate::advice::{self, wrong_call};
use crate::eval::{Extractor, Record, Set};
use crate::io::data::{Dataset, Form, spread};
use crate::io::output::{Journal, Quantizer};
use crate::report;
use crate::runtime::{Device, DeviceKind, Shape};
use crate::sample::Sampler;

/// Inception's images are large, and a CPU gains nothing from many at once.
const INCEPTION_CPU_BATCH: usize = 4;

pub enum Source<'a> {
    Measured(Set),
    Stored { data: Dataset, indices: Vec<usize> },
    Drawn(Box<Drawn<'a>>),
}

/// Samples that are drawn as they are measured.
pub struct Drawn<'a> {
    pub drawing: Drawing<'a>,
    pub count: usize,
    /// It differs when the samples would.
    pub stamp: String,
}

impl Source<'_> {
    /// At most `most` examples, spread evenly over `data`.
    pub fn stored(data: Dataset, most: Option<usize>) -> Self {
        let indices = spread(data.len(), most.unwrap_or(usize::MAX)).collect();
        Self::Stored { data, indices }
    }

    /// The shape of all its images, if it has any.
    fn shape(&self) -> Option<Shape> {
        match self {
            Self::Measured(_) => None,
            Self::Stored { data, indices } => Some(data.shape().with_n(indices.len())),
            Self::Drawn(drawn) => Some(drawn.drawing.sampler.config.image_shape().with_n(drawn.count)),
        }
    }
}

pub struct Measurer<'a> {
    workers: &'a Workers,
    device: &'a Device,
    extractor: Option<Extractor>,
    batch: Option<usize>,
    folder: &'a Path,
    journals: Vec<Journal>,
}

/// The measuring of one set, as far as an earlier call got with it.
struct Resumed<'a> {
    /// Only the root rank has one.
    record: Option<Record>,
    remaining: Range<usize>,
    extractor: &'a mut Extractor,
}

fn needs_features() -> anyhow::Error {
    wrong_call(advice::word("comparing images needs <features>, with Inception's weights or a classifier"))
}

impl<'a> Measurer<'a> {
    pub fn new(
        workers: &'a Workers,
        device: &'a Device,
        extractor: Option<Extractor>,
        batch: Option<usize>,
        folder: &'a Path,
    ) -> Self {
        Self { workers, device, extractor, batch, folder, journals: Vec::new() }
    }

    /// Finds what would go wrong before any of the long work starts.
    pub fn check(&self, sources: &[&Source]) -> Result<()> {
        let mut widths = Vec::new();
        for source in sources {
            if let Source::Measured(set) = source {
                widths.push(set.statistics.width());
            } else if let Some(shape) = source.shape() {
                let extractor = self.extractor.as_ref().ok_or_else(needs_features)?;
                ensure!(
                    shape.n >= 2,
                    "FID needs at least 2 images in each set, and one has only {}",
                    shape.n
                );
                extractor.footprint(shape.with_n(1))?;
                widths.push(extractor.widths.features);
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

    /// Only the root rank gets the set.
    pub fn measure(&mut self, source: Source) -> Result<Option<Set>> {
        let record = match source {
            Source::Measured(set) => return Ok(self.workers.world.is_root().then_some(set)),
            Source::Stored { data, indices } => self.measure_stored(&data, &indices),
            Source::Drawn(drawn) => self.measure_drawn(*drawn),
        };
        if report::interrupted() {
            report::note("the same call goes on from here");
        }
        let (set, journal) = record?.map(Record::finish).transpose()?.unzip();
        self.journals.extend(journal.flatten());
        Ok(set)
    }

    fn measure_stored(&mut self, data: &Dataset, indices: &[usize]) -> Result<Option<Record>> {
        let workers = self.workers;
        let batch = self.batch_for(data.shape().with_n(indices.len()), 0)?;
        let Resumed { mut record, remaining, extractor } =
            self.resume(indices.len(), batch, &data.fingerprint())?;
        let work = |range: Range<usize>, _| extractor.rows(&data.read(&indices[range])?, batch);
        workers.in_batches("features", remaining, batch, work, |rows| keep(&mut record, &rows))?;
        Ok(record)
    }

    fn measure_drawn(&mut self, Drawn { mut drawing, count, stamp }: Drawn) -> Result<Option<Record>> {
        let shape = drawing.sampler.config.image_shape().with_n(count);
        let batch =
            self.batch_for(shape, drawing.sampler.footprint(drawing.batch, false)?)?.min(drawing.batch);
        let Resumed { mut record, remaining, extractor } = self.resume(count, drawing.batch, &stamp)?;
        let work = |sampler: &mut Sampler, indices: Range<usize>| {
            let mut images = sampler.sample(indices)?;
            // Samples are written in 8 bits, and published figures take them so.
            if Form::of(&sampler.config.data).scale.is_none() {
                Quantizer::of(&sampler.config.data).apply(&mut images);
            }
            extractor.rows(&images, batch)
        };
        drawing.run("draw", remaining, work, |rows| keep(&mut record, &rows))?;
        Ok(record)
    }

    pub fn discard_work(self) {
        self.journals.into_iter().for_each(Journal::discard);
    }

    /// The feature network's batch, when `taken` bytes are in use already.
    fn batch_for(&self, shape: Shape, taken: u64) -> Result<usize> {
        let extractor = self.extractor.as_ref().ok_or_else(needs_features)?;
        let is_small = extractor.classifier().is_none() && self.device.info().kind != DeviceKind::Gpu;
        let asked = self.batch.or(is_small.then_some(INCEPTION_CPU_BATCH));
        let needs = |batch| Ok(taken + extractor.footprint(shape.with_n(batch))?);
        self.workers.batch(self.device, shape.n, shape.pixels(), asked, needs)
    }

    /// Takes up the measuring of the `count` images that `stamp` stands for.
    fn resume(&mut self, count: usize, batch: usize, stamp: &str) -> Result<Resumed<'_>> {
        let world = &self.workers.world;
        let extractor = self.extractor.as_mut().ok_or_else(needs_features)?;
        let identity = format!("{count} {} {stamp}", extractor.stamp);
        ensure!(
            world.all_gather_text(&identity).iter().all(|other| *other == identity),
            "the ranks differ in their images or their feature network"
        );
        let mut record = world.is_root().then(|| Record::new(extractor.widths));
        if let Some(record) = record.as_mut().filter(|_| count > batch)
            && let Err(error) = record.keep_in(self.folder, &identity)
        {
            let unless = advice::word("unless <work> names another folder");
            report::warn(format!("{error:#}; an interrupted run will start over, {unless}"));
        }
        let done = world.min(record.as_ref().map_or(count, Record::count).min(count) as u64) as usize;
        Ok(Resumed { record, remaining: done..count, extractor })
    }
}

fn keep(record: &mut Option<Record>, rows: &[f32]) -> Result<()> {
    record.as_mut().map_or(Ok(()), |record| record.push(rows))
}
