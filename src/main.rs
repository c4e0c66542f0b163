//! The `engine` command.

fn main() -> std::process::ExitCode {
    // Without a desktop session, Mesa's device-selection layer prints errors while it looks for one.
    if cfg!(target_os = "linux") && std::env::var_os("XDG_RUNTIME_DIR").is_none() {
        // SAFETY: no other thread has started, so none reads the environment.
        unsafe { std::env::set_var("NODEVICE_SELECT", "1") };
    }
    let words: Vec<_> = std::env::args_os().collect();
    score_engine::internals::run_command_line(&words).into()
}
