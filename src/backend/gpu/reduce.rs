//! Sums over whole images.

use super::{Builder, Grid, Launch, THREADS};
use crate::runtime::op::{Dot, ErrorNorm, NormRatio};
use crate::runtime::{Dtype, Shape, Tensor};

const ELEMENTS_PER_THREAD: usize = 32;

/// Launches a kernel whose workgroup `(image, chunk)` sums `chunk_size` of an image's `size` elements into
/// `sums[workgroup]`. `sums` is its first buffer, and `size`, `chunks` and `chunk_size` its first scalars.
///
/// Where there are several chunks, `sum_rows` follows: a workgroup for each image adds its `count` partials.
pub fn sum_images(
    b: &mut Builder,
    kernel: &'static str,
    shape: Shape,
    sums: Tensor,
    arguments: impl FnOnce(&mut Launch),
) {
    let size = shape.per_image();
    let chunk_size = THREADS * ELEMENTS_PER_THREAD;
    let chunks = size.div_ceil(chunk_size);
    let partials = if chunks == 1 { sums } else { b.scratch(Shape::rows(shape.n, chunks), Dtype::F32) };
    // The same workgroups either way, but one image may be all of a model's gradients.
    let grid =
        if shape.n == 1 { Grid::items(size, 1, ELEMENTS_PER_THREAD) } else { Grid::each(shape.n, chunks) };
    let launch = b.launch(kernel, grid).whole("sums", partials);
    arguments(launch.uint("size", size).uint("chunks", chunks).uint("chunk_size", chunk_size));
    if chunks > 1 {
        b.launch("sum_rows", Grid::each(shape.n, 1))
            .swept("partials", partials)
            .swept("sums", sums)
            .uint("count", chunks);
    }
}

/// `dot`: without `b`, it sums the squares of `a`.
pub fn dot(b: &mut Builder, op: &Dot) {
    sum_images(b, "dot", op.a.shape, op.sums, |launch| {
        launch.swept("a", op.a).swept("b", (op.b != op.a).then_some(op.b));
    });
}

pub fn error_norm(b: &mut Builder, op: &ErrorNorm) {
    sum_images(b, "error_norm", op.error.shape, op.sums, |launch| {
        launch
            .swept("error", op.error)
            .swept("before", op.before)
            .swept("after", op.after)
            .float("atol", op.atol)
            .float("rtol", op.rtol);
    });
}

/// `norm_ratio`: one workgroup does all.
pub fn norm_ratio(b: &mut Builder, op: &NormRatio) {
    b.launch("norm_ratio", Grid::each(1, 1))
        .whole("numerators", op.numerators)
        .whole("denominators", op.denominators)
        .whole("polynomials", op.polynomials)
        .whole("coefficients", op.coefficients)
        .uint("images", op.coefficients.shape.n)
        .uint("width", op.coefficients.shape.c)
        .flag("batch_mean", op.batch_mean);
}

/// `standardize`: a workgroup for each image. With a `dy`, `y` is the gradient.
pub fn standardize(b: &mut Builder, x: Tensor, dy: Option<Tensor>, y: Tensor) {
    b.launch("standardize", Grid::each(x.shape.n, 1))
        .swept("x", x)
        .swept("dy", dy)
        .swept("y", y)
        .uint("size", x.shape.per_image());
}
