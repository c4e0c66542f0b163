//! `likelihood`.

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::Report;
use super::flags::{DataFlags, ModelFlags, SolverFlags};
use super::session::Session;
use super::values::positive;
use crate::jobs::Drawing;
use crate::report;
use crate::sample::Sampler;
use crate::train::dequantize;

/// Measure bits per dimension, through the probability-flow ODE
#[derive(Args)]
#[command(after_help = "Example:\n  engine likelihood runs/quick-1 --data test-images --count 100")]
pub struct Likelihood {
    #[command(flatten)]
    model: ModelFlags,
    /// Take only the first N images
    #[arg(long, value_name = "N", value_parser = positive)]
    count: Option<usize>,
    /// Average over this many Hutchinson probes, at one solve each
    #[arg(long, value_name = "K", default_value_t = 1, value_parser = positive)]
    probes: usize,
    #[command(flatten)]
    data: DataFlags,
    #[command(flatten)]
    solver: SolverFlags,
}

impl Likelihood {
    pub fn run(self, session: &Session) -> Result<Report> {
        let device = session.device()?;
        let model = self.model.open(session, &device, |settings| self.solver.apply(settings))?;
        let data = self.data.open_for(model.config())?;
        if !data.is_quantized() {
            report::note(
                "the data are not 8-bit, so they are taken as they are, with black to white counted as 256 levels",
            );
        } else if !model.config().data.uniform_dequantization {
            report::warn(
                "the model was not trained on dequantised data (data.uniform_dequantization), so its bits/dim will be poor",
            );
        }
        let (count, mut per_image) = (data.len().min(self.count.unwrap_or(usize::MAX)), Vec::new());
        let mut drawing =
            Drawing::new(session, Sampler::new(&model), &device, count, self.model.batch, true)?;
        let measure = |sampler: &mut Sampler, indices: std::ops::Range<usize>| {
            let mut images = data.read_range(indices.clone())?;
            if data.is_quantized() {
                dequantize(&mut images, sampler.key(indices.start));
            }
            sampler.likelihood(indices.start, &images, self.probes as u32)
        };
        drawing.run("likelihood", 0..count, measure, |bits| {
            per_image.extend(bits);
            Ok(())
        })?;
        let ((bpd, stderr), nfe) = (mean_and_error(&per_image), drawing.nfe());
        let spread = stderr.map_or(String::new(), |stderr| format!(" ± {stderr:.4}"));
        Ok(Report::new(
            json!({"bpd": bpd, "stderr": stderr, "per_image": per_image, "nfe": nfe, "count": count}),
            format!(
                "{bpd:.4}{spread} bits/dim over {count} images, with {nfe} evaluations of the score each"
            ),
        ))
    }
}

/// The mean, and its standard error if there are two values or more.
pub fn mean_and_error(values: &[f64]) -> (f64, Option<f64>) {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    (mean, (count > 1.0).then(|| (squares / (count * (count - 1.0))).sqrt()))
}
