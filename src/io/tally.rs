//! Counting what is passed over, and showing users' names in messages.

use std::collections::BTreeMap;
use std::fmt::Display;

/// How many names a message lists before it only counts the rest.
const NAMES_LISTED: usize = 8;

/// A name from a user's files, on one line and with no character that could steer a terminal.
pub fn shown(name: impl Display) -> String {
    crate::report::printable(&name.to_string())
}

/// "a, b, c and 5 more".
pub fn listed(names: impl IntoIterator<Item = impl Display>) -> String {
    let mut names = names.into_iter();
    let first: Vec<String> = names.by_ref().take(NAMES_LISTED).map(shown).collect();
    match names.count() {
        0 => first.join(", "),
        more => format!("{} and {more} more", first.join(", ")),
    }
}

#[derive(Clone)]
pub struct Count {
    pub count: usize,
    /// The name of the first.
    pub example: String,
}

/// Counts by kind. A kind is a plural, such as "hidden files".
#[derive(Clone, Default)]
pub struct Tally(pub BTreeMap<String, Count>);

impl Tally {
    pub fn add(&mut self, kind: &str, name: impl Display) {
        match self.0.get_mut(kind) {
            Some(known) => known.count += 1,
            None => drop(self.0.insert(kind.to_owned(), Count { count: 1, example: shown(name) })),
        }
    }

    pub fn merge(&mut self, other: &Self) {
        for (kind, more) in &other.0 {
            self.0.entry(kind.clone()).and_modify(|known| known.count += more.count).or_insert(more.clone());
        }
    }
}
