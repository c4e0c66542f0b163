//! The flags that open a trained model.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::settings::Overrides;
use crate::cli::session::Session;
use crate::cli::values::positive;
use crate::config::Settings;
pub use crate::jobs::open_checkpoint;
use crate::jobs::open_model;
use crate::models::Model;
use crate::runtime::Device;

#[derive(Args)]
pub struct ModelFlags {
    /// A checkpoint file, a run folder, or anything that import takes [default: small, the bundled Fashion-MNIST model]
    #[arg(value_name = "CKPT")]
    pub checkpoint: Option<PathBuf>,
    /// Use the weights as trained, not their moving average
    #[arg(long)]
    raw_weights: bool,
    /// Images at a time; it is lowered if they do not fit in memory
    #[arg(long, value_name = "N", value_parser = positive)]
    pub batch: Option<usize>,
    #[command(flatten)]
    overrides: Overrides,
}

impl ModelFlags {
    /// `flags` sets what the command's own flags stand for.
    pub fn open(
        &self,
        session: &Session,
        device: &Device,
        flags: impl FnOnce(&mut Settings),
    ) -> Result<Model> {
        let mut settings = Settings::default();
        self.overrides.apply(&mut settings)?;
        flags(&mut settings);
        settings.seed(session.flags.seed);
        open_model(self.checkpoint.as_deref(), &settings, device, self.raw_weights)
    }
}
