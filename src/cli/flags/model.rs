//! The flags that open a trained model.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::settings::Overrides;
use crate::cli::session::Session;
use crate::cli::values::positive;
use crate::config::{Purpose, Settings};
pub use crate::jobs::open_checkpoint;
use crate::models::Model;
use crate::runtime::Device;

#[derive(Args)]
pub struct ModelFlags {
    /// A checkpoint file or a run folder [default: small, the bundled Fashion-MNIST model]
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
        let mut checkpoint = open_checkpoint(self.checkpoint.as_deref())?;
        let mut settings = Settings::from(checkpoint.header.config.clone());
        self.overrides.apply(&mut settings)?;
        flags(&mut settings);
        settings.seed(session.flags.seed);
        checkpoint.header.config = settings.finish_for(Purpose::Inference)?;
        Model::from_checkpoint(&checkpoint, device, self.raw_weights)
    }
}
