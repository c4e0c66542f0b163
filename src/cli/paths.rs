//! Finds the files that the running command reads and writes, so that one guard serves every command.

use std::any::TypeId;
use std::path::Path;

use anyhow::Result;
use clap::{Arg, ArgMatches, Command};

use crate::io::guard::check_output;

/// The ids of the arguments that name what is written.
const OUTPUTS: [&str; 5] = ["out", "mean", "spread", "save_stats", "csv"];

/// Refuses an output that would replace any other path of the call, or a run's state.
pub fn check_outputs(parser: &Command, matches: &ArgMatches) -> Result<()> {
    let Some((name, matches)) = matches.subcommand() else { return Ok(()) };
    // A run's folder is meant to be written to again, and training checks it itself.
    let Some(command) = parser.find_subcommand(name).filter(|_| !name.starts_with("train")) else {
        return Ok(());
    };
    let is_path = |argument: &&Arg| {
        let id = argument.get_id().as_str();
        let has_path_type = argument.get_value_parser().type_id() == TypeId::of::<std::path::PathBuf>();
        // `--work` names a place for scratch files, which is not read.
        has_path_type && id != "work" || id.ends_with("condition")
    };
    let mut inputs = Vec::new();
    let mut outputs = Vec::new();
    for id in command.get_arguments().filter(is_path).map(|argument| argument.get_id().as_str()) {
        let paths = if OUTPUTS.contains(&id) { &mut outputs } else { &mut inputs };
        paths.extend(matches.get_raw(id).into_iter().flatten().map(Path::new));
    }
    outputs.iter().try_for_each(|output| check_output(output, &inputs))
}
