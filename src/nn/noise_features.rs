//! The row of numbers through which a network reads its noise level.
//!
//! It is made on the host in `f64`, because a GPU's sine is poor at large arguments.

use std::f64::consts::TAU;

use anyhow::Result;

use super::layout::Layout;
use super::parameters::{Init, Param, Parameters, Weights};
use crate::runtime::Shape;

#[derive(Clone)]
enum Kind {
    /// Sinusoids at these frequencies, in radians.
    Fixed(Vec<f64>),
    /// Sinusoids at frozen random frequencies, in turns, that are stored with the weights.
    Fourier(Param),
    /// The label itself, as a whole number.
    Label,
}

/// How the label of a noise level becomes a row.
#[derive(Clone)]
pub struct NoiseFeatures {
    kind: Kind,
    /// EDM's networks also read a description of the warp that augmented the image, at the end of the row.
    /// The engine warps nothing, so it gives zeros.
    augment_labels: usize,
}

impl NoiseFeatures {
    /// `width / 2` frequencies that fall geometrically from 1. With a `shift` of 1 the last is 1/10,000, and
    /// with 0 they stop one step short of that.
    pub fn positional(width: usize, shift: f64) -> Self {
        let last = (width / 2) as f64 - shift;
        Self::of(Kind::Fixed((0..width / 2).map(|index| 10_000_f64.powf(-(index as f64) / last)).collect()))
    }

    /// `count` normal frequencies of deviation `scale`.
    pub fn fourier(parameters: &mut Parameters, name: &str, count: usize, scale: f64) -> Self {
        let name = format!("{name}.W");
        Self::of(Kind::Fourier(parameters.add(
            name,
            Shape::vector(count),
            Layout::Vector,
            Init::Frozen(scale),
        )))
    }

    pub fn label() -> Self {
        Self::of(Kind::Label)
    }

    pub fn with_augment_labels(self, augment_labels: usize) -> Self {
        Self { augment_labels, ..self }
    }

    pub fn is_label(&self) -> bool {
        matches!(self.kind, Kind::Label)
    }

    /// The length of the row.
    pub fn width(&self) -> usize {
        let own = match &self.kind {
            Kind::Fixed(frequencies) => 2 * frequencies.len(),
            Kind::Fourier(param) => 2 * param.shape.c,
            Kind::Label => 1,
        };
        own + self.augment_labels
    }

    /// Reads the frequencies to the host, once the weights are loaded.
    pub fn resolve(&self, weights: &Weights) -> Result<Frequencies> {
        let radians = match &self.kind {
            Kind::Fixed(frequencies) => Some(frequencies.clone()),
            Kind::Fourier(param) => {
                Some(weights.array(*param).download()?.iter().map(|&turns| TAU * f64::from(turns)).collect())
            }
            Kind::Label => None,
        };
        Ok(Frequencies { radians, width: self.width() })
    }

    fn of(kind: Kind) -> Self {
        Self { kind, augment_labels: 0 }
    }
}

/// [`NoiseFeatures`] that need no device.
#[derive(Clone)]
pub struct Frequencies {
    /// Absent where the network reads the label itself.
    radians: Option<Vec<f64>>,
    width: usize,
}

impl Frequencies {
    /// The row for `label`: all its sines, then all its cosines.
    pub fn features(&self, label: f64) -> Vec<f32> {
        let Some(radians) = &self.radians else { return vec![label.round() as f32] };
        let angles = radians.iter().map(|frequency| frequency * label);
        let sinusoids = angles.clone().map(f64::sin).chain(angles.map(f64::cos));
        let mut row: Vec<f32> = sinusoids.map(|value| value as f32).collect();
        row.resize(self.width, 0.0);
        row
    }
}
