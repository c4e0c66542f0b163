//! How a model's values from 0 to 1 become 8-bit levels.

use crate::config;
use crate::io::data::Form;
use crate::io::images::Images;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantizer {
    /// Level v lies at v / 255.
    Nearest,
    /// Level v fills the interval from v / 256 to (v + 1) / 256, as dequantisation spreads it. Rounding would turn
    /// half of such a model's black pixels into 1.
    Intervals,
}

impl Quantizer {
    /// The one that undoes what training did to `data`.
    pub fn of(data: &config::Data) -> Self {
        let is_dequantized = data.uniform_dequantization && Form::of(data).scale.is_none();
        if is_dequantized { Self::Intervals } else { Self::Nearest }
    }

    /// Both kinds take v / 255 to v, so the known pixels of an inpainting come back as they were.
    fn level(self, value: f32) -> u8 {
        // The casts saturate.
        match self {
            Self::Nearest => (value * 255.0).round() as u8,
            Self::Intervals => (value * 256.0) as u8,
        }
    }

    pub fn to_bytes(self, images: &Images) -> Vec<u8> {
        images.values.iter().map(|&value| self.level(value)).collect()
    }

    /// Makes `images` what they would be if they were saved and read again.
    pub fn apply(self, images: &mut Images) {
        images.values.iter_mut().for_each(|value| *value = f32::from(self.level(*value)) / 255.0);
    }
}
