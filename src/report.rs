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

/// "a, b, c and 5 more".
pub fn listed(names: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
    const NAMES_LISTED: usize = 8;
    let mut names = names.into_iter();
    let first: Vec<String> =
        names.by_ref().take(NAMES_LISTED).map(|name| printable(&name.to_string())).collect();
    match names.count() {
        0 => first.join(", "),
        more => format!("{} and {more} more", first.join(", ")),
    }
}

/// A count with its noun, which is given as a regular plural.
pub fn counted(count: usize, plural: &str) -> String {
    let ending = if plural.ends_with("sses") { "es" } else { "s" };
    let noun = plural.strip_suffix(ending).filter(|_| count == 1).unwrap_or(plural);
    format!("{count} {noun}")
}

/// A rate, with two digits or more however slow it is.
pub fn rate(per_second: f64) -> String {
    let decimals = if per_second > 0.0 { (1.0 - per_second.log10().floor()).clamp(0.0, 6.0) } else { 0.0 };
    format!("{per_second:.*}", decimals as usize)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_and_rates_read_well() {
        assert_eq!(
            [counted(1, "classes"), counted(1, "images"), counted(0, "rows")],
            ["1 class", "1 image", "0 rows"]
        );
        assert_eq!([0.034, 0.4, 2.34, 812.6].map(rate), ["0.034", "0.40", "2.3", "813"]);
    }
}
