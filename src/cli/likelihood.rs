//! `likelihood`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::Report;
use super::flags::{ConditionFlags, DataFlags, ModelFlags, SolverFlags, open_sampler};
use super::session::Session;
use super::values::positive;
use crate::config::Split;
use crate::io::check_writable;
use crate::io::data::Dataset;
use crate::io::output::{ResultColumn, write_results};
use crate::jobs::{DrawJob, LikelihoodOptions, Likelihoods, mean_and_error};
use crate::report;
use crate::sample::Task;

/// Measure bits per dimension and log-densities, through the probability-flow ODE
#[derive(Args)]
#[command(after_help = "Example:\n  engine likelihood runs/quick-1 --data test-images --count 100")]
pub struct Likelihood {
    #[command(flatten)]
    model: ModelFlags,
    /// Take only the first N images
    #[arg(long, value_name = "N", value_parser = positive)]
    count: Option<usize>,
    /// Average over this many Hutchinson probes, at one solve each [default: 1; exact for a table of up to 16 columns]
    #[arg(long, value_name = "K", value_parser = positive)]
    probes: Option<usize>,
    /// Average over this many dequantisations of 8-bit data; the paper takes 5 [default: 1]
    #[arg(long, value_name = "K", value_parser = positive)]
    dequantizations: Option<usize>,
    /// Write each example's name, bits/dim and log-density to this file
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    #[command(flatten)]
    data: DataFlags,
    #[command(flatten)]
    solver: SolverFlags,
    #[command(flatten)]
    condition: ConditionFlags,
}

/// The mean of `values` with its standard error, for people.
fn summary(values: &[f64]) -> String {
    let (mean, error) = mean_and_error(values);
    format!("{mean:.4}{}", error.map_or(String::new(), |error| format!(" ± {error:.4}")))
}

impl Likelihood {
    pub fn run(self, session: &Session) -> Result<Report> {
        let sampler = open_sampler(Task::Likelihood, &self.model, &self.condition, session, |settings| {
            self.solver.apply(settings);
        })?;
        let data = self.data.open_for(sampler.config())?;
        let split = self.split_of(&data)?;
        let data = self.condition.pair(data, sampler.config())?;
        let csv = self.csv.as_ref().filter(|_| session.world.is_root());
        csv.map_or(Ok(()), |path| check_writable(path))?;
        let options = LikelihoodOptions {
            probes: self.probes.map(|probes| probes as u32),
            dequantizations: self.dequantizations.map(|draws| draws as u32),
        };
        let job = DrawJob::new(sampler, session).count(self.count).batch(self.model.batch);
        let Likelihoods { bits_per_dimension: bits, log_densities, evaluations } =
            job.likelihood(&data, options)?;

        let count = bits.len();
        let names: Vec<String> = (0..count).map(|index| data.name(index)).collect();
        if let Some(path) = csv {
            write_results(
                path,
                &names,
                &[ResultColumn::new("bpd", &bits), ResultColumn::new("log_p", &log_densities)],
            )?;
        }
        let text = format!(
            "{} bits/dim over {}{}, with {evaluations} evaluations of the score each\nlog p is {} nats, in the data's own units",
            summary(&bits),
            report::counted(count, data.kind().plural()),
            split.map_or(String::new(), |split| format!(" of the {split} split")),
            summary(&log_densities),
        );
        let (bpd, stderr) = mean_and_error(&bits);
        let (log_p, log_p_stderr) = mean_and_error(&log_densities);
        let json = json!({
            "bpd": bpd,
            "stderr": stderr,
            "per_image": bits,
            "log_p": log_p,
            "log_p_stderr": log_p_stderr,
            "log_p_per_image": log_densities,
            "names": names,
            "split": split,
            "nfe": evaluations,
            "count": count,
        });
        Ok(Report::new(json, text))
    }

    /// Which of their two splits `data` are. Data of one part have none.
    fn split_of(&self, data: &Dataset) -> Result<Option<Split>> {
        let split = self.data.settings()?.split;
        if split == Split::Test {
            return Ok(Some(split));
        }
        let Some(test) = data.held_out() else { return Ok(None) };
        if self.data.split.is_none() {
            report::warn(format!(
                "this is the likelihood of the training split; --split test takes the {} examples that are held out",
                test.len()
            ));
        }
        Ok(Some(split))
    }
}
