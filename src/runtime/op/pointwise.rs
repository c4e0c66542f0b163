//! Ops in which an element depends only on the same element of the inputs.

use anyhow::{Result, ensure};

use super::operand::Access::{Read, Write};
use super::operand::{Operands, Operation, expect_broadcast, expect_shape};
use crate::runtime::tensor::{Dtype, Shape, Tensor};

/// Converts from `f32` to the activation type or back, rounding to nearest even.
#[derive(Clone, Debug)]
pub struct Cast {
    pub x: Tensor,
    pub y: Tensor,
}

impl Operation for Cast {
    fn operands(&self) -> Operands {
        Operands::default().floats(Read, [self.x]).floats(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        expect_shape(self.x.shape, [self.y])
    }
}

/// Sets every element of `y`, which is an activation or `f32`.
#[derive(Clone, Debug)]
pub struct Fill {
    pub y: Tensor,
    pub value: f32,
}

impl Operation for Fill {
    fn operands(&self) -> Operands {
        Operands::default().with(Write, self.y.dtype != Dtype::F32, [self.y])
    }

    fn check(&self) -> Result<()> {
        Ok(())
    }
}

/// `y = scale * (a + b)`, on activations.
#[derive(Clone, Debug)]
pub struct Add {
    pub a: Tensor,
    pub b: Option<Tensor>,
    pub y: Tensor,
    pub scale: f32,
}

impl Operation for Add {
    fn operands(&self) -> Operands {
        Operands::default().activations(Read, [Some(self.a), self.b]).activations(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        expect_shape(self.y.shape, [Some(self.a), self.b])
    }
}

/// `y = a * b + add`, on activations.
#[derive(Clone, Debug)]
pub struct Multiply {
    pub a: Tensor,
    pub b: Tensor,
    pub y: Tensor,
    pub add: Option<Tensor>,
}

impl Operation for Multiply {
    fn operands(&self) -> Operands {
        Operands::default()
            .activations(Read, [Some(self.a), Some(self.b), self.add])
            .activations(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        expect_shape(self.y.shape, [Some(self.a), Some(self.b), self.add])
    }
}

/// A nonlinearity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Activation {
    /// `x`.
    Identity,
    /// `x sigmoid(x)`, also called swish.
    Silu,
    /// `max(x, 0)`. Its slope at 0 is 0.
    Relu,
    /// `x` above 0, and `eˣ - 1` elsewhere.
    Elu,
}

/// `y = activation(x)`, on activations.
#[derive(Clone, Debug)]
pub struct Activate {
    pub x: Tensor,
    pub y: Tensor,
    pub activation: Activation,
}

impl Operation for Activate {
    fn operands(&self) -> Operands {
        Operands::default().activations(Read, [self.x]).activations(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        expect_shape(self.x.shape, [self.y])
    }
}

/// `dx = activation'(x) * dy + add`, on activations.
#[derive(Clone, Debug)]
pub struct ActivateGrad {
    pub x: Tensor,
    pub dy: Tensor,
    pub dx: Tensor,
    pub activation: Activation,
    pub add: Option<Tensor>,
}

impl Operation for ActivateGrad {
    fn operands(&self) -> Operands {
        Operands::default()
            .activations(Read, [Some(self.x), Some(self.dy), self.add])
            .activations(Write, [self.dx])
    }

    fn check(&self) -> Result<()> {
        expect_shape(self.x.shape, [Some(self.dy), Some(self.dx), self.add])
    }
}

/// A nonlinearity that no norm fuses. Each [`Activation`] is a branch in every norm's kernel, and these would only
/// lengthen those.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Curve {
    /// `x Φ(x)`, where Φ is the standard normal distribution function (Hendrycks and Gimpel, 2016).
    Gelu,
    Sigmoid,
    Tanh,
}

impl Curve {
    /// Kernels take `Φ(-|x|)` as `exp(-x² / 2)` times a polynomial in `t = 1 / (1 + TAIL_RATE |x|)`, which is
    /// within 1e-7 (Abramowitz and Stegun, 7.1.26).
    pub const TAIL_RATE: f32 = 0.231_641_9;
    /// The polynomial's coefficients, from that of `t⁵` to that of `t`.
    pub const TAIL_SERIES: [f32; 5] = [0.530_702_7, -0.726_576, 0.710_706_9, -0.142_248_37, 0.127_414_8];
    /// The standard normal density at 0.
    pub const PEAK_DENSITY: f32 = 0.398_942_3;
}

/// `y = curve(x)`, on activations.
#[derive(Clone, Debug)]
pub struct Bend {
    pub x: Tensor,
    pub y: Tensor,
    pub curve: Curve,
}

impl Operation for Bend {
    fn operands(&self) -> Operands {
        Operands::default().activations(Read, [self.x]).activations(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        expect_shape(self.x.shape, [self.y])
    }
}

/// `dx = curve'(x) * dy + add`, on activations.
#[derive(Clone, Debug)]
pub struct BendGrad {
    pub x: Tensor,
    pub dy: Tensor,
    pub dx: Tensor,
    pub curve: Curve,
    pub add: Option<Tensor>,
}

impl Operation for BendGrad {
    fn operands(&self) -> Operands {
        Operands::default()
            .activations(Read, [Some(self.x), Some(self.dy), self.add])
            .activations(Write, [self.dx])
    }

    fn check(&self) -> Result<()> {
        expect_shape(self.x.shape, [Some(self.dy), Some(self.dx), self.add])
    }
}

/// A source of random bits, as [`philox`](crate::runtime::philox) defines them.
#[derive(Clone, Copy, Debug)]
pub struct Noise {
    /// A tensor that holds the four bit patterns of [`Key::to_words`](crate::runtime::philox::Key::to_words).
    pub key: Tensor,
    /// Keeps apart the streams that share a key.
    pub purpose: u32,
}

/// `y = Σ k[i] * terms[i] + k[next] * z + k[next]`, where `z` is fresh standard normal noise. All `f32`.
///
/// Perturbation, every sampler update and every Runge-Kutta stage is one of these.
#[derive(Clone, Debug)]
pub struct Combine {
    /// Up to [`Combine::MAX_TERMS`], each of `y`'s shape.
    pub terms: Vec<Tensor>,
    pub noise: Option<Noise>,
    /// Whether the last coefficient is added by itself.
    pub constant: bool,
    /// `[n|1, 1, 1, width]`: one for each term, then the noise's if any, then the constant if any.
    pub coefficients: Tensor,
    pub y: Tensor,
}

impl Combine {
    pub const MAX_TERMS: usize = 4;

    pub fn of(terms: &[Tensor], coefficients: Tensor, y: Tensor) -> Self {
        Self { terms: terms.to_vec(), noise: None, constant: false, coefficients, y }
    }

    pub fn plus_constant(self) -> Self {
        Self { constant: true, ..self }
    }

    pub fn width(&self) -> usize {
        self.terms.len() + usize::from(self.noise.is_some()) + usize::from(self.constant)
    }
}

impl Operation for Combine {
    fn operands(&self) -> Operands {
        Operands::default()
            .floats(Read, self.terms.iter().copied())
            .floats(Read, [Some(self.coefficients), self.noise.map(|noise| noise.key)])
            .floats(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        ensure!(self.terms.len() <= Self::MAX_TERMS, "there are too many terms");
        ensure!(!self.y.overlaps(&self.coefficients), "the output overlaps the coefficients");
        expect_shape(Shape::vector(4), [self.noise.map(|noise| noise.key)])?;
        expect_broadcast(Shape::rows(self.y.shape.n, self.width()), self.coefficients)?;
        expect_shape(self.y.shape, self.terms.iter().copied())
    }
}

/// `y = mask * a + (1 - mask) * b`, with `b = 0` when it is absent. All `f32`.
#[derive(Clone, Debug)]
pub struct Blend {
    /// `[n|1, h, w, c]`, of any values.
    pub mask: Tensor,
    pub a: Tensor,
    pub b: Option<Tensor>,
    pub y: Tensor,
}

impl Operation for Blend {
    fn operands(&self) -> Operands {
        Operands::default().floats(Read, [Some(self.mask), Some(self.a), self.b]).floats(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        expect_broadcast(self.y.shape, self.mask)?;
        expect_shape(self.y.shape, [Some(self.a), self.b])
    }
}

/// What a [`Map`] computes, given its two coefficients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Function {
    /// `min(max(x, low), high)`, for the coefficients `[low, high]`. A NaN stays one.
    Clamp,
    /// `exp(gain * x + shift)`, for the coefficients `[gain, shift]`.
    Exp,
}

/// `y = function(x)`. All `f32`.
#[derive(Clone, Debug)]
pub struct Map {
    pub x: Tensor,
    pub y: Tensor,
    pub function: Function,
    /// `[1, 1, 1, 2]`.
    pub coefficients: Tensor,
}

impl Operation for Map {
    fn operands(&self) -> Operands {
        Operands::default().floats(Read, [self.x, self.coefficients]).floats(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        expect_shape(Shape::vector(2), [self.coefficients])?;
        expect_shape(self.x.shape, [self.y])
    }
}
