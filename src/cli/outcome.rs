//! What a command has to say when it is done, and how that is printed.

use std::io::Write;

use anyhow::{Result, anyhow, bail};
use serde_json::Value;

use crate::report::{printable, steers_terminal};

/// An object for `--json`, and text for a person.
pub struct Report {
    pub json: Value,
    pub text: String,
    /// Makes the exit status 1, after the report is printed.
    pub failure: Option<String>,
}

impl Report {
    pub fn new(json: Value, text: impl Into<String>) -> Self {
        Self { json, text: text.into(), failure: None }
    }

    pub fn print(&self, as_json: bool) -> Result<()> {
        let text = if as_json { printable_json(&self.json) } else { printable_lines(&self.text) };
        if text.is_empty() {
            return Ok(());
        }
        match writeln!(std::io::stdout(), "{}", text.trim_end()) {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                bail!("cannot print the result: {error}")
            }
            _ => Ok(()),
        }
    }

    pub fn into_result(self) -> Result<()> {
        self.failure.map_or(Ok(()), |failure| Err(anyhow!(failure)))
    }
}

/// Escapes all that could steer a terminal but line feeds and tabs, which lay the text out.
pub fn printable_lines(text: &str) -> String {
    let line = |line: &str| line.split('\t').map(printable).collect::<Vec<_>>().join("\t");
    text.split('\n').map(line).collect::<Vec<_>>().join("\n")
}

/// JSON escapes only the control characters below a space by itself.
fn printable_json(json: &Value) -> String {
    let mut text = String::new();
    for letter in json.to_string().chars() {
        if steers_terminal(letter) {
            text += &format!("\\u{:04x}", u32::from(letter));
        } else {
            text.push(letter);
        }
    }
    text
}
