//! Group normalisation as the launches of `kernels/cuda/norm_rows.cu`, for batches that fill the GPU.
//!
//! A smaller batch is left to the shared lowering, whose narrow slabs make more blocks.

use super::kernels::MEETINGS;
use super::mirror::chunk;
use crate::backend::gpu::{self, Builder, Grid, Launch, THREADS};
use crate::runtime::op::{GroupNorm, GroupNormGrad};
use crate::runtime::{Dtype, Op};

const VARIANT: &str = "rows";
const CACHE_LINE_BYTES: usize = 128;
/// The kernels' shared arrays have this many entries.
const MAX_SLAB_CHANNELS: usize = 512;
/// One draw of dropout serves this many channels.
const DRAW_CHANNELS: usize = 8;
/// With fewer pixels for each thread, the sums across a block cost more than its sweeps.
const WORTHWHILE_PIXELS: usize = 16;

/// The channels that a block takes.
#[derive(Clone, Copy)]
pub struct Slab {
    channels: usize,
}

impl Slab {
    /// Those that are whole groups and whole cache lines, narrowest first.
    fn candidates(op: &GroupNorm) -> impl Iterator<Item = Self> + Clone {
        let all = op.y.shape.c;
        let group = all / op.groups();
        let line = CACHE_LINE_BYTES / op.y.dtype.bytes();
        let is_aligned = op.x.first.shape.c.is_multiple_of(chunk(op.y.dtype));
        let fits = move |&channels: &usize| {
            let is_whole =
                channels.is_multiple_of(group) && (channels.is_multiple_of(line) || channels == all);
            is_aligned && is_whole && all.is_multiple_of(channels) && all / channels <= MEETINGS
        };
        let widths = (DRAW_CHANNELS..=all.min(MAX_SLAB_CHANNELS)).step_by(DRAW_CHANNELS);
        widths.filter(fits).map(|channels| Self { channels })
    }

    /// `None` leaves the op to the shared lowering.
    pub fn choose(op: &GroupNorm, multiprocessors: usize, variant: Option<&str>) -> Option<Self> {
        // Every thread needs a pixel, and a block alone has too few loads in flight for its multiprocessor.
        let busy = Self::candidates(op)
            .filter(|slab| op.y.shape.pixels() * slab.channels >= THREADS * chunk(op.y.dtype));
        let filling = busy.filter(|slab| 2 * slab.grid(op).groups() >= 3 * multiprocessors);
        let is_worthwhile = |slab: &Self| {
            op.y.shape.pixels() * slab.channels >= WORTHWHILE_PIXELS * THREADS * chunk(op.y.dtype)
        };
        let best = filling.clone().find(is_worthwhile).or(filling.last());
        match variant {
            Some(VARIANT) => best.or(Self::candidates(op).next()),
            Some(gpu::WHOLE | gpu::STAGED) => None,
            _ => best,
        }
    }

    fn grid(self, op: &GroupNorm) -> Grid {
        Grid::each(op.y.shape.n, op.y.shape.c / self.channels)
    }

    /// `Norm`.
    fn describe<'a>(self, launch: &'a mut Launch, op: &GroupNorm) -> &'a mut Launch {
        launch
            .uint("pixels", op.y.shape.pixels())
            .uint("channels", op.y.shape.c)
            .uint("first_channels", op.x.first.shape.c)
            .uint("groups", op.groups())
            .uint("slab_channels", self.channels)
            .uint("affine_stride", gpu::affine_stride(op));
        gpu::describe_activation(launch, op)
    }

    pub fn forward(self, b: &mut Builder, op: &GroupNorm) {
        let op = &gpu::fold_scale_shift(b, op);
        let launch = b
            .launch("group_norm_rows", self.grid(op))
            .swept("x_first", op.x.first)
            .swept("x_second", op.x.second)
            .swept("y", op.y)
            .whole("gamma", op.gamma)
            .whole("beta", op.beta)
            .swept("stats", op.stats)
            .whole("key", op.dropout.map(|dropout| dropout.noise.key));
        self.describe(launch, op).float("eps", op.eps);
    }

    pub fn backward(self, b: &mut Builder, op: &GroupNormGrad) {
        let shape = op.dy.shape;
        let forward = &gpu::fold_scale_shift(b, &op.forward);
        let has_parameter_grads = op.affine.is_some() || op.dscale_shift.is_some();
        let partials = has_parameter_grads.then(|| b.scratch([shape.n, 1, 2, shape.c], Dtype::F32));
        // With a scale and shift, each image's partials have their own weight, and another launch sums them.
        let affine = op.affine.filter(|_| op.forward.scale_shift.is_none());
        let launch = b
            .launch("group_norm_grad_rows", self.grid(forward))
            .swept("x_first", forward.x.first)
            .swept("x_second", forward.x.second)
            .swept("dy", op.dy)
            .swept("add_first", op.add.map(|add| add.first))
            .swept("add_second", op.add.and_then(|add| add.second))
            .swept("dx_first", op.dx.first)
            .swept("dx_second", op.dx.second)
            .whole("gamma", forward.gamma)
            .whole("beta", forward.beta)
            .swept("stats", forward.stats)
            .whole("key", forward.dropout.map(|dropout| dropout.noise.key))
            .whole("partials", partials)
            .whole("dgamma", affine.map(|affine| affine.dgamma))
            .whole("dbeta", affine.map(|affine| affine.dbeta));
        self.describe(launch, forward)
            .float("add_scale", op.add_scale)
            .flag("accumulate", affine.is_some_and(|affine| affine.accumulate));
        if let Some((scale_shift, partials)) = op.forward.scale_shift.zip(partials) {
            gpu::scale_shift_grad(b, op, scale_shift, partials);
        }
    }
}

/// The variants that come before the shared lowering's. Where that has only one method, it does not name it.
pub fn variants(op: &Op, norm: &GroupNorm) -> Vec<&'static str> {
    match Slab::candidates(norm).next() {
        None => Vec::new(),
        Some(_) if gpu::variants(op).is_empty() => vec![VARIANT, gpu::STAGED],
        Some(_) => vec![VARIANT],
    }
}
