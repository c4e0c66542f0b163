//! The flags that choose a preset, a config file and single settings.

use std::path::PathBuf;

use anyhow::Result;
use clap::builder::PossibleValue;
use clap::{Args, ValueEnum};

use crate::advice::wrong_call;
use crate::choice::Choice;
use crate::config::{SdeKind, Settings};

/// The command line lists the SDEs by their short names.
impl ValueEnum for SdeKind {
    fn value_variants<'a>() -> &'a [Self] {
        Self::ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        let (short, others) = self.names().split_last()?;
        Some(PossibleValue::new(short).aliases(others).hide(*self == Self::Custom))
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
    pub fn apply<'a>(&'a self, settings: &mut Settings) -> Result<()> {
        let pair = |text: &'a String| {
            text.split_once('=')
                .ok_or_else(|| wrong_call(format!("--set takes section.key=value, not `{text}`")))
        };
        let pairs = self.assignments.iter().map(pair).collect::<Result<Vec<_>>>()?;
        let from_file = self.config.iter().try_for_each(|path| settings.read_file(path));
        match (from_file, settings.set_all(pairs)) {
            (from_file, Ok(())) => from_file,
            (Ok(()), Err(error)) => Err(wrong_call(error)),
            (Err(in_file), Err(error)) => Err(wrong_call(format!("{in_file:#} | in --set: {error}"))),
        }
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
    /// The preset, the file, `--set` and `--sde`, in that order. A command's own flags go on top.
    pub fn settings(&self) -> Result<Settings> {
        let preset = self.preset.as_deref().map(Settings::preset).transpose().map_err(wrong_call)?;
        let mut settings = preset.unwrap_or_default();
        self.overrides.apply(&mut settings)?;
        if let Some(sde) = self.sde {
            settings.use_sde(sde);
        }
        Ok(settings)
    }
}
