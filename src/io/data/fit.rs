//! Bringing an image to the network's shape: a centre crop, an antialiased resize and a change of channels.

use anyhow::{Result, ensure};

use super::Traits;
use crate::io::limits::MAX_PIXELS;
use crate::report;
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
    /// A size of our own choosing is a multiple of this.
    pub stride: usize,
}

impl Fit {
    pub(super) fn resolve(self, traits: &Traits) -> Result<Shape> {
        let kept = traits.size.filter(|&[h, w]| !traits.pictures || h.max(w) <= LARGEST_KEPT_SIDE);
        let [height, width] = self.size.or(kept).unwrap_or_else(|| {
            let side = DEFAULT_SIDE.next_multiple_of(self.stride.max(1));
            let found = traits.size.map_or("of mixed sizes".into(), |[h, w]| format!("{h}x{w}"));
            report::note(format!(
                "the pictures are {found}: using {side}x{side}; --size HxW sets another size"
            ));
            [side; 2]
        });
        let (stored, channels) = (traits.channels, self.channels.unwrap_or(traits.channels));
        let is_picture = matches!(stored, 1 | 3) || (stored == 4 && traits.quantized);
        ensure!(
            stored == channels || (is_picture && matches!(channels, 1 | 3)),
            "its images have {stored} channel(s) and the network takes {channels}; only grey and colour convert. \
             Check --layout and data.num_channels"
        );
        let shape = Shape::new(1, height, width, channels);
        ensure!(
            (1..=MAX_PIXELS).contains(&(shape.per_image() as u64)),
            "images of {height}x{width}x{channels} must have between 1 and {MAX_PIXELS} values; set --size HxW"
        );
        if let Some([h, w]) = traits.size.filter(|&size| self.size.is_some() && size != [height, width]) {
            report::note(format!("the images are {h}x{w}: cropping and resizing them to {height}x{width}"));
        }
        Ok(shape)
    }
}

/// Fits the image whose rows, from 0 to 1, `fill_row` gives. Only one row is ever held at full size.
/// With `alpha`, the last channel is opacity, and the image is laid on white.
pub fn fit_image(
    from: Shape,
    alpha: bool,
    to: Shape,
    quantized: bool,
    mut fill_row: impl FnMut(usize, &mut [f32]),
) -> Vec<f32> {
    let rounded_ratio = |a: usize, b: usize, divisor: usize| (a * b + divisor / 2) / divisor;
    let height = rounded_ratio(from.w, to.h, to.w).clamp(1, from.h);
    let width = rounded_ratio(from.h, to.w, to.h).clamp(1, from.w);
    let (top, left) = ((from.h - height) / 2, (from.w - width) / 2);
    let (mut stored, mut converted) = (vec![0.0; from.w * from.c], Vec::new());
    let (across, mut image) = (Resampler::new(width, to.w), Vec::with_capacity(height * to.w * to.c));
    for y in top..top + height {
        fill_row(y, &mut stored);
        let mut row = &stored[left * from.c..][..width * from.c];
        if alpha || from.c != to.c {
            converted.clear();
            row.chunks_exact(from.c).for_each(|pixel| convert(pixel, alpha, to.c, &mut converted));
            row = &converted;
        }
        across.apply(row, to.c, &mut image);
    }
    let mut fitted = Vec::with_capacity(to.per_image());
    Resampler::new(height, to.h).apply(&image, to.w * to.c, &mut fitted);
    for value in &mut fitted {
        *value = value.clamp(0.0, 1.0);
        if quantized {
            *value = f32::from((*value * 255.0 + 0.5) as u8) / 255.0;
        }
    }
    fitted
}

fn convert(pixel: &[f32], alpha: bool, channels: usize, target: &mut Vec<f32>) {
    let (color, opacity) =
        if alpha { (&pixel[..pixel.len() - 1], pixel[pixel.len() - 1]) } else { (pixel, 1.0) };
    let on_white = |value: f32| value * opacity + (1.0 - opacity);
    match (color, channels) {
        // The luma of ITU-R BT.601.
        (&[red, green, blue], 1) => target.push(on_white(0.299 * red + 0.587 * green + 0.114 * blue)),
        (&[grey], _) => target.extend(std::iter::repeat_n(on_white(grey), channels)),
        _ => target.extend(color.iter().copied().map(on_white)),
    }
}

/// Bicubic resampling along one axis, with the kernel widened when shrinking.
struct Resampler {
    /// For each output, its first input and the weights from there on. Empty if the length stays.
    taps: Vec<(usize, Vec<f32>)>,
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
            (first, weights.map(|weight| (weight / sum) as f32).collect())
        };
        Self { taps: if from == to { Vec::new() } else { (0..to).map(taps_of).collect() } }
    }

    /// Appends the result to `target`. Each position along the axis holds `depth` values.
    fn apply(&self, source: &[f32], depth: usize, target: &mut Vec<f32>) {
        if self.taps.is_empty() {
            target.extend_from_slice(source);
        }
        for (first, weights) in &self.taps {
            target.extend((0..depth).map(|lane| {
                let inputs = source[first * depth + lane..].iter().step_by(depth);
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
