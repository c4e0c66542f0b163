//! `score`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::json;

use super::Report;
use super::flags::ModelFlags;
use super::session::Session;
use crate::io::npy;
use crate::runtime::largest_batch;
use crate::sample::Sampler;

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
    #[arg(long, allow_hyphen_values = true)]
    t: f64,
    /// Where the score goes, in the same form
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Score {
    pub fn run(self, session: &Session) -> Result<Report> {
        let (device, x) = (session.device()?, npy::read_nchw(&self.input)?);
        let (model, count) = (self.model.open(session, &device, |_| ())?, x.shape.n);
        let check = || -> Result<()> {
            ensure!(
                count > 0 && x.values.iter().all(|value| value.is_finite()),
                "it is empty, or has values that are not finite"
            );
            model.check_score_input(x.shape, self.t)
        };
        check().with_context(|| format!("cannot score {}", self.input.display()))?;
        let (mut sampler, mut scores) = (Sampler::new(&model), x.slice(0..0));
        let (batch, _) =
            largest_batch(count, self.model.batch.unwrap_or(64), session.own_budget(&device), |batch| {
                sampler.footprint(batch, false)
            })?;
        for start in (0..count).step_by(batch) {
            scores.append(&model.score(&x.slice(start..count.min(start + batch)), self.t)?);
        }
        npy::write_nchw(&self.out, &scores)?;
        let out = self.out.display().to_string();
        Ok(Report::new(
            json!({"out": out, "count": count, "t": self.t}),
            format!("wrote the scores of {count} images to {out}"),
        ))
    }
}
