//! A bias gradient as one launch of `kernels/cuda/bias.cuh`, where the shared lowering takes two.

use super::kernels::MEETINGS;
use crate::backend::gpu::{BiasChunks, Builder};
use crate::runtime::op::BiasGrad;

/// The second leaves the op to the shared lowering.
pub const VARIANTS: [&str; 2] = ["one launch", "two launches"];

/// Returns whether it lowered the op.
pub fn try_to_lower(b: &mut Builder, op: &BiasGrad) -> bool {
    let tiling = BiasChunks::of(op.dy.shape);
    if b.variant() == Some(VARIANTS[1]) || tiling.slabs() * b.group_size() > MEETINGS {
        return false;
    }
    let partials = tiling.partials(b);
    tiling
        .launch(b, "bias_grad", op.dy, partials)
        .whole("dbias", op.dbias)
        .whole("dimage_bias", op.dimage_bias)
        .uint("images", op.dy.shape.n)
        .float("scale", op.scale)
        .flag("accumulate", op.accumulate);
    true
}
