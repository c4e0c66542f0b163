//! The curves and their slopes, on one vector.

use super::simd::Simd;
use crate::runtime::op::Curve;

#[inline(always)]
fn sigmoid<S: Simd>(x: S) -> S {
    let one = S::splat(1.0);
    one / (one + (S::zero() - x).exp())
}

/// The standard normal distribution function and density.
#[inline(always)]
fn normal<S: Simd>(x: S) -> (S, S) {
    // The exponential stops falling here, and a large `x` would magnify what is left of it.
    const REACH: f32 = 8.0;
    let one = S::splat(1.0);
    let distance = x.max(S::zero() - x);
    let bell = distance.if_above(S::splat(REACH), S::zero(), (x * x).times(-0.5).exp());
    let t = one / one.plus(Curve::TAIL_RATE, distance);
    let mut series = S::zero();
    for coefficient in Curve::TAIL_SERIES {
        series = (series + S::splat(coefficient)) * t;
    }
    let tail = series * bell;
    (x.if_above(S::zero(), one - tail, tail), bell.times(Curve::PEAK_DENSITY))
}

/// The curve's value and its slope. Once this is inlined, only the one that is used is computed.
#[inline(always)]
pub fn value_and_slope<S: Simd>(curve: Curve, x: S) -> (S, S) {
    let one = S::splat(1.0);
    match curve {
        Curve::Gelu => {
            let (distribution, density) = normal(x);
            (x * distribution, x.mul_add(density, distribution))
        }
        Curve::Sigmoid => {
            let y = sigmoid(x);
            (y, y * (one - y))
        }
        Curve::Tanh => {
            let y = sigmoid(x.times(2.0)).times(2.0) - one;
            (y, one - y * y)
        }
    }
}
