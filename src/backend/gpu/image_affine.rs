//! Normalisations whose gain and offset differ from image to image: scale-shift, and InstanceNorm++.
//!
//! Small kernels fold each image's terms into `image_gamma` and `image_beta`, both `[n|1, 1, 1, c]`. The kernels
//! of [`norm`](super::norm) then pass over the activations as for a plain GroupNorm, and no pass is added.
//!
//! With `d` the gradient at the activation's input and `u` the normalised input, `totals` are `[n, 2, c]`: each
//! channel's `Σ d` over the image, then its `Σ d * u`.

use super::pointwise::activation_code;
use super::{Builder, Grid, Launch};
use crate::runtime::op::{AffineColumns, GroupNorm, GroupNormGrad, InstanceNorm, InstanceNormGrad};
use crate::runtime::{Dtype, Shape, Tensor};

/// The quads of channels that a workgroup takes when it merges chunks. Eight are a cache line.
const SLAB_QUADS: usize = 8;

/// `scale_shift_fold`: a thread takes one quad of `image_gamma = gamma * (1 + scale)` and
/// `image_beta = beta * (1 + scale) + shift`. Returns the op that has those in place of the scale and shift.
pub fn fold_scale_shift(b: &mut Builder, op: &GroupNorm) -> GroupNorm {
    let Some(scale_shift) = op.scale_shift else { return op.clone() };
    let shape = Shape::rows(scale_shift.shape.n, op.y.shape.c);
    let image_gamma = b.scratch(shape, Dtype::F32);
    let image_beta = b.scratch(shape, Dtype::F32);
    b.launch("scale_shift_fold", Grid::quads(image_gamma))
        .whole("scale_shift", scale_shift)
        .whole("gamma", op.gamma)
        .whole("beta", op.beta)
        .whole("image_gamma", image_gamma)
        .whole("image_beta", image_beta)
        .uint("count", shape.elements())
        .uint("channels", shape.c);
    GroupNorm { gamma: image_gamma, beta: image_beta, scale_shift: None, ..op.clone() }
}

/// A launch in which workgroup `(image, slab)` merges `partials`, `[n, chunks, 2, c]`, over the chunks.
fn merge_chunks<'a>(b: &'a mut Builder, kernel: &'static str, partials: Tensor) -> &'a mut Launch {
    let [images, chunks, _, channels] = partials.shape.into();
    let slab = (channels / 4).min(SLAB_QUADS);
    b.launch(kernel, Grid::each(images, (channels / 4).div_ceil(slab)))
        .swept("partials", partials)
        .uint("channels", channels)
        .uint("chunks", chunks)
        .uint("slab", slab)
}

/// `channel_totals` adds the chunks' partials. One chunk is its own total.
fn totals(b: &mut Builder, partials: Tensor) -> Tensor {
    let [images, chunks, _, channels] = partials.shape.into();
    if chunks == 1 {
        return partials;
    }
    let totals = b.scratch([images, 1, 2, channels], Dtype::F32);
    merge_chunks(b, "channel_totals", partials).swept("totals", totals);
    totals
}

/// `scale_shift_grad`: a workgroup for each quad writes every image's `dscale_shift`, and sums the totals, times
/// `1 + scale`, into `dbeta` and `dgamma`. Either result may be absent.
pub fn scale_shift_grad(b: &mut Builder, op: &GroupNormGrad, scale_shift: Tensor, partials: Tensor) {
    let shape = op.dy.shape;
    let totals = totals(b, partials);
    b.launch("scale_shift_grad", Grid::each(shape.c / 4, 1))
        .whole("totals", totals)
        .whole("scale_shift", scale_shift)
        .whole("gamma", op.forward.gamma)
        .whole("beta", op.forward.beta)
        .whole("dscale_shift", op.dscale_shift)
        .whole("dgamma", op.affine.map(|affine| affine.dgamma))
        .whole("dbeta", op.affine.map(|affine| affine.dbeta))
        .uint("images", shape.n)
        .uint("channels", shape.c)
        .uint("scale_shift_stride", if scale_shift.shape.n == 1 { 0 } else { 2 * shape.c })
        .flag("accumulate", op.affine.is_some_and(|affine| affine.accumulate));
}

/// The GroupNorm, with a group for each channel, that passes over the activations of an InstanceNorm++.
/// Its `gamma` and `beta` are scratch, for [`fold_instance_norm`] to fill.
pub fn as_group_norm(b: &mut Builder, op: &InstanceNorm) -> GroupNorm {
    let rows = op.x.shape.with_size(1, 1);
    GroupNorm {
        x: op.x.into(),
        gamma: b.scratch(rows, Dtype::F32),
        beta: b.scratch(rows, Dtype::F32),
        scale_shift: None,
        y: op.y,
        stats: op.stats,
        eps: op.eps,
        activation: op.activation,
        dropout: None,
    }
}

/// `instance_norm_stats` merges the chunks' means and squared deviations into `stats`.
pub fn instance_stats(b: &mut Builder, op: &InstanceNorm, partials: Tensor, chunk_pixels: usize) {
    merge_chunks(b, "instance_norm_stats", partials)
        .swept("stats", op.stats)
        .uint("pixels", op.x.shape.pixels())
        .uint("chunk_pixels", chunk_pixels)
        .float("eps", op.eps);
}

/// The arguments by which a kernel finds an image's row of the parameters, or of their gradients.
fn describe_table<'a>(launch: &'a mut Launch, op: &InstanceNorm, table: AffineColumns) -> &'a mut Launch {
    launch
        .whole("labels", op.labels)
        .whole("gamma", table.gamma)
        .whole("alpha", table.alpha)
        .whole("beta", table.beta)
        .uint("channels", op.x.shape.c)
        .uint("label_stride", op.labels.map_or(0, |labels| usize::from(labels.shape.n > 1)))
        .uint("rows", table.rows)
        .uint("row_stride", table.row_stride)
}

/// A launch with a workgroup for each image, which standardises the image's means across the channels.
fn for_each_image<'a>(b: &'a mut Builder, kernel: &'static str, op: &InstanceNorm) -> &'a mut Launch {
    let launch = b.launch(kernel, Grid::each(op.x.shape.n, 1));
    describe_table(launch, op, op.affine.columns()).swept("stats", op.stats).float("eps", op.eps)
}

/// `instance_norm_fold`: `image_gamma = γ` and `image_beta = γ * α * m + β`.
pub fn fold_instance_norm(b: &mut Builder, op: &InstanceNorm, folded: &GroupNorm) {
    for_each_image(b, "instance_norm_fold", op)
        .swept("image_gamma", folded.gamma)
        .swept("image_beta", folded.beta);
}

/// `instance_norm_solve` writes the `means` that `group_norm_grad` applies, with the gradient through `m` folded
/// into the first of each pair. It also writes `image_grads`, `[n, 3, c]`, each image's gradients of γ, α and β.
///
/// `instance_norm_affine`: a thread takes one element of one row of each parameter, and sums `image_grads` over the
/// images that have that row's label.
pub fn solve_instance_grad(b: &mut Builder, op: &InstanceNormGrad, partials: Tensor, means: Tensor) {
    let shape = op.dy.shape;
    let totals = totals(b, partials);
    let image_grads = op.daffine.map(|_| b.scratch([shape.n, 1, 3, shape.c], Dtype::F32));
    for_each_image(b, "instance_norm_solve", &op.forward)
        .swept("totals", totals)
        .swept("means", means)
        .swept("image_grads", image_grads)
        .uint("pixels", shape.pixels());
    if let Some(daffine) = op.daffine {
        let table = daffine.columns();
        let launch = b.launch("instance_norm_affine", Grid::items(table.rows, shape.c, 1));
        describe_table(launch, &op.forward, table)
            .whole("image_grads", image_grads)
            .uint("images", shape.n)
            .flag("accumulate", op.accumulate);
    }
}

/// A launch with a workgroup for each channel of each image, whose threads move single elements. It stands in for the
/// passes of [`norm`](super::norm) where the channels do not come in quads.
fn for_each_plane<'a>(b: &'a mut Builder, kernel: &'static str, folded: &GroupNorm) -> &'a mut Launch {
    let shape = folded.y.shape;
    b.launch(kernel, Grid::each(shape.n, shape.c))
        .swept("x", folded.x.first)
        .swept("stats", folded.stats)
        .swept("image_gamma", folded.gamma)
        .swept("image_beta", folded.beta)
        .uint("pixels", shape.pixels())
        .uint("channels", shape.c)
        .uint("activation", activation_code(folded.activation))
}

/// `plane_norm` writes `stats`, or where there is a `y`, writes that from them.
pub fn ragged_instance_norm(b: &mut Builder, op: &InstanceNorm, folded: &GroupNorm) {
    for_each_plane(b, "plane_norm", folded).swept("y", None).float("eps", op.eps);
    fold_instance_norm(b, op, folded);
    for_each_plane(b, "plane_norm", folded).swept("y", op.y).float("eps", op.eps);
}

/// `plane_norm_grad` writes the totals to `sums`, or where there is a `dx`, writes that from the means in `sums`.
pub fn ragged_instance_norm_grad(b: &mut Builder, op: &InstanceNormGrad, folded: &GroupNorm) {
    let shape = op.dy.shape;
    let totals = b.scratch([shape.n, 1, 2, shape.c], Dtype::F32);
    let means = b.scratch(folded.stats.shape, Dtype::F32);
    let pass = |b: &mut Builder, sums: Tensor, dx: Option<Tensor>| {
        for_each_plane(b, "plane_norm_grad", folded)
            .swept("dy", op.dy)
            .swept("sums", sums)
            .swept("add", dx.and(op.add))
            .swept("dx", dx);
    };
    fold_instance_norm(b, &op.forward, folded);
    pass(b, totals, None);
    solve_instance_grad(b, op, totals, means);
    pass(b, means, Some(op.dx));
}
