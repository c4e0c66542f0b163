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
use crate::models::{Bundled, Model};
use crate::runtime::Device;

#[derive(Args)]
pub struct ModelFlags {
    /// A checkpoint file, a run folder, or anything that import takes [default: small, the bundled Fashion-MNIST model;
    /// small-classes with --class]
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
    /// `flags` sets what the command's own flags stand for. Without CKPT, `wants_class` takes the bundled model
    /// that has classes.
    pub fn open(
        &self,
        wants_class: bool,
        session: &Session,
        device: &Device,
        flags: impl FnOnce(&mut Settings),
    ) -> Result<Model> {
        let mut overrides = Settings::default();
        self.overrides.apply(&mut overrides)?;
        let bundled = if wants_class { Bundled::WITH_CLASSES } else { Bundled::SMALL };
        open_model(self.checkpoint.as_deref(), bundled, &overrides, device, self.raw_weights, |settings| {
            flags(settings);
            settings.seed(session.flags.seed);
        })
    }
}
