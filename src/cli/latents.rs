//! `encode`, `decode` and `interpolate`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use serde_json::json;

use super::Report;
use super::flags::{ConditionFlags, DataFlags, ModelFlags, SolverFlags, StepFlags, open_sampler};
use super::sample::OutputFlags;
use super::session::Session;
use super::values::positive;
use crate::io::{check_writable, npy};
use crate::jobs::{DrawJob, Drawn};
use crate::report;
use crate::sample::Task;

/// Map images to their latents, by the probability-flow ODE or by inverting ddim
#[derive(Args)]
#[command(
    after_help = "Examples:\n  engine encode runs/quick-1 --data pictures --out z.npy\n  engine encode runs/quick-1 --data pictures --sampler ddim --steps 100 --out z.npy"
)]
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
    steps: StepFlags,
    #[command(flatten)]
    solver: SolverFlags,
    #[command(flatten)]
    condition: ConditionFlags,
}

impl Encode {
    pub fn run(self, session: &Session) -> Result<Report> {
        let sampler = open_sampler(Task::Encode, &self.model, &self.condition, session, |settings| {
            self.steps.apply(settings);
            self.solver.apply(settings);
        })?;
        let data = self.condition.pair(self.data.open_for(sampler.config())?, sampler.config())?;
        let is_root = session.world.is_root();
        is_root.then(|| check_writable(&self.out)).transpose()?;
        let job = DrawJob::new(sampler, session).count(self.count).batch(self.model.batch);
        let Drawn { images, count, evaluations, .. } = job.encode(&data)?;
        if let Some(latents) = images.filter(|_| is_root) {
            npy::write_nchw(&self.out, &latents)?;
        }
        let out = self.out.display().to_string();
        let text = format!("wrote {} to {}", report::counted(count, "latents"), report::printable(&out));
        Ok(Report::new(json!({"out": out, "count": count, "nfe": evaluations}), text))
    }
}

/// Map latents to their images, by the probability-flow ODE or any other deterministic sampler
#[derive(Args)]
#[command(
    after_help = "Examples:\n  engine decode runs/quick-1 --latents z.npy --temperature 0.9 --out images.png\n  engine decode runs/quick-1 --latents z.npy --sampler ddim --steps 100 --out images.png"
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
    steps: StepFlags,
    #[command(flatten)]
    solver: SolverFlags,
    #[command(flatten)]
    condition: ConditionFlags,
}

impl Decode {
    pub fn run(self, session: &Session) -> Result<Report> {
        let latents = npy::read_nchw(&self.latents)?;
        let sampler = open_sampler(Task::Decode, &self.model, &self.condition, session, |settings| {
            self.steps.apply(settings);
            self.solver.apply(settings);
        })?;
        sampler.check_input(&latents).with_context(|| format!("cannot decode {}", self.latents.display()))?;
        let entries = self.condition.entries(sampler.config())?;
        self.output.draw(session, &self.model, sampler, |job| {
            job.conditions(entries).decode(&latents, self.temperature)
        })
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
    #[command(flatten)]
    condition: ConditionFlags,
}

impl Interpolate {
    pub fn run(self, session: &Session) -> Result<Report> {
        let sampler = open_sampler(Task::Interpolate, &self.model, &self.condition, session, |settings| {
            self.solver.apply(settings);
        })?;
        let data = self.condition.pair(self.data.open_for(sampler.config())?, sampler.config())?;
        self.output.draw(session, &self.model, sampler, |job| {
            job.count(self.count).interpolate(&data, self.frames.into())
        })
    }
}
