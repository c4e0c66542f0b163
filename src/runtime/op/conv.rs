//! Convolutions and their gradients. A linear layer is a 1×1 convolution of 1×1 images.

use anyhow::{Result, ensure};

use super::operand::Access::{Read, Write};
use super::operand::{Operands, Operation, expect_broadcast, expect_shape, gradient_access};
use crate::runtime::tensor::{Shape, Tensor};

/// Keeps the offsets of taps well within the 32 bits in which GPU kernels index.
const MAX_DILATION: usize = 1 << 12;

/// The size of a convolution's kernel, in taps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel {
    pub height: usize,
    pub width: usize,
}

impl Kernel {
    /// The kernel of a weight whose shape is `[kh, kw, in, out]`.
    pub fn of(weight: Shape) -> Self {
        let [height, width, _, _] = weight.into();
        Self { height, width }
    }

    pub fn taps(&self) -> usize {
        self.height * self.width
    }
}

/// Output `(r, c)` and tap `(i, j)` meet the input at row `r * stride + i * dilation - pad_top` and column
/// `c * stride + j * dilation - pad_left`.
///
/// Whatever falls outside the input is 0, so the output's shape settles the padding on the other two sides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Window {
    pub stride: usize,
    /// The distance between taps. Where it is above 1, the stride is 1.
    pub dilation: usize,
    pub pad_top: usize,
    pub pad_left: usize,
}

impl Window {
    /// That of a 1×1 convolution or a linear layer.
    pub const POINTWISE: Self = Self::new(1, 0);

    pub const fn new(stride: usize, pad: usize) -> Self {
        Self { stride, dilation: 1, pad_top: pad, pad_left: pad }
    }

    fn check(&self, x: Shape, weight: Shape, y: Shape) -> Result<()> {
        let [kernel_height, kernel_width, inputs, outputs] = weight.into();
        ensure!(x.n == y.n && inputs == x.c && outputs == y.c, "the weight does not join the two tensors");
        ensure!((1..=2).contains(&self.stride), "the stride is not 1 or 2");
        ensure!((1..=MAX_DILATION).contains(&self.dilation), "the dilation is not from 1 to {MAX_DILATION}");
        ensure!(self.stride == 1 || self.dilation == 1, "a convolution is both strided and dilated");
        let reach = |taps: usize| (taps - 1) * self.dilation;
        ensure!(
            self.pad_top <= reach(kernel_height) && self.pad_left <= reach(kernel_width),
            "the padding is as wide as the kernel"
        );
        Ok(())
    }
}

fn conv_flops(weight: Tensor, y: Tensor) -> u64 {
    2 * weight.elements() as u64 * (y.shape.n * y.shape.pixels()) as u64
}

/// `y = scale * (x ⋆ weight + bias + image_bias + residual)`, then `max(y, 0)` under `relu`.
#[derive(Clone, Debug)]
pub struct Conv {
    pub x: Tensor,
    /// `f32`, `[kh, kw, in, out]`.
    pub weight: Tensor,
    pub y: Tensor,
    pub window: Window,
    /// `f32`, `[1, 1, 1, out]`.
    pub bias: Option<Tensor>,
    /// An activation, `[n|1, 1, 1, out]`.
    pub image_bias: Option<Tensor>,
    pub residual: Option<Tensor>,
    pub scale: f32,
    pub relu: bool,
}

impl Conv {
    /// The convolution with nothing in its epilogue.
    pub fn plain(x: Tensor, weight: Tensor, y: Tensor, window: Window) -> Self {
        Self { x, weight, y, window, bias: None, image_bias: None, residual: None, scale: 1.0, relu: false }
    }
}

impl Operation for Conv {
    fn operands(&self) -> Operands {
        Operands::default()
            .activations(Read, [Some(self.x), self.image_bias, self.residual])
            .floats(Read, [Some(self.weight), self.bias])
            .activations(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        let y = self.y.shape;
        self.window.check(self.x.shape, self.weight.shape, y)?;
        expect_shape(Shape::vector(y.c), [self.bias])?;
        expect_broadcast(Shape::rows(y.n, y.c), self.image_bias)?;
        expect_shape(y, [self.residual])
    }

    fn flops(&self) -> u64 {
        conv_flops(self.weight, self.y)
    }
}

/// `dx = scale * Jᵀ dy + add`, where `J` is the convolution of `dx`'s shape to `dy`'s. This is also the
/// transposed convolution.
#[derive(Clone, Debug)]
pub struct ConvInputGrad {
    pub dy: Tensor,
    /// `f32`, `[kh, kw, dx.c, dy.c]`.
    pub weight: Tensor,
    pub dx: Tensor,
    pub window: Window,
    pub scale: f32,
    pub add: Option<Tensor>,
}

impl Operation for ConvInputGrad {
    fn operands(&self) -> Operands {
        Operands::default()
            .activations(Read, [Some(self.dy), self.add])
            .floats(Read, [self.weight])
            .activations(Write, [self.dx])
    }

    fn check(&self) -> Result<()> {
        self.window.check(self.dx.shape, self.weight.shape, self.dy.shape)?;
        expect_shape(self.dx.shape, [self.add])
    }

    fn flops(&self) -> u64 {
        conv_flops(self.weight, self.dy)
    }
}

/// `dweight = scale * Σ x · dy` over images and output pixels.
#[derive(Clone, Debug)]
pub struct ConvWeightGrad {
    pub x: Tensor,
    pub dy: Tensor,
    /// `f32`, `[kh, kw, in, out]`.
    pub dweight: Tensor,
    pub window: Window,
    pub scale: f32,
    pub accumulate: bool,
}

impl Operation for ConvWeightGrad {
    fn operands(&self) -> Operands {
        Operands::default()
            .activations(Read, [self.x, self.dy])
            .floats(gradient_access(self.accumulate), [self.dweight])
    }

    fn check(&self) -> Result<()> {
        self.window.check(self.x.shape, self.dweight.shape, self.dy.shape)
    }

    fn flops(&self) -> u64 {
        conv_flops(self.dweight, self.dy)
    }
}

/// `dimage_bias = scale * Σ dy` over pixels, and `dbias` the same over images too.
#[derive(Clone, Debug)]
pub struct BiasGrad {
    pub dy: Tensor,
    /// `f32`, `[1, 1, 1, c]`. `accumulate` applies to this alone.
    pub dbias: Tensor,
    /// An activation, `[n, 1, 1, c]`.
    pub dimage_bias: Option<Tensor>,
    pub scale: f32,
    pub accumulate: bool,
}

impl Operation for BiasGrad {
    fn operands(&self) -> Operands {
        Operands::default()
            .activations(Read, [self.dy])
            .floats(gradient_access(self.accumulate), [self.dbias])
            .activations(Write, [self.dimage_bias])
    }

    fn check(&self) -> Result<()> {
        expect_shape(Shape::vector(self.dy.shape.c), [self.dbias])?;
        expect_shape(self.dy.shape.with_size(1, 1), [self.dimage_bias])
    }
}
