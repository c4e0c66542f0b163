//! Signals as curves, each in a panel of its own.

use anyhow::Result;
use plotters::prelude::*;

use super::figure::{self, COLOURS, DATA, range_of};
use crate::io::data::Form;
use crate::io::images::Images;

/// Further signals are left out of a plot.
pub const MOST_CURVES: usize = 16;
const MOST_CHANNELS: usize = 4;
const PANEL_WIDTH: u32 = 320;
const PANEL_HEIGHT: u32 = 150;
/// A longer signal is drawn as the least and the largest value in each of so many stretches.
const MOST_STRETCHES: usize = 512;

/// A PNG of the first signals in the data's own units, in `columns` columns. Each signal's first channels stand
/// one below the other, since their units may differ.
///
/// `behind` holds a signal of the same length for each, such as its condition, which is drawn in grey.
pub fn curves(signals: &Images, behind: Option<&Images>, form: &Form, columns: usize) -> Result<Vec<u8>> {
    let channels = signals.shape.c.min(MOST_CHANNELS);
    let count = signals.shape.n.min(MOST_CURVES / channels.div_ceil(2));
    let columns = columns.clamp(1, count.max(1));
    let rows = count.div_ceil(columns).max(1) * channels;
    let last = (signals.shape.pixels() - 1).max(1) as f64;
    figure::png(columns as u32 * PANEL_WIDTH, rows as u32 * PANEL_HEIGHT, |area| {
        let panels = area.split_evenly((rows, columns));
        for (channel, &colour) in COLOURS.iter().enumerate().take(channels) {
            let outlines = |signals: &Images| -> Vec<_> {
                (0..count).map(|index| outline(signals, index, channel, form.bounds(channel))).collect()
            };
            let front = outlines(signals);
            let back = behind.filter(|behind| channel < behind.shape.c).map(outlines).unwrap_or_default();
            let range = range_of(front.iter().chain(&back).flatten().map(|&(_, value)| value));
            for (index, points) in front.into_iter().enumerate() {
                let row = index / columns * channels + channel;
                let panel = &panels[row * columns + index % columns];
                let grey = back.get(index).map(|points| PathElement::new(points.clone(), DATA));
                let lines = grey.into_iter().chain([PathElement::new(points, colour)]);
                figure::chart(panel, 0.0..last, range.clone(), "", "")?.draw_series(lines)?;
            }
        }
        Ok(())
    })
}

/// The points of one channel of one signal. `low` and `high` are the values that 0 and 1 stand for.
fn outline(signals: &Images, index: usize, channel: usize, [low, high]: [f64; 2]) -> Vec<(f64, f64)> {
    let size = signals.shape.per_image();
    let values = signals.values[index * size..][..size].iter().skip(channel).step_by(signals.shape.c);
    let values: Vec<f64> = values.map(|&value| low + f64::from(value) * (high - low)).collect();
    let length = values.len().div_ceil(MOST_STRETCHES);
    let mut points = Vec::new();
    for (stretch, values) in values.chunks(length).enumerate() {
        let start = (stretch * length) as f64;
        points.push((start, values.iter().copied().fold(f64::MAX, f64::min)));
        if length > 1 {
            points.push((start, values.iter().copied().fold(f64::MIN, f64::max)));
        }
    }
    points
}
