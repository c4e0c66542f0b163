//! Sums over whole images: in vectors within a stretch, and in `f64` across stretches. Bound by memory.

use super::pointwise::STRETCH;
use super::program::{Builder, stretch};
use super::simd::Simd;
use crate::runtime::op::{Dot, ErrorNorm, NormRatio};
use crate::runtime::{Shape, Tensor};

/// `sums[image] = Σ term(image, element, count)`, where a term covers up to a vector of the `count` elements
/// that are left, and is 0 in its other lanes.
pub fn sum_images<S: Simd>(
    b: &mut Builder<S>,
    shape: Shape,
    sums: Tensor,
    term: impl Fn(usize, usize, usize) -> S + Send + Sync + 'static,
) {
    let (size, sums) = (shape.per_image(), b.span(sums));
    let stretches = size.div_ceil(STRETCH);
    let partial = b.shared(shape.n * stretches);
    b.stretches(
        shape.n * stretches,
        (STRETCH / size).max(1),
        #[inline(always)]
        move |tasks| {
            for task in tasks {
                let (image, range, mut sum) =
                    (task / stretches, stretch(task % stretches, STRETCH, size), S::zero());
                for at in range.clone().step_by(S::LANES) {
                    sum = sum + term(image, image * size + at, range.end - at);
                }
                // SAFETY: each stretch has its own partial sum.
                unsafe { partial.row_mut(task, 1)[0] = sum.lanes().iter().sum() };
            }
        },
    );
    // SAFETY: the one task reads what the first step wrote.
    b.step(1, 0, move |_, _| unsafe {
        for (sum, partial) in sums.all_mut().iter_mut().zip(partial.all().chunks(stretches)) {
            *sum = total(partial) as f32;
        }
    });
}

pub fn total(values: &[f32]) -> f64 {
    values.iter().copied().map(f64::from).sum()
}

pub fn dot<S: Simd>(builder: &mut Builder<S>, op: &Dot) {
    let (a, b) = (builder.span(op.a), builder.span(op.b));
    sum_images(
        builder,
        op.a.shape,
        op.sums,
        #[inline(always)]
        // SAFETY: `count` elements are left in both inputs.
        move |_, at, count| unsafe { S::load_up_to(a.at(at), count) * S::load_up_to(b.at(at), count) },
    );
}

pub fn error_norm<S: Simd>(b: &mut Builder<S>, op: &ErrorNorm) {
    let ([error, before, after], atol, rtol) =
        ([op.error, op.before, op.after].map(|tensor| b.span(tensor)), op.atol, op.rtol);
    sum_images(
        b,
        op.error.shape,
        op.sums,
        #[inline(always)]
        // SAFETY: `count` elements are left in all three inputs.
        move |_, at, count| unsafe {
            let (before, after) = (S::load_up_to(before.at(at), count), S::load_up_to(after.at(at), count));
            let size = before.max(after).max(S::zero() - before.min(after));
            let ratio =
                S::load_up_to(error.at(at), count) / S::splat(atol.max(f32::MIN_POSITIVE)).plus(rtol, size);
            ratio * ratio
        },
    );
}

pub fn norm_ratio<S: Simd>(b: &mut Builder<S>, op: &NormRatio) {
    let [numerators, denominators, polynomials, coefficients] =
        [op.numerators, op.denominators, op.polynomials, op.coefficients].map(|tensor| b.span(tensor));
    let (batch_mean, width) = (op.batch_mean, op.coefficients.shape.c);
    // SAFETY: there is one task.
    b.step(1, 0, move |_, _| unsafe {
        let squares = [numerators.all(), denominators.all()];
        let sums =
            squares.map(|squares| squares.iter().map(|&square| f64::from(square).sqrt()).sum::<f64>() as f32);
        for (image, row) in coefficients.all_mut().chunks_mut(width).enumerate() {
            let [top, bottom] = if batch_mean { sums } else { squares.map(|squares| squares[image].sqrt()) };
            let ratio = if bottom == 0.0 { 0.0 } else { top / bottom };
            row.iter_mut()
                .zip(polynomials.all().chunks(3))
                .for_each(|(k, p)| *k = p[0] + ratio * (p[1] + ratio * p[2]));
        }
    });
}

/// Standardises each image of `x`, or with `dy` takes the gradient of that.
pub fn standardize<S: Simd>(b: &mut Builder<S>, x: Tensor, dy: Option<Tensor>, result: Tensor) {
    let (images, size) = (x.shape.n, x.shape.per_image());
    let (x, dy, result, share) = (b.span(x), b.optional(dy), b.span(result), 1.0 / size as f64);
    // SAFETY: each task has its own image of the result.
    b.step(images, 0, move |image, _| unsafe {
        let (x, result) = (x.row(image, size), result.row_mut(image, size));
        let mean = total(x) * share;
        let variance = x.iter().map(|&x| (f64::from(x) - mean).powi(2)).sum::<f64>() * share;
        let rstd = variance.max(share).sqrt().recip();
        result.iter_mut().zip(x).for_each(|(y, &x)| *y = ((f64::from(x) - mean) * rstd) as f32);
        let Some(dy) = dy.map(|dy| dy.row(image, size)) else { return };
        let along = result.iter().zip(dy).map(|(y, dy)| f64::from(y * dy)).sum::<f64>();
        let (shift, stretch) = (total(dy) * share, if variance > share { along * share } else { 0.0 });
        result
            .iter_mut()
            .zip(dy)
            .for_each(|(y, &dy)| *y = (rstd * (f64::from(dy) - shift - f64::from(*y) * stretch)) as f32);
    });
}
