//! `score`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use serde_json::json;

use super::Report;
use super::flags::{ConditionFlags, ModelFlags, open_sampler};
use super::session::Session;
use crate::io::npy;
use crate::jobs::{DrawJob, Drawn};
use crate::report;
use crate::sample::Task;

/// Evaluate the score at given points
#[derive(Args)]
#[command(after_help = "Example:\n  engine score runs/quick-1 --input x.npy --t 0.25 --out score.npy")]
pub struct Score {
    #[command(flatten)]
    model: ModelFlags,
    /// A float32 NCHW array, in the model's own range: [-1, 1] if its data are centred, else [0, 1]
    #[arg(long, value_name = "FILE")]
    input: PathBuf,
    /// The time, above 0 and at most 1
    #[arg(long, allow_hyphen_values = true, required_unless_present = "sigma")]
    t: Option<f64>,
    /// In place of --t: the time at which noise over signal is S
    #[arg(long, value_name = "S", allow_hyphen_values = true, conflicts_with = "t")]
    sigma: Option<f64>,
    /// Where the score goes, in the same form
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    condition: ConditionFlags,
}

impl Score {
    pub fn run(self, session: &Session) -> Result<Report> {
        let x = npy::read_nchw(&self.input)?;
        let sampler = open_sampler(Task::Score, &self.model, &self.condition, session, |_| ())?;
        sampler.check_input(&x).with_context(|| format!("cannot score {}", self.input.display()))?;
        let sde = sampler.sde();
        let entries = self.condition.entries(sampler.config())?;
        let job = DrawJob::new(sampler, session).batch(self.model.batch).conditions(entries);
        let t = self.t.or(self.sigma.map(|sigma| sde.time_of(sigma))).context("there is no time")?;
        let Drawn { images, count, .. } = match self.sigma {
            Some(sigma) => job.score_at_sigma(&x, sigma)?,
            None => job.score(&x, t)?,
        };
        if let Some(scores) = images.filter(|_| session.world.is_root()) {
            npy::write_nchw(&self.out, &scores)?;
        }
        let out = self.out.display().to_string();
        let text = format!("wrote {} to {}", report::counted(count, "scores"), report::printable(&out));
        Ok(Report::new(json!({"out": out, "count": count, "t": t, "sigma": sde.noise_level(t)}), text))
    }
}
