//! Bringing an image to the network's shape: a centre crop, an antialiased resize and a change of channels.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::form::Kind;
use super::reading::Reading;
use super::scale::Scale;
use super::source::Traits;
use crate::io::limits::{MAX_PIXELS, MAX_RESIZED_VALUES};
use crate::runtime::Shape;

/// Pictures of one size keep it up to this side.
const LARGEST_KEPT_SIDE: usize = 128;
const DEFAULT_SIDE: usize = 32;

/// The shape that images must have. What is left open is taken from the data.
#[derive(Clone, Copy, Debug)]
pub struct Fit {
    /// The height and the width.
    pub size: Option<[usize; 2]>,
    pub channels: Option<usize>,
}

impl Fit {
    /// Takes the size and the channels from the data.
    pub const OPEN: Self = Self { size: None, channels: None };

    pub fn exactly(shape: Shape) -> Self {
        Self { size: Some([shape.h, shape.w]), channels: Some(shape.c) }
    }

    /// The shape of one example. `reading` is told whatever is lost on the way to it.
    pub(super) fn resolve(self, traits: &Traits, reading: &Reading) -> Result<Shape> {
        let [height, width] = self.size(traits, reading)?;
        let shape = Shape::new(1, height, width, self.channels(traits, reading)?);
        let limit = if traits.size == Some([height, width]) { MAX_PIXELS } else { MAX_RESIZED_VALUES };
        ensure!(
            (1..=limit).contains(&(shape.per_image() as u64)),
            "images of {height}x{width}x{} cannot fit: they must have between 1 and {limit} values{}",
            shape.c,
            size_advice(reading, "choose a smaller <data.image_size>")
        );
        Ok(shape)
    }

    fn size(self, traits: &Traits, reading: &Reading) -> Result<[usize; 2]> {
        // Under a crop, the images' own size is that of the crop.
        let cropped = |size: [usize; 2]| {
            if traits.center_crop == 0 { size } else { size.map(|side| side.min(traits.center_crop)) }
        };
        let kept =
            traits.size.map(cropped).filter(|&[h, w]| !traits.is_pictures || h.max(w) <= LARGEST_KEPT_SIDE);
        let size @ [height, width] = self.size.or(kept).unwrap_or([DEFAULT_SIDE; 2]);
        if traits.size == Some(size) {
            return Ok(size);
        }
        let [stored_height, stored_width] = traits.size.unwrap_or_default();
        ensure!(
            traits.kind() == Kind::Images,
            "it holds {}, which are never cropped or resized, and the network takes {height}x{width}{}",
            match traits.kind() {
                Kind::Table => "a table's rows".into(),
                _ => format!("signals of length {stored_width}"),
            },
            size_advice(reading, "use <preset=quick> or <preset=small>, without <data.image_size>")
        );
        let change = match traits.size.map(|stored| Crop::of(stored, size, traits.center_crop)) {
            None => "the pictures are of mixed sizes: cropping each to its middle and resizing it".into(),
            Some(Crop { rows, columns }) if [rows.len(), columns.len()] == [stored_height, stored_width] => {
                format!("the images are {stored_height}x{stored_width}: resizing them")
            }
            Some(Crop { rows, columns }) => format!(
                "the images are {stored_height}x{stored_width}: cropping them to their middle {}x{} \
                 and resizing that",
                rows.len(),
                columns.len()
            ),
        };
        let way = if self.size.is_none() {
            size_advice(reading, "<data.image_size=HxW> sets another size")
        } else {
            String::new()
        };
        reading.note(format!("{change} to {height}x{width}{way}"));
        Ok(size)
    }

    fn channels(self, traits: &Traits, reading: &Reading) -> Result<usize> {
        let stored = traits.channels;
        let channels = self.channels.unwrap_or(stored);
        if stored == channels {
            return Ok(channels);
        }
        ensure!(
            traits.is_grey_or_color && matches!(channels, 1 | 3),
            "its {} have {} and the network takes {channels}; only grey and colour convert{}",
            traits.kind().plural(),
            crate::report::counted(stored, "channels"),
            if traits.is_pictures { String::new() } else { reading.ways(&["check <data.layout>"]) }
        );
        match stored {
            2 => reading.warn("dropping the band that follows the grey one"),
            4.. if traits.is_pictures => reading.warn("dropping the bands that follow red, green and blue"),
            4.. => reading.note("taking the fourth channel as opacity, and laying the images on white"),
            _ => {}
        }
        match channels {
            1 if stored > 2 => reading
                .warn("the network takes one channel, so the images' colour is dropped and they become grey"),
            _ if stored == 1 => {
                reading.note("the images are grey: repeating them in the network's three channels")
            }
            _ => {}
        }
        Ok(channels)
    }
}

/// Only a new model's size can be chosen.
fn size_advice(reading: &Reading, way: &str) -> String {
    if reading.trained_form().is_some() { String::new() } else { reading.ways(&[way]) }
}

/// The largest centred part of an image that has the proportions of another size.
pub struct Crop {
    pub rows: Range<usize>,
    pub columns: Range<usize>,
}

impl Crop {
    /// Unless `center_crop` is 0 or the sizes are equal, the part lies within a centred square of that side.
    pub fn of(from: [usize; 2], to: [usize; 2], center_crop: usize) -> Self {
        let is_whole = center_crop == 0 || from == to;
        let [height, width] = from.map(|side| if is_whole { side } else { side.min(center_crop) });
        let [to_height, to_width] = to;
        let rounded_ratio = |a: usize, b: usize, divisor: usize| (a * b + divisor / 2) / divisor.max(1);
        let middle = |kept: usize, all: usize| (all - kept) / 2..(all - kept) / 2 + kept;
        Self {
            rows: middle(rounded_ratio(width, to_height, to_width).clamp(1, height), from[0]),
            columns: middle(rounded_ratio(height, to_width, to_height).clamp(1, width), from[1]),
        }
    }
}

/// Fits the image whose rows, on the scale of images, `fill_row` gives. Only one row is ever held at full size.
/// With `has_alpha`, the last channel is opacity, and the image is laid on white.
pub fn fit_image(
    from: Shape,
    has_alpha: bool,
    to: Shape,
    traits: &Traits,
    mut fill_row: impl FnMut(usize, &mut [f32]),
) -> Vec<f32> {
    let Crop { rows, columns } = Crop::of([from.h, from.w], [to.h, to.w], traits.center_crop);
    let across = Resampler::new(columns.len(), to.w);
    let down = Resampler::new(rows.len(), to.h);
    let mut stored = vec![0.0; from.w * from.c];
    let mut converted = Vec::new();
    let mut image = Vec::with_capacity(rows.len() * to.w * to.c);
    for y in rows {
        fill_row(y, &mut stored);
        let mut row = &stored[columns.start * from.c..columns.end * from.c];
        if has_alpha || from.c != to.c {
            converted.clear();
            row.chunks_exact(from.c).for_each(|pixel| convert(pixel, has_alpha, to.c, &mut converted));
            row = &converted;
        }
        across.apply(row, to.c, &mut image);
    }
    let mut fitted = Vec::with_capacity(to.per_image());
    down.apply(&image, to.w * to.c, &mut fitted);
    if let Scale::Range(_) = traits.scale {
        // The bicubic kernel overshoots at edges.
        fitted.iter_mut().for_each(|value| *value = value.clamp(0.0, 1.0));
    }
    if traits.is_quantized {
        fitted.iter_mut().for_each(|value| *value = f32::from((*value * 255.0 + 0.5) as u8) / 255.0);
    }
    fitted
}

fn convert(pixel: &[f32], has_alpha: bool, channels: usize, target: &mut Vec<f32>) {
    let color = &pixel[..pixel.len() - usize::from(has_alpha)];
    let opacity = if has_alpha { pixel[color.len()] } else { 1.0 };
    let on_white = |value: f32| value * opacity + (1.0 - opacity);
    match (color, channels) {
        // This is the luma of ITU-R BT.601.
        (&[red, green, blue, ..], 1) => target.push(on_white(0.299 * red + 0.587 * green + 0.114 * blue)),
        (&[grey], _) | (&[grey, _], 1 | 3) => target.extend(std::iter::repeat_n(on_white(grey), channels)),
        _ => target.extend(color.iter().take(channels).copied().map(on_white)),
    }
}

/// Bicubic resampling along one axis, with the kernel widened when shrinking.
struct Resampler {
    /// There is one for each output, or none if the length stays.
    taps: Vec<Taps>,
}

struct Taps {
    first_input: usize,
    weights: Vec<f32>,
}

impl Resampler {
    fn new(from: usize, to: usize) -> Self {
        let scale = from as f64 / to as f64;
        let stretch = scale.max(1.0);
        let taps_of = |output: usize| {
            let centre = (output as f64 + 0.5) * scale;
            let first = (centre - 2.0 * stretch + 0.5) as usize;
            let inputs = first..((centre + 2.0 * stretch + 0.5) as usize).min(from);
            let weights = inputs.map(|input| catmull_rom((input as f64 + 0.5 - centre) / stretch));
            let sum: f64 = weights.clone().sum();
            Taps { first_input: first, weights: weights.map(|weight| (weight / sum) as f32).collect() }
        };
        Self { taps: if from == to { Vec::new() } else { (0..to).map(taps_of).collect() } }
    }

    /// Appends the result to `target`. Each position along the axis holds `depth` values.
    fn apply(&self, source: &[f32], depth: usize, target: &mut Vec<f32>) {
        if self.taps.is_empty() {
            target.extend_from_slice(source);
        }
        for Taps { first_input, weights } in &self.taps {
            target.extend((0..depth).map(|lane| {
                let inputs = source[first_input * depth + lane..].iter().step_by(depth);
                inputs.zip(weights).map(|(value, weight)| value * weight).sum::<f32>()
            }));
        }
    }
}

fn catmull_rom(distance: f64) -> f64 {
    match distance.abs() {
        x @ ..1.0 => (1.5 * x - 2.5) * x * x + 1.0,
        x @ ..2.0 => ((-0.5 * x + 2.5) * x - 4.0) * x + 2.0,
        _ => 0.0,
    }
}
