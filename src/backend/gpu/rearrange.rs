//! Copies that put elements in another order, or repeat them.

use super::{Builder, Grid, Launch};
use crate::runtime::op::{Rearrange, Walk};

/// The side of the squares that `transpose` takes.
const TILE: usize = 32;
/// With a shorter axis, most of a square would be empty.
const SHORTEST_TILED: usize = 8;

/// `rearrange`: a thread takes one of `y`'s `count` elements.
///
/// `transpose` serves where `x` is dense along another axis than `y`, so that neighbouring threads would read far apart.
/// It sees `y` as `[.., rows, middle, extent0]`, where `rows` is that axis. A workgroup reads a square of `rows` by
/// `extent0` along the first, and writes it along the second.
pub fn rearrange(b: &mut Builder, op: &Rearrange) {
    let shape = op.y.shape;
    let last = op.axes.len() - 1;
    let columns = op.axes[last].extent;
    let is_worth_tiling = |axis: &Walk| axis.stride == 1 && axis.extent.min(columns) >= SHORTEST_TILED;
    let Some(dense) = op.axes[..last].iter().position(is_worth_tiling).filter(|_| op.axes[last].stride > 1)
    else {
        let launch = b.launch("rearrange", Grid::items(shape.n, shape.per_image(), 1));
        describe(launch, op).uint("count", op.y.elements());
        return;
    };
    let rows = op.axes[dense].extent;
    let middle = op.axes[dense + 1..last].iter().map(|axis| axis.extent).product();
    let squares = shape.per_image() / (rows * columns) * rows.div_ceil(TILE) * columns.div_ceil(TILE);
    describe(b.launch("transpose", Grid::each(shape.n, squares)), op)
        .uint("rows", rows)
        .uint("middle", middle);
}

/// The axes come innermost first, and those that are not used have an extent of 1.
fn describe<'a>(launch: &'a mut Launch, op: &Rearrange) -> &'a mut Launch {
    const NAMES: [[&str; 2]; Rearrange::MAX_AXES] = [
        ["extent0", "stride0"],
        ["extent1", "stride1"],
        ["extent2", "stride2"],
        ["extent3", "stride3"],
        ["extent4", "stride4"],
        ["extent5", "stride5"],
    ];
    if op.x.shape.n == op.y.shape.n { launch.swept("x", op.x) } else { launch.whole("x", op.x) }
        .swept("y", op.y)
        .uint("image_stride", op.image_stride());
    let axes = op.axes.iter().rev().copied().chain(std::iter::repeat(Walk { extent: 1, stride: 0 }));
    for ([extent, stride], axis) in NAMES.into_iter().zip(axes) {
        launch.uint(extent, axis.extent).uint(stride, axis.stride);
    }
    launch
}
