//! The flags that open a trained model.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;

use super::settings::{Overrides, warn_of_idle_keys};
use crate::cli::session::Session;
use crate::cli::values::positive;
use crate::config::Settings;
use crate::io::checkpoint::Checkpoint;
use crate::models::{self, Model};
use crate::runtime::Device;

/// A file or run folder, or the bundled model for `small` and for none.
pub fn open_checkpoint(path: Option<&Path>) -> Result<Checkpoint> {
    match path.filter(|path| *path != Path::new("small") || path.exists()) {
        Some(path) => Checkpoint::open(path),
        None => models::bundled_checkpoint(),
    }
}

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
        checkpoint.header.config = settings.finish()?;
        warn_of_idle_keys(&settings, &checkpoint.header.config);
        Model::from_checkpoint(&checkpoint, device, self.raw_weights)
    }
}
