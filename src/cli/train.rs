//! `train`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use clap::Args;
use serde_json::json;

use super::Report;
use super::flags::{self, DataFlags, SettingsFlags, warn_of_idle_keys};
use super::import::open_any;
use super::session::Session;
use super::values::positive;
use crate::backend::host;
use crate::config::{Config, Settings};
use crate::io::checkpoint::{Checkpoint, LATEST, Role};
use crate::io::data::Dataset;
use crate::report;
use crate::train::{Job, RunFolder, Start, open_dataset, saved_config, settle};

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
    #[command(flatten)]
    flags: TrainingFlags,
}

impl Train {
    pub fn run(self, session: &Session) -> Result<Report> {
        run(self.flags.job(session, "", |_| Ok(Role::Score))?)
    }
}

pub fn run(job: Job) -> Result<Report> {
    let (folder, started) = (job.folder.clone(), std::time::Instant::now());
    report::catch_interrupts();
    let outcome = job.run()?;
    let json = json!({
        "out": folder.display().to_string(),
        "step": outcome.step,
        "loss": outcome.loss,
        "interrupted": outcome.was_interrupted,
        "seconds": started.elapsed().as_secs_f64(),
        "micro_batch": outcome.split.micro_batch,
        "accumulation": outcome.split.rounds,
        "recompute": outcome.split.recompute,
        "planned_bytes": outcome.planned_bytes,
        "peak_resident_bytes": host::peak_resident_bytes(),
    });
    let loss = outcome.loss.map_or(String::new(), |loss| format!(", loss {loss:.4}"));
    let samples = Some(folder.join("samples.png"))
        .filter(|path| path.exists())
        .map(|path| format!("\nsamples: {}", path.display()));
    Ok(Report::new(
        json,
        format!(
            "step {}{loss}: {}{}",
            outcome.step,
            folder.join(LATEST).display(),
            samples.unwrap_or_default()
        ),
    ))
}

impl TrainingFlags {
    /// `prefix` starts the name of a default folder.
    pub fn job<'a>(
        &self,
        session: &'a Session,
        prefix: &str,
        role: impl FnOnce(&Dataset) -> Result<Role>,
    ) -> Result<Job<'a>> {
        let folder = self.out.clone().unwrap_or_else(|| self.default_folder(prefix));
        let (settings, start) = self.start(session, &folder)?;
        let (device, data) = (session.device()?, open_dataset(&settings)?);
        let config = settle(&settings, &data, start.is_none())?;
        warn_of_idle_keys(&settings, &config);
        let role = role(&data)?;
        if let Some(Start::Resume(checkpoint) | Start::FineTune { checkpoint, .. }) = &start {
            let (found, path) = (checkpoint.header.role, checkpoint.path.display());
            ensure!(found == role, "{path} holds {found}, and this command would train {role}");
        }
        Ok(Job {
            config,
            role,
            data,
            folder,
            start,
            budget: session.budget(&device),
            device,
            world: &session.world,
        })
    }

    /// The first free `runs/NAME-N`, or under `--resume` the one before it.
    fn default_folder(&self, prefix: &str) -> PathBuf {
        let path = |index: u32| {
            Path::new("runs")
                .join(format!("{prefix}{}-{index}", self.settings.preset_name().replace('/', "-")))
        };
        let free = (1..).find(|&index| !path(index).exists()).unwrap_or(1);
        path(if self.resume { free.max(2) - 1 } else { free })
    }

    fn layers(&self, session: &Session, base: Option<Config>) -> Result<Settings> {
        let mut settings = self.settings.settings(base, self.data.setter()?)?;
        settings.training().n_iters(self.steps.map(u64::from)).batch_size(self.batch);
        settings.seed(session.flags.seed);
        flags::set_size(&mut settings, self.size);
        settings.let_steps_outrank_minutes();
        Ok(settings)
    }

    fn start(&self, session: &Session, folder: &Path) -> Result<(Settings, Option<Start>)> {
        if !self.resume {
            RunFolder::check_unused(folder)?;
        } else if folder.join(LATEST).exists() {
            let checkpoint = Checkpoint::open(folder)?;
            let saved = &checkpoint.header.config;
            let settings = self.layers(session, Some(saved.clone()))?;
            check_resumable(saved, &settings.finish()?, &[])?;
            if self.settings.preset.is_some() {
                // These may have been taken from the data.
                check_resumable(
                    saved,
                    &self.layers(session, None)?.settled()?,
                    &["data.", "model.sigma_max"],
                )?;
            }
            report::note(format!(
                "resuming {} at step {}",
                folder.display(),
                checkpoint.header.progress.step
            ));
            return Ok((settings, Some(Start::Resume(checkpoint))));
        }
        let init = self.init.as_deref().map(|path| open_any(path, &self.settings)).transpose()?;
        let inherited = init.as_ref().map(|checkpoint| {
            let mut config = checkpoint.header.config.clone();
            config.data = config.data.without_source();
            config
        });
        let base = if self.settings.preset.is_some() { None } else { saved_config(folder)?.or(inherited) };
        Ok((
            self.layers(session, base)?,
            init.map(|checkpoint| Start::FineTune { checkpoint, raw: self.raw_weights }),
        ))
    }
}

/// Refuses a change to what the saved weights mean.
fn check_resumable(saved: &Config, asked: &Config, ignored: &[&str]) -> Result<()> {
    const FIXED: [&str; 8] = [
        "model.",
        "classifier.",
        "training.sde",
        "training.continuous",
        "data.image_size",
        "data.image_width",
        "data.num_channels",
        "data.centered",
    ];
    let same_shape = saved.image_shape() == asked.image_shape();
    for (key, was, now) in saved.differences(asked) {
        let is_free =
            ["model.dropout", "model.ema_rate"].iter().chain(ignored).any(|free| key.starts_with(free))
                || same_shape && key == "data.image_width";
        if !is_free && FIXED.iter().any(|fixed| key.starts_with(fixed)) {
            bail!(
                "the run has {key} = {was}, and --resume cannot change it to {now}; start a new run in another --out"
            );
        }
    }
    Ok(())
}
