//! `tune`.

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::Report;
use super::flags::SettingsFlags;
use super::session::Session;
use super::values::positive;
use crate::bench::{save_tuning, tune};
use crate::runtime::DeviceKind;

/// Time the kernel variants for a network's shapes, and keep the fastest for later runs
#[derive(Args)]
#[command(
    after_help = "Example:\n  engine tune --device wgpu --preset ve/cifar10_ncsnpp_continuous --batch 64"
)]
pub struct Tune {
    #[command(flatten)]
    settings: SettingsFlags,
    /// The batch to tune for [default: the preset's for training]
    #[arg(long, value_name = "N", value_parser = positive)]
    batch: Option<usize>,
}

impl Tune {
    pub fn run(self, session: &Session) -> Result<Report> {
        let device = session.device()?;
        let mut settings = self.settings.settings()?;
        settings.training().batch_size(self.batch);
        let config = settings.finish()?;
        let chosen = tune(&config, &device, session.own_budget(&device))?;
        let info = device.info();
        let path = save_tuning(info, &chosen)?.display().to_string();
        let mut text: String = chosen.iter().map(|(op, variant)| format!("{variant:24} {op}\n")).collect();
        let software = if info.kind == DeviceKind::Software { ", a GPU imitated in software," } else { "" };
        text += &format!("kept {} choices for {}{software} in {path}", chosen.len(), info.name);
        Ok(Report::new(json!({"device": info, "cache": path, "variants": chosen}), text))
    }
}
