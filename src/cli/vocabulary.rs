//! Spells the library's advice with the flags of the running command.

use std::collections::BTreeMap;

use clap::{ArgMatches, Command};

use crate::advice::Vocabulary;

/// The long name of each flag, by its `id`.
pub struct Flags(BTreeMap<String, String>);

impl Flags {
    pub fn of_running_command(parser: &Command, matches: &ArgMatches) -> Self {
        let subcommand = matches.subcommand().and_then(|(name, matches)| {
            Some(Self::of_running_command(parser.find_subcommand(name)?, matches))
        });
        let mut flags = subcommand.map_or_else(BTreeMap::new, |flags| flags.0);
        for flag in parser.get_arguments() {
            flags.extend(flag.get_long().map(|long| (flag.get_id().to_string(), long.to_owned())));
        }
        Self(flags)
    }
}

impl Vocabulary for Flags {
    fn spell(&self, name: &str, value: Option<&str>) -> Option<String> {
        if let Some(command) = name.strip_suffix("()") {
            return Some(format!("`engine {}`", command.replace('_', "-")));
        }
        let can_be_set =
            name.contains('.') && !name.ends_with('!') && self.0.values().any(|long| long == "set");
        match (self.0.get(name.trim_end_matches('!')), value) {
            (Some(long), None) => Some(format!("--{long}")),
            // After a space, a negative number could be taken for another flag.
            (Some(long), Some(value)) if value.starts_with('-') => Some(format!("--{long}={value}")),
            (Some(long), Some(value)) => Some(format!("--{long} {value}")),
            (None, None) => can_be_set.then(|| format!("--set {name}")),
            (None, Some(value)) => can_be_set.then(|| format!("--set {name}={value}")),
        }
    }
}
