//! `sample`, and the writing of images that the other drawing commands share.

use std::ops::Range;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::Report;
use super::flags::{ModelFlags, SamplerFlags};
use super::session::Session;
use super::values::positive;
use crate::io::Images;
use crate::io::output::{Encoding, Output};
use crate::jobs::Drawing;
use crate::sample::Sampler;

#[derive(Args)]
pub struct OutputFlags {
    /// A .png for a grid, a .npy or .npz for an array, or a folder for numbered PNGs
    #[arg(long, value_name = "OUT")]
    out: PathBuf,
    /// Write an array as float32 in the data's own range, unclamped, and not as uint8
    #[arg(long)]
    float: bool,
}

impl OutputFlags {
    /// Draws `count` images. With a `stamp`, an interrupted call with the same one is taken up again.
    pub fn draw(
        &self,
        drawing: &mut Drawing,
        count: usize,
        stamp: Option<String>,
        mut draw: impl FnMut(&mut Sampler, Range<usize>) -> Result<Images>,
    ) -> Result<Report> {
        let (world, config, started) = (&drawing.workers.world, &drawing.sampler.config, Instant::now());
        let (shape, seed) = (config.image_shape(), config.seed);
        let encoding = Encoding::of(&config.data, self.float);
        let open = || match &stamp {
            Some(stamp) => Output::resume(&self.out, count, &encoding, stamp),
            None => Output::create(&self.out, count, &encoding).map(|output| (output, 0)),
        };
        let (mut output, done) = world.is_root().then(open).transpose()?.unzip();
        let first = world.min(done.map_or(u64::MAX, |done| done as u64)) as usize;
        let push = |values: Vec<f32>| {
            let images = Images { shape: shape.with_n(values.len() / shape.per_image()), values };
            output.as_mut().map_or(Ok(()), |output| output.push(&images))
        };
        drawing.run("draw", first..count, |sampler, indices| Ok(draw(sampler, indices)?.values), push)?;
        output.map_or(Ok(()), Output::finish)?;
        let (nfe, seconds, out) = (drawing.nfe(), started.elapsed().as_secs_f64(), self.out.display());
        let json = json!({"out": out.to_string(), "count": count, "batch": drawing.batch, "seed": seed, "nfe": nfe, "seconds": seconds});
        Ok(Report::new(
            json,
            format!(
                "wrote {count} images to {out}, with {nfe} evaluations of the score each, in {seconds:.1} s"
            ),
        ))
    }
}

/// Draw images from a model
#[derive(Args)]
#[command(
    after_help = "Examples:\n  engine sample --out samples.png\n  engine sample runs/quick-1 --count 1000 --sampler heun --out samples.npz"
)]
pub struct Sample {
    #[command(flatten)]
    model: ModelFlags,
    #[command(flatten)]
    output: OutputFlags,
    /// How many images
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = positive)]
    count: usize,
    #[command(flatten)]
    sampler: SamplerFlags,
}

impl Sample {
    pub fn run(self, session: &Session) -> Result<Report> {
        let device = session.device()?;
        let (model, sampler) = self.sampler.open(&self.model, session, &device)?;
        let mut drawing = Drawing::new(session, sampler, &device, self.count, self.model.batch, false)?;
        // Only a call of several batches has anything to take up again.
        let stamp = (self.count > drawing.batch).then(|| drawing.stamp(&model)).transpose()?;
        self.output.draw(&mut drawing, self.count, stamp, Sampler::sample)
    }
}
