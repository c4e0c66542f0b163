//! The map from a field's values, through their quantiles, to a standard normal variable (Kotelnikov et al., 2023).
//!
//! It takes away heavy tails and bounds. A value that many rows have, such as a spike at zero, gets an interval.

use serde::{Deserialize, Serialize};

use super::normal;

/// A value that repeats gets an interval if it has this share of the rows between two knots.
const SPIKE: f64 = 1.0 / 8.0;

/// A spike with this share of the rows is spread over only the middle of its interval. The network then learns to
/// keep it apart from its neighbours, as it does a category.
const LARGE: f64 = 0.01;
const MIDDLE: f64 = 0.3;

/// A value, with the shares of the rows that lie below it and up to it. They are equal unless it is a spike.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Knot(f64, f64, f64);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Quantiles {
    /// There are at least two, in rising order. Between them the map is linear.
    knots: Vec<Knot>,
}

/// Where a value lies in the normal distribution.
pub struct Placed {
    pub z: f64,
    /// The logarithm of `dz / dvalue`. For a spike, it is that of the share of the rows over the density at `z`.
    pub log_slope: f64,
    pub is_spike: bool,
}

impl Knot {
    fn value(self) -> f64 {
        self.0
    }

    fn low(self) -> f64 {
        normal::quantile(self.1)
    }

    fn high(self) -> f64 {
        normal::quantile(self.2)
    }
}

impl Quantiles {
    /// `sorted` has at least two distinct values. About `bulk` knots follow most of them, and the tails get more.
    pub fn fit(sorted: &[f64], bulk: usize) -> Self {
        let count = sorted.len();
        let share = |rows: f64| rows / count as f64;
        let mut knots = Vec::new();
        let mut below = 0;
        let mut last_knot = 0;
        for run in sorted.chunk_by(|a, b| a == b) {
            let upto = below + run.len();
            // Knots that are only a row apart would give the density the noise of single rows.
            let stride = (count / bulk).max(8).min(below.min(count - upto) / 3);
            if run.len() > 1 && share(run.len() as f64) >= SPIKE / bulk as f64 {
                knots.push(Knot(run[0], share(below as f64), share(upto as f64)));
                last_knot = upto;
            } else if upto - last_knot >= stride {
                let middle = share(0.5 * (below + upto) as f64);
                knots.push(Knot(run[0], middle, middle));
                last_knot = upto;
            }
            below = upto;
        }
        Self { knots }
    }

    pub fn is_valid(&self) -> bool {
        let rises = |pair: &[Knot]| pair[0].0 < pair[1].0 && pair[0].2 <= pair[1].1;
        let has_shares = |knot: &Knot| 0.0 <= knot.1 && knot.1 <= knot.2 && knot.2 <= 1.0;
        self.knots.len() > 1 && self.knots.windows(2).all(rises) && self.knots.iter().all(has_shares)
    }

    pub fn bounded(&self, value: f64) -> f64 {
        value.clamp(self.knots[0].value(), self.knots[self.knots.len() - 1].value())
    }

    /// Beyond the data, `z` grows by the logarithm of the distance in these units.
    fn tail_unit(&self) -> f64 {
        (self.knots[self.knots.len() - 1].value() - self.knots[0].value()) / 8.0
    }

    /// The outer end of the first or the last knot. A spike there reaches to infinity, and ends here instead.
    fn end(knot: Knot, is_last: bool) -> f64 {
        let outer = if is_last { knot.2.min(0.999 + 0.001 * knot.1) } else { knot.1.max(0.001 * knot.2) };
        normal::quantile(outer)
    }

    /// `within` is where in a spike's interval the value goes, from 0 to 1.
    pub fn place(&self, value: f64, within: f64) -> Placed {
        let after = self.knots.partition_point(|knot| knot.value() < value);
        let beyond = |knot: Knot, is_last: bool| {
            let distance = (value - knot.value()).abs() + self.tail_unit();
            let z =
                Self::end(knot, is_last) + (distance / self.tail_unit()).ln().copysign(value - knot.value());
            Placed { z, log_slope: -distance.ln(), is_spike: false }
        };
        match self.knots.get(after) {
            Some(&Knot(own, below, upto)) if own == value && upto > below => {
                let used = (upto - below) * if upto - below >= LARGE { MIDDLE } else { 1.0 };
                let z = normal::quantile(0.5 * (below + upto) + (within - 0.5) * used);
                Placed { z, log_slope: used.ln() - normal::log_density(z), is_spike: true }
            }
            Some(&first) if after == 0 && value < first.value() => beyond(first, false),
            Some(_) => {
                let (left, right) = (self.knots[after.max(1) - 1], self.knots[after.max(1)]);
                let low = left.high();
                let slope = (right.low() - low) / (right.value() - left.value());
                // Between two spikes there is no room, and a value there is as good as impossible.
                Placed {
                    z: low + slope * (value - left.value()),
                    log_slope: slope.max(1e-12).ln(),
                    is_spike: false,
                }
            }
            None => beyond(self.knots[after - 1], true),
        }
    }

    /// The inverse of [`Self::place`].
    pub fn value(&self, z: f64) -> f64 {
        let after = self.knots.partition_point(|knot| knot.high() < z).min(self.knots.len() - 1);
        let right = self.knots[after];
        let beyond = |distance: f64| self.tail_unit() * distance.max(0.0).exp_m1();
        if after == self.knots.len() - 1 && z >= right.low() {
            right.value() + beyond(z - Self::end(right, true))
        } else if after == 0 {
            right.value() - beyond(Self::end(right, false) - z)
        } else if z >= right.low() {
            right.value()
        } else {
            let left = self.knots[after - 1];
            let low = left.high();
            left.value() + (right.value() - left.value()) * (z - low) / (right.low() - low)
        }
    }
}
