//! What long work tells the person who waits for it, on stderr, and their request that it stop.

use std::io::{IsTerminal, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use indicatif::{HumanDuration, MultiProgress, ProgressBar, ProgressStyle};

/// A library user hears only warnings until the command line turns this on.
static VERBOSE: AtomicBool = AtomicBool::new(false);
static MUTED: AtomicBool = AtomicBool::new(false);
static STOP: AtomicBool = AtomicBool::new(false);
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// `muted` drops warnings too, for ranks that would only repeat the first.
pub fn configure(verbose: bool, muted: bool) {
    VERBOSE.store(verbose && !muted, Relaxed);
    MUTED.store(muted, Relaxed);
}

/// A closed pipe must not end the work, so a failure to print is ignored.
pub fn print(line: &str) {
    BARS.suspend(|| drop(writeln!(std::io::stderr(), "{line}")));
}

pub fn note(text: impl AsRef<str>) {
    if VERBOSE.load(Relaxed) {
        print(text.as_ref());
    }
}

pub fn warn(text: impl AsRef<str>) {
    if !MUTED.load(Relaxed) {
        print(&format!("warning: {}", text.as_ref()));
    }
}

/// Makes Ctrl-C and SIGTERM ask for a stop, for work that has something to save.
pub fn catch_interrupts() {
    // Failing means that a handler is set already.
    let _ = ctrlc::set_handler(|| STOP.store(true, Relaxed));
}

pub fn interrupted() -> bool {
    STOP.load(Relaxed)
}

pub fn check_interrupt() -> Result<()> {
    ensure!(!interrupted(), "interrupted");
    Ok(())
}

/// A progress bar on a terminal, and a line now and then in a log.
pub struct Progress {
    bar: ProgressBar,
    last_line: Instant,
}

impl Progress {
    pub fn new(what: &'static str, done: u64, total: u64) -> Self {
        let mut bar = ProgressBar::hidden().with_prefix(what);
        bar.set_length(total);
        bar.set_position(done);
        bar.reset_eta();
        if let (true, Ok(style)) = (
            VERBOSE.load(Relaxed),
            ProgressStyle::with_template("{prefix} {bar:24} {pos}/{len} {msg} {eta} left"),
        ) {
            bar = BARS.add(bar.with_style(style));
        }
        Self { bar, last_line: Instant::now() }
    }

    pub fn set_message(&self, message: String) {
        self.bar.set_message(message);
    }

    pub fn set(&mut self, done: u64) {
        let bar = &self.bar;
        bar.set_position(done);
        if self.last_line.elapsed() > Duration::from_secs(10) && !std::io::stderr().is_terminal() {
            self.last_line = Instant::now();
            note(format!(
                "{} {done}/{} {} {} left",
                bar.prefix(),
                bar.length().unwrap_or(0),
                bar.message(),
                HumanDuration(bar.eta())
            ));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
