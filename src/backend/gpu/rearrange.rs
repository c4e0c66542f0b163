//! Copies that put elements in another order, or repeat them.

use super::{Builder, Grid};
use crate::runtime::op::{Rearrange, Walk};

/// `rearrange`: a thread takes one of `y`'s `count` elements. The axes come innermost first, and those that are not
/// used have an extent of 1.
pub fn rearrange(b: &mut Builder, op: &Rearrange) {
    const NAMES: [[&str; 2]; Rearrange::MAX_AXES] = [
        ["extent0", "stride0"],
        ["extent1", "stride1"],
        ["extent2", "stride2"],
        ["extent3", "stride3"],
        ["extent4", "stride4"],
        ["extent5", "stride5"],
    ];
    let launch = b.launch("rearrange", Grid::items(op.y.shape.n, op.y.shape.per_image(), 1));
    if op.x.shape.n == op.y.shape.n { launch.swept("x", op.x) } else { launch.whole("x", op.x) }
        .swept("y", op.y)
        .uint("count", op.y.elements())
        .uint("image_stride", op.image_stride());
    let axes = op.axes.iter().rev().copied().chain(std::iter::repeat(Walk { extent: 1, stride: 0 }));
    for ([extent, stride], axis) in NAMES.into_iter().zip(axes) {
        launch.uint(extent, axis.extent).uint(stride, axis.stride);
    }
}
