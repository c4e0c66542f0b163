//! Sums over whole images, what is computed from them, and the sum of several copies of a tensor.
//!
//! A task sums one stretch of an image in `f32` vectors, and a last task adds the stretches in `f64`. The stretches
//! have a fixed length, so the result does not depend on the threads. All are bound by memory.

use super::builder::Builder;
use super::memory::Span;
use super::partition::{TASK_ELEMENTS, stretch};
use super::simd::{Simd, vectors};
use crate::runtime::op::{Dot, ErrorNorm, NormRatio};
use crate::runtime::{Shape, Tensor};

/// `sums[image] = Σ term(image, at, left)`. A term covers up to a vector of the `left` elements from `at` on, and is
/// 0 in its other lanes. Every element is covered once.
pub fn sum_images<S: Simd>(
    b: &mut Builder<S>,
    shape: Shape,
    sums: Tensor,
    term: impl Fn(usize, usize, usize) -> S + Send + Sync + 'static,
) {
    let size = shape.per_image();
    let stretches = size.div_ceil(TASK_ELEMENTS);
    let sums = b.span(sums);
    let partials = b.shared(shape.n * stretches);
    b.stretches(
        shape.n * stretches,
        (TASK_ELEMENTS / size).max(1),
        #[inline(always)]
        move |indices| {
            for index in indices {
                let image = index / stretches;
                let range = stretch(index % stretches, TASK_ELEMENTS, size);
                let mut sum = S::zero();
                for at in range.clone().step_by(S::LANES) {
                    sum = sum + term(image, image * size + at, range.end - at);
                }
                // SAFETY: each stretch belongs to one task, and has its own partial sum.
                unsafe { partials.row_mut(index, 1)[0] = sum.total() };
            }
        },
    );
    // SAFETY: the step before wrote every partial sum, and this step's one task is alone in writing `sums`.
    b.step(1, 0, move |_, _| unsafe {
        for (sum, partials) in sums.all_mut().iter_mut().zip(partials.all().chunks(stretches)) {
            *sum = total(partials) as f32;
        }
    });
}

pub fn total(values: &[f32]) -> f64 {
    values.iter().copied().map(f64::from).sum()
}

/// Partial results that earlier steps wrote: `count` runs of `size` floats, one after another.
#[derive(Clone, Copy)]
pub struct Copies {
    pub values: Span,
    pub count: usize,
    pub size: usize,
}

/// `total = scale * Σ copies`, in their order, plus what `total` was under `accumulate`.
pub fn add_copies<S: Simd>(b: &mut Builder<S>, copies: Copies, total: Span, scale: f32, accumulate: bool) {
    b.stretches(
        copies.size,
        TASK_ELEMENTS / 2,
        #[inline(always)]
        // SAFETY: earlier steps wrote the copies, each of which holds the stretch. Each task has its own stretch of
        // the total.
        move |range| unsafe {
            let total = total.part_mut(range.clone());
            for at in vectors::<S>(range.len()) {
                let mut sum = S::zero();
                for copy in 0..copies.count {
                    let from = copies.values.at(copy * copies.size + range.start + at);
                    sum = sum + S::load_up_to(from, range.len() - at);
                }
                let before = if accumulate { S::read(total, at) } else { S::zero() };
                before.plus(scale, sum).write(total, at);
            }
        },
    );
}

pub fn dot<S: Simd>(builder: &mut Builder<S>, op: &Dot) {
    let a = builder.span(op.a);
    let b = builder.span(op.b);
    sum_images(
        builder,
        op.a.shape,
        op.sums,
        #[inline(always)]
        // SAFETY: `left` elements from `at` on exist in both inputs, which nothing writes.
        move |_, at, left| unsafe { S::load_up_to(a.at(at), left) * S::load_up_to(b.at(at), left) },
    );
}

pub fn error_norm<S: Simd>(b: &mut Builder<S>, op: &ErrorNorm) {
    let error = b.span(op.error);
    let before = b.span(op.before);
    let after = b.span(op.after);
    // The unused lanes of a vector hold zeros, which must not become 0 / 0.
    let atol = op.atol.max(f32::MIN_POSITIVE);
    let rtol = op.rtol;
    sum_images(
        b,
        op.error.shape,
        op.sums,
        #[inline(always)]
        // SAFETY: `left` elements from `at` on exist in all three inputs, which nothing writes.
        move |_, at, left| unsafe {
            let before = S::load_up_to(before.at(at), left);
            let after = S::load_up_to(after.at(at), left);
            let magnitude = before.max(after).max(S::zero() - before.min(after));
            let ratio = S::load_up_to(error.at(at), left) / S::splat(atol).plus(rtol, magnitude);
            ratio * ratio
        },
    );
}

pub fn norm_ratio<S: Simd>(b: &mut Builder<S>, op: &NormRatio) {
    let numerators = b.span(op.numerators);
    let denominators = b.span(op.denominators);
    let polynomials = b.span(op.polynomials);
    let coefficients = b.span(op.coefficients);
    let batch_mean = op.batch_mean;
    let width = op.coefficients.shape.c;
    // SAFETY: the step's one task is alone in touching these tensors.
    b.step(1, 0, move |_, _| unsafe {
        let numerators = numerators.all();
        let denominators = denominators.all();
        let divide =
            |numerator: f32, denominator: f32| if denominator == 0.0 { 0.0 } else { numerator / denominator };
        let sum_of_roots =
            |squares: &[f32]| squares.iter().map(|&square| f64::from(square).sqrt()).sum::<f64>() as f32;
        let batch_ratio = batch_mean.then(|| divide(sum_of_roots(numerators), sum_of_roots(denominators)));
        for (image, row) in coefficients.all_mut().chunks_mut(width).enumerate() {
            let r =
                batch_ratio.unwrap_or_else(|| divide(numerators[image].sqrt(), denominators[image].sqrt()));
            for (coefficient, [constant, linear, quadratic]) in
                row.iter_mut().zip(polynomials.all().as_chunks().0)
            {
                *coefficient = constant + r * (linear + r * quadratic);
            }
        }
    });
}

/// Standardises each image of `x`, or with `dy` takes the gradient of that.
pub fn standardize<S: Simd>(b: &mut Builder<S>, x: Tensor, dy: Option<Tensor>, result: Tensor) {
    let images = x.shape.n;
    let size = x.shape.per_image();
    let share = 1.0 / size as f64;
    let x = b.span(x);
    let dy = b.optional(dy);
    let result = b.span(result);
    // SAFETY: each task has its own image of the result, and the rest is only read.
    b.step(images, 0, move |image, _| unsafe {
        let x = x.row(image, size);
        let result = result.row_mut(image, size);
        let mean = total(x) * share;
        let variance = x.iter().map(|&x| (f64::from(x) - mean).powi(2)).sum::<f64>() * share;
        let rstd = variance.max(share).sqrt().recip();
        for (y, &x) in result.iter_mut().zip(x) {
            *y = ((f64::from(x) - mean) * rstd) as f32;
        }
        let Some(dy) = dy.map(|dy| dy.row(image, size)) else { return };
        let mean_dy = total(dy) * share;
        let mean_y_dy = result.iter().zip(dy).map(|(y, dy)| f64::from(y * dy)).sum::<f64>() * share;
        // At its floor the deviation is constant, so no gradient passes through it.
        let along_y = if variance > share { mean_y_dy } else { 0.0 };
        for (y, &dy) in result.iter_mut().zip(dy) {
            *y = (rstd * (f64::from(dy) - mean_dy - f64::from(*y) * along_y)) as f32;
        }
    });
}
