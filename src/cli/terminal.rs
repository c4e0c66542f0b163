//! Shows the library's notes, warnings and progress on stderr, and turns Ctrl-C into a request to stop.

use std::collections::BTreeSet;
use std::io::{IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, MultiProgress, ProgressBar, ProgressStyle};

use crate::report::{ProgressDisplay, Reporter};

/// A bar counts in thousandths of an item, so that it also moves within one.
const TICKS_PER_ITEM: u64 = 1000;

static STOP: AtomicBool = AtomicBool::new(false);
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// A closed pipe must not end the work, so a failure to print is ignored.
pub fn print(line: &str) {
    BARS.suspend(|| drop(writeln!(std::io::stderr(), "{line}")));
}

pub struct Terminal {
    shows_notes: bool,
    shows_warnings: bool,
    /// A command may read the same files twice, and learns nothing new.
    said: Mutex<BTreeSet<String>>,
}

impl Terminal {
    /// Only the root rank speaks, since the others would repeat it.
    pub fn new(is_quiet: bool, is_root: bool) -> Self {
        Self { shows_notes: is_root && !is_quiet, shows_warnings: is_root, said: Mutex::default() }
    }

    fn say_once(&self, line: String) {
        if self.said.lock().unwrap_or_else(PoisonError::into_inner).insert(line.clone()) {
            print(&line);
        }
    }
}

impl Reporter for Terminal {
    fn note(&self, text: &str) {
        if self.shows_notes {
            self.say_once(text.to_owned());
        }
    }

    fn warn(&self, text: &str) {
        if self.shows_warnings {
            self.say_once(format!("warning: {text}"));
        }
    }

    fn progress(&self, what: &str, done: u64, total: u64) -> Option<Box<dyn ProgressDisplay>> {
        if !self.shows_notes {
            return None;
        }
        let style = ProgressStyle::with_template("{prefix} {bar:24} {msg} {eta} left").ok()?;
        let bar = ProgressBar::hidden().with_prefix(what.to_owned()).with_position(TICKS_PER_ITEM * done);
        bar.set_length(TICKS_PER_ITEM * total);
        bar.reset_eta();
        Some(Box::new(Bar { bar: BARS.add(bar.with_style(style)), total, last_line: Instant::now() }))
    }

    fn catch_interrupts(&self) {
        let mut first = None;
        // This fails only when the handler is set already.
        let _ = ctrlc::set_handler(move || {
            STOP.store(true, Relaxed);
            // One signal often arrives twice, through a process group. A later one means that the person will not wait.
            if first.get_or_insert_with(Instant::now).elapsed() > Duration::from_secs(3) {
                std::process::exit(1);
            }
        });
    }

    fn is_interrupted(&self) -> bool {
        STOP.load(Relaxed)
    }
}

/// A progress bar on a terminal, and a line now and then in a log.
struct Bar {
    bar: ProgressBar,
    total: u64,
    last_line: Instant,
}

impl ProgressDisplay for Bar {
    fn update(&mut self, done: f64, details: &str) {
        let bar = &self.bar;
        bar.set_position((TICKS_PER_ITEM as f64 * done) as u64);
        bar.set_message(format!("{}/{}, {details}", done as u64, self.total).trim_end().to_owned());
        if self.last_line.elapsed() > Duration::from_secs(10) && !std::io::stderr().is_terminal() {
            self.last_line = Instant::now();
            print(&format!("{} {} {} left", bar.prefix(), bar.message(), HumanDuration(bar.eta())));
        }
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
