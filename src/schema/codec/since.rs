//! A field that closely follows another, as a journey's end follows its start, is learnt as their difference.
//!
//! By itself it would have to be right to a minute in a month, and half of the journeys would end before they began.

use serde::{Deserialize, Serialize};

use super::map::Profile;
use crate::schema::field::{Field, Records, Schema};

/// In nearly all rows, the difference must be within this share of how much the field itself varies.
const CLOSE: f64 = 0.08;
const NEARLY_ALL: f64 = 0.95;
/// Fewer rows could be close by chance, and more fields would take long to compare.
const FEWEST_ROWS: usize = 50;
const MOST_FIELDS: usize = 256;

/// The field that another follows, and the line that takes its values to the follower's.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Since {
    pub base: usize,
    scale: f64,
    shift: f64,
    /// The step of the follower's values, or 0.
    step: f64,
}

/// A number or a date, with where the middle half of its values lie.
struct Candidate<'a> {
    place: usize,
    field: &'a Field,
    median: f64,
    width: f64,
}

impl Since {
    /// What each field of `schema` follows, if anything. A field that follows one, or has gaps, is never followed.
    pub fn find_all(schema: &Schema, records: &Records) -> Vec<Option<Self>> {
        let mut found = vec![None; schema.fields.len()];
        if records.count < FEWEST_ROWS || schema.fields.len() > MOST_FIELDS {
            return found;
        }
        let candidate = |(place, field): (usize, _)| {
            let [low, median, high] = Profile::quartiles(&records.fields[place])?;
            (high > low).then_some(Candidate { place, field, median, width: high - low })
        };
        let mut candidates: Vec<Candidate> =
            schema.drawn().filter(|(_, field)| !field.has_categories()).filter_map(candidate).collect();
        // The finer of two follows the coarser, and the order of the columns decides nothing.
        candidates.sort_by_key(|Candidate { field, width, .. }| {
            (field.missing > 0, (width / field.numeral.step).round() as u64, &field.name)
        });
        for (index, own) in candidates.iter().enumerate() {
            let bases = candidates[..index]
                .iter()
                .filter(|base| base.field.missing == 0 && found[base.place].is_none());
            let since =
                bases.filter_map(|base| Self::between(base, own)).find(|since| since.is_close(own, records));
            found[own.place] = since;
        }
        found
    }

    fn between(base: &Candidate, own: &Candidate) -> Option<Self> {
        let step = own.field.numeral.step;
        let step_for_step = match (&base.field.clock, &own.field.clock) {
            (Some(theirs), Some(ours)) => theirs.seconds_in_step() / ours.seconds_in_step(),
            (None, None) => step / base.field.numeral.step,
            _ => return None,
        };
        // Fields in the same units differ by whole steps, which a slope that is nearly 1 would blur.
        let slope = own.width / base.width;
        let scale = if (slope / step_for_step - 1.0).abs() < CLOSE { step_for_step } else { slope };
        Some(Self { base: base.place, scale, shift: own.median - scale * base.median, step })
    }

    fn is_close(self, own: &Candidate, records: &Records) -> bool {
        let is_far = |&row: &usize| {
            self.difference(records.value(row, own.place), records.value(row, self.base)).abs()
                > CLOSE * own.width
        };
        let allowed = ((1.0 - NEARLY_ALL) * (records.count - own.field.missing) as f64) as usize;
        (0..records.count).filter(is_far).nth(allowed).is_none()
    }

    /// The follower's value that goes with the base's `value`.
    pub fn at(self, value: f64) -> f64 {
        self.scale * value + self.shift
    }

    /// The inverse of [`Self::at`].
    pub fn base_at(self, value: f64) -> f64 {
        (value - self.shift) / self.scale
    }

    /// It is a whole number of the follower's steps, so that equal differences are equal numbers.
    pub fn difference(self, own: f64, base: f64) -> f64 {
        let difference = own - self.at(base);
        if self.step > 0.0 { self.step * (difference / self.step).round() } else { difference }
    }

    pub fn differences(self, records: &Records, field: usize) -> Vec<f64> {
        (0..records.count)
            .map(|row| self.difference(records.value(row, field), records.value(row, self.base)))
            .collect()
    }
}
