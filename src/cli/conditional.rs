//! `inpaint`, `colorize` and `restore`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;

use super::Report;
use super::flags::{DataFlags, ModelFlags, SamplerFlags};
use super::sample::{DrawsFlags, OutputFlags};
use super::session::Session;
use super::values::positive;
use crate::config::Posterior;
use crate::io::data::Dataset;
use crate::jobs::{DrawJob, Drawn};
use crate::sample::{Sampler, Separable, Task};

/// Without `--data`, only this many of the embedded images are shown.
const EMBEDDED_COUNT: usize = 64;

#[derive(Args)]
struct Conditional {
    #[command(flatten)]
    model: ModelFlags,
    #[command(flatten)]
    output: OutputFlags,
    /// Take only the first N images
    #[arg(long, value_name = "N", value_parser = positive)]
    count: Option<usize>,
    /// How what is known steers the sampler; without --sampler, each has a sampler that suits it [default: moments,
    /// or the paper's replace under pc]
    #[arg(id = "sampling.posterior", long = "posterior", value_name = "METHOD", ignore_case = true)]
    posterior: Option<Posterior>,
    #[command(flatten)]
    data: DataFlags,
    #[command(flatten)]
    sampler: SamplerFlags,
}

impl Conditional {
    fn open(&self, task: Task, session: &Session) -> Result<Sampler> {
        let (_, sampler) =
            self.sampler.open_for(task, &self.model, session, &session.device()?, |settings| {
                settings.sampling().posterior(self.posterior);
            })?;
        Ok(sampler)
    }

    fn draw(
        &self,
        session: &Session,
        sampler: Sampler,
        data: Dataset,
        work: impl FnOnce(DrawJob, &Dataset) -> Result<Drawn>,
    ) -> Result<Report> {
        let data = self.sampler.condition.pair(data, sampler.config())?;
        let count = self.count.or(self.data.data.is_none().then_some(EMBEDDED_COUNT));
        self.output.draw(session, &self.model, sampler, |job| work(job.count(count), &data))
    }
}

/// Fill in part of each image, or the gaps of a table
#[derive(Args)]
#[command(
    after_help = "Examples:\n  engine inpaint runs/quick-1 --data pictures --mask mask.png --out filled.png\n  engine inpaint runs/table --data gaps.csv --draws 8 --out draws.csv --mean filled.csv"
)]
pub struct Inpaint {
    /// White is filled in and black is kept: one image for all, or a folder or array with one for each [default:
    /// what is missing]
    #[arg(long, value_name = "FILE")]
    mask: Option<PathBuf>,
    #[command(flatten)]
    common: Conditional,
    #[command(flatten)]
    draws: DrawsFlags,
}

impl Inpaint {
    pub fn run(self, session: &Session) -> Result<Report> {
        let sampler = self.common.open(Task::Complete, session)?;
        let data = self.common.data.open_to_fill(sampler.config())?;
        let masks = self.mask.as_ref().map(|path| data.read_masks(path)).transpose()?;
        self.common.draw(session, sampler, data, |job, data| match &masks {
            Some(masks) => self.draws.apply(job).inpaint(data, masks),
            None => self.draws.apply(job).fill(data),
        })
    }
}

/// Give grey images colour; of colour images, only the mean of the channels is read
#[derive(Args)]
#[command(after_help = "Example:\n  engine colorize runs/photos --data grey-pictures --out coloured.png")]
pub struct Colorize {
    #[command(flatten)]
    common: Conditional,
}

impl Colorize {
    pub fn run(self, session: &Session) -> Result<Report> {
        let sampler = self.common.open(Task::Complete, session)?;
        ensure!(
            sampler.config().data.num_channels > 1,
            "the model draws one channel, so it has no colours to give; use one trained on colour images"
        );
        let data = self.common.data.open_for(sampler.config())?;
        self.common.draw(session, sampler, data, |job, data| job.colorize(data))
    }
}

/// Undo downsampling, blur, noise or a mask
#[derive(Args)]
#[command(
    after_help = "Examples:\n  engine restore --operator downsample:4 --out restored.png\n  engine restore runs/photos --data blurred --measured --operator blur:2,noise:0.02 --out sharp\n  engine restore runs/photos --data pictures --operator mask:holes.png,noise:0.05 --posterior dps --out filled"
)]
pub struct Restore {
    /// downsample:FACTOR, blur:PIXELS, noise:DEVIATION (black to white is 1) or mask:FILE; commas join several
    #[arg(long, required_unless_present = "mask")]
    operator: Option<String>,
    /// The same as mask:FILE: where it is white, the measurement is missing
    #[arg(long, value_name = "FILE")]
    mask: Option<PathBuf>,
    /// The data are the degraded images; without this they are clean, and the operator is applied first
    #[arg(long)]
    measured: bool,
    #[command(flatten)]
    common: Conditional,
    #[command(flatten)]
    draws: DrawsFlags,
}

impl Restore {
    pub fn run(self, session: &Session) -> Result<Report> {
        let sampler = self.common.open(Task::Restore, session)?;
        let text = self.operator.as_deref().unwrap_or_default();
        let (operator, named_mask) =
            Separable::parse_with_mask(text, sampler.config().example_size(), self.mask.is_some())?;
        let mask = named_mask.or(self.mask.clone());
        let size = if self.measured { operator.measured_size() } else { operator.image_size() };
        let data = self.common.data.open_sized(sampler.config(), size)?;
        let masks =
            mask.as_ref().map(|path| data.read_masks_at(path, operator.measured_size())).transpose()?;
        self.common.draw(session, sampler, data, |job, data| {
            let job = self.draws.apply(job);
            job.check_inputs(&mask)?;
            if self.measured {
                job.restore(data, operator, masks.as_ref())
            } else {
                job.degrade_and_restore(data, operator, masks.as_ref())
            }
        })
    }
}
