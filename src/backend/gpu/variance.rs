//! The loss of a learned variance.

use super::{Builder, Grid};
use crate::runtime::op::VarianceLoss;

/// `variance_loss`: a workgroup for each image of `size` elements.
pub fn loss(b: &mut Builder, op: &VarianceLoss) {
    b.launch("variance_loss", Grid::each(op.v.shape.n, 1))
        .swept("v", op.v)
        .swept("prediction", op.prediction)
        .swept("wanted", op.target)
        .swept("data", op.data)
        .swept("coefficients", op.coefficients)
        .swept("losses", op.losses)
        .swept("gradient", op.gradient)
        .uint("size", op.v.shape.per_image());
}
