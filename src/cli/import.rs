//! `import`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::flags::SettingsFlags;
use super::outcome::Report;
use crate::jobs::{ImportSummary, import};

/// Convert a score_sde .pth file or a diffusers folder to a checkpoint
#[derive(Args)]
#[command(
    after_help = "Examples:\n  engine import checkpoint_24.pth --preset ve/cifar10_ncsnpp_continuous --out cifar10.safetensors\n  engine import ddpm-cifar10-32 --out ddpm.safetensors"
)]
#[command(mut_arg("preset", |preset| preset.help("The preset that a .pth file was trained with [default: the one that fits]")))]
pub struct Import {
    /// The file or the folder
    source: PathBuf,
    /// The checkpoint to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    settings: SettingsFlags,
}

impl Import {
    pub fn run(self) -> Result<Report> {
        let ImportSummary { preset, parameters, step, has_average, has_adam } =
            import(&self.source, &self.settings.settings()?, &self.out)?;
        let out = self.out.display().to_string();
        let average = if has_average { ", their moving average" } else { "" };
        let adam = if has_adam { ", Adam's state" } else { "" };
        Ok(Report::new(
            json!({"out": out, "preset": preset, "parameters": parameters, "step": step, "ema": has_average, "adam": has_adam}),
            format!("wrote {out}: {parameters} weights{average}{adam}, at step {step}"),
        ))
    }
}
