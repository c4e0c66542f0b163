//! `export`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use serde_json::json;

use super::flags::open_checkpoint;
use super::{Report, wrong_call};
use crate::convert::{export_score_sde, export_weights};
use crate::io::checkpoint::{LATEST, StoredType};
use crate::runtime::Bytes;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    /// One set of weights, which every command opens
    Weights,
    /// A .pth file with the weights, their average and Adam's state
    #[value(alias = "score_sde")]
    ScoreSde,
}

/// Write a checkpoint's weights alone, or a file for score_sde
#[derive(Args)]
#[command(
    after_help = "Examples:\n  engine export runs/quick-1 --dtype f16 --out model.safetensors\n  engine export runs/cifar10 --format score-sde --out checkpoint_1.pth"
)]
pub struct Export {
    /// A checkpoint file or a run folder
    #[arg(value_name = "CKPT")]
    checkpoint: PathBuf,
    /// The file to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// [default: score-sde for a .pth or .pt file, and weights otherwise]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// The type in which weights are stored
    #[arg(long, ignore_case = true, default_value = "f32")]
    dtype: StoredType,
    /// Write the weights as trained, not their moving average
    #[arg(long)]
    raw_weights: bool,
}

impl Export {
    pub fn run(self) -> Result<Report> {
        let suffix = self.out.extension().unwrap_or_default().to_ascii_lowercase();
        let format = self.format.unwrap_or(if suffix == "pth" || suffix == "pt" {
            Format::ScoreSde
        } else {
            Format::Weights
        });
        ensure!(
            !(self.raw_weights && format == Format::ScoreSde),
            wrong_call("a score_sde file holds both sets of weights; leave out --raw-weights")
        );
        let checkpoint = open_checkpoint(Some(&self.checkpoint))?;
        check_target(&self.out, &checkpoint.path)?;
        match format {
            Format::Weights => export_weights(&checkpoint, self.raw_weights, self.dtype, &self.out)?,
            Format::ScoreSde => export_score_sde(&checkpoint, self.dtype, &self.out)?,
        }
        let (out, bytes) = (self.out.display(), fs::metadata(&self.out)?.len());
        Ok(Report::new(
            json!({"out": out.to_string(), "bytes": bytes}),
            format!("wrote {out}: {}", Bytes(bytes)),
        ))
    }
}

/// Refuses to write over the `source`, or over a run's state.
pub fn check_target(out: &Path, source: &Path) -> Result<()> {
    let Ok(existing) = fs::canonicalize(out) else { return Ok(()) };
    let name = out.display();
    ensure!(!existing.is_dir(), "{name} is a folder; name a file to write");
    ensure!(
        fs::canonicalize(source).ok().as_ref() != Some(&existing),
        "{name} is being read; name another file to write"
    );
    ensure!(
        !existing.ends_with(LATEST),
        "{name} is a run's checkpoint; name another file to write, or remove it first"
    );
    Ok(())
}
