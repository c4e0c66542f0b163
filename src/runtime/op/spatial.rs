//! Ops that move values between pixels or channels and have no weights to train.

use anyhow::{Result, ensure};

use super::Access::{Read, Write};
use super::{Operands, Operation, Shape, Tensor, Window, expect_shape};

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
#[derive(Clone, Debug)]
pub struct Resample {
    pub x: Tensor,
    pub y: Tensor,
    pub filter: Filter,
    /// `f32`, `[1, 1, 1, c]`.
    pub bias: Option<Tensor>,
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

/// The maximum or mean of each `size` by `size` window, over the part of it inside the image. Activations.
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
        let (x, y, Window { stride, pad_top, pad_left, .. }) = (self.x.shape, self.y.shape, self.window);
        let touches = |outputs: usize, pad: usize, inputs: usize| {
            pad < self.size && (outputs - 1) * stride < inputs + pad
        };
        ensure!(touches(y.h, pad_top, x.h) && touches(y.w, pad_left, x.w), "a window misses the image");
        expect_shape(x.with_size(y.h, y.w), [self.y])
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
        let (x, rows) = (self.x.shape, self.y.shape.w);
        ensure!(x.h == 1, "the input is not reshaped around one axis");
        expect_shape(Shape::new(1, 1, rows, x.w), [self.matrix])?;
        expect_shape(x.with_size(1, rows), [self.y])
    }

    fn flops(&self) -> u64 {
        2 * self.y.elements() as u64 * self.x.shape.w as u64
    }
}

/// Copies `count` channels of every pixel, and leaves the other channels of `y` as they are. Activations.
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
