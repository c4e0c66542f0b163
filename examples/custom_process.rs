//! Defines a noising process, trains with it, resumes and samples: `custom_process FOLDER`.
//!
//! The checkpoint holds the process as numbers, so `engine sample FOLDER` opens it too.

use std::f64::consts::FRAC_PI_2;
use std::ops::RangeInclusive;

use anyhow::Result;
use score_engine::{Device, DeviceOptions, DeviceSelector, Model, Process, Sampler, Settings};

/// A quarter of a circle from the data to the noise. Its derivatives are left to central differences.
struct Arc;

impl Process for Arc {
    fn alpha(&self, t: f64) -> f64 {
        (FRAC_PI_2 * t).cos()
    }

    fn sigma(&self, t: f64) -> f64 {
        (FRAC_PI_2 * t).sin()
    }

    /// At t = 1 no signal is left, so it ends a little before.
    fn span(&self) -> RangeInclusive<f64> {
        0.005..=0.995
    }
}

fn main() -> Result<()> {
    let folder = std::env::args().nth(1).unwrap_or("runs/custom-process".into());
    let device = Device::open(DeviceSelector::Auto, &DeviceOptions::default())?;

    let mut settings = Settings::preset("quick")?;
    settings.use_process(&Arc)?;
    settings.training().n_iters(30).batch_size(16).snapshot_sampling(false);
    settings.optim().warmup(10);
    score_engine::train(&settings, &folder, &device)?;

    let mut longer = Settings::default();
    longer.training().n_iters(60);
    let outcome = score_engine::resume(&longer, &folder, &device)?;
    println!("loss {:.3} after {} steps", outcome.loss.unwrap_or(f64::NAN), outcome.step);

    let model = Model::open(&folder, &device)?;
    Sampler::new(&model).sample(0..16)?.save(format!("{folder}/mine.png"))
}
