//! The command line: one file for each command, which only parses and prints.

mod bench;
mod check;
mod classifier;
mod conditional;
mod eval;
mod export;
mod flags;
mod import;
mod info;
mod latents;
mod likelihood;
mod listings;
mod outcome;
mod paths;
mod sample;
mod score;
mod session;
mod terminal;
mod train;
mod tune;
mod values;
mod vocabulary;

use std::ffi::OsString;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use serde_json::Value;

use self::outcome::Report;
use self::session::{GlobalFlags, Session};
use self::vocabulary::Flags;
use crate::advice::{self, WrongCall, wrong_call};
use crate::ranks::World;
use crate::report;

/// Score-based generative models on any GPU or none
#[derive(Parser)]
#[command(name = "engine", version, after_help = "Example:\n  engine sample --out samples.png")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    flags: GlobalFlags,
}

#[derive(Subcommand)]
enum Command {
    Train(train::Train),
    Sample(sample::Sample),
    Score(score::Score),
    Likelihood(likelihood::Likelihood),
    Encode(latents::Encode),
    Decode(latents::Decode),
    Interpolate(latents::Interpolate),
    Inpaint(conditional::Inpaint),
    Colorize(conditional::Colorize),
    Restore(conditional::Restore),
    TrainClassifier(classifier::TrainClassifier),
    Classify(classifier::Classify),
    Eval(eval::Eval),
    Import(import::Import),
    Export(export::Export),
    Info(info::Info),
    Presets(listings::Presets),
    Devices(listings::Devices),
    Check(check::Check),
    Bench(bench::Bench),
    Tune(tune::Tune),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(engine completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
}

impl Command {
    fn run(self, session: &Session) -> Result<Report> {
        match self {
            Self::Train(command) => command.run(session),
            Self::Sample(command) => command.run(session),
            Self::Likelihood(command) => command.run(session),
            Self::Encode(command) => command.run(session),
            Self::Decode(command) => command.run(session),
            Self::Interpolate(command) => command.run(session),
            Self::Inpaint(command) => command.run(session),
            Self::Colorize(command) => command.run(session),
            Self::Restore(command) => command.run(session),
            Self::TrainClassifier(command) => command.run(session),
            Self::Classify(command) => command.run(session),
            Self::Eval(command) => command.run(session),
            Self::Bench(command) => command.run(session),
            // The rest share no work among ranks.
            _ if !session.world.is_root() => Ok(Report::new(Value::Null, "")),
            Self::Score(command) => command.run(session),
            Self::Import(command) => command.run(),
            Self::Export(command) => command.run(),
            Self::Info(command) => command.run(),
            Self::Presets(command) => command.run(),
            Self::Devices(command) => Ok(command.run()),
            Self::Check(command) => command.run(session),
            Self::Tune(command) => command.run(session),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "engine", &mut script);
                let script = String::from_utf8(script)?;
                Ok(Report::new(serde_json::json!({ "script": script }), script))
            }
        }
    }
}

fn fail(error: &anyhow::Error) -> u8 {
    terminal::print(&report::printable(&format!("error: {error:#}")));
    if error.is::<WrongCall>() { 2 } else { 1 }
}

/// Prints help or a usage error, which may quote an argument.
fn exit_with(error: clap::Error, words: &[OsString]) -> ! {
    let is_hostile = |word: &OsString| word.to_string_lossy().chars().any(report::steers_terminal);
    if error.use_stderr() && words.iter().any(is_hostile) {
        terminal::print(&outcome::printable_lines(&error.render().to_string()));
        std::process::exit(error.exit_code());
    }
    error.exit()
}

/// Runs the command of `words`, the first of which names the program, and returns its exit status.
pub fn run_command_line(words: &[OsString]) -> u8 {
    let mut parser = Cli::command();
    let matches = parser.try_get_matches_from_mut(words).unwrap_or_else(|error| exit_with(error, words));
    let Cli { command, flags } =
        Cli::from_arg_matches(&matches).unwrap_or_else(|error| exit_with(error, words));
    advice::set_vocabulary(Flags::of_running_command(&parser, &matches));
    let session = match World::join() {
        Ok(world) => Session::new(flags, world),
        Err(error) => return fail(&error),
    };
    let run = || {
        if session.world.is_root() {
            paths::check_outputs(&parser, &matches)?;
        }
        let mut report = command.run(&session)?;
        session.add_device(&mut report.json);
        if session.world.is_root() {
            report.print(session.flags.json)?;
        }
        report.into_result()
    };
    let Err(error) = run() else { return 0 };
    let status = fail(&error);
    session.world.abort_job(status.into());
    status
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_an_example_that_parses() {
        fn check(command: &clap::Command) {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let examples: Vec<_> = help
                .lines()
                .filter_map(|line| line.find("engine ").map(|start| line[start..].trim_end_matches(')')))
                .collect();
            assert!(!examples.is_empty(), "{} has no example", command.get_name());
            examples
                .iter()
                .for_each(|example| assert!(Cli::try_parse_from(example.split(' ')).is_ok(), "{example}"));
            command.get_subcommands().for_each(check);
        }
        Cli::command().debug_assert();
        check(&Cli::command());
    }
}
