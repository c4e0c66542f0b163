//! The `engine` command.

fn main() -> std::process::ExitCode {
    score_engine::internals::run_command_line()
}
