//! The rows of a table as points, for each pair of its first columns.

use anyhow::Result;
use plotters::prelude::*;

use super::figure::{self, Area, COLOURS, DATA, FONT, range_of};
use crate::io::data::Form;
use crate::io::images::Images;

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
        range_of(self.samples.iter().chain(&self.data).copied())
    }
}

/// A PNG of `samples` over `data` in grey. Samples are coloured by their `classes`, if there are any. A table of
/// one column gets a histogram.
pub fn scatter(samples: &Images, classes: &[usize], data: Option<&Images>, form: &Form) -> Result<Vec<u8>> {
    let width = samples.shape.per_image();
    let column = |(index, heading): (usize, String)| {
        let [low, high] = form.bounds(index);
        let values = |rows: &Images| -> Vec<f64> {
            let values = rows.values.iter().skip(index).step_by(width).take(MOST_POINTS);
            values.map(|&value| low + f64::from(value) * (high - low)).collect()
        };
        let heading = heading.chars().filter(|letter| !letter.is_control()).take(32).collect();
        Column { heading, samples: values(samples), data: data.map(values).unwrap_or_default() }
    };
    let columns: Vec<_> =
        form.headings(width).into_iter().take(MOST_COLUMNS).enumerate().map(column).collect();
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
    chart.draw_series(x.data.iter().zip(&y.data).map(|(&x, &y)| Circle::new((x, y), 2, DATA.filled())))?;
    let colour = |row: usize| COLOURS[classes.get(row).map_or(0, |class| class % COLOURS.len())];
    let samples = x.samples.iter().zip(&y.samples).enumerate();
    chart.draw_series(samples.map(|(row, (&x, &y))| Circle::new((x, y), 1, colour(row).filled())))?;
    Ok(())
}

fn histogram(area: &Area, column: &Column) -> Result<()> {
    let range = column.range();
    let bin_width = (range.end - range.start) / BINS as f64;
    let outline = |values: &[f64]| -> Vec<(f64, f64)> {
        let mut shares = [0.0; BINS];
        for value in values {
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
