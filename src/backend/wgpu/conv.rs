//! Convolutions and their gradients, as launches of `conv.wgsl`.

use super::gpu::{Builder, Grid, Launch, largest_member};
use super::tiles::Product;
use crate::runtime::op::{Conv, ConvInputGrad, ConvWeightGrad, Window};
use crate::runtime::{Dtype, Op, Shape, Tensor};

pub fn variants(op: &Op) -> Vec<&'static str> {
    let group_size = op.members().len();
    match largest_member(op) {
        Op::Conv(op) => Pixelwise::forward(op).product().variants(group_size),
        Op::ConvInputGrad(op) => Pixelwise::input_grad(op).product().variants(group_size),
        Op::ConvWeightGrad(op) => weight_product(op).variants(group_size),
        _ => Vec::new(),
    }
}

fn is_ragged(weight: Tensor) -> bool {
    !(weight.shape.w.is_multiple_of(4) && weight.shape.c.is_multiple_of(4))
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

/// A product with a row for each pixel of `conv.y`: a convolution, or its transpose.
pub struct Pixelwise {
    conv: Conv,
    transposed: bool,
    residual_scale: f32,
}

impl Pixelwise {
    pub fn forward(op: &Conv) -> Self {
        Self { conv: op.clone(), transposed: false, residual_scale: op.scale }
    }

    pub fn input_grad(op: &ConvInputGrad) -> Self {
        let conv =
            Conv { residual: op.add, scale: op.scale, ..Conv::plain(op.dy, op.weight, op.dx, op.window) };
        Self { conv, transposed: true, residual_scale: 1.0 }
    }

    /// A transposed convolution is a product for each parity of its pixels.
    fn product(&self) -> Product {
        let Conv { x, weight, y, window, .. } = self.conv;
        let period = if self.transposed { window.stride } else { 1 };
        Product {
            rows: y.shape.n * y.shape.h.div_ceil(period) * y.shape.w.div_ceil(period),
            columns: y.shape.c,
            depth: weight.shape.n.div_ceil(period)
                * weight.shape.h.div_ceil(period)
                * x.shape.c.next_multiple_of(4),
            copies: period * period,
            ragged: is_ragged(weight),
        }
    }

    pub fn lower(&self, b: &mut Builder) {
        let Conv { x, weight, y, window, .. } = self.conv;
        let product = self.product();
        let tiling = product.tiling(b);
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
        let launch = b.launch("conv", grid).swept("x", x).whole("weight", weight);
        self.epilogue_buffers(launch, partials.is_none()).swept("partials", partials);
        tiling.tile.specialise(launch).constant("TRANSPOSED", self.transposed.into());
        describe(launch, x.shape, weight, shape, window)
            .uint("splits", tiling.splits)
            .uint("split_depth", tiling.split_depth);
        self.epilogue_scalars(launch);
        if partials.is_some() {
            let finish = b
                .launch("conv_finish", Grid::items(shape.n, shape.per_image(), 1))
                .swept("partials", partials);
            self.epilogue_buffers(finish, true)
                .uint("count", shape.elements())
                .uint("pixels", shape.pixels())
                .uint("channels", shape.c)
                .uint("splits", tiling.splits);
            self.epilogue_scalars(finish);
        }
    }

    fn epilogue_buffers<'a>(&self, launch: &'a mut Launch, present: bool) -> &'a mut Launch {
        let Conv { y, bias, image_bias, residual, .. } = self.conv;
        let [y, bias, image_bias, residual] =
            [Some(y), bias, image_bias, residual].map(|tensor| tensor.filter(|_| present));
        launch.swept("y", y).whole("bias", bias).whole("image_bias", image_bias).swept("residual", residual)
    }

    fn epilogue_scalars(&self, launch: &mut Launch) {
        let per_image = self.conv.image_bias.filter(|bias| bias.shape.n > 1);
        launch
            .float("scale", self.conv.scale)
            .float("residual_scale", self.residual_scale)
            .uint("image_bias_stride", per_image.map_or(0, |bias| bias.shape.c))
            .flag("relu", self.conv.relu);
    }
}

fn weight_product(op: &ConvWeightGrad) -> Product {
    let (weight, dy) = (op.dweight.shape, op.dy.shape);
    Product {
        rows: weight.n * weight.h * weight.w.next_multiple_of(4),
        columns: weight.c,
        depth: dy.n * dy.pixels(),
        copies: 1,
        ragged: is_ragged(op.dweight),
    }
}

pub fn weight_grad(b: &mut Builder, op: &ConvWeightGrad) {
    let product = weight_product(op);
    let tiling = product.tiling(b);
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
    let launch = b
        .launch("conv_weight_grad", grid)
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
