//! A run folder: who may write to it, and its record of the run.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::config::{Config, Settings};
use crate::io::checkpoint::{Checkpoint, LATEST};
use crate::io::events::Events;
use crate::io::{plot, write_atomically};

const CONFIG: &str = "config.toml";
const METRICS: &str = "metrics.jsonl";

/// The settings of the run in `folder`, if one was started there.
pub fn saved_config(folder: &Path) -> Result<Option<Config>> {
    if folder.join(LATEST).exists() {
        return Ok(Some(Checkpoint::open(folder)?.header.config));
    }
    if !folder.join(CONFIG).exists() {
        return Ok(None);
    }
    let mut settings = Settings::from(Config::default());
    settings.read_file(&folder.join(CONFIG))?;
    settings.finish().map(Some)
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
        ensure!(!path.is_file(), "{} is a file; --out takes a folder", path.display());
        let is_run = |name: &str| {
            [LATEST, METRICS, CONFIG].contains(&name)
                || name.starts_with("step-") && name.ends_with(".safetensors")
        };
        let mut names = fs::read_dir(path)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.file_name().to_string_lossy().into_owned());
        match names.find(|name| is_run(name)) {
            Some(name) => bail!(
                "{} already holds a run ({name}); add --resume to go on with it, or choose another --out",
                path.display()
            ),
            None => Ok(()),
        }
    }

    /// Takes the folder for a run that is at `step`. What an earlier run logged past that step is dropped.
    pub fn open(path: &Path, config: &Config, step: u64) -> Result<Self> {
        let cannot = || format!("cannot write to the run folder {}", path.display());
        fs::create_dir_all(path).with_context(cannot)?;
        let lock = File::create(path.join(".lock")).with_context(cannot)?;
        // Some network file systems have no locks, which is no reason not to train.
        ensure!(
            !matches!(lock.try_lock(), Err(TryLockError::WouldBlock)),
            "another run is writing to {}",
            path.display()
        );
        write(&path.join(CONFIG), config.to_toml()?.as_bytes())?;
        let (old, mut kept, mut losses) =
            (fs::read(path.join(METRICS)).unwrap_or_default(), String::new(), Vec::new());
        for line in String::from_utf8_lossy(&old).lines() {
            let record: Value = serde_json::from_str(line.trim_start_matches('\u{feff}')).unwrap_or_default();
            if let (Some(logged), Some(loss)) =
                (record["step"].as_u64().filter(|&logged| logged <= step), record["loss"].as_f64())
            {
                kept += &format!("{record}\n");
                losses.push((logged, loss));
            }
        }
        write(&path.join(METRICS), kept.as_bytes())?;
        let metrics = File::options().append(true).open(path.join(METRICS)).with_context(cannot)?;
        Ok(Self { path: path.to_owned(), metrics, events: Events::create(path, step)?, losses, _lock: lock })
    }

    pub fn log(&mut self, step: u64, values: &[(&str, f64)]) -> Result<()> {
        let mut record = serde_json::json!({ "step": step });
        for &(name, value) in values {
            record[name] = value.into();
            self.events.scalar(name, step, value as f32)?;
        }
        self.losses.extend(record["loss"].as_f64().map(|loss| (step, loss)));
        let written = self.metrics.write_all(format!("{record}\n").as_bytes());
        written.with_context(|| format!("cannot write {}", self.path.join(METRICS).display()))?;
        self.events.flush()
    }

    pub fn show_samples(&mut self, step: u64, png: &[u8]) -> Result<()> {
        write(&self.path.join("samples.png"), png)?;
        self.events.image("samples", step, png)?;
        self.events.flush()
    }

    pub fn draw_losses(&self) -> Result<()> {
        if self.losses.is_empty() {
            Ok(())
        } else {
            write(&self.path.join("loss.png"), &plot::loss_curve(&self.losses)?)
        }
    }
}

fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    write_atomically(path, |file| Ok(file.write_all(bytes)?))
}
