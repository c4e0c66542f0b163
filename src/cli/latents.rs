//! `encode`, `decode` and `interpolate`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::json;

use super::flags::{DataFlags, ModelFlags, SolverFlags};
use super::sample::OutputFlags;
use super::session::Session;
use super::values::positive;
use super::{Report, wrong_call};
use crate::io::data::Dataset;
use crate::io::{Images, check_writable, npy};
use crate::jobs::Drawing;
use crate::sample::{Sampler, spherical_interpolation};

fn encode(drawing: &mut Drawing, data: &Dataset, count: usize) -> Result<Images> {
    let mut latents = Images { shape: data.shape().with_n(count), values: Vec::new() };
    let encode = |sampler: &mut Sampler, indices| Ok(sampler.encode(&data.read_range(indices)?)?.values);
    drawing.run("encode", 0..count, encode, |values| {
        latents.values.extend(values);
        Ok(())
    })?;
    Ok(latents)
}

/// Map images to their latents, by the probability-flow ODE
#[derive(Args)]
#[command(after_help = "Example:\n  engine encode runs/quick-1 --data pictures --out z.npy")]
pub struct Encode {
    #[command(flatten)]
    model: ModelFlags,
    /// Where the latents go, as float32 NCHW
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Take only the first N images
    #[arg(long, value_name = "N", value_parser = positive)]
    count: Option<usize>,
    #[command(flatten)]
    data: DataFlags,
    #[command(flatten)]
    solver: SolverFlags,
}

impl Encode {
    pub fn run(self, session: &Session) -> Result<Report> {
        let device = session.device()?;
        let model = self.model.open(session, &device, |settings| self.solver.apply(settings))?;
        let (data, is_root) = (self.data.open_for(model.config())?, session.world.is_root());
        is_root.then(|| check_writable(&self.out)).transpose()?;
        let count = data.len().min(self.count.unwrap_or(usize::MAX));
        let mut drawing =
            Drawing::new(session, Sampler::new(&model), &device, count, self.model.batch, false)?;
        let latents = encode(&mut drawing, &data, count)?;
        is_root.then(|| npy::write_nchw(&self.out, &latents)).transpose()?;
        let out = self.out.display().to_string();
        Ok(Report::new(
            json!({"out": out, "count": count, "nfe": drawing.nfe()}),
            format!("wrote {count} latents to {out}"),
        ))
    }
}

/// Map latents to their images, by the probability-flow ODE
#[derive(Args)]
#[command(
    after_help = "Example:\n  engine decode runs/quick-1 --latents z.npy --temperature 0.9 --out images.png"
)]
pub struct Decode {
    #[command(flatten)]
    model: ModelFlags,
    /// A float32 NCHW array, as encode writes it
    #[arg(long, value_name = "FILE")]
    latents: PathBuf,
    /// Multiplies the latents; below 1, images are plainer
    #[arg(long, value_name = "T", default_value_t = 1.0)]
    temperature: f32,
    #[command(flatten)]
    output: OutputFlags,
    #[command(flatten)]
    solver: SolverFlags,
}

impl Decode {
    pub fn run(self, session: &Session) -> Result<Report> {
        ensure!((0.0..=100.0).contains(&self.temperature), wrong_call("--temperature must be from 0 to 100"));
        let (device, mut latents) = (session.device()?, npy::read_nchw(&self.latents)?);
        let (model, count) =
            (self.model.open(session, &device, |settings| self.solver.apply(settings))?, latents.shape.n);
        let check = || -> Result<()> {
            ensure!(
                count > 0 && latents.values.iter().all(|value| value.is_finite()),
                "it is empty, or has values that are not finite"
            );
            model.check_score_input(latents.shape, 1.0)
        };
        check().with_context(|| format!("cannot decode {}", self.latents.display()))?;
        latents.values.iter_mut().for_each(|value| *value *= self.temperature);
        let mut drawing =
            Drawing::new(session, Sampler::new(&model), &device, count, self.model.batch, false)?;
        self.output
            .draw(&mut drawing, count, None, |sampler, indices| sampler.decode(&latents.slice(indices)))
    }
}

/// Go from each image to the next, along the great circle between their latents
#[derive(Args)]
#[command(
    after_help = "Example:\n  engine interpolate runs/quick-1 --data pictures --count 2 --frames 16 --out path.png"
)]
pub struct Interpolate {
    #[command(flatten)]
    model: ModelFlags,
    #[command(flatten)]
    output: OutputFlags,
    /// Take the first N images, or all if there are fewer
    #[arg(long, value_name = "N", default_value_t = 9, value_parser = positive)]
    count: usize,
    /// Images from one to the next, both included
    #[arg(long, alias = "steps", value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u16).range(2..))]
    frames: u16,
    #[command(flatten)]
    data: DataFlags,
    #[command(flatten)]
    solver: SolverFlags,
}

impl Interpolate {
    pub fn run(self, session: &Session) -> Result<Report> {
        let device = session.device()?;
        let model = self.model.open(session, &device, |settings| self.solver.apply(settings))?;
        let data = self.data.open_for(model.config())?;
        let (ends, frames) = (data.len().min(self.count), usize::from(self.frames));
        ensure!(ends >= 2, "interpolation needs two images, and there is one");
        let count = (ends - 1) * frames;
        let mut drawing =
            Drawing::new(session, Sampler::new(&model), &device, count, self.model.batch, false)?;
        let latents = encode(&mut drawing, &data, ends)?;
        let frame = |index: usize| {
            let [from, to] =
                [index / frames, index / frames + 1].map(|end| latents.slice(end..end + 1).values);
            spherical_interpolation(&from, &to, (index % frames) as f64 / (frames - 1) as f64)
        };
        self.output.draw(&mut drawing, count, None, |sampler, indices| {
            sampler.decode(&Images {
                shape: latents.shape.with_n(indices.len()),
                values: indices.flat_map(frame).collect(),
            })
        })
    }
}
