//! How stored values map to the scale of [`Images`](crate::Images), on which black is 0 and white is 1.

use crate::config;

/// The mean of a normalised channel, on the scale of images.
const MEAN: f64 = 0.5;
/// Its standard deviation. Centring doubles this to 0.5, which is what EDM's preconditioning assumes.
const DEVIATION: f64 = 0.25;

#[derive(Clone, Debug, PartialEq)]
pub enum Scale {
    /// All channels share the stored values for black and white. Values beyond them are clipped.
    Range([f64; 2]),
    /// Each channel is normalised by its own moments, and nothing is clipped.
    Normalized { mean: Vec<f64>, std: Vec<f64> },
}

impl Scale {
    /// The scale that the settings state. A range comes first, since only a person sets both.
    pub fn stated_in(data: &config::Data) -> Option<Self> {
        match data.value_range[..] {
            [low, high] => Some(Self::Range([low, high])),
            _ if data.channel_mean.is_empty() => None,
            _ => Some(Self::Normalized { mean: data.channel_mean.clone(), std: data.channel_std.clone() }),
        }
    }

    /// The scale of the same width on which 0 is stored as 0.
    pub fn starting_at_zero(&self) -> Self {
        match self {
            Self::Range([low, high]) => Self::Range([0.0, high - low]),
            Self::Normalized { std, .. } => Self::Normalized {
                mean: std.iter().map(|std| std * MEAN / DEVIATION).collect(),
                std: std.clone(),
            },
        }
    }

    pub fn is_normalized(&self) -> bool {
        matches!(self, Self::Normalized { .. })
    }

    /// The stored values that become 0 and 1 in `channel`. They are equal for a constant channel, which thereby
    /// comes back as its constant.
    pub fn bounds(&self, channel: usize) -> [f64; 2] {
        match self {
            Self::Range(bounds) => *bounds,
            Self::Normalized { mean, std } => {
                let channel = channel % mean.len();
                [0.0, 1.0].map(|value| mean[channel] + std[channel] * (value - MEAN) / DEVIATION)
            }
        }
    }

    /// Puts a stored value of `channel` on the scale of images.
    #[inline]
    pub fn apply(&self, stored: f64, channel: usize) -> f32 {
        match self {
            Self::Range([low, high]) => (((stored - low) / (high - low)) as f32).clamp(0.0, 1.0),
            Self::Normalized { std, .. } if std[channel] == 0.0 => MEAN as f32,
            Self::Normalized { mean, std } => {
                (MEAN + DEVIATION * (stored - mean[channel]) / std[channel]) as f32
            }
        }
    }
}
