//! Sums over images.

use super::store::Store;
use super::vector::mean;
use crate::runtime::Tensor;
use crate::runtime::op::{Dot, ErrorNorm, NormRatio};

/// Writes to `sums` each image's sum of `term(element)`.
fn sum_images(store: &Store, sums: Tensor, size: usize, term: impl Fn(usize) -> f64) {
    store.write(sums, (0..sums.shape.n).map(|image| (image * size..(image + 1) * size).map(&term).sum()));
}

pub fn dot(store: &Store, op: &Dot) {
    let a = store.read(op.a);
    let b = store.read(op.b);
    sum_images(store, op.sums, op.a.shape.per_image(), |index| a[index] * b[index]);
}

pub fn error_norm(store: &Store, op: &ErrorNorm) {
    let error = store.read(op.error);
    let before = store.read(op.before);
    let after = store.read(op.after);
    sum_images(store, op.sums, op.error.shape.per_image(), |index| {
        let allowed = f64::from(op.atol) + f64::from(op.rtol) * before[index].abs().max(after[index].abs());
        (error[index] / allowed).powi(2)
    });
}

pub fn norm_ratio(store: &Store, op: &NormRatio) {
    let roots = |squares: Tensor| {
        let norms: Vec<f64> = store.read(squares).into_iter().map(f64::sqrt).collect();
        if op.batch_mean { vec![mean(&norms); norms.len()] } else { norms }
    };
    let polynomials = store.read(op.polynomials);
    let mut coefficients = Vec::new();
    for (numerator, denominator) in roots(op.numerators).into_iter().zip(roots(op.denominators)) {
        let r = if denominator == 0.0 { 0.0 } else { numerator / denominator };
        for [constant, linear, quadratic] in polynomials.as_chunks().0 {
            coefficients.push(constant + linear * r + quadratic * r * r);
        }
    }
    store.write(op.coefficients, coefficients);
}
