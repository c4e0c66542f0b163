//! The flags that open a trained model.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;

use super::settings::Overrides;
use crate::cli::session::Session;
use crate::cli::values::positive;
use crate::config::{Config, Purpose, Settings};
pub use crate::jobs::open_checkpoint;
use crate::models::Model;
use crate::runtime::Device;
use crate::{convert, report};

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
        // The command's flags come last, since some of its defaults depend on the model's own settings.
        let with_flags = |config: &Config| {
            let mut settings = overrides.over(config.clone())?;
            flags(&mut settings);
            settings.seed(session.flags.seed);
            anyhow::Ok(settings)
        };
        if let Some(path) = self.checkpoint.as_deref().filter(|path| convert::is_foreign(path)) {
            let mut imported = convert::open(path, &overrides)?;
            let settings = with_flags(&imported.header.config)?;
            imported.header.config = settings.finish()?;
            // The import has spoken for the other sections.
            let idle = settings.idle_keys(&imported.header.config, Purpose::Inference);
            idle.iter().filter(|line| line.starts_with("sampling.")).for_each(report::warn);
            return imported.into_model(device, self.raw_weights);
        }
        let mut checkpoint = open_checkpoint(
            self.checkpoint.as_deref().or(wants_class.then_some(Path::new("small-classes"))),
        )?;
        checkpoint.header.config = with_flags(&checkpoint.header.config)?.finish_for(Purpose::Inference)?;
        Model::from_checkpoint(&checkpoint, device, self.raw_weights)
    }
}
