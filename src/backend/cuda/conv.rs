//! Convolutions as the launches of `kernels/cuda/conv.cu`, whose structs the arguments here follow.

use anyhow::{Result, ensure};

use super::kernels::{MEETINGS, has_group_form};
use super::mirror::{Mirror, chunk};
use super::target::Target;
use super::tiling::{self, Extents, Tile, Tiling};
use crate::backend::gpu::{Builder, Grid, Launch};
use crate::runtime::op::{Conv, ConvInputGrad, ConvWeightGrad, Window};
use crate::runtime::{Dtype, Op, Shape, Tensor};

/// A kernel's rows and columns each have half of a 32-bit mask.
const MAX_KERNEL_SIDE: usize = 16;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Forward,
    InputGrad,
    WeightGrad,
}

/// What a launch does with its sums.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// It applies the epilogue and writes the result.
    Finishes,
    /// Its blocks write partial sums, and each tile's last block adds those up and finishes.
    Merges,
    /// It writes partial sums for a second launch.
    LeavesPartials,
}

/// What the three ops have in common.
pub struct Convolution {
    kind: Kind,
    /// The activation whose patches are gathered.
    source: Tensor,
    /// The weight, or for its gradient `dy`.
    other: Tensor,
    y: Tensor,
    window: Window,
    bias: Option<Tensor>,
    image_bias: Option<Tensor>,
    add: Option<Tensor>,
    scale: f32,
    add_scale: f32,
    relu: bool,
}

impl From<&Conv> for Convolution {
    fn from(op: &Conv) -> Self {
        let plain = Self::new(Kind::Forward, [op.x, op.weight, op.y], op.window, op.scale, op.residual);
        Self { bias: op.bias, image_bias: op.image_bias, add_scale: op.scale, relu: op.relu, ..plain }
    }
}

impl From<&ConvInputGrad> for Convolution {
    fn from(op: &ConvInputGrad) -> Self {
        Self::new(Kind::InputGrad, [op.dy, op.weight, op.dx], op.window, op.scale, op.add)
    }
}

impl From<&ConvWeightGrad> for Convolution {
    fn from(op: &ConvWeightGrad) -> Self {
        let add = op.accumulate.then_some(op.dweight);
        Self::new(Kind::WeightGrad, [op.x, op.dy, op.dweight], op.window, op.scale, add)
    }
}

impl Convolution {
    fn new(
        kind: Kind,
        [source, other, y]: [Tensor; 3],
        window: Window,
        scale: f32,
        add: Option<Tensor>,
    ) -> Self {
        Self {
            kind,
            source,
            other,
            y,
            window,
            bias: None,
            image_bias: None,
            add,
            scale,
            add_scale: 1.0,
            relu: false,
        }
    }

    pub fn of(op: &Op) -> Option<Self> {
        match op {
            Op::Conv(op) => Some(op.into()),
            Op::ConvInputGrad(op) => Some(op.into()),
            Op::ConvWeightGrad(op) => Some(op.into()),
            _ => None,
        }
    }

    pub fn check(&self) -> Result<()> {
        let (weight, _) = self.weight_and_grid();
        ensure!(
            weight.n.max(weight.h) <= MAX_KERNEL_SIDE,
            "cuda has no convolution over {MAX_KERNEL_SIDE} wide"
        );
        Ok(())
    }

    /// The shapes of the weight, and of the images whose every position gathers a patch.
    fn weight_and_grid(&self) -> (Shape, Shape) {
        match self.kind {
            Kind::WeightGrad => (self.y.shape, self.other.shape),
            _ => (self.other.shape, self.y.shape),
        }
    }

    fn padded(&self, channels: usize) -> usize {
        channels.next_multiple_of(chunk(self.source.dtype))
    }

    pub fn extents(&self) -> Extents {
        let (weight, grid) = self.weight_and_grid();
        let patch = weight.n * weight.h * self.padded(self.source.shape.c);
        let positions = grid.n * grid.pixels();
        let rows = if self.kind == Kind::WeightGrad { patch } else { positions };
        let depth = if self.kind == Kind::WeightGrad { positions } else { patch };
        Extents { rows, columns: self.padded(self.y.shape.c), depth, step: 4 * chunk(self.source.dtype) }
    }

    fn kernel(&self, tile: &Tile) -> &'static str {
        match self.kind {
            Kind::Forward => tile.forward,
            Kind::InputGrad => tile.input_grad,
            Kind::WeightGrad => tile.weight_grad,
        }
    }

    /// The tilings for one of `group_size` products, which share the multiprocessors and one launch.
    pub fn tilings(&self, target: Target, group_size: usize) -> impl Iterator<Item = Tiling> {
        let can_run = move |tiling: &Tiling| group_size == 1 || has_group_form(self.kernel(tiling.tile));
        self.extents().tilings(target.shared_by(group_size)).filter(can_run)
    }

    pub fn lower(&self, b: &mut Builder, target: Target, mirrors: &[Mirror]) {
        let extents = self.extents();
        let tiling = tiling::choose(self.tilings(target, b.group_size()), b.variant());
        b.share_variant(tiling.variant());
        let source = pad_channels(b, self.source);
        let is_weight_grad = self.kind == Kind::WeightGrad;
        let other = if is_weight_grad { pad_channels(b, self.other) } else { self.usable_weight(b, mirrors) };

        // A weight gradient's rows come in runs of input channels, and the product has those padded.
        let run = if is_weight_grad { self.y.shape.w } else { 1 };
        let padded_run = if is_weight_grad { source.shape.c } else { 1 };
        // The product's own epilogue writes whole quads, and knows of no padded rows.
        let fits_epilogue = self.y.shape.c.is_multiple_of(4) && run == padded_run;
        let can_merge = tiling.is_quick_to_merge(extents) && tiling.tiles * b.group_size() <= MEETINGS;
        let role = match tiling.splits {
            1 if fits_epilogue => Role::Finishes,
            _ if fits_epilogue && can_merge => Role::Merges,
            _ => Role::LeavesPartials,
        };
        let partials = (role != Role::Finishes)
            .then(|| b.scratch([tiling.splits, 1, extents.rows, extents.columns], Dtype::F32));
        let split_depth = tiling.rounds * extents.step;

        let grid = Grid::each(tiling.splits, tiling.tiles);
        let product = b.launch(self.kernel(tiling.tile), grid).whole("a", source).whole("b", other);
        self.describe_epilogue(product, role, partials, split_depth);
        self.describe_gather(product, source.shape);
        if role == Role::LeavesPartials {
            let kernel = if is_weight_grad { "conv_weight_grad_finish" } else { "conv_finish" };
            let finish = b.launch(kernel, Grid::quads(self.y));
            self.describe_epilogue(finish, Role::Finishes, partials, split_depth);
            finish.uint("run", run).uint("padded_run", padded_run);
        }
    }

    /// The weight in the activations' type, with its channels in whole chunks.
    fn usable_weight(&self, b: &mut Builder, mirrors: &[Mirror]) -> Tensor {
        let weight = self.other;
        let dtype = self.source.dtype;
        let shape = Shape { w: self.padded(weight.shape.w), c: self.padded(weight.shape.c), ..weight.shape };
        if weight.dtype == dtype && weight.shape == shape {
            return weight;
        }
        let mirrored = mirrors.iter().find_map(|mirror| mirror.part(weight));
        mirrored.unwrap_or_else(|| pad(b, "pad_weight", weight, shape, dtype))
    }

    /// `Targets`, `Epilogue` and `Extents`. Only a launch that writes the result gets the epilogue's buffers.
    fn describe_epilogue(
        &self,
        launch: &mut Launch,
        role: Role,
        partials: Option<Tensor>,
        split_depth: usize,
    ) {
        let shape = self.y.shape;
        let extents = self.extents();
        for (name, tensor) in
            [("y", Some(self.y)), ("bias", self.bias), ("image_bias", self.image_bias), ("add", self.add)]
        {
            launch.whole(name, tensor.filter(|_| role != Role::LeavesPartials));
        }
        launch.whole("partials", partials).uint("rows", shape.n * shape.pixels()).uint("columns", shape.c);
        divisor(launch, "image_rows", shape.pixels())
            .uint(
                "image_bias_stride",
                if self.image_bias.is_some_and(|bias| bias.shape.n > 1) { shape.c } else { 0 },
            )
            .float("scale", self.scale)
            .float("add_scale", self.add_scale)
            .flag("relu", self.relu)
            .uint("product_rows", extents.rows)
            .uint("product_columns", extents.columns)
            .uint("depth", extents.depth)
            .uint("split_depth", split_depth)
            .flag("merges", role == Role::Merges);
    }

    fn describe_gather(&self, launch: &mut Launch, source: Shape) {
        let (weight, grid) = self.weight_and_grid();
        divisor(launch, "grid_pixels", grid.pixels());
        divisor(launch, "grid_width", grid.w);
        divisor(launch, "kernel_width", weight.h);
        divisor(launch, "channels", source.c)
            .uint("height", source.h)
            .uint("width", source.w)
            .uint("kernel_height", weight.n)
            .uint("stride", self.window.stride)
            .uint("dilation", self.window.dilation)
            .uint("pad_top", self.window.pad_top)
            .uint("pad_left", self.window.pad_left);
    }
}

/// Granlund and Montgomery's way to divide by a multiplication.
struct Reciprocal {
    /// It lacks its top bit, which is 2³².
    multiplier: usize,
    shift: usize,
}

fn reciprocal(value: usize) -> Reciprocal {
    let power = value.next_power_of_two();
    let multiplier = (((power - value) as u64) << 32) / value as u64 + 1;
    Reciprocal { multiplier: multiplier as usize, shift: power.ilog2() as usize }
}

fn divisor<'a>(launch: &'a mut Launch, name: &'static str, value: usize) -> &'a mut Launch {
    let Reciprocal { multiplier, shift } = reciprocal(value);
    launch.uint(name, value).uint("multiplier", multiplier).uint("shift", shift)
}

/// `x` with its channels in whole chunks: itself, or a copy with zeros added.
pub fn pad_channels(b: &mut Builder, x: Tensor) -> Tensor {
    let shape = x.shape.with_c(x.shape.c.next_multiple_of(chunk(x.dtype)));
    if shape == x.shape { x } else { pad(b, "pad", x, shape, x.dtype) }
}

fn pad(b: &mut Builder, kernel: &'static str, x: Tensor, shape: Shape, dtype: Dtype) -> Tensor {
    let y = b.scratch(shape, dtype);
    b.launch(kernel, Grid::items(y.elements(), 1, 1))
        .whole("x", x)
        .whole("y", y)
        .uint("count", y.elements())
        .uint("rows", x.shape.w)
        .uint("columns", x.shape.c)
        .uint("padded_rows", shape.w)
        .uint("padded_columns", shape.c);
    y
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reciprocals_divide_exactly_below_two_to_the_31() {
        for value in (1..300).chain([1023, 1024, 1025, 89_401, 1 << 20, (1 << 30) - 1]) {
            let Reciprocal { multiplier, shift } = reciprocal(value);
            let top = i32::MAX as usize;
            for n in [0, value - 1, value, top / value * value - 1, top / value * value, top] {
                assert_eq!((((n * multiplier) >> 32) + n) >> shift, n / value, "{n} / {value}");
            }
        }
    }
}
