//! A run folder: who may write to it, and its record of the run.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::saved::InitRecord;
use crate::advice;
use crate::config::Config;
use crate::io::events::Events;
use crate::io::run_files::{self, CONFIG, INIT, LOSSES, METRICS, SAMPLES, UNDONE_METRICS};
use crate::io::{plot, write_atomically};

/// The means over the steps since the last record, as one line of `metrics.jsonl` holds them.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Metrics {
    /// The steps taken so far.
    pub step: u64,
    /// The training loss.
    pub loss: f64,
    /// The gradient's norm before clipping.
    pub grad_norm: f64,
    /// The learning rate of the last step.
    pub lr: f64,
    /// The speed, over all ranks.
    pub images_per_second: f64,
    /// The moving average's loss on one batch of the test split, every `training.eval_freq` steps.
    pub eval_loss: Option<f64>,
}

pub struct RunFolder {
    pub path: PathBuf,
    metrics: File,
    events: Events,
    losses: Vec<(u64, f64)>,
    /// The system frees it when the process ends, however that happens.
    _lock: File,
}

impl RunFolder {
    /// Fails if a new run would replace anything of an old one.
    pub fn check_unused(path: &Path) -> Result<()> {
        let entries = fs::read_dir(path).into_iter().flatten().flatten();
        let mut names = entries.map(|entry| entry.file_name().to_string_lossy().into_owned());
        match names.find(|name| run_files::is_state(name)) {
            Some(name) => bail!(
                "{} already holds a run ({name}){}",
                path.display(),
                advice::ways(&["add <resume> to go on with it", "choose another <out>"])
            ),
            None => Ok(()),
        }
    }

    /// Takes the folder for a run that is at `step`, and whose weights came from `init` if it has saved none.
    pub fn open(path: &Path, config: &Config, step: u64, init: Option<&InitRecord>) -> Result<Self> {
        let cannot = || format!("cannot write to the run folder {}", path.display());
        fs::create_dir_all(path).with_context(cannot)?;
        let lock = File::create(path.join(".lock")).with_context(cannot)?;
        // Some network file systems have no locks, which is no reason not to train.
        ensure!(
            !matches!(lock.try_lock(), Err(TryLockError::WouldBlock)),
            "another run is writing to {}",
            path.display()
        );
        // This comes first, so that no crash leaves a run's settings without the origin of its weights.
        if let Some(init) = init {
            write(&path.join(INIT), &serde_json::to_vec(init)?)?;
        }
        write(&path.join(CONFIG), config.to_toml()?.as_bytes())?;
        let losses = rewind_metrics(path, step).with_context(cannot)?;
        let metrics = File::options().append(true).open(path.join(METRICS)).with_context(cannot)?;
        Ok(Self { path: path.to_owned(), metrics, events: Events::create(path, step)?, losses, _lock: lock })
    }

    pub fn log(&mut self, metrics: &Metrics) -> Result<()> {
        let values = [
            ("loss", Some(metrics.loss)),
            ("grad_norm", Some(metrics.grad_norm)),
            ("lr", Some(metrics.lr)),
            ("images_per_second", Some(metrics.images_per_second)),
            ("eval_loss", metrics.eval_loss),
        ];
        let mut record = serde_json::json!({ "step": metrics.step });
        for (name, value) in values {
            if let Some(value) = value {
                record[name] = value.into();
                self.events.scalar(name, metrics.step, value as f32)?;
            }
        }
        self.losses.push((metrics.step, metrics.loss));
        let written = self.metrics.write_all(format!("{record}\n").as_bytes());
        written.with_context(|| format!("cannot write {}", self.path.join(METRICS).display()))?;
        self.events.flush()
    }

    pub fn show_samples(&mut self, step: u64, png: &[u8]) -> Result<()> {
        write(&self.path.join(SAMPLES), png)?;
        self.events.image("samples", step, png)?;
        self.events.flush()
    }

    pub fn draw_losses(&self) -> Result<()> {
        if self.losses.is_empty() {
            return Ok(());
        }
        write(&self.path.join(LOSSES), &plot::loss_curve(&self.losses)?)
    }
}

/// Leaves the lines up to `step` in the metrics, and returns their losses. The steps after it will be taken again,
/// so their lines move to a file of their own.
fn rewind_metrics(folder: &Path, step: u64) -> Result<Vec<(u64, f64)>> {
    let old = match fs::read(folder.join(METRICS)) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Vec::new(),
        read => read?,
    };
    let mut kept = String::new();
    let mut undone = String::new();
    let mut losses = Vec::new();
    for line in String::from_utf8_lossy(&old).trim_start_matches('\u{feff}').lines() {
        let record: Value = serde_json::from_str(line).unwrap_or_default();
        match record["step"].as_u64().zip(record["loss"].as_f64()) {
            Some((logged, loss)) if logged <= step => {
                kept += &format!("{line}\n");
                losses.push((logged, loss));
            }
            _ if line.trim().is_empty() => {}
            _ => undone += &format!("{line}\n"),
        }
    }
    if !undone.is_empty() {
        let mut file = File::options().append(true).create(true).open(folder.join(UNDONE_METRICS))?;
        file.write_all(undone.as_bytes())?;
    }
    write(&folder.join(METRICS), kept.as_bytes())?;
    Ok(losses)
}

fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    write_atomically(path, |file| Ok(file.write_all(bytes)?))
}
