//! Resampling, pooling, resizing and maps along one axis.

use super::{Builder, Grid, Launch};
use crate::runtime::Tensor;
use crate::runtime::op::{
    AxisMatmul, CopyChannels, Filter, Interpolation, MaxPoolGrad, Pool, PoolKind, Resample, Resize,
    ResizeGrad,
};

/// A thread takes four consecutive elements of `y`, which lie in one pixel only if 4 divides `channels`.
fn windowed<'a>(b: &'a mut Builder, kernel: &'static str, x: Tensor, y: Tensor) -> &'a mut Launch {
    b.launch(kernel, Grid::items(y.shape.n, y.shape.per_image(), 4))
        .swept("x", x)
        .swept("y", y)
        .uint("count", y.elements())
        .uint("channels", y.shape.c)
        .uint("x_height", x.shape.h)
        .uint("x_width", x.shape.w)
        .uint("y_height", y.shape.h)
        .uint("y_width", y.shape.w)
}

/// `resample` leaves the height alone where `x_height` and `y_height` are both 1.
pub fn resample(b: &mut Builder, op: &Resample) {
    let Filter { taps, up, down, pad } = &op.filter;
    let launch = windowed(b, "resample", op.x, op.y).whole("bias", op.bias);
    launch.uint("up", *up).uint("down", *down).uint("pad", *pad).uint("taps", taps.len());
    let names: [_; Filter::MAX_TAPS] = ["tap0", "tap1", "tap2", "tap3", "tap4", "tap5", "tap6", "tap7"];
    for (index, name) in names.into_iter().enumerate() {
        launch.float(name, taps.get(index).copied().unwrap_or(0.0));
    }
}

pub fn pool(b: &mut Builder, op: &Pool) {
    windowed(b, "pool", op.x, op.y)
        .uint("size", op.size)
        .uint("stride", op.window.stride)
        .uint("pad_top", op.window.pad_top)
        .uint("pad_left", op.window.pad_left)
        .flag("mean", op.kind == PoolKind::Mean);
}

/// `pool_winners` gives each window's first maximum, as `row * size + column` within the window.
///
/// `max_pool_grad` has `dy` for its `x`. Each input gathers from the windows that it won, so no atomics are needed.
pub fn max_pool_grad(b: &mut Builder, op: &MaxPoolGrad) {
    let Pool { x, size, window, .. } = op.forward;
    let describe = |launch: &mut Launch| {
        launch.uint("size", size).uint("pad_top", window.pad_top).uint("pad_left", window.pad_left);
    };
    let winners = b.scratch(op.dy.shape, op.dy.dtype);
    describe(windowed(b, "pool_winners", x, winners));
    describe(windowed(b, "max_pool_grad", op.dy, op.dx).swept("winners", winners).swept("add", op.add));
}

pub fn resize(b: &mut Builder, op: &Resize) {
    let vertical = Interpolation::new(op.x.shape.h, op.y.shape.h);
    let horizontal = Interpolation::new(op.x.shape.w, op.y.shape.w);
    interpolate(windowed(b, "interpolate", op.x, op.y), op.add, vertical, horizontal);
}

pub fn resize_grad(b: &mut Builder, op: &ResizeGrad) {
    let vertical = Interpolation::new(op.dx.shape.h, op.dy.shape.h).adjoint();
    let horizontal = Interpolation::new(op.dx.shape.w, op.dy.shape.w).adjoint();
    interpolate(windowed(b, "interpolate", op.dy, op.dx), op.add, vertical, horizontal);
}

/// `interpolate`: `y` is `add` plus the weighted sum of the sources that reach it along both axes.
fn interpolate(launch: &mut Launch, add: Option<Tensor>, vertical: Interpolation, horizontal: Interpolation) {
    launch
        .swept("add", add)
        .uint("row_target_step", vertical.target_step)
        .uint("row_source_step", vertical.source_step)
        .uint("row_reach", vertical.reach)
        .uint("column_target_step", horizontal.target_step)
        .uint("column_source_step", horizontal.source_step)
        .uint("column_reach", horizontal.reach);
}

/// `axis_matmul`: a thread takes one of `y`'s `count` elements. The matrix is `rows` by `columns`, and `inner`
/// elements follow the axis.
pub fn axis_matmul(b: &mut Builder, op: &AxisMatmul) {
    b.launch("axis_matmul", Grid::items(op.y.shape.n, op.y.shape.per_image(), 1))
        .swept("x", op.x)
        .whole("matrix", op.matrix)
        .swept("y", op.y)
        .uint("count", op.y.elements())
        .uint("rows", op.y.shape.w)
        .uint("columns", op.x.shape.w)
        .uint("inner", op.x.shape.c);
}

/// `copy_channels`: a thread takes one of `count` elements, `width` from each pixel.
pub fn copy_channels(b: &mut Builder, op: &CopyChannels) {
    let pixels = op.x.shape.n * op.x.shape.pixels();
    b.launch("copy_channels", Grid::items(pixels, op.count, 1))
        .swept("x", op.x)
        .swept("y", op.y)
        .uint("count", pixels * op.count)
        .uint("width", op.count)
        .uint("x_channels", op.x.shape.c)
        .uint("x_start", op.from)
        .uint("y_channels", op.y.shape.c)
        .uint("y_start", op.to);
}
