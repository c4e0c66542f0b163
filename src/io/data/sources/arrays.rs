//! Examples of one shape, stored as numbers at fixed offsets.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::part::Part;
use super::rows::{self, Origin};
use crate::io::array::Element;
use crate::io::data::fit::fit_image;
use crate::io::data::form::Kind;
use crate::io::data::labels::{self, Examples, Labels};
use crate::io::data::reading::{Reading, Subject};
use crate::io::data::scale::Scale;
use crate::io::data::scaling::{BYTE_RANGE, Numbers};
use crate::io::data::source::{Loaded, Source, Traits, checksum, spread};
use crate::io::data::statistics::Statistics;
use crate::io::tally::shown;
use crate::runtime::Shape;
use crate::schema::align::Keys;
use crate::schema::{self, Cells, Table};

/// The checksum covers every example up to this size, and an evenly spaced subset beyond it.
const CHECKSUM_BYTES: usize = 256 << 20;
/// A table is held in memory. An array with more values than this stays in its file, and is only normalised.
const MOST_TABLE_VALUES: usize = 1 << 27;
/// How far a float32 of k/255 may lie from k, in levels.
const LEVEL_TOLERANCE: f64 = 1e-4;

/// What a format knows of its arrays besides their numbers.
#[derive(Default)]
pub struct Headings {
    pub columns: Vec<String>,
    /// The file that each row of a table speaks of.
    pub row_names: Option<Vec<String>>,
    pub keys: Keys,
}

struct Arrays {
    parts: Vec<Part>,
    /// The index of each part's first example.
    starts: Vec<usize>,
    file_names: Option<Vec<String>>,
    traits: Traits,
}

/// Joins the parts. `found` gives the labels that came with them, and is not asked if the user names others.
pub fn load(
    parts: Vec<Part>,
    reading: &Reading,
    found: impl FnOnce(&Examples) -> Result<Option<Labels>>,
) -> Result<Loaded> {
    let is_like_first = |part: &Part| part.shape.with_n(1) == parts[0].shape.with_n(1) && !part.is_complex;
    let values: usize = parts.iter().map(|part| part.shape.elements()).sum();
    let has_codec = reading.trained_form().is_some() || reading.settings.codecs.data.is_some();
    let is_table = parts.first().is_some_and(|first| rows::takes(first.layout, reading))
        && parts.iter().all(is_like_first)
        && (has_codec || values <= MOST_TABLE_VALUES);
    if !is_table {
        return load_as_stored(parts, Headings::default(), reading, found);
    }
    let origin = Origin::Array {
        stored_type: parts[0].element.to_string(),
        names: file_names(&parts),
        labels: Box::new(found),
    };
    rows::load(table_of(&parts)?, origin, reading)
}

/// The name of each example, if each has a file of its own.
fn file_names(parts: &[Part]) -> Option<Vec<String>> {
    let is_one_a_file = parts.iter().all(|part| part.shape.n == 1 && !part.name.is_empty());
    is_one_a_file.then(|| parts.iter().map(|part| part.name.clone()).collect())
}

fn table_of(parts: &[Part]) -> Result<Table> {
    let width = parts[0].shape.c;
    let count = parts.iter().map(|part| part.shape.n).sum();
    let mut columns: Vec<Vec<f64>> = (0..width).map(|_| Vec::with_capacity(count)).collect();
    for part in parts {
        for run in part.runs() {
            for row in part.values(run)?.chunks(width) {
                columns.iter_mut().zip(row).for_each(|(column, &value)| column.push(value));
            }
        }
    }
    let is_single = parts.iter().all(|part| part.element.is_float() && part.element.bytes() <= 4);
    let cells = |values| Cells::Numbers(schema::Numbers { is_single, ..schema::Numbers::of(values) });
    Ok(Table::without_headings(columns.into_iter().map(cells)))
}

/// As [`load`], with every value on the scale of its channel, whatever the layout.
pub fn load_as_stored(
    parts: Vec<Part>,
    headings: Headings,
    reading: &Reading,
    found: impl FnOnce(&Examples) -> Result<Option<Labels>>,
) -> Result<Loaded> {
    let first = parts.first().context("it holds no data")?;
    let shape = first.shape.with_n(1);
    let mut starts = Vec::new();
    let mut count = 0;
    for part in &parts {
        let size = |Shape { h, w, c, .. }| format!("{h}x{w}x{c}");
        ensure!(
            part.shape.with_n(1) == shape && part.is_complex == first.is_complex,
            "its arrays differ: {} holds examples of {} and {} holds ones of {}{}",
            shown(&first.name),
            size(shape),
            shown(&part.name),
            size(part.shape),
            reading.ways(&["name one file", "set <data.layout>"])
        );
        starts.push(count);
        count += part.shape.n;
    }
    let file_names = headings.row_names.or_else(|| file_names(&parts));
    let root = Path::new(&reading.settings.path);
    let examples = Examples { count, names: file_names.as_deref(), root, keys: &headings.keys };
    let labels = match labels::named_by_user(&examples, reading)? {
        None => found(&examples)?,
        named => named,
    };
    let are_intensities = Kind::of(first.layout) == Kind::Images && !first.is_complex;
    let (scale, is_quantized) = scale_of(&parts, are_intensities, reading)?;
    let traits = Traits {
        count,
        size: Some([shape.h, shape.w]),
        center_crop: reading.center_crop(Some([shape.h, shape.w])),
        channels: shape.c,
        is_grey_or_color: are_intensities
            && !scale.is_normalized()
            && (matches!(shape.c, 1 | 3) || (shape.c == 4 && is_quantized)),
        layout: first.layout,
        is_complex: first.is_complex,
        columns: headings.columns,
        scale,
        table: None,
        levels: Vec::new(),
        keys: Arc::new(headings.keys),
        is_quantized,
        is_pictures: false,
        has_file_names: file_names.is_some(),
        stored_type: match first.is_complex {
            true => format!("complex{}", 16 * first.element.bytes()),
            false => first.element.to_string(),
        },
        corrupt: Vec::new(),
        gaps: Vec::new(),
    };
    Ok(Loaded { source: Arc::new(Arrays { parts, starts, file_names, traits }), labels })
}

/// The scale, and whether every value lies on one of its 256 levels.
fn scale_of(parts: &[Part], are_intensities: bool, reading: &Reading) -> Result<(Scale, bool)> {
    let stated = Scale::stated_in(&reading.settings);
    // Ordinary 8-bit images need no scan.
    if are_intensities && parts.iter().all(|part| part.element == Element::U8) {
        if stated == Some(Scale::Range(BYTE_RANGE)) {
            return Ok((Scale::Range(BYTE_RANGE), true));
        }
        if stated.is_none() && reading.trained_scale().is_none() {
            // Masks and binarised digits come as bytes of 0 and 1.
            let is_binary = all_values(parts, |value| value <= 1.0)?;
            return Ok((Scale::Range(if is_binary { [0.0, 1.0] } else { BYTE_RANGE }), true));
        }
    }
    let are_on_levels = |[low, high]: [f64; 2]| {
        let levels_in_one = 255.0 / (high - low);
        all_values(parts, |value| {
            let level = ((value - low) * levels_in_one).clamp(0.0, 255.0);
            value.is_nan() || (level - f64::from((level + 0.5) as u8)).abs() <= LEVEL_TOLERANCE
        })
    };
    // Bytes among other types must not make the others count as bytes.
    let element = parts.iter().map(|part| part.element).find(|&element| element != Element::U8);
    let numbers = Numbers {
        element: element.unwrap_or(Element::U8),
        statistics: &statistics(parts, reading.subject == Subject::ToFill)?,
        are_intensities,
        may_be_normalized: true,
        are_on_levels: &are_on_levels,
    };
    let scale = numbers.scale(reading)?;
    let is_quantized = match scale {
        Scale::Range(range) if are_intensities => are_on_levels(range)?,
        _ => false,
    };
    Ok((scale, is_quantized))
}

/// Fails on a value that is not finite, unless it is NaN and the data `may_have_gaps`.
fn statistics(parts: &[Part], may_have_gaps: bool) -> Result<Statistics> {
    let shape = parts[0].shape;
    let mut statistics = Statistics::new(shape.c);
    for part in parts {
        for run in part.runs() {
            let values = part.values(run.clone())?;
            let is_bad = |value: &f64| value.is_infinite() || value.is_nan() && !may_have_gaps;
            if let Some(place) = values.iter().position(is_bad) {
                let example = part.describe(run.start + place / shape.per_image());
                bail!("{example} holds {}; replace values that are not finite", values[place]);
            }
            statistics.add(&values, shape.c);
        }
    }
    Ok(statistics)
}

fn all_values(parts: &[Part], test: impl Fn(f64) -> bool) -> Result<bool> {
    for part in parts {
        for run in part.runs() {
            if !part.element.decode(&part.bytes(run)?).into_iter().all(&test) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

impl Arrays {
    /// The part that holds an example, and the example's index in it.
    fn locate(&self, index: usize) -> (&Part, usize) {
        let part = self.starts.partition_point(|&start| start <= index) - 1;
        (&self.parts[part], index - self.starts[part])
    }
}

impl Source for Arrays {
    fn traits(&self) -> &Traits {
        &self.traits
    }

    fn read(&self, index: usize, shape: Shape) -> Result<Vec<f32>> {
        let (part, index) = self.locate(index);
        let stored = part.shape;
        let values = part.values(index..index + 1)?;
        let has_alpha = stored.c == 4 && shape.c != 4;
        let has_gaps = values.iter().any(|value| value.is_nan());
        ensure!(
            !has_gaps || stored.with_n(1) == shape,
            "{} has gaps, so it cannot be cropped or resized; give it at the model's size",
            part.describe(index)
        );
        if has_gaps {
            let channels = (0..stored.c).cycle();
            let scaled = |(&value, channel): (&f64, usize)| {
                if value.is_nan() { f32::NAN } else { self.traits.scale.apply(value, channel) }
            };
            return Ok(values.iter().zip(channels).map(scaled).collect());
        }
        Ok(fit_image(stored, has_alpha, shape, &self.traits, |y, row| {
            let stored_row = values[y * row.len()..].iter().zip((0..stored.c).cycle());
            for (target, (&value, channel)) in row.iter_mut().zip(stored_row) {
                *target = self.traits.scale.apply(value, channel);
            }
        }))
    }

    fn stored_size(&self, _: usize) -> Result<[usize; 2]> {
        Ok([self.parts[0].shape.h, self.parts[0].shape.w])
    }

    fn name(&self, index: usize) -> String {
        if let Some(names) = &self.file_names {
            return names[index].clone();
        }
        let (part, index) = self.locate(index);
        if part.name.is_empty() { index.to_string() } else { format!("{}[{index}]", part.name) }
    }

    fn checksum(&self) -> u32 {
        // A file that fails here fails again, with its cause, when it is read.
        let affordable = CHECKSUM_BYTES.div_ceil(self.parts[0].example_bytes());
        if self.traits.count <= affordable {
            let runs = self.parts.iter().flat_map(|part| part.runs().map(|run| part.bytes(run)));
            return checksum(runs.map(Result::unwrap_or_default));
        }
        let subset = spread(self.traits.count, affordable).map(|index| self.locate(index));
        checksum(subset.map(|(part, index)| part.bytes(index..index + 1).unwrap_or_default()))
    }
}
