//! Ops that move values between pixels or channels and have no weights to train.

use anyhow::{Result, ensure};

use super::conv::Window;
use super::operand::Access::{Read, Write};
use super::operand::{Operands, Operation, expect_shape};
use crate::runtime::tensor::{Shape, Tensor};

/// A separable filter. Along each axis, `y[o] = Σ taps[k] * u[o * down + k - pad]`, where `u[i * up] = x[i]`
/// and `u` is 0 elsewhere. FIR, nearest-neighbour and mean resampling are all of this form.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    /// At most [`Filter::MAX_TAPS`].
    pub taps: Vec<f32>,
    /// 1 or 2, as is `down`.
    pub up: usize,
    pub down: usize,
    /// Less than the number of taps.
    pub pad: usize,
}

impl Filter {
    pub const MAX_TAPS: usize = 8;

    /// The filter that changes nothing. As the output's shape gives the size, a [`Resample`] by it pads a map with
    /// zeros or crops it, at the bottom and right.
    pub fn identity() -> Self {
        Self { taps: vec![1.0], up: 1, down: 1, pad: 0 }
    }

    /// The inputs that reach one output along an axis, with their weights.
    pub fn sources(&self, output: usize, inputs: usize) -> impl Iterator<Item = (usize, f32)> {
        self.taps.iter().enumerate().filter_map(move |(tap, &weight)| {
            let position = (output * self.down + tap).checked_sub(self.pad)?;
            (position % self.up == 0 && position / self.up < inputs).then_some((position / self.up, weight))
        })
    }

    /// The filter that carries gradients back through this one.
    pub fn adjoint(&self) -> Self {
        let taps: Vec<f32> = self.taps.iter().rev().copied().collect();
        Self { up: self.down, down: self.up, pad: taps.len() - 1 - self.pad, taps }
    }
}

/// `y = filter(x) + bias`, on activations. `y`'s shape gives the size.
///
/// Where `x` and `y` both have a height of 1, they are signals, and the filter runs along the width alone.
#[derive(Clone, Debug)]
pub struct Resample {
    pub x: Tensor,
    pub y: Tensor,
    pub filter: Filter,
    /// `f32`, `[1, 1, 1, c]`.
    pub bias: Option<Tensor>,
}

impl Resample {
    /// The filter that runs along the height.
    pub fn vertical_filter(&self) -> Filter {
        if self.x.shape.h == 1 && self.y.shape.h == 1 { Filter::identity() } else { self.filter.clone() }
    }
}

impl Operation for Resample {
    fn operands(&self) -> Operands {
        Operands::default().activations(Read, [self.x]).floats(Read, [self.bias]).activations(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        let Filter { taps, up, down, pad } = &self.filter;
        ensure!(*pad < taps.len() && taps.len() <= Filter::MAX_TAPS, "the filter's length is out of range");
        ensure!((1..=2).contains(up) && (1..=2).contains(down), "the filter's rates are not 1 or 2");
        expect_shape(Shape::vector(self.x.shape.c), [self.bias])?;
        expect_shape(self.x.shape.with_size(self.y.shape.h, self.y.shape.w), [self.y])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PoolKind {
    Max,
    Mean,
}

/// The maximum or mean of each `size` by `size` window, over the part of it inside the image, on activations.
///
/// A mean that counts the padding as zeros is a [`Resample`] by a box filter.
#[derive(Clone, Debug)]
pub struct Pool {
    pub x: Tensor,
    pub y: Tensor,
    pub kind: PoolKind,
    pub size: usize,
    pub window: Window,
}

impl Operation for Pool {
    fn operands(&self) -> Operands {
        Operands::default().activations(Read, [self.x]).activations(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        let x = self.x.shape;
        let y = self.y.shape;
        let Window { stride, dilation, pad_top, pad_left } = self.window;
        ensure!(dilation == 1, "a pool is dilated");
        let touches = |outputs: usize, pad: usize, inputs: usize| {
            pad < self.size && (outputs - 1) * stride < inputs + pad
        };
        ensure!(touches(y.h, pad_top, x.h) && touches(y.w, pad_left, x.w), "a window misses the image");
        expect_shape(x.with_size(y.h, y.w), [self.y])
    }
}

/// `dx = ∂/∂x + add` for a [`PoolKind::Max`] at stride 1. It reads the forward op's `x`, and never its `y`.
///
/// A window's whole gradient goes to its first maximum in row-major order, as in PyTorch.
#[derive(Clone, Debug)]
pub struct MaxPoolGrad {
    pub forward: Pool,
    pub dy: Tensor,
    pub dx: Tensor,
    pub add: Option<Tensor>,
}

impl MaxPoolGrad {
    /// Up to this size, a position in the window is a whole number that even bf16 stores exactly.
    pub const MAX_SIZE: usize = 16;
}

impl Operation for MaxPoolGrad {
    fn operands(&self) -> Operands {
        Operands::default()
            .activations(Read, [Some(self.forward.x), Some(self.dy), self.add])
            .activations(Write, [self.dx])
    }

    fn check(&self) -> Result<()> {
        let Pool { x, y, kind, size, window } = self.forward;
        self.forward.check()?;
        ensure!(kind == PoolKind::Max && window.stride == 1, "the pool is not a maximum at stride 1");
        ensure!(size <= Self::MAX_SIZE, "the window is over {} wide", Self::MAX_SIZE);
        expect_shape(y.shape, [self.dy])?;
        expect_shape(x.shape, [Some(self.dx), self.add])
    }
}

/// `y = bilinear(x) + add`, on activations. `y`'s shape gives the size.
///
/// The corners are aligned: along each axis, output `o` lies at input `o * (inputs - 1) / (outputs - 1)`, and a
/// lone output at input 0.
#[derive(Clone, Debug)]
pub struct Resize {
    pub x: Tensor,
    pub y: Tensor,
    pub add: Option<Tensor>,
}

impl Operation for Resize {
    fn operands(&self) -> Operands {
        Operands::default().activations(Read, [Some(self.x), self.add]).activations(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        check_resize(self.x, self.y, self.add)
    }
}

/// `dx = Jᵀ dy + add`, where `J` is the [`Resize`] of `dx`'s shape to `dy`'s.
#[derive(Clone, Debug)]
pub struct ResizeGrad {
    pub dy: Tensor,
    pub dx: Tensor,
    pub add: Option<Tensor>,
}

impl Operation for ResizeGrad {
    fn operands(&self) -> Operands {
        Operands::default().activations(Read, [Some(self.dy), self.add]).activations(Write, [self.dx])
    }

    fn check(&self) -> Result<()> {
        check_resize(self.dy, self.dx, self.add)
    }
}

fn check_resize(source: Tensor, target: Tensor, add: Option<Tensor>) -> Result<()> {
    // Kernels multiply a source's coordinate by a target's in 32 bits.
    const MAX_SIDE: usize = 1 << 15;
    let sides = [source.shape.h, source.shape.w, target.shape.h, target.shape.w];
    ensure!(sides.iter().all(|&side| side <= MAX_SIDE), "a side is over {MAX_SIDE} pixels");
    expect_shape(source.shape.with_size(target.shape.h, target.shape.w), [Some(target), add])
}

/// One axis of a [`Resize`] or of its transpose. Sources and targets lie at whole multiples of their steps, so
/// positions are exact, and a source's weight falls linearly from 1 at the target to 0 at `reach` from it.
#[derive(Clone, Copy, Debug)]
pub struct Interpolation {
    pub target_step: usize,
    pub source_step: usize,
    pub reach: usize,
}

impl Interpolation {
    pub fn new(inputs: usize, outputs: usize) -> Self {
        let input_step = (outputs - 1).max(1);
        Self { target_step: inputs - 1, source_step: input_step, reach: input_step }
    }

    /// The interpolation that carries gradients back through this one.
    pub fn adjoint(self) -> Self {
        Self { target_step: self.source_step, source_step: self.target_step, reach: self.reach }
    }

    /// Those of the `count` sources that reach one target, with their weights.
    pub fn sources(self, target: usize, count: usize) -> impl Iterator<Item = (usize, f32)> {
        let position = target * self.target_step;
        let first = position.checked_sub(self.reach).map_or(0, |too_far| too_far / self.source_step + 1);
        (first..count).map_while(move |source| {
            let distance = position.abs_diff(source * self.source_step);
            (distance < self.reach).then(|| (source, (self.reach - distance) as f32 / self.reach as f32))
        })
    }
}

/// `y[a, 0, i, b] = Σ matrix[0, 0, i, j] * x[a, 0, j, b]`, in `f32` at every precision.
///
/// Reshaped around one axis, this is any small linear map of rows, columns or colours.
#[derive(Clone, Debug)]
pub struct AxisMatmul {
    pub x: Tensor,
    pub matrix: Tensor,
    pub y: Tensor,
}

impl Operation for AxisMatmul {
    fn operands(&self) -> Operands {
        Operands::default().floats(Read, [self.x, self.matrix]).floats(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        let x = self.x.shape;
        let rows = self.y.shape.w;
        ensure!(x.h == 1, "the input is not reshaped around one axis");
        expect_shape(Shape::new(1, 1, rows, x.w), [self.matrix])?;
        expect_shape(x.with_size(1, rows), [self.y])
    }

    fn flops(&self) -> u64 {
        2 * self.y.elements() as u64 * self.x.shape.w as u64
    }
}

/// Copies `count` channels of every pixel, and leaves the other channels of `y` as they are. Both are activations.
#[derive(Clone, Debug)]
pub struct CopyChannels {
    pub x: Tensor,
    pub y: Tensor,
    pub from: usize,
    pub to: usize,
    pub count: usize,
}

impl Operation for CopyChannels {
    fn operands(&self) -> Operands {
        Operands::default().activations(Read, [self.x]).activations(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        let fits = self.from + self.count <= self.x.shape.c && self.to + self.count <= self.y.shape.c;
        ensure!(fits && self.count > 0, "the channels are out of range");
        expect_shape(self.x.shape.with_c(self.y.shape.c), [self.y])
    }
}
