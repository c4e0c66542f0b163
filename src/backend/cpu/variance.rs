//! The loss of a learned variance, on flat images.
//!
//! A task takes one image, an element at a time. It is bound by the exponentials, which are few beside a network's.
//!
//! A bin's mass is `sigmoid(a) - sigmoid(b)`, which would cancel in `f32`. It equals
//! `sigmoid(a) * sigmoid(-b) * (1 - exp(b - a))`, so its logarithm is taken as a sum of three. The GPU kernels do the same.

use super::builder::Builder;
use super::simd::Simd;
use crate::runtime::op::VarianceLoss;

const HALF_BIN: f32 = VarianceLoss::HALF_BIN as f32;
const EDGE: f32 = VarianceLoss::EDGE as f32;
const CDF_SLOPE: f32 = VarianceLoss::CDF_SLOPE as f32;
const CDF_CUBIC: f32 = VarianceLoss::CDF_CUBIC as f32;

/// A value, and its derivative with respect to the model's log variance.
#[derive(Clone, Copy)]
struct Term {
    value: f32,
    slope: f32,
}

/// `-ln Φ(u)`, where `u` is proportional to the inverse of the model's deviation.
fn edge_term(u: f32) -> Term {
    let cubic = CDF_CUBIC * u * u * u;
    let z = CDF_SLOPE * (u + cubic);
    let small = (-z.abs()).exp();
    let complement = if z > 0.0 { small } else { 1.0 } / (1.0 + small);
    Term { value: (-z).max(0.0) + small.ln_1p(), slope: complement * CDF_SLOPE * (u + 3.0 * cubic) / 2.0 }
}

fn decoder_term(data: f32, d: f32, log_variance: f32) -> Term {
    let inverse_deviation = (-log_variance / 2.0).exp();
    let upper = (HALF_BIN - d) * inverse_deviation;
    let lower = (-HALF_BIN - d) * inverse_deviation;
    let term = if data < -EDGE {
        edge_term(upper)
    } else if data > EDGE {
        edge_term(-lower)
    } else {
        let below = edge_term(upper);
        let above = edge_term(-lower);
        let linear = CDF_SLOPE * 2.0 * HALF_BIN * inverse_deviation;
        let cubic = linear * CDF_CUBIC * (upper * upper + upper * lower + lower * lower);
        let gap = linear + cubic;
        Term {
            value: below.value + above.value - (-(-gap).exp_m1()).ln(),
            slope: below.slope + above.slope + (linear + 3.0 * cubic) / 2.0 / gap.exp_m1(),
        }
    };
    let largest = -VarianceLoss::SMALLEST_MASS.ln() as f32;
    if term.value > largest { Term { value: largest, slope: 0.0 } } else { term }
}

fn divergence_term(d: f32, log_variance: f32, log_ratio: f32) -> Term {
    let excess = (-log_ratio).exp_m1() + d * d * (-log_variance).exp();
    Term { value: (log_ratio + excess) / 2.0, slope: -excess / 2.0 }
}

pub fn loss<S: Simd>(b: &mut Builder<S>, op: &VarianceLoss) {
    let size = op.v.shape.per_image();
    let inputs = [op.v, op.prediction, op.target, op.data].map(|tensor| b.span(tensor));
    let coefficients = b.per_image(op.coefficients);
    let losses = b.span(op.losses);
    let gradient = b.span(op.gradient);
    // SAFETY: each task has its own image's loss and gradient, and the rest is only read.
    b.step(op.v.shape.n, 0, move |image, _| unsafe {
        let [v, prediction, target, data] = inputs.map(|input| input.row(image, size));
        let [log_posterior, log_beta, mean_scale, is_first_step, loss_weight, gradient_weight, _, _] =
            coefficients.of(image).to_array();
        let half_range = (log_beta - log_posterior) / 2.0;
        let mut sum = 0.0;
        for (index, gradient) in gradient.row_mut(image, size).iter_mut().enumerate() {
            let log_ratio = (v[index] + 1.0) * half_range;
            let d = mean_scale * (prediction[index] - target[index]);
            let term = if is_first_step == 0.0 {
                divergence_term(d, log_posterior + log_ratio, log_ratio)
            } else {
                decoder_term(data[index], d, log_posterior + log_ratio)
            };
            sum += f64::from(term.value);
            *gradient = gradient_weight * term.slope * half_range;
        }
        losses.row_mut(image, 1)[0] += loss_weight * sum as f32;
    });
}
