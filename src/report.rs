//! What long work tells the person who waits for it, and their request that it stop.

use std::sync::{Arc, PoisonError, RwLock};

use anyhow::{Result, ensure};

/// Receives what the library has to say. Until [`set_reporter`] is called, warnings go to stderr and the rest is
/// dropped, which is also what each method does by default.
pub trait Reporter: Send + Sync {
    /// Something that was decided for the caller, such as the size that images are cropped to.
    fn note(&self, _text: &str) {}

    /// Something that may make the result other than the caller expects.
    fn warn(&self, text: &str) {
        eprintln!("warning: {text}");
    }

    /// Work on `total` items begins, of which `done` were done earlier. The display is dropped when it ends.
    fn progress(&self, _what: &str, _done: u64, _total: u64) -> Option<Box<dyn ProgressDisplay>> {
        None
    }

    /// Work begins that has something to save, so an interrupt should no longer end the process at once.
    fn catch_interrupts(&self) {}

    /// Whether the work should stop at its next chance. It is asked often.
    fn is_interrupted(&self) -> bool {
        false
    }
}

/// Shows how far one piece of work has come.
pub trait ProgressDisplay {
    /// `done` items are finished, counting the finished share of those at work.
    fn update(&mut self, done: f64, details: &str);
}

struct WarningsOnly;

impl Reporter for WarningsOnly {}

static REPORTER: RwLock<Option<Arc<dyn Reporter>>> = RwLock::new(None);

/// Sends the notes, warnings and progress of every thread to `reporter` from now on.
pub fn set_reporter(reporter: impl Reporter + 'static) {
    *REPORTER.write().unwrap_or_else(PoisonError::into_inner) = Some(Arc::new(reporter));
}

fn reporter() -> Arc<dyn Reporter> {
    let chosen = REPORTER.read().unwrap_or_else(PoisonError::into_inner).clone();
    chosen.unwrap_or_else(|| Arc::new(WarningsOnly))
}

/// Whether `letter` is a control character, or one that reorders the text around it.
pub fn steers_terminal(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes the characters with which a name from a user's files could steer a terminal or forge a line.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        if steers_terminal(letter) {
            shown.extend(letter.escape_default());
        } else {
            shown.push(letter);
        }
    }
    shown
}

pub fn note(text: impl AsRef<str>) {
    reporter().note(&printable(text.as_ref()));
}

pub fn warn(text: impl AsRef<str>) {
    reporter().warn(&printable(text.as_ref()));
}

/// Makes an interrupt ask for a stop, for work that has something to save.
pub fn catch_interrupts() {
    reporter().catch_interrupts();
}

pub fn interrupted() -> bool {
    reporter().is_interrupted()
}

pub fn check_interrupt() -> Result<()> {
    ensure!(!interrupted(), "interrupted");
    Ok(())
}

/// The progress of one piece of work.
pub struct Progress {
    display: Option<Box<dyn ProgressDisplay>>,
    details: String,
}

impl Progress {
    pub fn new(what: &str, done: u64, total: u64) -> Self {
        Self { display: reporter().progress(what, done, total), details: String::new() }
    }

    pub fn set_message(&mut self, details: String) {
        self.details = details;
    }

    pub fn set(&mut self, done: u64) {
        self.advance_to(done as f64);
    }

    pub fn advance_to(&mut self, done: f64) {
        if let Some(display) = &mut self.display {
            display.update(done, &self.details);
        }
    }
}
