//! Group normalisation and its gradients.
//!
//! Workgroup `(image, chunk, slab)` takes `slab` quads of channels (a quad is four) and a chunk of pixels.
//! With `rows = THREADS / slab`, thread `t < rows * slab` takes quad `t % slab` of the chunk's pixels
//! `t / slab + i * rows` for `i < HELD`, and keeps them in registers. So a chunk is `rows * HELD` pixels.
//! The last slab and the last chunk may be short. `HELD` is 4, 8 or 16.
//!
//! Where whole groups fit in a workgroup, one launch reads every element once. Otherwise the same kernel
//! runs twice, around a small one that merges the chunks' sums.
//!
//! An image's `gamma` and `beta` start at `image * affine_stride`, for the sake of [`image_affine`].

use super::image_affine;
use super::pointwise::activation_code;
use super::{Builder, Grid, Launch, THREADS};
use crate::runtime::op::{GroupNorm, GroupNormGrad, InstanceNorm, InstanceNormGrad};
use crate::runtime::{Dtype, Tensor};

pub const WHOLE: &str = "whole";
pub const STAGED: &str = "staged";
const HELD: [usize; 3] = [4, 8, 16];
/// Memory is fetched in pieces of this size.
const SECTOR_BYTES: usize = 32;
const STAGED_SLAB_QUADS: usize = 8;

#[derive(Clone, Copy)]
enum Phase {
    /// There is one chunk and slabs are whole groups: sum, then write the output.
    Whole = 0,
    /// Write only `partials`, which is `[n, chunks, 2, channels]`.
    Sum = 1,
    /// Write the output from the merged sums.
    Apply = 2,
}

#[derive(Clone, Copy)]
struct Tiling {
    slab: usize,
    held: usize,
    chunks: usize,
    whole: bool,
}

impl Tiling {
    fn choose(op: &GroupNorm, variant: Option<&str>) -> Self {
        Self::whole(op).filter(|_| variant != Some(STAGED)).unwrap_or_else(|| {
            let slab = (op.y.shape.c / 4).min(STAGED_SLAB_QUADS);
            let chunks = op.y.shape.pixels().div_ceil(THREADS / slab * HELD[0]);
            Self { slab, held: HELD[0], chunks, whole: false }
        })
    }

    /// The narrowest slab that fills sectors and threads, or failing that the widest that fits.
    fn whole(op: &GroupNorm) -> Option<Self> {
        let shape = op.y.shape;
        let width = shape.c / op.groups();
        let slabs = (1..=THREADS.min(shape.c / 4)).filter(|slab| (4 * slab).is_multiple_of(width));
        let fitting = slabs.map_while(|slab| {
            let held = HELD.into_iter().find(|held| THREADS / slab * held >= shape.pixels())?;
            Some(Self { slab, held, chunks: 1, whole: true })
        });
        let fills = |tiling: &Self| {
            4 * tiling.slab * op.y.dtype.bytes() >= SECTOR_BYTES && tiling.slab * shape.pixels() >= THREADS
        };
        fitting.clone().find(fills).or(fitting.last())
    }

    fn grid(&self, op: &GroupNorm) -> Grid {
        Grid::each(op.y.shape.n, self.chunks * (op.y.shape.c / 4).div_ceil(self.slab))
    }

    fn chunk_pixels(&self) -> usize {
        THREADS / self.slab * self.held
    }

    fn partials(&self, b: &mut Builder, op: &GroupNorm) -> Tensor {
        b.scratch([op.y.shape.n, self.chunks, 2, op.y.shape.c], Dtype::F32)
    }

    /// The scalars that both main kernels start with. There is dropout when `key` is present.
    fn describe<'a>(&self, launch: &'a mut Launch, op: &GroupNorm, phase: Phase) -> &'a mut Launch {
        launch
            .constant("HELD", self.held)
            .uint("phase", phase as usize)
            .uint("pixels", op.y.shape.pixels())
            .uint("channels", op.y.shape.c)
            .uint("first_channels", op.x.first.shape.c)
            .uint("groups", op.groups())
            .uint("slab", self.slab)
            .uint("chunks", self.chunks)
            .uint("affine_stride", affine_stride(op));
        describe_activation(launch, op)
    }

    /// The scalars that both merging kernels start with. They have a workgroup for each image and group.
    fn describe_merge<'a>(&self, launch: &'a mut Launch, op: &GroupNorm) -> &'a mut Launch {
        launch
            .uint("pixels", op.y.shape.pixels())
            .uint("channels", op.y.shape.c)
            .uint("groups", op.groups())
            .uint("chunks", self.chunks)
    }
}

pub fn variants(op: &GroupNorm) -> Vec<&'static str> {
    if Tiling::whole(op).is_some() { vec![WHOLE, STAGED] } else { Vec::new() }
}

/// The scalars of the activation and the dropout after a norm.
pub fn describe_activation<'a>(launch: &'a mut Launch, op: &GroupNorm) -> &'a mut Launch {
    launch
        .uint("activation", activation_code(op.activation))
        .uint("purpose", op.dropout.map_or(0, |dropout| dropout.noise.purpose as usize))
        .uint("threshold", op.dropout.map_or(0, |dropout| dropout.threshold as usize))
        .float("gain", op.dropout.map_or(1.0, |dropout| dropout.gain()))
}

pub fn affine_stride(op: &GroupNorm) -> usize {
    if op.gamma.shape.n == 1 { 0 } else { op.gamma.shape.c }
}

/// `group_norm`: a chunk's partials are each channel's mean, then its sum of squared deviations from that.
fn forward_pass(b: &mut Builder, op: &GroupNorm, tiling: Tiling, phase: Phase, partials: Option<Tensor>) {
    let launch = b
        .launch("group_norm", tiling.grid(op))
        .swept("x_first", op.x.first)
        .swept("x_second", op.x.second)
        .swept("y", (!matches!(phase, Phase::Sum)).then_some(op.y))
        .whole("gamma", op.gamma)
        .whole("beta", op.beta)
        .swept("stats", op.stats)
        .whole("key", op.dropout.map(|dropout| dropout.noise.key))
        .swept("partials", partials);
    tiling.describe(launch, op, phase).float("eps", op.eps);
}

/// `group_norm_merge` turns the partials into `stats`.
pub fn group_norm(b: &mut Builder, op: &GroupNorm) {
    let op = &image_affine::fold_scale_shift(b, op);
    let tiling = Tiling::choose(op, b.variant());
    if tiling.whole {
        return forward_pass(b, op, tiling, Phase::Whole, None);
    }
    let partials = tiling.partials(b, op);
    forward_pass(b, op, tiling, Phase::Sum, Some(partials));
    let merge = b
        .launch("group_norm_merge", Grid::each(op.y.shape.n, op.groups()))
        .swept("partials", partials)
        .swept("stats", op.stats);
    tiling.describe_merge(merge, op).uint("chunk_pixels", tiling.chunk_pixels()).float("eps", op.eps);
    forward_pass(b, op, tiling, Phase::Apply, None);
}

/// Every channel's output depends on every channel's mean, so InstanceNorm++ is always staged.
pub fn instance_norm(b: &mut Builder, op: &InstanceNorm) {
    let folded = &image_affine::as_group_norm(b, op);
    if !op.x.shape.c.is_multiple_of(4) {
        return image_affine::ragged_instance_norm(b, op, folded);
    }
    let tiling = Tiling::choose(folded, Some(STAGED));
    let partials = tiling.partials(b, folded);
    forward_pass(b, folded, tiling, Phase::Sum, Some(partials));
    image_affine::instance_stats(b, op, partials, tiling.chunk_pixels());
    image_affine::fold_instance_norm(b, op, folded);
    forward_pass(b, folded, tiling, Phase::Apply, None);
}

/// `group_norm_grad`: with `d` the gradient at the activation's input and `u` the normalised input, a chunk's
/// partials are each channel's `Σ d`, then its `Σ d * u`. [`Phase::Whole`] writes them too, if present.
fn backward_pass(
    b: &mut Builder,
    op: &GroupNormGrad,
    tiling: Tiling,
    phase: Phase,
    partials: Option<Tensor>,
    means: Option<Tensor>,
) {
    let forward = &op.forward;
    let dx = (!matches!(phase, Phase::Sum)).then_some(op.dx);
    let add = dx.and(op.add);
    let launch = b
        .launch("group_norm_grad", tiling.grid(forward))
        .swept("x_first", forward.x.first)
        .swept("x_second", forward.x.second)
        .swept("dy", op.dy)
        .swept("add_first", add.map(|add| add.first))
        .swept("add_second", add.and_then(|add| add.second))
        .swept("dx_first", dx.map(|dx| dx.first))
        .swept("dx_second", dx.and_then(|dx| dx.second))
        .whole("gamma", forward.gamma)
        .whole("beta", forward.beta)
        .swept("stats", forward.stats)
        .whole("key", forward.dropout.map(|dropout| dropout.noise.key))
        .swept("partials", partials)
        .swept("means", means);
    tiling.describe(launch, forward, phase).float("add_scale", op.add_scale);
}

/// `group_norm_grad_merge`: `means`, `[n, groups, 2]`, are a group's means of `gamma * d` and `gamma * d * u`.
///
/// `group_norm_affine`: a workgroup for each quad sums the `rows` pairs of partials into `dbeta` and `dgamma`.
pub fn group_norm_grad(b: &mut Builder, op: &GroupNormGrad) {
    let shape = op.dy.shape;
    let folded = &GroupNormGrad { forward: image_affine::fold_scale_shift(b, &op.forward), ..op.clone() };
    let forward = &folded.forward;
    let tiling = Tiling::choose(forward, b.variant());
    let has_parameter_grads = op.affine.is_some() || op.dscale_shift.is_some();
    let partials = (!tiling.whole || has_parameter_grads).then(|| tiling.partials(b, forward));
    if tiling.whole {
        backward_pass(b, folded, tiling, Phase::Whole, partials, None);
    } else {
        let means = b.scratch(forward.stats.shape, Dtype::F32);
        backward_pass(b, folded, tiling, Phase::Sum, partials, None);
        let merge = b
            .launch("group_norm_grad_merge", Grid::each(shape.n, forward.groups()))
            .swept("partials", partials)
            .whole("gamma", forward.gamma)
            .swept("means", means);
        tiling.describe_merge(merge, forward).uint("affine_stride", affine_stride(forward));
        backward_pass(b, folded, tiling, Phase::Apply, None, Some(means));
    }
    let Some(partials) = partials.filter(|_| has_parameter_grads) else { return };
    if let Some(scale_shift) = op.forward.scale_shift {
        image_affine::scale_shift_grad(b, op, scale_shift, partials);
    } else if let Some(affine) = op.affine {
        b.launch("group_norm_affine", Grid::each(shape.c / 4, 1))
            .whole("partials", partials)
            .whole("dgamma", affine.dgamma)
            .whole("dbeta", affine.dbeta)
            .uint("rows", shape.n * tiling.chunks)
            .uint("channels", shape.c)
            .flag("accumulate", affine.accumulate);
    }
}

pub fn instance_norm_grad(b: &mut Builder, op: &InstanceNormGrad) {
    let folded = &GroupNormGrad {
        forward: image_affine::as_group_norm(b, &op.forward),
        dy: op.dy,
        dx: op.dx.into(),
        add: op.add.map(Into::into),
        add_scale: 1.0,
        affine: None,
        dscale_shift: None,
    };
    if !op.dy.shape.c.is_multiple_of(4) {
        return image_affine::ragged_instance_norm_grad(b, op, &folded.forward);
    }
    let tiling = Tiling::choose(&folded.forward, Some(STAGED));
    let partials = tiling.partials(b, &folded.forward);
    let means = b.scratch(op.forward.stats.shape, Dtype::F32);
    image_affine::fold_instance_norm(b, &op.forward, &folded.forward);
    backward_pass(b, folded, tiling, Phase::Sum, Some(partials), None);
    image_affine::solve_instance_grad(b, op, partials, means);
    backward_pass(b, folded, tiling, Phase::Apply, None, Some(means));
}
