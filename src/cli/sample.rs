//! `sample`, and the flags for writing images that the other drawing commands share.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::Report;
use super::flags::{ModelFlags, SamplerFlags, size};
use super::session::Session;
use super::values::positive;
use crate::io::data::{Dataset, Form, Kind};
use crate::jobs::{DrawJob, Drawn};
use crate::report;
use crate::sample::{Sampler, Task};

#[derive(Args)]
pub struct OutputFlags {
    /// A .png for a grid or a plot, a .npy or .npz for an array, a .csv or .parquet for rows, or a folder for numbered PNGs
    #[arg(long, value_name = "OUT")]
    out: PathBuf,
    /// Write an array as float32 in the data's own range, unclamped, and not as uint8
    #[arg(long)]
    float: bool,
}

impl OutputFlags {
    /// Has `work` run a job that writes where these flags say.
    pub fn draw(
        &self,
        session: &Session,
        model: &ModelFlags,
        sampler: Sampler,
        work: impl FnOnce(DrawJob) -> Result<Drawn>,
    ) -> Result<Report> {
        let started = Instant::now();
        let seed = sampler.config().seed;
        let what = Form::of(&sampler.config().data).kind().plural();
        let Drawn { count, batch, evaluations, .. } =
            work(DrawJob::new(sampler, session).batch(model.batch).out(&self.out, self.float))?;
        let seconds = started.elapsed().as_secs_f64();
        let out = self.out.display().to_string();
        let text = format!(
            "wrote {} to {}, with {} of the score each, in {seconds:.1} s",
            report::counted(count, what),
            report::printable(&out),
            report::counted(evaluations, "evaluations")
        );
        let json = json!({"out": out, "count": count, "batch": batch, "seed": seed, "nfe": evaluations, "seconds": seconds});
        Ok(Report::new(json, text))
    }
}

/// The flags for several draws of each input.
#[derive(Args)]
#[command(next_help_heading = "Several draws")]
pub struct DrawsFlags {
    /// Draw this many for each input, and write them to --out one input after the other
    #[arg(long, value_name = "K", value_parser = positive)]
    draws: Option<usize>,
    /// Write the mean of each input's draws, and a category's mode
    #[arg(long, value_name = "FILE")]
    mean: Option<PathBuf>,
    /// Write their deviation, in the data's units
    #[arg(long, value_name = "FILE")]
    spread: Option<PathBuf>,
}

impl DrawsFlags {
    pub fn apply<'a>(&self, job: DrawJob<'a>) -> DrawJob<'a> {
        job.draws(self.draws).mean(self.mean.as_ref()).spread(self.spread.as_ref())
    }
}

fn name_and_value(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

/// Draw images from a model
#[derive(Args)]
#[command(
    after_help = "Examples:\n  engine sample --out samples.png\n  engine sample runs/quick-1 --count 1000 --sampler heun --out samples.npz\n  engine sample runs/quick-1 --from sketches --strength 0.3 --out varied.png"
)]
pub struct Sample {
    #[command(flatten)]
    model: ModelFlags,
    #[command(flatten)]
    output: OutputFlags,
    /// How many images [default: 64, or one for each of --condition or --from]
    #[arg(long, value_name = "N", value_parser = positive)]
    count: Option<usize>,
    /// Draw at another size than the model was trained on, such as 48x64; for signals, another length
    #[arg(long, value_name = "HxW", value_parser = size)]
    size: Option<[usize; 2]>,
    /// Noise these images a part of the way, and draw from there; a larger --count goes through them again
    #[arg(long, value_name = "PATH")]
    from: Option<PathBuf>,
    /// How far --from is noised: 0 returns the images, and 1 keeps next to nothing of them
    #[arg(long, value_name = "S", default_value_t = 0.3, requires = "from")]
    strength: f64,
    /// Draw only rows of a table that have this value; it may be repeated
    #[arg(id = "fixed", long = "where", value_name = "NAME=VALUE", value_parser = name_and_value, conflicts_with = "from")]
    fixed: Vec<(String, String)>,
    #[command(flatten)]
    draws: DrawsFlags,
    #[command(flatten)]
    sampler: SamplerFlags,
}

impl Sample {
    pub fn run(self, session: &Session) -> Result<Report> {
        let device = session.device()?;
        let (model, mut sampler) =
            self.sampler.open_for(Task::Sample, &self.model, session, &device, |_| ())?;
        if let Some([height, width]) = self.size {
            // One number stands for a square, and for the length of a signal.
            let is_length = (model.config().model.dims == 1
                || Form::of(&model.config().data).kind() == Kind::Signals)
                && height == width;
            sampler.resize(if is_length { 1 } else { height }, width)?;
        }
        let Some(from) = &self.from else {
            let entries = self.sampler.condition.entries(sampler.config())?;
            return self.output.draw(session, &self.model, sampler, |job| {
                self.draws
                    .apply(job)
                    .count(self.count)
                    .conditions(entries)
                    .fixed(&self.fixed)?
                    .resumable(&model)
                    .sample()
            });
        };
        let data = Dataset::for_model(from, sampler.config())?;
        let data = self.sampler.condition.pair(data, sampler.config())?;
        self.output.draw(session, &self.model, sampler, |job| {
            self.draws.apply(job).count(self.count).vary(&data, self.strength)
        })
    }
}
