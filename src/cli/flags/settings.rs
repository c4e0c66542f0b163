//! The flags that choose a preset, a config file and single settings.

use std::path::PathBuf;

use anyhow::Result;
use clap::builder::PossibleValue;
use clap::{Args, ValueEnum};

use crate::advice::wrong_call;
use crate::choice::Choice;
use crate::config::{Config, SdeKind, Settings};
use crate::report;

/// The command line lists the SDEs by their short names.
impl ValueEnum for SdeKind {
    fn value_variants<'a>() -> &'a [Self] {
        Self::ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        let (short, others) = self.names().split_last()?;
        Some(PossibleValue::new(short).aliases(others))
    }
}

#[derive(Args, Default)]
pub struct Overrides {
    /// A TOML file of settings
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// One setting, such as optim.lr=1e-3; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    assignments: Vec<String>,
}

impl Overrides {
    /// Applies the file, and then `--set`.
    pub fn apply(&self, settings: &mut Settings) -> Result<()> {
        self.config.iter().try_for_each(|path| settings.read_file(path))?;
        for assignment in &self.assignments {
            let (key, value) = assignment
                .split_once('=')
                .ok_or_else(|| wrong_call(format!("--set takes section.key=value, not `{assignment}`")))?;
            settings.set(key, value).map_err(wrong_call)?;
        }
        Ok(())
    }
}

/// Settings that start from a preset.
#[derive(Args, Default)]
pub struct SettingsFlags {
    /// The settings to start from, as `engine presets` lists them [default: quick]
    #[arg(long, value_name = "NAME")]
    pub preset: Option<String>,
    #[command(flatten)]
    pub overrides: Overrides,
    /// The SDE, with all that depends on it
    #[arg(long, ignore_case = true)]
    sde: Option<SdeKind>,
}

impl SettingsFlags {
    pub fn preset_name(&self) -> &str {
        self.preset.as_deref().unwrap_or("quick")
    }

    /// All layers over `base`, or over the preset without one. `flags` sets what the command's own flags stand for.
    pub fn settings(&self, base: Option<Config>, flags: impl FnOnce(&mut Settings)) -> Result<Settings> {
        let mut settings = base.map_or_else(
            || Settings::preset(self.preset_name()).map_err(wrong_call),
            |base| Ok(base.into()),
        )?;
        self.overrides.apply(&mut settings)?;
        flags(&mut settings);
        self.sde.map_or(Ok(()), |sde| settings.use_sde(sde))?;
        Ok(settings)
    }
}

pub fn warn_of_idle_keys(settings: &Settings, config: &Config) {
    settings.idle_keys(config).into_iter().for_each(report::warn);
}
