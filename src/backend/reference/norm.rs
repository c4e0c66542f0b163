//! Normalisation and its gradients.

use super::pointwise::{activation_slope, activation_value};
use super::{Store, dot};
use crate::runtime::Shape;
use crate::runtime::op::{GroupNorm, GroupNormGrad, Joined, Standardize, StandardizeGrad};

fn read_joined(store: &Store, joined: Joined) -> Vec<f64> {
    let parts: Vec<_> = joined.parts().map(|part| (store.read(part), part.shape.c)).collect();
    let pixel =
        |pixel: usize| parts.iter().flat_map(move |(values, width)| &values[pixel * width..][..*width]);
    (0..joined.shape().n * joined.shape().pixels()).flat_map(pixel).copied().collect()
}

fn write_joined(store: &Store, joined: Joined, values: &[f64]) {
    let mut start = 0;
    for part in joined.parts() {
        store.write(
            part,
            values.chunks(joined.shape().c).flat_map(|pixel| &pixel[start..][..part.shape.c]).copied(),
        );
        start += part.shape.c;
    }
}

/// The indices of the elements that share one mean, for each image and group in turn.
fn groups(shape: Shape, count: usize) -> impl Iterator<Item = Vec<usize>> {
    let width = shape.c / count;
    (0..shape.n * count).map(move |group| {
        let start = group / count * shape.per_image() + group % count * width;
        (0..shape.pixels() * width).map(|index| start + index / width * shape.c + index % width).collect()
    })
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

fn mean_and_variance(values: &[f64]) -> (f64, f64) {
    let centre = mean(values.iter().copied());
    (centre, mean(values.iter().map(|value| (value - centre).powi(2))))
}

fn dropout_factors(store: &Store, op: &GroupNorm) -> Vec<f64> {
    let shape = op.x.shape();
    let Some(dropout) = op.dropout else { return vec![1.0; shape.elements()] };
    let (key, size) = (store.key(dropout.noise), shape.per_image());
    let keeps =
        |index: usize| key.keeps(dropout.noise.purpose, index / size, index % size, dropout.threshold);
    (0..shape.elements()).map(|index| if keeps(index) { dropout.gain().into() } else { 0.0 }).collect()
}

pub fn group_norm(store: &Store, op: &GroupNorm) {
    let (x, gamma, beta) = (read_joined(store, op.x), store.read(op.gamma), store.read(op.beta));
    let mut y = dropout_factors(store, op);
    let mut stats = Vec::new();
    for group in groups(op.x.shape(), op.groups()) {
        let (centre, variance) = mean_and_variance(&group.iter().map(|&index| x[index]).collect::<Vec<_>>());
        let rstd = (variance + f64::from(op.eps)).powf(-0.5);
        stats.extend([centre, rstd]);
        for index in group {
            let channel = index % gamma.len();
            y[index] *=
                activation_value(op.activation, gamma[channel] * (x[index] - centre) * rstd + beta[channel]);
        }
    }
    store.write(op.y, y);
    store.write(op.stats, stats);
}

pub fn group_norm_grad(store: &Store, op: &GroupNormGrad) {
    let forward = &op.forward;
    let (x, gamma, beta) =
        (read_joined(store, forward.x), store.read(forward.gamma), store.read(forward.beta));
    let (dy, stats, kept) = (store.read(op.dy), store.read(forward.stats), dropout_factors(store, forward));
    let mut dx = op.add.map_or_else(|| vec![0.0; x.len()], |add| read_joined(store, add));
    let (mut dgamma, mut dbeta) = (vec![0.0; gamma.len()], vec![0.0; gamma.len()]);
    for (group, stats) in groups(forward.x.shape(), forward.groups()).zip(stats.chunks(2)) {
        let normalized: Vec<f64> = group.iter().map(|&index| (x[index] - stats[0]) * stats[1]).collect();
        let mut dnormalized = Vec::new();
        for (&index, normalized) in group.iter().zip(&normalized) {
            let channel = index % gamma.len();
            let slope = activation_slope(forward.activation, gamma[channel] * normalized + beta[channel]);
            let daffine = dy[index] * kept[index] * slope;
            dgamma[channel] += daffine * normalized;
            dbeta[channel] += daffine;
            dnormalized.push(daffine * gamma[channel]);
        }
        for (&index, gradient) in
            group.iter().zip(through_normalization(&normalized, &dnormalized, stats[1], true))
        {
            dx[index] = gradient + f64::from(op.add_scale) * dx[index];
        }
    }
    write_joined(store, op.dx, &dx);
    if let Some(affine) = op.affine {
        store.write_gradient(affine.dgamma, affine.accumulate, dgamma);
        store.write_gradient(affine.dbeta, affine.accumulate, dbeta);
    }
}

/// The gradient of `(x - mean) * rstd`. `rstd_varies` is false where a floor holds the deviation constant.
fn through_normalization(normalized: &[f64], dy: &[f64], rstd: f64, rstd_varies: bool) -> Vec<f64> {
    let shift = mean(dy.iter().copied());
    let stretch = if rstd_varies { dot(normalized, dy) / dy.len() as f64 } else { 0.0 };
    normalized.iter().zip(dy).map(|(normalized, dy)| rstd * (dy - shift - normalized * stretch)).collect()
}

/// The standardised image, its factor, and whether the deviation is above the floor.
fn standardized(image: &[f64]) -> (Vec<f64>, f64, bool) {
    let ((centre, variance), floor) = (mean_and_variance(image), 1.0 / image.len() as f64);
    let rstd = variance.max(floor).powf(-0.5);
    (image.iter().map(|value| (value - centre) * rstd).collect(), rstd, variance > floor)
}

pub fn standardize(store: &Store, op: &Standardize) {
    store
        .write(op.y, store.read(op.x).chunks(op.x.shape.per_image()).flat_map(|image| standardized(image).0));
}

pub fn standardize_grad(store: &Store, op: &StandardizeGrad) {
    let (x, dy, size) = (store.read(op.x), store.read(op.dy), op.x.shape.per_image());
    let gradient = |(image, dy)| {
        let (normalized, rstd, above_floor) = standardized(image);
        through_normalization(&normalized, dy, rstd, above_floor)
    };
    store.write(op.dx, x.chunks(size).zip(dy.chunks(size)).flat_map(gradient));
}
