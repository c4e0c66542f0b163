//! Losses and the optimiser. Adam is bound by memory: it moves nine floats a parameter.

use super::pointwise::STRETCH;
use super::program::Builder;
use super::reduce::{sum_images, total};
use super::simd::Simd;
use crate::runtime::op::{Adam, ClipGradient, CrossEntropy, SquaredLoss};

pub fn squared_loss<S: Simd>(b: &mut Builder<S>, op: &SquaredLoss) {
    let [prediction, target, coefficients, gradient] =
        [op.prediction, op.target, op.coefficients, op.gradient].map(|tensor| b.span(tensor));
    sum_images(
        b,
        op.target.shape,
        op.losses,
        #[inline(always)]
        // SAFETY: `count` elements are left in the tensors, and each element is visited once.
        move |image, at, count| unsafe {
            let k = coefficients.row(image, 3);
            let residual =
                S::load_up_to(prediction.at(at), count).times(k[0]) - S::load_up_to(target.at(at), count);
            residual.times(k[2]).store_up_to(gradient.at(at), count);
            residual.times(k[1]) * residual
        },
    );
}

pub fn cross_entropy<S: Simd>(b: &mut Builder<S>, op: &CrossEntropy) {
    let [logits, coefficients, losses, gradient] =
        [op.logits, op.coefficients, op.losses, op.gradient].map(|tensor| b.span(tensor));
    let classes = op.logits.shape.c;
    // SAFETY: each task has its own images.
    b.stretches(op.logits.shape.n, 64, move |images| unsafe {
        for image in images {
            let (logits, k) = (logits.row(image, classes), coefficients.row(image, 3));
            let (class, top) =
                ((k[0] as usize).min(classes - 1), logits.iter().copied().fold(f32::MIN, f32::max));
            let sum: f32 = logits.iter().map(|logit| (logit - top).exp()).sum();
            losses.row_mut(image, 1)[0] = k[1] * (sum.ln() + (top - logits[class]));
            for (index, (gradient, logit)) in
                gradient.row_mut(image, classes).iter_mut().zip(logits).enumerate()
            {
                *gradient = k[2] * ((logit - top).exp() / sum - f32::from(index == class));
            }
        }
    });
}

pub fn clip_gradient<S: Simd>(b: &mut Builder<S>, op: &ClipGradient) {
    let [squares, losses, settings, status, log] =
        [op.squares, op.losses, op.settings, op.status, op.log].map(|tensor| b.span(tensor));
    let last_row = op.log.shape.n - 1;
    // SAFETY: there is one task.
    b.step(1, 0, move |_, _| unsafe {
        let (settings, status) = (settings.all(), status.all_mut());
        let (loss, norm) = (total(losses.all()) as f32, settings[1] * total(squares.all()).sqrt() as f32);
        log.row_mut((settings[2] as usize).min(last_row), 2).copy_from_slice(&[loss, norm]);
        let halted = status[1] != 0.0 || !loss.is_finite() || !norm.is_finite();
        let factor = if halted { 0.0 } else { settings[1] * (settings[0] / (norm + 1e-6)).min(1.0) };
        status.copy_from_slice(&[factor, halted.into()]);
    });
}

pub fn adam<S: Simd>(b: &mut Builder<S>, op: &Adam) {
    let [gradient, settings, status] = [op.gradient, op.settings, op.status].map(|tensor| b.span(tensor));
    let state = [op.weight, op.first, op.second, op.average].map(|tensor| b.span(tensor));
    let &Adam { first_rate, second_rate, eps, weight_decay, .. } = op;
    b.stretches(
        op.weight.elements(),
        4 * STRETCH,
        #[inline(always)]
        // SAFETY: each task has its own stretch of the state.
        move |range| unsafe {
            let (&[step_size, correction, ema_weight, _], &[factor, 0.0]) = (settings.all(), status.all())
            else {
                return;
            };
            let [weight, first, second, average] = state.map(|span| span.part_mut(range.clone()));
            let moments = first.iter_mut().zip(second);
            for (((weight, average), (first, second)), gradient) in
                weight.iter_mut().zip(average).zip(moments).zip(gradient.part(range))
            {
                let g = factor * gradient + weight_decay * *weight;
                *first += first_rate * (g - *first);
                *second += second_rate * (g * g - *second);
                *weight -= step_size * *first / (second.sqrt() * correction + eps);
                *average += ema_weight * (*weight - *average);
            }
        },
    );
}
