//! GroupNorm, the standardisation of whole images, and their gradients.

use super::moments::{Moments, through_normalization};
use super::pointwise::{activation_slope, activation_value};
use super::store::Store;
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
        let pixels = values.chunks(joined.shape().c);
        store.write(part, pixels.flat_map(|pixel| &pixel[start..][..part.shape.c]).copied());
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

fn dropout_factors(store: &Store, op: &GroupNorm) -> Vec<f64> {
    let shape = op.x.shape();
    let Some(dropout) = op.dropout else { return vec![1.0; shape.elements()] };
    let key = store.key(dropout.noise);
    let size = shape.per_image();
    let keeps =
        |index: usize| key.keeps(dropout.noise.purpose, index / size, index % size, dropout.threshold);
    (0..shape.elements()).map(|index| if keeps(index) { dropout.gain().into() } else { 0.0 }).collect()
}

/// A row of scales and then shifts for every image. They are 0 where the op has none.
fn scales_and_shifts(store: &Store, op: &GroupNorm) -> Vec<f64> {
    let shape = op.y.shape;
    let given = store.read_or_zeros(op.scale_shift, 1);
    given.into_iter().cycle().take(shape.n * 2 * shape.c).collect()
}

/// Where the scale of element `index` is in [`scales_and_shifts`]. Its shift is `shape.c` further on.
fn scale_index(shape: Shape, index: usize) -> usize {
    index / shape.per_image() * 2 * shape.c + index % shape.c
}

pub fn group_norm(store: &Store, op: &GroupNorm) {
    let shape = op.y.shape;
    let x = read_joined(store, op.x);
    let gamma = store.read(op.gamma);
    let beta = store.read(op.beta);
    let scale_shift = scales_and_shifts(store, op);
    let mut y = dropout_factors(store, op);
    let mut stats = Vec::new();
    for group in groups(shape, op.groups()) {
        let moments = Moments::of(&group.iter().map(|&index| x[index]).collect::<Vec<_>>());
        let rstd = (moments.variance + f64::from(op.eps)).powf(-0.5);
        stats.extend([moments.mean, rstd]);
        for index in group {
            let channel = index % shape.c;
            let at = scale_index(shape, index);
            let affine = gamma[channel] * (x[index] - moments.mean) * rstd + beta[channel];
            let modulated = affine * (1.0 + scale_shift[at]) + scale_shift[at + shape.c];
            y[index] *= activation_value(op.activation, modulated);
        }
    }
    store.write(op.y, y);
    store.write(op.stats, stats);
}

pub fn group_norm_grad(store: &Store, op: &GroupNormGrad) {
    let forward = &op.forward;
    let shape = forward.y.shape;
    let x = read_joined(store, forward.x);
    let gamma = store.read(forward.gamma);
    let beta = store.read(forward.beta);
    let scale_shift = scales_and_shifts(store, forward);
    let stats = store.read(forward.stats);
    let kept = dropout_factors(store, forward);
    let dy = store.read(op.dy);
    let mut dx = op.add.map_or_else(|| vec![0.0; x.len()], |add| read_joined(store, add));
    let mut dgamma = vec![0.0; shape.c];
    let mut dbeta = vec![0.0; shape.c];
    let mut dscale_shift = vec![0.0; scale_shift.len()];
    for (group, &[mean, rstd]) in groups(shape, forward.groups()).zip(stats.as_chunks().0) {
        let normalized: Vec<f64> = group.iter().map(|&index| (x[index] - mean) * rstd).collect();
        let mut dnormalized = Vec::new();
        for (&index, normalized) in group.iter().zip(&normalized) {
            let channel = index % shape.c;
            let at = scale_index(shape, index);
            let affine = gamma[channel] * normalized + beta[channel];
            let modulated = affine * (1.0 + scale_shift[at]) + scale_shift[at + shape.c];
            let dmodulated = dy[index] * kept[index] * activation_slope(forward.activation, modulated);
            dscale_shift[at] += dmodulated * affine;
            dscale_shift[at + shape.c] += dmodulated;
            let daffine = dmodulated * (1.0 + scale_shift[at]);
            dgamma[channel] += daffine * normalized;
            dbeta[channel] += daffine;
            dnormalized.push(daffine * gamma[channel]);
        }
        let gradients = through_normalization(&normalized, &dnormalized, rstd, true);
        for (&index, gradient) in group.iter().zip(gradients) {
            dx[index] = gradient + f64::from(op.add_scale) * dx[index];
        }
    }
    write_joined(store, op.dx, &dx);
    if let Some(affine) = op.affine {
        store.write_gradient(affine.dgamma, affine.accumulate, dgamma);
        store.write_gradient(affine.dbeta, affine.accumulate, dbeta);
    }
    if let Some(tensor) = op.dscale_shift {
        store.write(tensor, dscale_shift);
    }
}

struct Standardized {
    values: Vec<f64>,
    rstd: f64,
    is_above_floor: bool,
}

impl Standardized {
    fn of(image: &[f64]) -> Self {
        let moments = Moments::of(image);
        let floor = 1.0 / image.len() as f64;
        let rstd = moments.variance.max(floor).powf(-0.5);
        Self { values: moments.normalize(image, rstd), rstd, is_above_floor: moments.variance > floor }
    }
}

pub fn standardize(store: &Store, op: &Standardize) {
    let x = store.read(op.x);
    store.write(op.y, x.chunks(op.x.shape.per_image()).flat_map(|image| Standardized::of(image).values));
}

pub fn standardize_grad(store: &Store, op: &StandardizeGrad) {
    let x = store.read(op.x);
    let dy = store.read(op.dy);
    let size = op.x.shape.per_image();
    let gradient = |(image, dy)| {
        let y = Standardized::of(image);
        through_normalization(&y.values, dy, y.rstd, y.is_above_floor)
    };
    store.write(op.dx, x.chunks(size).zip(dy.chunks(size)).flat_map(gradient));
}
