//! Words a way out of an error in the terms of whoever called.
//!
//! A message names what the caller could change in angle brackets, by its key or as the argument of a function:
//!
//! | Written | On the command line | In the library |
//! |---|---|---|
//! | `<data.value_range>` | `--range` | `` `data.value_range` `` |
//! | `<device=cpu>` | `--device cpu` | `` `device = cpu` `` |
//! | `<optim.lr=1e-4>` | `--set optim.lr=1e-4` | `` `optim.lr = 1e-4` `` |
//! | `<data.path!>` | `--data`, and never `--set` | `` `data.path` `` |
//! | `<import()>` | `` `engine import` `` | `` `import()` `` |

use std::fmt;
use std::sync::OnceLock;

/// How a front end spells the settings, arguments and functions that advice names.
pub trait Vocabulary: Send + Sync {
    /// How to give `name`, with `value` if there is one. `None` if this caller cannot give it.
    fn spell(&self, name: &str, value: Option<&str>) -> Option<String>;
}

static VOCABULARY: OnceLock<Box<dyn Vocabulary>> = OnceLock::new();

/// Makes all later advice use `vocabulary`. A process has one front end, so only the first call counts.
pub fn set_vocabulary(vocabulary: impl Vocabulary + 'static) {
    VOCABULARY.get_or_init(|| Box::new(vocabulary));
}

/// The library's own terms.
struct Keys;

impl Vocabulary for Keys {
    fn spell(&self, name: &str, value: Option<&str>) -> Option<String> {
        let name = name.trim_end_matches('!');
        Some(value.map_or_else(|| format!("`{name}`"), |value| format!("`{name} = {value}`")))
    }
}

fn vocabulary() -> &'static dyn Vocabulary {
    VOCABULARY.get().map_or(&Keys, Box::as_ref)
}

/// The end of an error message: "; one way, or another". A way that the caller cannot take is left out, and the
/// text is empty if none remains.
pub fn ways(ways: &[&str]) -> String {
    ways_in(vocabulary(), ways)
}

fn ways_in(vocabulary: &dyn Vocabulary, ways: &[&str]) -> String {
    let open: Vec<_> =
        ways.iter().filter_map(|way| fill(way, |name, value| vocabulary.spell(name, value))).collect();
    if open.is_empty() { String::new() } else { format!("; {}", open.join(", or ")) }
}

/// A statement in the caller's terms. What the caller has no word for keeps the library's.
pub fn word(text: &str) -> String {
    let spell = |name: &str, value: Option<&str>| vocabulary().spell(name, value).or(Keys.spell(name, value));
    fill(text, spell).unwrap_or_else(|| text.to_owned())
}

/// Replaces each `<name>` and `<name=value>`. Other angle brackets stay as they are.
fn fill(text: &str, spell: impl Fn(&str, Option<&str>) -> Option<String>) -> Option<String> {
    let mut filled = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('<') {
        filled += before;
        let term = after.split_once('>').map_or("", |(term, _)| term);
        let (name, value) = term.split_once('=').map_or((term, None), |(name, value)| (name, Some(value)));
        let is_name = name.starts_with(|letter: char| letter.is_ascii_lowercase())
            && name.chars().all(|letter| letter.is_ascii_alphanumeric() || "._()!".contains(letter));
        if is_name {
            filled += &spell(name, value)?;
            rest = &after[term.len() + 1..];
        } else {
            filled.push('<');
            rest = after;
        }
    }
    Some(filled + rest)
}

/// An error in the arguments themselves, for which the command line exits with status 2.
#[derive(Debug)]
pub struct WrongCall(String);

impl WrongCall {
    /// Marks `error` as one, for a front end that checks arguments of its own.
    pub fn of(error: impl fmt::Display) -> anyhow::Error {
        wrong_call(error)
    }
}

impl fmt::Display for WrongCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for WrongCall {}

pub fn wrong_call(error: impl fmt::Display) -> anyhow::Error {
    WrongCall(format!("{error:#}")).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    struct OnlyMemory;

    impl Vocabulary for OnlyMemory {
        fn spell(&self, name: &str, _: Option<&str>) -> Option<String> {
            (name == "memory").then(|| "--memory".into())
        }
    }

    #[test]
    fn only_the_ways_that_the_caller_has_are_offered() {
        let all = ["lower <batch>", "raise <memory>", "keep 1 < n <= 4"];
        assert_eq!(ways_in(&OnlyMemory, &all), "; raise --memory, or keep 1 < n <= 4");
        assert_eq!(ways_in(&OnlyMemory, &all[..1]), "");
        assert_eq!(ways_in(&Keys, &["use <data.layout=hwc>"]), "; use `data.layout = hwc`");
    }
}
