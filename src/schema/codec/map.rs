//! How one field's values become channels whose deviation is about 1, and come back.

use serde::{Deserialize, Serialize};

use super::quantiles::Quantiles;
use crate::schema::field::Field;

/// A number with at most this many values, which repeat, takes only those.
const MOST_LEVELS: usize = 16;
/// More categories than this are written as two digits, each of them one-hot.
const MOST_ONE_HOT: usize = 32;
/// The knots in the bulk of one field's quantiles, and of all fields' together.
const MOST_KNOTS: usize = 128;
const ALL_KNOTS: usize = 1 << 14;
/// The distance between a hot and a cold channel.
const HOT: f64 = 2.0;
/// Training spreads each discrete value evenly over this share of the way to the next. That gives it a density,
/// and leaves room between the two so that a small error cannot turn one into the other.
const SPREAD: f64 = 0.1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Map {
    /// It only normalises.
    Linear {
        mean: f64,
        std: f64,
    },
    Quantiles(Quantiles),
    /// A few values in rising order, evenly spaced on one channel.
    Levels(Vec<f64>),
    /// This many categories.
    OneHot(usize),
}

/// What is measured of a field's values.
pub struct Profile {
    /// The values that are no gaps.
    sorted: Vec<f64>,
    pub mean: f64,
    pub std: f64,
}

impl Profile {
    pub fn of(values: &[f64]) -> Self {
        let mut sorted: Vec<f64> =
            values.iter().filter(|value| !value.is_nan()).map(|value| value + 0.0).collect();
        sorted.sort_unstable_by(f64::total_cmp);
        if sorted.first() == sorted.last() {
            return Self { mean: sorted.first().copied().unwrap_or(0.0), std: 0.0, sorted };
        }
        let count = sorted.len() as f64;
        let mean = sorted.iter().sum::<f64>() / count;
        let std = (sorted.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt();
        Self { sorted, mean, std }
    }

    /// The values below which a quarter, a half and three quarters of those that are no gaps lie.
    pub fn quartiles(values: &[f64]) -> Option<[f64; 3]> {
        let mut known: Vec<f64> = values.iter().copied().filter(|value| !value.is_nan()).collect();
        let count = known.len();
        (count > 0).then(|| {
            [1, 2, 3].map(|quarters| *known.select_nth_unstable_by(quarters * count / 4, f64::total_cmp).1)
        })
    }

    fn runs(&self) -> impl Iterator<Item = &[f64]> {
        self.sorted.chunk_by(|a, b| a == b)
    }

    /// Whether normalising is enough: there is no spike, no skew and no heavy tail.
    pub fn is_plain(&self) -> bool {
        let count = self.sorted.len();
        let moment = |power: i32| {
            self.sorted.iter().map(|value| ((value - self.mean) / self.std).powi(power)).sum::<f64>()
                / count as f64
        };
        let has_spike = self.runs().any(|run| run.len() > (count / 20).max(4));
        self.std == 0.0 || !has_spike && moment(3).abs() < 1.0 && moment(4) < 7.0
    }
}

impl Map {
    /// The more `fields` a table has, the fewer knots each gets, so that a checkpoint's header can hold them all.
    pub fn fit(field: &Field, profile: &Profile, is_linear: bool, fields: usize) -> Self {
        let distinct = profile.runs().take(MOST_LEVELS + 1).count();
        match field.categories.len() {
            count @ 1..=2 => Self::Levels((0..count).map(|place| place as f64).collect()),
            count @ 3.. => Self::OneHot(count),
            _ if is_linear || distinct < 2 => Self::Linear { mean: profile.mean, std: profile.std },
            _ if distinct <= MOST_LEVELS && profile.sorted.len() >= 4 * distinct => {
                Self::Levels(profile.runs().map(|run| run[0]).collect())
            }
            _ => Self::Quantiles(Quantiles::fit(&profile.sorted, (ALL_KNOTS / fields).clamp(8, MOST_KNOTS))),
        }
    }

    /// Whether it can map the values of `field`.
    pub fn suits(&self, field: &Field) -> bool {
        match self {
            Self::Linear { std, .. } => *std >= 0.0 && !field.has_categories(),
            Self::Quantiles(quantiles) => quantiles.is_valid() && !field.has_categories(),
            Self::Levels(levels) => !levels.is_empty() && levels.is_sorted_by(|a, b| a < b),
            Self::OneHot(count) => *count == field.categories.len() && *count > 0,
        }
    }

    pub fn width(&self) -> usize {
        match *self {
            Self::OneHot(count) => digits(count).iter().sum(),
            _ => 1,
        }
    }

    /// Fills `z` for a value that is no gap. `uniform` gives numbers from 0 to 1 that spread discrete values.
    ///
    /// The result, added to the logarithm of a density of `z`, gives that of the value: its probability if it is
    /// discrete, and its density in the field's units otherwise. `step` is the distance between the field's values.
    pub fn encode(&self, value: f64, step: f64, uniform: &mut dyn FnMut() -> f64, z: &mut [f64]) -> f64 {
        let per_unit = if step > 0.0 { -step.ln() } else { 0.0 };
        match self {
            Self::Linear { std: 0.0, .. } => {
                z[0] = 0.0;
                0.0
            }
            Self::Linear { mean, std } => {
                z[0] = (value - mean) / std;
                -std.ln()
            }
            Self::Quantiles(quantiles) => {
                let placed = quantiles.place(value, uniform());
                z[0] = placed.z;
                placed.log_slope + if placed.is_spike { per_unit } else { 0.0 }
            }
            Self::Levels(levels) => {
                let spacing = spacing(levels.len());
                z[0] = spacing * (rank(levels, value) - middle(levels.len()) + SPREAD * (uniform() - 0.5));
                (SPREAD * spacing).ln() + per_unit
            }
            Self::OneHot(count) => {
                let [first, _] = digits(*count);
                let place = value as usize;
                let (low, high) = z.split_at_mut(first);
                for (channels, hot) in [(low, place % first), (high, place / first)] {
                    let cold = -(channels.len() as f64).recip();
                    for (index, z) in channels.iter_mut().enumerate() {
                        *z = HOT * (f64::from(index == hot) + cold + SPREAD * (uniform() - 0.5));
                    }
                }
                z.len() as f64 * (SPREAD * HOT).ln()
            }
        }
    }

    /// `value`, held within what the map was fitted to.
    pub fn bounded(&self, value: f64) -> f64 {
        if let Self::Quantiles(quantiles) = self { quantiles.bounded(value) } else { value }
    }

    pub fn decode(&self, z: &[f64]) -> f64 {
        match self {
            Self::Linear { mean, std } => mean + std * z[0],
            Self::Quantiles(quantiles) => quantiles.value(z[0]),
            Self::Levels(levels) => {
                let rank = (z[0] / spacing(levels.len()) + middle(levels.len())).round();
                levels[(rank as usize).min(levels.len() - 1)]
            }
            Self::OneHot(count) => {
                let [first, _] = digits(*count);
                let heat = |place: &usize| z[place % first] + z.get(first + place / first).unwrap_or(&0.0);
                (0..*count).max_by(|a, b| heat(a).total_cmp(&heat(b))).unwrap_or(0) as f64
            }
        }
    }
}

/// The channels of the two digits that write one of `count` categories. Few categories need no second.
fn digits(count: usize) -> [usize; 2] {
    if count <= MOST_ONE_HOT {
        return [count, 0];
    }
    let first = (count - 1).isqrt() + 1;
    [first, count.div_ceil(first)]
}

fn middle(levels: usize) -> f64 {
    (levels - 1) as f64 / 2.0
}

/// Levels this far apart have a deviation of 1, if they are equally common.
fn spacing(levels: usize) -> f64 {
    (12.0 / ((levels * levels).max(4) - 1) as f64).sqrt()
}

/// The place of `value` among `levels`. One that is none of them lies between its neighbours, or at the nearer end.
fn rank(levels: &[f64], value: f64) -> f64 {
    match levels.partition_point(|&level| level < value) {
        0 => 0.0,
        after if after == levels.len() => (after - 1) as f64,
        after => after as f64 - (levels[after] - value) / (levels[after] - levels[after - 1]),
    }
}
