//! Convolutions and their gradients, as launches of `conv.wgsl`.

use super::gpu::{Builder, Grid, Launch};
use super::limits::Limits;
use super::pixelwise::{Pixelwise, is_ragged};
use super::profile::Profile;
use super::tiles::Product;
use super::winograd;
use crate::runtime::op::{Conv, ConvWeightGrad, Window};
use crate::runtime::{Dtype, Op, Shape, Tensor};

/// Each direction of a convolution, by the method that suits it.
#[expect(clippy::large_enum_variant, reason = "one exists at a time, while its op is lowered")]
pub enum Convolution<'a> {
    Pixelwise(Pixelwise),
    WeightGrad(&'a ConvWeightGrad),
}

impl<'a> Convolution<'a> {
    pub fn of(op: &'a Op) -> Option<Self> {
        match op {
            Op::Conv(op) => Some(Self::Pixelwise(Pixelwise::forward(op))),
            Op::ConvInputGrad(op) => Some(Self::Pixelwise(Pixelwise::input_grad(op))),
            Op::ConvWeightGrad(op) => Some(Self::WeightGrad(op)),
            _ => None,
        }
    }

    /// `None` unless Winograd's method can do it, within the adapter's limits.
    fn winograd(&self, limits: &Limits) -> Option<winograd::Shapes> {
        match self {
            Self::Pixelwise(Pixelwise { conv, .. }) => {
                winograd::Shapes::of(conv.x, conv.weight, conv.y, conv.window, limits)
            }
            Self::WeightGrad(op) => winograd::Shapes::of(op.x, op.dweight, op.dy, op.window, limits),
        }
    }

    pub fn variants(&self, limits: &Limits, group_size: usize) -> Vec<&'static str> {
        let product = match self {
            Self::Pixelwise(pixelwise) => pixelwise.product(),
            Self::WeightGrad(op) => weight_product(op),
        };
        let winograd = self.winograd(limits).map(|_| winograd::VARIANT);
        winograd.into_iter().chain(product.variants(&limits.profile, group_size)).collect()
    }

    pub fn lower(&self, b: &mut Builder, limits: &Limits) {
        let profile = &limits.profile;
        let is_chosen = |shapes: &winograd::Shapes| {
            b.variant().map_or(shapes.pays(profile), |name| name == winograd::VARIANT)
        };
        match (self, self.winograd(limits).filter(is_chosen)) {
            (Self::Pixelwise(pixelwise), Some(shapes)) => shapes.convolve(b, pixelwise, profile),
            (Self::Pixelwise(pixelwise), None) => convolve(b, pixelwise, profile),
            (Self::WeightGrad(op), Some(shapes)) => shapes.weight_grad(b, op, profile),
            (Self::WeightGrad(op), None) => weight_grad(b, op, profile),
        }
    }
}

/// The scalars that both product kernels start with.
fn describe(launch: &mut Launch, x: Shape, weight: Tensor, y: Shape, window: Window) -> &mut Launch {
    launch
        .constant("RAGGED", is_ragged(weight).into())
        .uint("images", x.n)
        .uint("x_height", x.h)
        .uint("x_width", x.w)
        .uint("x_channels", x.c)
        .uint("y_height", y.h)
        .uint("y_width", y.w)
        .uint("y_channels", y.c)
        .uint("kernel_height", weight.shape.n)
        .uint("kernel_width", weight.shape.h)
        .uint("stride", window.stride)
        .uint("dilation", window.dilation)
        .uint("pad_top", window.pad_top)
        .uint("pad_left", window.pad_left)
}

fn convolve(b: &mut Builder, op: &Pixelwise, profile: &Profile) {
    let Conv { x, weight, y, window, .. } = op.conv;
    let product = op.product();
    let tiling = product.tiling(profile, b);
    let shape = y.shape;
    let partials = (tiling.splits > 1 || !shape.c.is_multiple_of(4)).then(|| {
        b.scratch([shape.n, shape.pixels(), tiling.splits, shape.c.next_multiple_of(4)], Dtype::F32)
    });
    let grid = Grid {
        units: shape.n,
        rows_per_unit: product.rows / shape.n,
        rows_per_group: tiling.tile.rows,
        across: product.copies * tiling.splits * shape.c.div_ceil(tiling.tile.columns),
    };
    let kernel = if tiling.tile.is_cooperative { "conv_cooperative" } else { "conv" };
    let launch = b.launch(kernel, grid).swept("x", x).whole("weight", weight);
    op.epilogue_buffers(launch, partials.is_none()).swept("partials", partials);
    tiling.tile.specialise(launch).constant("TRANSPOSED", op.transposed.into());
    describe(launch, x.shape, weight, shape, window)
        .uint("splits", tiling.splits)
        .uint("split_depth", tiling.split_depth);
    op.epilogue_scalars(launch);
    if partials.is_some() {
        let finish =
            b.launch("conv_finish", Grid::items(shape.n, shape.per_image(), 1)).swept("partials", partials);
        op.epilogue_buffers(finish, true)
            .uint("count", shape.elements())
            .uint("pixels", shape.pixels())
            .uint("channels", shape.c)
            .uint("splits", tiling.splits);
        op.epilogue_scalars(finish);
    }
}

fn weight_product(op: &ConvWeightGrad) -> Product {
    let [kernel_height, kernel_width, inputs, outputs] = op.dweight.shape.into();
    let dy = op.dy.shape;
    Product {
        rows: kernel_height * kernel_width * inputs.next_multiple_of(4),
        columns: outputs,
        depth: dy.n * dy.pixels(),
        copies: 1,
        ragged: is_ragged(op.dweight),
        is_weight_grad: true,
    }
}

fn weight_grad(b: &mut Builder, op: &ConvWeightGrad, profile: &Profile) {
    let product = weight_product(op);
    let tiling = product.tiling(profile, b);
    let dy = op.dy.shape;
    let rows = op.dweight.elements() / dy.c;
    let partials = (tiling.splits > 1 || !dy.c.is_multiple_of(4))
        .then(|| b.scratch([tiling.splits, 1, rows, dy.c.next_multiple_of(4)], Dtype::F32));
    let grid = Grid {
        units: dy.n,
        rows_per_unit: dy.pixels(),
        rows_per_group: tiling.split_depth,
        across: tiling.tile.count(product.rows, product.columns),
    };
    let kernel = if tiling.tile.is_cooperative { "conv_weight_grad_cooperative" } else { "conv_weight_grad" };
    let launch = b
        .launch(kernel, grid)
        .swept("x", op.x)
        .swept("dy", op.dy)
        .whole("dweight", partials.is_none().then_some(op.dweight))
        .whole("partials", partials);
    describe(tiling.tile.specialise(launch), op.x.shape, op.dweight, dy, op.window)
        .uint("split_depth", tiling.split_depth)
        .float("scale", op.scale)
        .flag("accumulate", op.accumulate);
    if partials.is_some() {
        b.launch("conv_weight_finish", Grid::items(rows, dy.c, 1))
            .whole("partials", partials)
            .swept("dweight", op.dweight)
            .uint("rows", rows)
            .uint("columns", dy.c)
            .uint("splits", tiling.splits)
            .float("scale", op.scale)
            .flag("accumulate", op.accumulate);
    }
}
