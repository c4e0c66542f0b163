//! Sums over images.

use super::Store;
use crate::runtime::Tensor;
use crate::runtime::op::{Dot, ErrorNorm, NormRatio};

/// Writes to `sums` each image's sum of `term(element)`.
fn sum_images(store: &Store, sums: Tensor, size: usize, term: impl Fn(usize) -> f64) {
    store.write(sums, (0..sums.shape.n).map(|image| (image * size..(image + 1) * size).map(&term).sum()));
}

pub fn dot(store: &Store, op: &Dot) {
    let (a, b) = (store.read(op.a), store.read(op.b));
    sum_images(store, op.sums, op.a.shape.per_image(), |index| a[index] * b[index]);
}

pub fn error_norm(store: &Store, op: &ErrorNorm) {
    let [error, before, after] = [op.error, op.before, op.after].map(|tensor| store.read(tensor));
    sum_images(store, op.sums, op.error.shape.per_image(), |index| {
        let allowed = f64::from(op.atol) + f64::from(op.rtol) * before[index].abs().max(after[index].abs());
        (error[index] / allowed).powi(2)
    });
}

pub fn norm_ratio(store: &Store, op: &NormRatio) {
    let [numerators, denominators] = [op.numerators, op.denominators].map(|squares| {
        let norms: Vec<f64> = store.read(squares).into_iter().map(f64::sqrt).collect();
        if op.batch_mean { vec![norms.iter().sum::<f64>() / norms.len() as f64; norms.len()] } else { norms }
    });
    let polynomials = store.read(op.polynomials);
    let ratios = numerators
        .iter()
        .zip(denominators)
        .map(|(top, bottom)| if bottom == 0.0 { 0.0 } else { top / bottom });
    store.write(
        op.coefficients,
        ratios.flat_map(|r| polynomials.chunks(3).map(move |p| p[0] + p[1] * r + p[2] * r * r)),
    );
}
