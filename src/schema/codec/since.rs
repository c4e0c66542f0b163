//! A date that closely follows another, as a journey's end follows its start, is learnt as the time between them.
//!
//! By itself it would have to be right to a minute in a month, and half of the journeys would end before they began.

use serde::{Deserialize, Serialize};

use super::map::Profile;
use crate::schema::field::{Records, Schema};

/// The time between two dates must vary less than this share of how the dates themselves do.
const CLOSE: f64 = 0.1;

/// The field that a date follows, and how its steps are counted in the date's own.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Since {
    pub base: usize,
    scale: f64,
    shift: f64,
}

impl Since {
    /// The date that `field` follows, if it follows one. Only the earliest date without gaps is ever followed.
    pub fn find(schema: &Schema, records: &Records, field: usize) -> Option<Self> {
        let own = schema.fields[field].clock.as_ref()?;
        let whole = schema.drawn().filter(|(_, other)| other.missing == 0);
        let dates = whole
            .filter_map(|(place, other)| Some((place, other, own.seconds_after(other.clock.as_ref()?)?)));
        let (base, other, seconds) =
            dates.max_by(|a, b| a.2.total_cmp(&b.2).then_with(|| b.1.name.cmp(&a.1.name)))?;
        let since = Self {
            base,
            scale: other.clock.as_ref()?.seconds_in_step() / own.seconds_in_step(),
            shift: -seconds / own.seconds_in_step(),
        };
        let is_close = || {
            Profile::of(&since.differences(records, field)).std
                < CLOSE * Profile::of(&records.fields[field]).std
        };
        (base != field && is_close()).then_some(since)
    }

    /// The base's `value`, in the follower's steps.
    pub fn at(self, value: f64) -> f64 {
        self.scale * value + self.shift
    }

    /// The inverse of [`Self::at`].
    pub fn base_at(self, value: f64) -> f64 {
        (value - self.shift) / self.scale
    }

    pub fn differences(self, records: &Records, field: usize) -> Vec<f64> {
        (0..records.count)
            .map(|row| records.value(row, field) - self.at(records.value(row, self.base)))
            .collect()
    }
}
