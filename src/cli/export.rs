//! `export`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::outcome::Report;
use super::values::value_enums;
use crate::io::checkpoint::StoredType;
use crate::jobs::{ExportFormat, ExportOptions, export};
use crate::runtime::Bytes;

value_enums!(ExportFormat, StoredType);

/// Write a checkpoint's weights alone, a file for score_sde, or a folder for diffusers
#[derive(Args)]
#[command(
    after_help = "Examples:\n  engine export runs/quick-1 --dtype f16 --out model.safetensors\n  engine export runs/cifar10 --format score-sde --out checkpoint_1.pth\n  engine export runs/ddpm --format diffusers --out my-pipeline"
)]
pub struct Export {
    /// A checkpoint file or a run folder
    #[arg(value_name = "CKPT")]
    checkpoint: PathBuf,
    /// The file to write, or the folder for diffusers
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// One set of weights, a file with all that score_sde saves, or a pipeline [default: score-sde for a .pth or .pt file, and weights otherwise]
    #[arg(long, ignore_case = true)]
    format: Option<ExportFormat>,
    /// The type in which weights are stored
    #[arg(long, ignore_case = true, default_value = "f32")]
    dtype: StoredType,
    /// Write the weights as trained, not their moving average
    #[arg(long)]
    raw_weights: bool,
}

impl Export {
    pub fn run(self) -> Result<Report> {
        let options =
            ExportOptions { format: self.format, dtype: Some(self.dtype), raw_weights: self.raw_weights };
        export(&self.checkpoint, &self.out, &options)?;
        let out = self.out.display().to_string();
        let bytes = size_of_all(&self.out)?;
        Ok(Report::new(json!({"out": out, "bytes": bytes}), format!("wrote {out}: {}", Bytes(bytes))))
    }
}

/// The bytes of a file, or of all the files in a folder.
fn size_of_all(path: &Path) -> Result<u64> {
    if !path.is_dir() {
        return Ok(fs::metadata(path)?.len());
    }
    let entries = fs::read_dir(path)?.flatten().filter(|entry| !entry.path().is_symlink());
    entries.map(|entry| size_of_all(&entry.path())).sum()
}
