//! `export`.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::outcome::Report;
use super::values::value_enums;
use crate::io::checkpoint::StoredType;
use crate::jobs::{ExportFormat, ExportOptions, export};
use crate::runtime::Bytes;

value_enums!(ExportFormat, StoredType);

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
    /// One set of weights, or a file with all that score_sde saves [default: score-sde for a .pth or .pt file, and weights otherwise]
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
        let bytes = fs::metadata(&self.out)?.len();
        Ok(Report::new(json!({"out": out, "bytes": bytes}), format!("wrote {out}: {}", Bytes(bytes))))
    }
}
