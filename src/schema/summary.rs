//! The mean and the spread of several draws for each record.

use std::sync::Arc;

use super::field::{Field, FieldKind, Records, Schema};
use super::numeral::Numeral;

/// Records that each stand for several draws, with the fields that describe them.
pub struct Summary {
    pub schema: Schema,
    pub records: Records,
}

/// The commonest of `draws`, and the share of the others. Of equally common ones it is the first that was drawn.
fn mode(draws: &[f64]) -> (f64, f64) {
    let count = |value: f64| draws.iter().filter(|other| other.to_bits() == value.to_bits()).count();
    let mode = draws.iter().rev().copied().max_by_key(|&value| count(value)).unwrap_or(f64::NAN);
    (mode, 1.0 - count(mode) as f64 / draws.len() as f64)
}

/// The mean and the deviation of those `draws` that are no gaps. Both are exact where all are the same.
fn moments(draws: &[f64]) -> (f64, f64) {
    let known = || draws.iter().copied().filter(|value| !value.is_nan());
    let first = known().next().unwrap_or(f64::NAN);
    let count = known().count() as f64;
    let mean = first + known().map(|value| value - first).sum::<f64>() / count;
    (mean, (known().map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt())
}

impl Summary {
    /// The mean of each run of `draws` records, and a category's mode.
    pub fn mean(schema: &Schema, records: &Records, draws: usize) -> Self {
        let summarize = |field: &Field, draws: &[f64]| {
            if field.has_categories() { mode(draws).0 } else { moments(draws).0 }
        };
        Self::of(schema, records, draws, summarize, Field::clone)
    }

    /// Their deviation, which for dates is in seconds. For a category it is the share of draws that miss the mode.
    pub fn spread(schema: &Schema, records: &Records, draws: usize) -> Self {
        let summarize = |field: &Field, draws: &[f64]| match &field.clock {
            _ if field.has_categories() => mode(draws).1,
            Some(clock) => moments(draws).1 * clock.seconds_in_step(),
            None => moments(draws).1,
        };
        let as_number = |field: &Field| match field.kind {
            FieldKind::Key | FieldKind::Ignore => field.clone(),
            _ => Field {
                label: field.label,
                numeral: Numeral { is_single: field.numeral.is_single, ..Numeral::default() },
                ..Field::new(&field.name, FieldKind::Real, "")
            },
        };
        Self::of(schema, records, draws, summarize, as_number)
    }

    fn of(
        schema: &Schema,
        records: &Records,
        draws: usize,
        summarize: impl Fn(&Field, &[f64]) -> f64,
        describe: impl Fn(&Field) -> Field,
    ) -> Self {
        let values = |(field, values): (&Field, &Arc<Vec<f64>>)| {
            Arc::new(values.chunks(draws).map(|draws| summarize(field, draws)).collect())
        };
        let fields = schema.fields.iter().zip(&records.fields).map(values).collect();
        Self {
            schema: Schema { fields: schema.fields.iter().map(describe).collect(), ..*schema },
            records: Records { count: records.count / draws, fields },
        }
    }
}
