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
    if cfg!(test) {
        // Only this macro's output is captured by the test harness.
        return eprintln!("{line}");
    }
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
    let mut first = None;
    let _ = ctrlc::set_handler(move || {
        STOP.store(true, Relaxed);
        // One signal often arrives twice, through a process group. A later one means that the person will not wait.
        if first.get_or_insert_with(Instant::now).elapsed() > Duration::from_secs(3) {
            std::process::exit(1);
        }
    });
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
    /// It counts in thousandths of an item.
    bar: ProgressBar,
    total: u64,
    details: String,
    last_line: Instant,
}

impl Progress {
    pub fn new(what: &'static str, done: u64, total: u64) -> Self {
        let mut bar = ProgressBar::hidden().with_prefix(what).with_position(1000 * done);
        bar.set_length(1000 * total);
        bar.reset_eta();
        if let (true, Ok(style)) =
            (VERBOSE.load(Relaxed), ProgressStyle::with_template("{prefix} {bar:24} {msg} {eta} left"))
        {
            bar = BARS.add(bar.with_style(style));
        }
        Self { bar, total, details: String::new(), last_line: Instant::now() }
    }

    pub fn set_message(&mut self, details: String) {
        self.details = format!(" {details}");
    }

    pub fn set(&mut self, done: u64) {
        self.advance_to(done as f64);
    }

    pub fn advance_to(&mut self, done: f64) {
        let bar = &self.bar;
        bar.set_position((1000.0 * done) as u64);
        bar.set_message(format!("{}/{},{}", done as u64, self.total, self.details));
        if self.last_line.elapsed() > Duration::from_secs(10) && !std::io::stderr().is_terminal() {
            self.last_line = Instant::now();
            note(format!("{} {} {} left", bar.prefix(), bar.message(), HumanDuration(bar.eta())));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
