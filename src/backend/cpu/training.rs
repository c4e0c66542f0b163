//! The losses with their gradients, the clipping decision, and Adam.
//!
//! A task takes a stretch of a flat tensor, or some images of logits. All are bound by memory: Adam moves nine
//! floats a parameter.

use super::builder::Builder;
use super::partition::TASK_ELEMENTS;
use super::reduce::{sum_images, total};
use super::simd::Simd;
use crate::runtime::op::{Adam, ClipGradient, CrossEntropy, SquaredLoss};

/// With a `delta`, it is the pseudo-Huber loss.
pub fn squared_loss<S: Simd>(b: &mut Builder<S>, op: &SquaredLoss, delta: Option<f32>) {
    let prediction = b.span(op.prediction);
    let target = b.span(op.target);
    let coefficients = b.per_image(op.coefficients);
    let gradient = b.span(op.gradient);
    sum_images(
        b,
        op.target.shape,
        op.losses,
        #[inline(always)]
        // SAFETY: `left` elements from `at` on exist in the three tensors, and `sum_images` visits each element once,
        // so no two calls write the same one. The coefficients are only read.
        move |image, at, left| unsafe {
            let [prediction_scale, loss_weight, gradient_weight] = coefficients.of(image).to_array();
            let residual = S::load_up_to(prediction.at(at), left).times(prediction_scale)
                - S::load_up_to(target.at(at), left);
            let Some(delta) = delta else {
                residual.times(gradient_weight).store_up_to(gradient.at(at), left);
                return residual.times(loss_weight) * residual;
            };
            let one = S::splat(1.0);
            let ratio = residual.times(delta.recip());
            let stretch = ratio.mul_add(ratio, one).sqrt();
            (residual.times(gradient_weight) / stretch).store_up_to(gradient.at(at), left);
            residual.times(2.0 * loss_weight) * residual / (one + stretch)
        },
    );
}

pub fn cross_entropy<S: Simd>(b: &mut Builder<S>, op: &CrossEntropy) {
    const IMAGES_PER_TASK: usize = 64;
    let logits = b.span(op.logits);
    let coefficients = b.per_image(op.coefficients);
    let losses = b.span(op.losses);
    let gradient = b.span(op.gradient);
    let classes = op.logits.shape.c;
    // SAFETY: each task writes the losses and gradients of its own images, and the rest is only read.
    b.stretches(op.logits.shape.n, IMAGES_PER_TASK, move |images| unsafe {
        for image in images {
            let logits = logits.row(image, classes);
            let [class, loss_weight, gradient_weight] = coefficients.of(image).to_array();
            let class = (class as usize).min(classes - 1);
            let largest = logits.iter().copied().fold(f32::MIN, f32::max);
            let sum: f32 = logits.iter().map(|logit| (logit - largest).exp()).sum();
            losses.row_mut(image, 1)[0] = loss_weight * (sum.ln() + (largest - logits[class]));
            for (index, (gradient, logit)) in
                gradient.row_mut(image, classes).iter_mut().zip(logits).enumerate()
            {
                let probability = zero_below(NEGLIGIBLE, (logit - largest).exp()) / sum;
                *gradient = gradient_weight * (probability - f32::from(index == class));
            }
        }
    });
}

pub fn clip_gradient<S: Simd>(b: &mut Builder<S>, op: &ClipGradient) {
    let squares = b.span(op.squares);
    let losses = b.span(op.losses);
    let settings = b.span(op.settings);
    let status = b.span(op.status);
    let log = b.span(op.log);
    let last_row = op.log.shape.n - 1;
    // SAFETY: the step's one task is alone in touching these tensors.
    b.step(1, 0, move |_, _| unsafe {
        let [max_norm, unscale, row, _] = settings.to_array();
        let [_, halt_flag] = status.to_array();
        let loss = total(losses.all()) as f32;
        let norm = unscale * total(squares.all()).sqrt() as f32;
        log.row_mut((row as usize).min(last_row), 2).copy_from_slice(&[loss, norm]);
        let halted = halt_flag != 0.0 || !loss.is_finite() || !norm.is_finite();
        let factor = if halted { 0.0 } else { unscale * (max_norm / (norm + 1e-6)).min(1.0) };
        status.all_mut().copy_from_slice(&[factor, halted.into()]);
    });
}

/// Gradients and moments below this count as 0, and second moments below its square. Beside Adam's usual `eps` of
/// 1e-8 they would move no weight. But their squares underflow, and the moments of a parameter that gets no gradient
/// decay into the denormal range and stay there, where some CPUs are a hundred times slower.
const NEGLIGIBLE: f32 = 1e-16;

/// A NaN is kept.
#[inline(always)]
fn zero_below(threshold: f32, value: f32) -> f32 {
    if value.abs() < threshold { 0.0 } else { value }
}

pub fn adam<S: Simd>(b: &mut Builder<S>, op: &Adam) {
    let &Adam { first_rate, second_rate, eps, weight_decay, .. } = op;
    let gradient = b.span(op.gradient);
    let settings = b.span(op.settings);
    let status = b.span(op.status);
    let weight = b.span(op.weight);
    let first = b.span(op.first);
    let second = b.span(op.second);
    let average = b.span(op.average);
    // A second moment that was dropped must be small beside `eps`, or the step that it divides would grow.
    let negligible = NEGLIGIBLE.min(1e-7 * eps);
    let negligible_square = negligible * negligible;
    b.stretches(
        op.weight.elements(),
        4 * TASK_ELEMENTS,
        #[inline(always)]
        // SAFETY: each task has its own stretch of the four tensors that it updates, and the rest is only read.
        move |range| unsafe {
            let [step_size, second_correction, ema_weight, shrinkage] = settings.to_array();
            let [factor, halt_flag] = status.to_array();
            if halt_flag != 0.0 {
                return;
            }
            let weights = weight.part_mut(range.clone()).iter_mut().zip(average.part_mut(range.clone()));
            let moments = first.part_mut(range.clone()).iter_mut().zip(second.part_mut(range.clone()));
            for (((weight, average), (first, second)), gradient) in
                weights.zip(moments).zip(gradient.part(range))
            {
                // Everything is loaded before anything is stored, since the compiler cannot tell the tensors apart.
                let g = zero_below(negligible, factor * gradient + weight_decay * *weight);
                let new_first = zero_below(negligible, *first + first_rate * (g - *first));
                let new_second = zero_below(negligible_square, *second + second_rate * (g * g - *second));
                let step = step_size * new_first / (new_second.sqrt() * second_correction + eps);
                let new_weight = *weight - (shrinkage * *weight + step);
                *average += ema_weight * (new_weight - *average);
                *first = new_first;
                *second = new_second;
                *weight = new_weight;
            }
        },
    );
}
