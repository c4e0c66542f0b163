//! The rows of a table as points, for each pair of its first columns.

use anyhow::Result;
use plotters::prelude::*;

use super::figure::{self, Area, COLOURS, DATA, FONT, range_of};
use crate::io::data::Form;
use crate::io::images::Images;
use crate::schema::{Codec, Field, FieldKind, Records, Schema};

/// Further rows are left out of a plot.
pub const MOST_POINTS: usize = 2048;
const MOST_COLUMNS: usize = 4;
const LEGEND_HEIGHT: u32 = 24;
const BINS: usize = 48;

/// One column, in the data's own units.
struct Column {
    heading: String,
    samples: Vec<f64>,
    data: Vec<f64>,
}

impl Column {
    fn range(&self) -> std::ops::Range<f64> {
        range_of(self.samples.iter().chain(&self.data).copied().filter(|value| !value.is_nan()))
    }
}

/// As [`scatter`], for rows that are still a network's channels.
pub fn scatter_of_channels(
    samples: &Images,
    classes: &[usize],
    data: Option<&Images>,
    form: &Form,
) -> Result<Vec<u8>> {
    let codec = form.table.clone().unwrap_or_else(|| {
        let width = samples.shape.per_image();
        let moments = |[low, high]: [f64; 2]| ((low + high) / 2.0, (high - low) / 4.0);
        let (mean, std): (Vec<f64>, Vec<f64>) =
            (0..width).map(|channel| moments(form.bounds(channel))).unzip();
        Codec::implied(&form.headings(width), &mean, &std).into()
    });
    let decode = |rows: &Images| {
        let mut records = Records::empty(&codec.schema);
        codec.decode(&rows.values, false, &mut records);
        records
    };
    scatter(&codec.schema, &decode(samples), classes, data.map(decode).as_ref())
}

/// A PNG of `samples` over `data` in grey. Samples are coloured by their `classes`, if there are any. A table of
/// one column gets a histogram.
pub fn scatter(
    schema: &Schema,
    samples: &Records,
    classes: &[usize],
    data: Option<&Records>,
) -> Result<Vec<u8>> {
    let column = |(index, field): (usize, &Field)| {
        // Points of one category would hide each other, so each is moved aside by its own amount.
        let width = if field.has_categories() { 0.6 } else { 0.0 };
        let aside = |row: usize| width * ((row as f64 * ((index + 2) as f64 + 0.5).sqrt()).fract() - 0.5);
        let values = |rows: &Records| -> Vec<f64> {
            (0..rows.count.min(MOST_POINTS)).map(|row| rows.value(row, index) + aside(row)).collect()
        };
        let heading = field.name.chars().filter(|letter| !letter.is_control()).take(32).collect();
        Column { heading, samples: values(samples), data: data.map(values).unwrap_or_default() }
    };
    // Points show most of real numbers, and least of categories.
    let mut fields: Vec<(usize, &Field)> = schema.drawn().collect();
    fields.sort_by_key(|(_, field)| (field.has_categories(), field.kind != FieldKind::Real));
    let columns: Vec<_> = fields.into_iter().take(MOST_COLUMNS).map(column).collect();
    let pairs: Vec<_> = (1..columns.len()).flat_map(|y| (0..y).map(move |x| (x, y))).collect();
    let across = pairs.len().clamp(1, 3);
    let down = pairs.len().div_ceil(across).max(1);
    let side = if pairs.len() > 1 { 400 } else { 640 };
    figure::png(across as u32 * side, down as u32 * side + LEGEND_HEIGHT, |area| {
        let (legend, area) = area.split_vertically(LEGEND_HEIGHT);
        legend.draw_text("samples", &FONT.into_font().color(&COLOURS[0]), (96, 8))?;
        if data.is_some() {
            legend.draw_text("data", &FONT.into_font().color(&DATA), (176, 8))?;
        }
        if let [only] = &columns[..] {
            return histogram(&area, only);
        }
        for (panel, &(x, y)) in area.split_evenly((down, across)).iter().zip(&pairs) {
            points(panel, &columns[x], &columns[y], classes)?;
        }
        Ok(())
    })
}

fn points(area: &Area, x: &Column, y: &Column, classes: &[usize]) -> Result<()> {
    let mut chart = figure::chart(area, x.range(), y.range(), &x.heading, &y.heading)?;
    let is_whole = |(x, y): &(&f64, &f64)| !x.is_nan() && !y.is_nan();
    chart.draw_series(
        x.data.iter().zip(&y.data).filter(is_whole).map(|(&x, &y)| Circle::new((x, y), 2, DATA.filled())),
    )?;
    let colour = |row: usize| COLOURS[classes.get(row).map_or(0, |class| class % COLOURS.len())];
    let samples = x.samples.iter().zip(&y.samples).enumerate().filter(|(_, point)| is_whole(point));
    chart.draw_series(samples.map(|(row, (&x, &y))| Circle::new((x, y), 1, colour(row).filled())))?;
    Ok(())
}

fn histogram(area: &Area, column: &Column) -> Result<()> {
    let range = column.range();
    let bin_width = (range.end - range.start) / BINS as f64;
    let outline = |values: &[f64]| -> Vec<(f64, f64)> {
        let mut shares = [0.0; BINS];
        for value in values.iter().filter(|value| !value.is_nan()) {
            shares[(((value - range.start) / bin_width) as usize).min(BINS - 1)] += 1.0 / values.len() as f64;
        }
        let corners =
            |(bin, share)| [bin, bin + 1].map(|edge: usize| (range.start + edge as f64 * bin_width, share));
        shares.into_iter().enumerate().flat_map(corners).collect()
    };
    let samples = outline(&column.samples);
    let data = outline(&column.data);
    let shares = range_of(samples.iter().chain(&data).map(|&(_, share)| share));
    let lines =
        [PathElement::new(data, DATA.stroke_width(2)), PathElement::new(samples, COLOURS[0].stroke_width(2))];
    figure::chart(area, range.clone(), shares, &column.heading, "share")?.draw_series(lines)?;
    Ok(())
}
