//! A decoded picture, with its samples as they were stored.

use std::fmt;

use anyhow::{Result, ensure};

use crate::io::array::Element;
use crate::io::limits::MAX_PIXELS;

/// The error for a whole file that uses something we do not read. It must not be called corrupt.
#[derive(Debug)]
pub struct Unsupported(pub String);

impl fmt::Display for Unsupported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Unsupported {}

/// The error for a NaN or an infinity, which refuses the whole data set as it does in an array.
#[derive(Debug)]
pub struct NotFinite(pub f32);

impl fmt::Display for NotFinite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "it holds {}; replace values that are not finite", self.0)
    }
}

impl std::error::Error for NotFinite {}

pub fn check_size(width: usize, height: usize) -> Result<()> {
    let pixels = (width as u64).saturating_mul(height as u64);
    ensure!(pixels > 0, "it has no pixels");
    ensure!(pixels <= MAX_PIXELS, "it is {height}x{width}, over the limit of {MAX_PIXELS} pixels");
    Ok(())
}

pub enum Samples {
    U8(Vec<u8>),
    /// `white` is the greatest level that the file's depth allows, such as 4095 for 12 bits.
    U16 {
        values: Vec<u16>,
        white: u16,
    },
    /// Floats and other integers, which were stored as `element`. Nothing says which value is white.
    Wide {
        values: Vec<f32>,
        element: Element,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Alpha {
    None,
    Straight,
    /// The other samples are already multiplied by the opacity.
    Premultiplied,
}

/// Pixels in rows. Each has its bands, and then its opacity if there is one.
pub struct Raster {
    pub height: usize,
    pub width: usize,
    pub bands: usize,
    /// Whether the first three bands are red, green and blue.
    pub is_rgb: bool,
    pub alpha: Alpha,
    pub samples: Samples,
}

impl Raster {
    /// The samples in one pixel.
    pub fn depth(&self) -> usize {
        self.bands + usize::from(self.alpha != Alpha::None)
    }

    pub fn element(&self) -> Element {
        match self.samples {
            Samples::U8(_) => Element::U8,
            Samples::U16 { .. } => Element::U16,
            Samples::Wide { element, .. } => element,
        }
    }

    /// The stored value for white and for opaque, as far as the format says.
    pub fn white(&self) -> f32 {
        match self.samples {
            Samples::U8(_) => 255.0,
            Samples::U16 { white, .. } => white.into(),
            Samples::Wide { .. } => 1.0,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        match &self.samples {
            Samples::U8(values) => values,
            Samples::U16 { values, .. } => bytemuck::cast_slice(values),
            Samples::Wide { values, .. } => bytemuck::cast_slice(values),
        }
    }

    /// Fills `row` with the stored values of row `y`.
    pub fn read_row(&self, y: usize, row: &mut [f32]) {
        fn widen<T: Copy + Into<f32>>(stored: &[T], row: &mut [f32]) {
            row.iter_mut().zip(stored).for_each(|(value, &stored)| *value = stored.into());
        }
        let start = y * self.width * self.depth();
        match &self.samples {
            Samples::U8(values) => widen(&values[start..], row),
            Samples::U16 { values, .. } => widen(&values[start..], row),
            Samples::Wide { values, .. } => widen(&values[start..], row),
        }
    }

    /// Whether any pixel has a hue. Palettes and WebP store grey pictures as colour.
    pub fn is_colored(&self) -> bool {
        let sample_bytes = self.bytes().len() / (self.height * self.width * self.depth());
        let has_hue = |pixel: &[u8]| pixel[..2 * sample_bytes] != pixel[sample_bytes..3 * sample_bytes];
        self.is_rgb && self.bytes().chunks_exact(sample_bytes * self.depth()).any(has_hue)
    }

    /// Whether it has levels that 8 bits cannot hold.
    pub fn is_deep(&self) -> bool {
        match &self.samples {
            Samples::U8(_) => false,
            Samples::U16 { values, white: u16::MAX } => values.iter().any(|value| value % 257 != 0),
            _ => true,
        }
    }

    pub fn check_finite(&self) -> Result<(), NotFinite> {
        let Samples::Wide { values, .. } = &self.samples else { return Ok(()) };
        values.iter().find(|value| !value.is_finite()).map_or(Ok(()), |&value| Err(NotFinite(value)))
    }

    /// The picture upright, given its Exif orientation from 1 to 8.
    pub fn oriented(self, orientation: u8) -> Self {
        if !(2..=8).contains(&orientation) {
            return self;
        }
        let turn = Turn {
            swaps_axes: orientation >= 5,
            mirrors_x: matches!(orientation, 2 | 3 | 7 | 8),
            mirrors_y: matches!(orientation, 3 | 4 | 6 | 7),
        };
        let samples = match &self.samples {
            Samples::U8(values) => Samples::U8(turn.apply(&self, values)),
            Samples::U16 { values, white } => {
                Samples::U16 { values: turn.apply(&self, values), white: *white }
            }
            Samples::Wide { values, element } => {
                Samples::Wide { values: turn.apply(&self, values), element: *element }
            }
        };
        let [height, width] = turn.size(&self);
        Self { height, width, samples, ..self }
    }
}

/// The mirrorings are of the stored axes.
struct Turn {
    swaps_axes: bool,
    mirrors_x: bool,
    mirrors_y: bool,
}

impl Turn {
    fn size(&self, stored: &Raster) -> [usize; 2] {
        if self.swaps_axes { [stored.width, stored.height] } else { [stored.height, stored.width] }
    }

    fn apply<T: Copy>(&self, stored: &Raster, values: &[T]) -> Vec<T> {
        let [height, width] = self.size(stored);
        let depth = stored.depth();
        let mut turned = Vec::with_capacity(values.len());
        for row in 0..height {
            for column in 0..width {
                let (y, x) = if self.swaps_axes { (column, row) } else { (row, column) };
                let y = if self.mirrors_y { stored.height - 1 - y } else { y };
                let x = if self.mirrors_x { stored.width - 1 - x } else { x };
                turned.extend_from_slice(&values[(y * stored.width + x) * depth..][..depth]);
            }
        }
        turned
    }
}
