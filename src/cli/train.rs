//! `train`.

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::flags::{self, DataFlags, SettingsFlags};
use super::outcome::Report;
use super::session::Session;
use super::values::positive;
use crate::backend::host;
use crate::config::Settings;
use crate::io::guard::check_output;
use crate::io::run_files::{CONFIG, LATEST, SAMPLES, is_run_folder};
use crate::jobs::{TrainingOutcome, TrainingRun};
use crate::runtime::Device;
use crate::train::Ending;

#[derive(Args)]
pub struct TrainingFlags {
    /// The run folder [default: a new one in runs/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// The total number of steps to reach
    #[arg(id = "training.n_iters", long = "steps", value_name = "N")]
    steps: Option<u32>,
    /// Images in a step, over all ranks
    #[arg(long, value_name = "N", value_parser = positive)]
    batch: Option<usize>,
    /// Go on with the run in --out, or start it if nothing was saved yet
    #[arg(long)]
    resume: bool,
    /// Fine-tune: start a new run from a checkpoint, a score_sde .pth file or a diffusers folder
    #[arg(long, value_name = "CKPT")]
    init: Option<PathBuf>,
    /// Take the weights of --init as trained, not their moving average
    #[arg(long, requires = "init")]
    raw_weights: bool,
    #[command(flatten)]
    settings: SettingsFlags,
    /// The height and width to train at, such as 64 or 48x64 [default: the preset's, or the data's]
    #[arg(id = "data.image_size", long = "size", value_name = "HxW", value_parser = flags::size)]
    size: Option<[usize; 2]>,
    #[command(flatten)]
    data: DataFlags,
}

/// Train a score model
#[derive(Args)]
#[command(
    after_help = "Examples:\n  engine train\n  engine train --data pictures --preset small --out runs/mine\n  engine train --out runs/mine --resume --steps 50000"
)]
pub struct Train {
    /// What to condition on: `labels` for the data's classes, or the path of paired images or of an [N, D] array
    #[arg(id = "data.condition", long = "condition", value_name = "labels|PATH")]
    condition: Option<String>,
    #[command(flatten)]
    flags: TrainingFlags,
}

impl Train {
    pub fn run(self, session: &Session) -> Result<Report> {
        let mut settings = self.flags.settings(session)?;
        settings.data().condition(self.condition);
        let folder = self.flags.folder(&settings, "");
        let started = Instant::now();
        let outcome = self.flags.run(session, &settings, &folder, &session.device()?).train()?;
        Ok(report(&outcome, &folder, started))
    }
}

pub fn report(outcome: &TrainingOutcome, folder: &Path, started: Instant) -> Report {
    let json = json!({
        "out": folder.display().to_string(),
        "step": outcome.step,
        "loss": outcome.loss,
        "interrupted": outcome.ending == Ending::Interrupted,
        "seconds": started.elapsed().as_secs_f64(),
        "micro_batch": outcome.micro_batch,
        "accumulation": outcome.accumulation,
        "recompute": outcome.recompute,
        "planned_bytes": outcome.planned_bytes,
        "peak_resident_bytes": host::peak_resident_bytes(),
    });
    let loss = outcome.loss.map_or(String::new(), |loss| format!(", loss {loss:.4}"));
    let mut text = format!("step {}{loss}: {}", outcome.step, folder.join(LATEST).display());
    if folder.join(SAMPLES).exists() {
        text += &format!("\nsamples: {}", folder.join(SAMPLES).display());
    }
    Report::new(json, text)
}

impl TrainingFlags {
    pub fn settings(&self, session: &Session) -> Result<Settings> {
        // A run rewrites its own settings, but a file of that name in any other folder is the user's.
        if let Some((out, config)) = self.out.as_ref().zip(self.settings.overrides.config.as_ref())
            && !is_run_folder(out)
        {
            check_output(&out.join(CONFIG), &[config])?;
        }
        let mut settings = self.settings.settings()?;
        self.data.setter()?(&mut settings);
        settings.training().n_iters(self.steps.map(u64::from)).batch_size(self.batch);
        settings.seed(session.flags.seed);
        flags::set_size(&mut settings, self.size);
        Ok(settings)
    }

    /// `--out`, or else the first free `runs/PREFIXPRESET-N`, or under `--resume` the one before that.
    pub fn folder(&self, settings: &Settings, prefix: &str) -> PathBuf {
        let preset = settings.preset_name().unwrap_or_default().replace('/', "-");
        let path = |index: u32| Path::new("runs").join(format!("{prefix}{preset}-{index}"));
        self.out.clone().unwrap_or_else(|| {
            let free = (1..).find(|&index| !path(index).exists()).unwrap_or(1);
            path(if self.resume { free.max(2) - 1 } else { free })
        })
    }

    pub fn run<'a>(
        &self,
        session: &'a Session,
        settings: &Settings,
        folder: &Path,
        device: &Device,
    ) -> TrainingRun<'a> {
        let run = TrainingRun::new(settings, folder, device).workers(session).resume(self.resume);
        match &self.init {
            Some(source) => run.init(source).raw_weights(self.raw_weights),
            None => run,
        }
    }
}
