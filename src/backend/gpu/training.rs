//! Losses and the optimiser.

use super::reduce::sum_images;
use super::{Builder, Grid};
use crate::runtime::op::{Adam, ClipGradient, CrossEntropy, SquaredLoss};

/// `squared_loss`: each chunk's sum is scaled by `k[1]` before it is written. It is the pseudo-Huber loss where
/// `inverse_delta` is above 0.
pub fn squared_loss(b: &mut Builder, op: &SquaredLoss, delta: Option<f32>) {
    sum_images(b, "squared_loss", op.target.shape, op.losses, |launch| {
        launch
            .swept("prediction", op.prediction)
            .swept("wanted", op.target)
            .whole("coefficients", op.coefficients)
            .swept("gradient", op.gradient)
            .float("inverse_delta", delta.map_or(0.0, f32::recip));
    });
}

/// `cross_entropy`: a workgroup for each image.
pub fn cross_entropy(b: &mut Builder, op: &CrossEntropy) {
    b.launch("cross_entropy", Grid::each(op.logits.shape.n, 1))
        .swept("logits", op.logits)
        .swept("coefficients", op.coefficients)
        .swept("losses", op.losses)
        .swept("gradient", op.gradient)
        .uint("classes", op.logits.shape.c);
}

/// `clip_gradient`: one workgroup does all.
pub fn clip_gradient(b: &mut Builder, op: &ClipGradient) {
    b.launch("clip_gradient", Grid::each(1, 1))
        .whole("squares", op.squares)
        .whole("losses", op.losses)
        .whole("settings", op.settings)
        .whole("status", op.status)
        .whole("history", op.log)
        .uint("square_count", op.squares.elements())
        .uint("loss_count", op.losses.elements())
        .uint("rows", op.log.shape.n);
}

/// `adam`: a thread takes four consecutive elements, or what is left of `count`.
pub fn adam(b: &mut Builder, op: &Adam) {
    b.launch("adam", Grid::quads(op.weight))
        .swept("weight", op.weight)
        .swept("gradient", op.gradient)
        .swept("first", op.first)
        .swept("second", op.second)
        .swept("average", op.average)
        .whole("settings", op.settings)
        .whole("status", op.status)
        .uint("count", op.weight.elements())
        .float("first_rate", op.first_rate)
        .float("second_rate", op.second_rate)
        .float("eps", op.eps)
        .float("weight_decay", op.weight_decay);
}
