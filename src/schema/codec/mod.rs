//! From the records of a table to the network's tensor, and back. It is fitted once, and stored in the checkpoint.

mod map;
mod normal;
mod quantiles;
mod since;

use std::ops::Range;

use anyhow::{Result, ensure};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use self::map::{Map, Profile};
use self::since::Since;
use super::field::{Field, FieldKind, Records, Schema};
use super::numeral::Numeral;
use crate::report::printable;

/// On the scale of images, a channel has this mean and this deviation.
const MEAN: f64 = 0.5;
const DEVIATION: f64 = 0.25;

/// How numbers are mapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// By their quantiles, unless all fields are plain measurements.
    Fitting,
    Linear,
    Quantiles,
}

/// What is known of one field of a record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell {
    /// Its value, which is NaN for a gap.
    Known(f64),
    /// It has a value, which is to be drawn.
    Wanted,
    /// It is to be drawn, and may turn out to be a gap.
    Free,
}

impl Cell {
    /// Its value, if that is known and no gap.
    fn value(self) -> Option<f64> {
        if let Self::Known(value) = self { Some(value).filter(|value| !value.is_nan()) } else { None }
    }
}

/// The channels of one field.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Part {
    /// Its place in the schema.
    field: usize,
    map: Map,
    /// One more channel says whether the value is missing, so that gaps are learnt like anything else.
    has_gaps: bool,
    /// With one, the map is of the difference from another field.
    #[serde(default)]
    since: Option<Since>,
    /// The moments of the values, for people.
    mean: f64,
    std: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Codec {
    pub schema: Schema,
    /// In the order of the channels.
    parts: Vec<Part>,
}

impl Part {
    fn width(&self) -> usize {
        self.map.width() + usize::from(self.has_gaps)
    }
}

/// The map of the channel that tells a value from a gap.
fn gap_map() -> Map {
    Map::Levels(vec![0.0, 1.0])
}

/// What is measured of the values that the map of `field` takes.
fn profile_of(records: &Records, field: usize, since: Option<Since>) -> Profile {
    match since {
        Some(since) => Profile::of(&since.differences(records, field)),
        None => Profile::of(&records.fields[field]),
    }
}

impl Codec {
    pub fn fit(schema: Schema, records: &Records, style: Style) -> Result<Self> {
        let fields: Vec<usize> = schema.drawn().map(|(field, _)| field).collect();
        let is_plain = |&field: &usize| {
            !schema.fields[field].is_number() || Profile::of(&records.fields[field]).is_plain()
        };
        let is_linear = match style {
            Style::Fitting => schema.is_all_numbers() && fields.par_iter().all(is_plain),
            style => style == Style::Linear,
        };
        let follows =
            if is_linear { vec![None; schema.fields.len()] } else { Since::find_all(&schema, records) };
        let part = |&field: &usize| {
            let about = &schema.fields[field];
            let since = follows[field];
            let profile = profile_of(records, field, since);
            ensure!(
                profile.mean.abs().max(profile.std) <= f32::MAX.into(),
                "the column `{}` holds values beyond float32; store them in larger units",
                printable(&about.name)
            );
            let map = Map::fit(about, &profile, is_linear, fields.len());
            let Profile { mean, std, .. } =
                if since.is_some() { Profile::of(&records.fields[field]) } else { profile };
            Ok(Part { field, map, has_gaps: about.missing > 0, since, mean, std })
        };
        let mut parts: Vec<Part> = fields.par_iter().map(part).collect::<Result<_>>()?;
        // The order of the columns must not matter, except where a program reads the points as the columns.
        if schema.has_headings && !(is_linear && schema.is_all_numbers()) {
            parts.sort_by_key(|part| &schema.fields[part.field].name);
        }
        Ok(Self { schema, parts })
    }

    /// The codec that a model of normalised columns implies, as formats 1 and 2 stored them.
    pub fn implied(headings: &[String], mean: &[f64], std: &[f64]) -> Self {
        let has_headings = headings.len() == mean.len();
        let field = |index: usize| {
            let name = if has_headings { headings[index].clone() } else { format!("x{index}") };
            let numeral = Numeral { is_single: true, ..Numeral::default() };
            Field { numeral, ..Field::new(name, FieldKind::Real, "the model takes it as a number") }
        };
        let part = |(field, (&mean, &std)): (usize, (&f64, &f64))| Part {
            field,
            map: Map::Linear { mean, std },
            has_gaps: false,
            since: None,
            mean,
            std,
        };
        Self {
            schema: Schema { fields: (0..mean.len()).map(field).collect(), has_headings },
            parts: mean.iter().zip(std).enumerate().map(part).collect(),
        }
    }

    /// The same channels, with the numbers' maps and bounds of other `records`, whose own schema is `theirs`.
    pub fn refitted(&self, records: &Records, theirs: &[Option<&Field>]) -> Self {
        let mut codec = self.clone();
        for part in &mut codec.parts {
            let field = &mut codec.schema.fields[part.field];
            let values = &records.fields[part.field];
            field.missing = values.iter().filter(|value| value.is_nan()).count();
            if field.has_categories() || field.missing == values.len() {
                continue;
            }
            match theirs[part.field].filter(|own| own.is_number() && field.is_number()) {
                Some(own) => (field.kind, field.numeral) = (own.kind, own.numeral.clone()),
                None => field.numeral = Numeral::of_values(values),
            }
            let profile = profile_of(records, part.field, part.since);
            part.map = Map::fit(field, &profile, matches!(part.map, Map::Linear { .. }), self.parts.len());
            let Profile { mean, std, .. } = Profile::of(values);
            part.mean = mean;
            part.std = std;
        }
        codec
    }

    /// Fails unless it is whole, and gives `channels` channels.
    pub fn check(&self, channels: usize) -> Result<()> {
        let suits =
            |part: &Part| self.schema.fields.get(part.field).is_some_and(|field| part.map.suits(field));
        let mut fields: Vec<usize> = self.parts.iter().map(|part| part.field).collect();
        fields.sort_unstable();
        ensure!(
            self.parts.iter().all(suits)
                && self.parts.iter().flat_map(|part| part.since).all(|since| fields.contains(&since.base))
                && fields.iter().copied().eq(self.schema.drawn().map(|(field, _)| field))
                && self.schema.fields.iter().flat_map(|field| &field.clock).all(|clock| clock.is_valid()),
            "its fields and their maps do not fit each other"
        );
        ensure!(
            self.channels() == channels,
            "it gives {} channels, and the network takes {channels}",
            self.channels()
        );
        Ok(())
    }

    pub fn channels(&self) -> usize {
        self.parts.iter().map(Part::width).sum()
    }

    /// Each drawn field with its channels, in their order.
    pub fn spans(&self) -> impl Iterator<Item = (usize, Range<usize>)> {
        self.parts.iter().scan(0, |end, part| {
            let start = *end;
            *end += part.width();
            Some((part.field, start..*end))
        })
    }

    /// Whether the channels are just the columns of an array, each normalised.
    pub fn is_affine(&self) -> bool {
        let is_linear = |part: &Part| matches!(part.map, Map::Linear { .. }) && !part.has_gaps;
        self.parts.iter().all(is_linear) && self.parts.is_sorted_by_key(|part| part.field)
    }

    pub fn uses_quantiles(&self) -> bool {
        let is_curved = |part: &Part| !matches!(part.map, Map::Linear { .. });
        self.parts.iter().any(|part| is_curved(part) && !self.schema.fields[part.field].has_categories())
    }

    /// Whether the model has seen gaps in `field`.
    pub fn has_gaps(&self, field: usize) -> bool {
        self.parts.iter().any(|part| part.field == field && part.has_gaps)
    }

    /// The mean and the deviation of each column of an array.
    pub fn moments(&self) -> (Vec<f64>, Vec<f64>) {
        let mut parts: Vec<&Part> = self.parts.iter().collect();
        parts.sort_by_key(|part| part.field);
        parts.retain(|part| self.schema.fields[part.field].label == super::Label::No);
        parts.into_iter().map(|part| (part.mean, part.std)).unzip()
    }

    /// Appends the channels of one record, on the scale of images. What `cell` leaves unknown becomes NaN, and so
    /// does a gap in a field that had none.
    ///
    /// With `uniform`, which gives numbers from 0 to 1, discrete values are spread as in training, and noise stands
    /// in a gap. Without it, each is at its centre. The result, added to the logarithm of a density of the channels,
    /// gives that of the record.
    pub fn encode(
        &self,
        cell: impl Fn(usize) -> Cell,
        uniform: Option<&mut dyn FnMut() -> f64>,
        channels: &mut Vec<f32>,
    ) -> f64 {
        let mut centre = || 0.5;
        let uniform = uniform.unwrap_or(&mut centre);
        let gaps = gap_map();
        let mut z = Vec::new();
        let mut log_slope = 0.0;
        for part in &self.parts {
            z.clear();
            z.resize(part.width(), f64::NAN);
            let (own, flag) = z.split_at_mut(part.map.width());
            let cell = self.mapped_cell(part, &cell);
            let is_gap = matches!(cell, Cell::Known(value) if value.is_nan());
            match cell {
                Cell::Known(value) if !is_gap => {
                    let step = self.schema.fields[part.field].numeral.step;
                    log_slope += part.map.encode(value, step, uniform, own);
                }
                Cell::Known(_) if part.has_gaps => {
                    own.fill_with(|| normal::quantile(uniform()));
                    log_slope -= own.iter().copied().map(normal::log_density).sum::<f64>();
                }
                _ => {}
            }
            if part.has_gaps && cell != Cell::Free {
                log_slope += gaps.encode(f64::from(is_gap), 0.0, uniform, flag);
            }
            // A constant has no density, and adds nothing.
            if !matches!(part.map, Map::Linear { std: 0.0, .. }) {
                log_slope += z.len() as f64 * DEVIATION.ln();
            }
            channels.extend(z.iter().map(|z| (MEAN + DEVIATION * z) as f32));
        }
        log_slope
    }

    /// What the map of `part` takes, out of the cells of a record.
    fn mapped_cell(&self, part: &Part, cell: &impl Fn(usize) -> Cell) -> Cell {
        let known = |field: usize| cell(field).value();
        match (part.since, known(part.field)) {
            (Some(since), Some(own)) => {
                known(since.base).map_or(Cell::Wanted, |base| Cell::Known(since.difference(own, base)))
            }
            // A field that follows this one closely says nearly what this one would.
            (None, None) => {
                let of_follower = |(field, since): (usize, Since)| Some(since.base_at(known(field)?));
                let mut followers = self.followers().filter(|(_, since)| since.base == part.field);
                followers.find_map(of_follower).map_or(cell(part.field), Cell::Known)
            }
            _ => cell(part.field),
        }
    }

    /// The fields that are drawn as their difference from another.
    fn followers(&self) -> impl Iterator<Item = (usize, Since)> {
        self.parts.iter().filter_map(|part| Some((part.field, part.since?)))
    }

    /// Puts what is known of the decoded record `row` in place of what its channels, in `f32`, gave nearly. Two
    /// fields of which one follows the other, and one is known, keep the difference that was drawn.
    pub fn restore(&self, records: &mut Records, row: usize, cell: impl Fn(usize) -> Cell) {
        let between: Vec<f64> = self
            .followers()
            .map(|(field, since)| records.value(row, field) - since.at(records.value(row, since.base)))
            .collect();
        let nearest = |field: usize, value: f64| self.schema.fields[field].numeral.nearest(value);
        let mut set = |field: usize, value: f64| records.values_mut(field)[row] = value;
        for part in &self.parts {
            if let Cell::Known(value) = cell(part.field) {
                set(part.field, value);
            }
        }
        for ((field, since), between) in
            self.followers().zip(between).filter(|(_, between)| !between.is_nan())
        {
            match (cell(since.base).value(), cell(field).value()) {
                (Some(base), None) => set(field, nearest(field, since.at(base) + between)),
                (None, Some(own)) => set(since.base, nearest(since.base, since.base_at(own - between))),
                _ => {}
            }
        }
    }

    /// Appends the records whose channels are `values`. Unless `is_raw`, each value is one that its field can take:
    /// within its bounds, and with its digits.
    pub fn decode(&self, values: &[f32], is_raw: bool, records: &mut Records) {
        let channels = self.channels();
        let gaps = gap_map();
        let mut z = Vec::new();
        for (part, (field, span)) in self.parts.iter().zip(self.spans()) {
            let about = &self.schema.fields[field];
            let decoded = values.chunks(channels).map(|row| {
                z.clear();
                z.extend(row[span.clone()].iter().map(|&value| (f64::from(value) - MEAN) / DEVIATION));
                let (own, flag) = z.split_at(part.map.width());
                match part.map.decode(own) {
                    _ if part.has_gaps && gaps.decode(flag) == 1.0 => f64::NAN,
                    value if is_raw || about.has_categories() => value,
                    value if part.since.is_some() => part.map.bounded(value),
                    value => about.numeral.nearest(value),
                }
            });
            records.values_mut(field).extend(decoded);
        }
        let added = records.count..records.count + values.len() / channels;
        for (field, since) in self.followers() {
            for row in added.clone() {
                let value = records.value(row, field) + since.at(records.value(row, since.base));
                let is_gap = value.is_nan();
                records.values_mut(field)[row] =
                    if is_gap { value } else { self.schema.fields[field].numeral.nearest(value) };
            }
        }
        records.count = added.end;
    }
}
