//! What all plots share: the picture, the font, the colours and the axes.

use std::ops::Range;

use anyhow::{Result, anyhow};
use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::surface::Surface;
use crate::io::mark;

pub type Area<'a> = DrawingArea<Surface<'a>, Shift>;
pub type Chart<'a, 'b> = ChartContext<'a, Surface<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

pub const FONT: (&str, u32) = ("monospace", 15);
pub const GRID: RGBColor = RGBColor(228, 228, 228);
pub const DATA: RGBColor = RGBColor(170, 170, 170);
/// For channels and classes. They are Okabe and Ito's, which people with colour blindness tell apart.
pub const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

/// The PNG of what `draw` puts on a white picture.
pub fn png(width: u32, height: u32, draw: impl FnOnce(&Area) -> Result<()>) -> Result<Vec<u8>> {
    let mut pixels = vec![[255; 3]; width as usize * height as usize];
    draw(&Surface::new(&mut pixels, width)?.into_drawing_area())
        .map_err(|error| anyhow!("cannot draw the plot: {error:#}"))?;
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, width, height);
    encoder.set_color(png::ColorType::Rgb);
    encoder.add_text_chunk(mark::PNG_KEYWORD.into(), mark::PNG_TEXT.into())?;
    encoder.write_header()?.write_image_data(pixels.as_flattened())?;
    Ok(bytes)
}

/// A range around the finite `values`, with some room to spare. It is never empty.
pub fn range_of(values: impl Iterator<Item = f64>) -> Range<f64> {
    let finite = values.filter(|value| (*value as f32).is_finite());
    let (low, high) = finite.fold((f64::MAX, f64::MIN), |(low, high), x| (low.min(x), high.max(x)));
    if low > high {
        return 0.0..1.0;
    }
    let is_flat = high - low <= 1e-7 * high.abs();
    let spare = if is_flat { (0.1 * high.abs()).max(1e-30) } else { 0.04 * (high - low) };
    low - spare..high + spare
}

/// A short form of a tick's value.
pub fn tick_label(value: &f64) -> String {
    // Rounding to single precision drops the error of adding up decimal steps.
    let value = *value as f32 + 0.0;
    let plain = value.to_string();
    if plain.len() <= 8 { plain } else { format!("{value:e}") }
}

/// A chart with linear axes, their ticks and their titles.
pub fn chart<'a, 'b>(
    area: &'a Area<'b>,
    x: Range<f64>,
    y: Range<f64>,
    x_title: &str,
    y_title: &str,
) -> Result<Chart<'a, 'b>> {
    let room_for = |title: &str| if title.is_empty() { 0 } else { 20 };
    // What is left of zero after adding up steps is not worth a label of its own.
    let labeller = |range: &Range<f64>| {
        let least = 1e-9 * (range.end - range.start);
        move |value: &f64| tick_label(if value.abs() < least { &0.0 } else { value })
    };
    let x_labeller = labeller(&x);
    let y_labeller = labeller(&y);
    let mut chart = ChartBuilder::on(area)
        .margin(10)
        .margin_right(24)
        .x_label_area_size(22 + room_for(x_title))
        .y_label_area_size(64 + room_for(y_title))
        .build_cartesian_2d(x, y)?;
    chart
        .configure_mesh()
        .label_style(FONT)
        .axis_desc_style(FONT)
        .bold_line_style(GRID)
        .max_light_lines(0)
        .x_labels(5)
        .y_labels(6)
        .x_label_formatter(&x_labeller)
        .y_label_formatter(&y_labeller)
        .x_desc(x_title)
        .y_desc(y_title)
        .draw()?;
    Ok(chart)
}
