//! `import`, and the opening of any model for `train --init`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::json;

use super::Report;
use super::export::check_target;
use super::flags::{SettingsFlags, open_checkpoint};
use super::wrong_call;
use crate::config::Config;
use crate::convert::{self, Description, Imported};
use crate::io::checkpoint::{Checkpoint, Group};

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
        check_target(&self.out, &self.source)?;
        ensure!(
            !(self.source.is_dir() && self.settings.preset.is_some()),
            wrong_call("a diffusers folder holds its own settings; leave out --preset")
        );
        let imported = described(&self.settings, |description| Imported::open(&self.source, description))?;
        imported.write(&self.out)?;
        let (step, out) = (imported.header.progress.step, self.out.display());
        let (has_average, has_adam) = (imported.has(Group::Ema), imported.has(Group::AdamFirst));
        let extras = [(has_average, ", their moving average"), (has_adam, ", Adam's state")];
        let extras: String = extras.iter().filter(|extra| extra.0).map(|extra| extra.1).collect();
        let (preset, parameters) = (imported.preset, imported.parameter_count());
        Ok(Report::new(
            json!({"out": out.to_string(), "preset": preset, "parameters": parameters, "step": step, "ema": has_average, "adam": has_adam}),
            format!("wrote {out}: {parameters} weights{extras}, at step {step}"),
        ))
    }
}

/// The weights of a checkpoint, or of anything that `import` opens.
pub fn open_any(path: &Path, flags: &SettingsFlags) -> Result<Checkpoint> {
    match convert::is_foreign(path) {
        true => described(flags, |description| Imported::open(path, description))?.into_weights(),
        false => open_checkpoint(Some(path)),
    }
}

fn described<T>(flags: &SettingsFlags, open: impl FnOnce(&Description) -> Result<T>) -> Result<T> {
    let settle = |base: Option<Config>| {
        let falls_to_default = base.is_none() && flags.preset.is_none();
        let mut settings = flags.settings(base, |_| ())?;
        // Naming a network sets the default preset's own recipe aside, which score_sde cannot have trained with.
        if falls_to_default && !settings.is_explicit("model.name") {
            settings.set("model.name", "ncsnpp")?;
        }
        settings.finish()
    };
    open(&Description {
        names_a_preset: flags.preset.is_some(),
        has_a_file: flags.overrides.config.is_some(),
        settle: &settle,
    })
}
