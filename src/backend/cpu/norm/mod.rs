//! GroupNorm and InstanceNorm++ on NHWC tensors, with their activation and dropout, and their gradients.
//!
//! Both compute `dropout(activation(gain * u + offset))`, where `u` is the input normalised within groups of channels,
//! and [`affine`] makes each image's gain and offset. InstanceNorm++ has a group for each channel. [`forward`] and
//! [`backward`] pass over images, and [`rows`] over tables, whose images are single pixels.

mod affine;
mod backward;
mod forward;
mod operands;
mod phases;
mod rows;

use self::operands::{Gradient, Norm};
use super::builder::Builder;
use super::simd::Simd;
use crate::runtime::op::{GroupNorm, GroupNormGrad, InstanceNorm, InstanceNormGrad};

pub fn group_norm<S: Simd>(b: &mut Builder<S>, op: &GroupNorm) {
    let norm = Norm::of_groups(b, op);
    if op.y.shape.pixels() == 1 {
        rows::forward(b, norm, b.span(op.y));
    } else {
        forward::lower(b, norm, b.span(op.y));
    }
}

pub fn group_norm_grad<S: Simd>(b: &mut Builder<S>, op: &GroupNormGrad) {
    let shape = op.dy.shape;
    let is_table = shape.pixels() == 1;
    let images_per_copy = if is_table { rows::ROWS_PER_TASK } else { 1 };
    let gradient = Gradient::of_groups(b, op, images_per_copy);
    if is_table {
        rows::backward(b, gradient);
    } else {
        backward::lower(b, gradient);
    }
    if let Some(affine) = op.affine {
        gradient.parameters.finish_groups(b, affine);
    }
}

pub fn instance_norm<S: Simd>(b: &mut Builder<S>, op: &InstanceNorm) {
    forward::lower(b, Norm::of_instances(b, op), b.span(op.y));
}

pub fn instance_norm_grad<S: Simd>(b: &mut Builder<S>, op: &InstanceNormGrad) {
    let gradient = Gradient::of_instances(b, op);
    backward::lower(b, gradient);
    gradient.parameters.finish_instances(b, op);
}
