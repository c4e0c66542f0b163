//! `inpaint`, `colorize` and `restore`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use clap::Args;

use super::flags::{DataFlags, ModelFlags, SamplerFlags};
use super::sample::OutputFlags;
use super::session::Session;
use super::values::positive;
use super::{Report, wrong_call};
use crate::config::Config;
use crate::io::data::Dataset;
use crate::io::read_mask;
use crate::jobs::Drawing;
use crate::runtime::Shape;
use crate::sample::Separable;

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
    #[command(flatten)]
    data: DataFlags,
    #[command(flatten)]
    sampler: SamplerFlags,
}

impl Conditional {
    /// The drawing, the data as `open` gives them, and how many of those to take.
    fn start<'a>(
        &self,
        session: &'a Session,
        open: impl FnOnce(&Config) -> Result<Dataset>,
    ) -> Result<(Drawing<'a>, Dataset, usize)> {
        let device = session.device()?;
        let (model, sampler) = self.sampler.open(&self.model, session, &device)?;
        let data = open(model.config())?;
        let count = data.len().min(self.count.unwrap_or(if self.data.data.is_some() {
            usize::MAX
        } else {
            EMBEDDED_COUNT
        }));
        Ok((Drawing::new(session, sampler, &device, count, self.model.batch, false)?, data, count))
    }
}

/// Fill in part of each image
#[derive(Args)]
#[command(
    after_help = "Example:\n  engine inpaint runs/quick-1 --data pictures --mask mask.png --out filled.png"
)]
pub struct Inpaint {
    /// White is filled in and black is kept: one image for all, or a folder or array with one for each
    #[arg(long, value_name = "FILE")]
    mask: PathBuf,
    #[command(flatten)]
    common: Conditional,
}

impl Inpaint {
    pub fn run(self, session: &Session) -> Result<Report> {
        let (mut drawing, data, count) =
            self.common.start(session, |config| self.common.data.open_for(config))?;
        let masks = read_mask(&self.mask, data.shape())?;
        ensure!(
            [1, count, data.len()].contains(&masks.shape.n),
            "{} holds {} masks for {count} images; give one for all, or one for each",
            self.mask.display(),
            masks.shape.n
        );
        self.common.output.draw(&mut drawing, count, None, |sampler, indices| {
            let masks = masks.slice(if masks.shape.n == 1 { 0..1 } else { indices.clone() });
            sampler.inpaint(indices.start, &data.read_range(indices)?, &masks)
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
        let (mut drawing, data, count) = self.common.start(session, |config| {
            ensure!(
                config.data.num_channels > 1,
                "the model draws one channel, so it has no colours to give; use one trained on colour images"
            );
            self.common.data.open_for(config)
        })?;
        self.common.output.draw(&mut drawing, count, None, |sampler, indices| {
            sampler.colorize(indices.start, &data.read_range(indices)?)
        })
    }
}

/// Undo downsampling, blur or noise
#[derive(Args)]
#[command(
    after_help = "Examples:\n  engine restore --operator downsample:4 --out restored.png\n  engine restore runs/photos --data blurred --measured --operator blur:2,noise:0.02 --out sharp"
)]
pub struct Restore {
    /// downsample:FACTOR, blur:PIXELS or noise:DEVIATION, where black to white is 1; commas join several
    #[arg(long)]
    operator: String,
    /// The data are the degraded images; without this they are clean, and the operator is applied first
    #[arg(long)]
    measured: bool,
    #[command(flatten)]
    common: Conditional,
}

impl Restore {
    pub fn run(self, session: &Session) -> Result<Report> {
        let operator =
            |Shape { h, w, c, .. }| Separable::parse(&self.operator, [h, w, c]).map_err(wrong_call);
        let (mut drawing, data, count) =
            self.common.start(session, |config| match (operator(config.image_shape())?, self.measured) {
                (operator, true) => self.common.data.open_sized(config, operator.measured_size()),
                (_, false) => self.common.data.open_for(config),
            })?;
        let operator = Arc::new(operator(drawing.sampler.config.image_shape())?);
        self.common.output.draw(&mut drawing, count, None, |sampler, indices| {
            let images = data.read_range(indices.clone())?;
            let measurements =
                if self.measured { images } else { sampler.measure(indices.start, &images, &operator)? };
            sampler.restore(indices.start, &measurements, operator.clone())
        })
    }
}
