//! What an earlier run left in its folder, and whether other settings may go on from it.

use std::cmp::Reverse;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::config::{Config, Difference, Settings};
use crate::io::checkpoint::Checkpoint;
use crate::io::run_files::{self, CONFIG, INIT, LATEST, LOSSES, METRICS};
use crate::{advice, report};

/// Where a fine-tuning run took its weights from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InitRecord {
    pub path: String,
    pub raw_weights: bool,
    /// The source's step at the time, which tells whether it has been trained further since.
    pub step: u64,
}

pub enum Saved {
    Nothing,
    /// The run stopped before its first save.
    Begun {
        config: Option<Box<Config>>,
        init: Option<InitRecord>,
    },
    Checkpoint(Box<Checkpoint>),
}

impl Saved {
    /// Takes `latest`, or else the newest snapshot that is whole.
    pub fn find(folder: &Path) -> Result<Self> {
        let latest = folder.join(LATEST);
        let fault = match open_whole(&latest) {
            Ok(checkpoint) => return Ok(Self::Checkpoint(checkpoint.into())),
            Err(error) if latest.symlink_metadata().is_ok() => Some(error),
            Err(_) => None,
        };
        let cause =
            fault.as_ref().map_or(format!("{} is missing", latest.display()), |error| format!("{error:#}"));
        let snapshots = snapshots(folder);
        for path in &snapshots {
            match open_whole(path) {
                Ok(checkpoint) => {
                    report::warn(format!(
                        "{cause}; going on from {}, the newest whole snapshot",
                        path.display()
                    ));
                    return Ok(Self::Checkpoint(checkpoint.into()));
                }
                Err(error) => report::warn(format!("{error:#}")),
            }
        }
        // The loss is drawn only after a save, so the run had weights once.
        let has_saved = fault.is_some()
            || !snapshots.is_empty()
            || [LOSSES, METRICS].iter().all(|name| folder.join(name).exists());
        ensure!(
            !has_saved,
            "{cause}, and the run has no whole snapshot{}",
            advice::ways(&["put a checkpoint back", "start a new run in another <out>"])
        );
        let config = folder.join(CONFIG).exists().then(|| read_config(folder)).transpose()?;
        let init = folder.join(INIT).exists().then(|| read_init(folder)).transpose()?;
        Ok(if config.is_none() && init.is_none() { Self::Nothing } else { Self::Begun { config, init } })
    }
}

fn open_whole(path: &Path) -> Result<Checkpoint> {
    let checkpoint = Checkpoint::open(path)?;
    checkpoint.check_tensors()?;
    Ok(checkpoint)
}

/// The newest comes first.
fn snapshots(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let with_step = |entry: fs::DirEntry| {
        Some((Reverse(run_files::snapshot_step(entry.file_name().to_str()?)?), entry.path()))
    };
    let mut found: Vec<_> = entries.filter_map(with_step).collect();
    found.sort();
    found.into_iter().map(|(_, path)| path).collect()
}

fn read_config(folder: &Path) -> Result<Box<Config>> {
    let mut settings = Settings::from(Config::default());
    settings.read_file(&folder.join(CONFIG))?;
    Ok(settings.finish()?.into())
}

fn read_init(folder: &Path) -> Result<InitRecord> {
    let path = folder.join(INIT);
    let read = || anyhow::Ok(serde_json::from_slice(&fs::read(&path)?)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Refuses a change to what the saved weights mean. Keys that start with one of `ignored` may differ.
pub fn check_resumable(saved: &Config, asked: &Config, ignored: &[&str]) -> Result<()> {
    const FIXED: [&str; 9] = [
        "model.",
        "classifier.",
        "training.objective",
        "training.sde",
        "training.continuous",
        "data.image_size",
        "data.image_width",
        "data.num_channels",
        "data.centered",
    ];
    ensure!(
        saved.training.sde != asked.training.sde
            || saved.training.process_table == asked.training.process_table,
        "the run has another process, and resuming cannot change it{}",
        advice::ways(&["give none, since the run holds its own", "start a new run in another <out>"])
    );
    let same_shape = saved.image_shape() == asked.image_shape();
    for Difference { key, ours: was, theirs: now } in saved.differences(asked) {
        let is_free =
            ["model.dropout", "model.ema_rate"].iter().chain(ignored).any(|free| key.starts_with(free))
                || same_shape && key == "data.image_width";
        if !is_free && FIXED.iter().any(|fixed| key.starts_with(fixed)) {
            bail!(
                "the run has {key} = {was}, and resuming cannot change it to {now}{}",
                advice::ways(&["start a new run in another <out>"])
            );
        }
    }
    Ok(())
}
