//! Counting what is passed over, and showing users' names in messages.

use std::collections::BTreeMap;
use std::fmt::Display;

pub use crate::report::listed;

/// A name from a user's files, on one line and with no character that could steer a terminal.
pub fn shown(name: impl Display) -> String {
    crate::report::printable(&name.to_string())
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
