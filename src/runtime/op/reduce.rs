//! Sums over whole images, and step sizes that depend on them. All `f32`.

use anyhow::Result;

use super::operand::Access::{Read, Write};
use super::operand::{Operands, Operation, expect_shape};
use crate::runtime::tensor::{Shape, Tensor};

/// `sums[i] = Σ a * b` over image `i`. One "image" may be millions of gradients, and `a` may be `b`.
#[derive(Clone, Debug)]
pub struct Dot {
    pub a: Tensor,
    pub b: Tensor,
    /// `[n, 1, 1, 1]`.
    pub sums: Tensor,
}

impl Operation for Dot {
    fn operands(&self) -> Operands {
        let b = (self.b != self.a).then_some(self.b);
        Operands::default().floats(Read, [Some(self.a), b]).floats(Write, [self.sums])
    }

    fn check(&self) -> Result<()> {
        expect_shape(self.a.shape, [self.b])?;
        expect_shape(Shape::rows(self.a.shape.n, 1), [self.sums])
    }
}

/// `sums[i] = Σ (error / (atol + rtol * max(|before|, |after|)))²` over image `i`.
#[derive(Clone, Debug)]
pub struct ErrorNorm {
    pub error: Tensor,
    pub before: Tensor,
    pub after: Tensor,
    /// `[n, 1, 1, 1]`.
    pub sums: Tensor,
    pub atol: f32,
    pub rtol: f32,
}

impl Operation for ErrorNorm {
    fn operands(&self) -> Operands {
        Operands::default().floats(Read, [self.error, self.before, self.after]).floats(Write, [self.sums])
    }

    fn check(&self) -> Result<()> {
        expect_shape(self.error.shape, [self.before, self.after])?;
        expect_shape(Shape::rows(self.error.shape.n, 1), [self.sums])
    }
}

/// `coefficients[i, k] = p[k, 0] + p[k, 1] * r + p[k, 2] * r²`, where `r = √numerators[i] / √denominators[i]`,
/// or 0 when the denominator is. Under `batch_mean` both roots are first averaged over the images.
///
/// It turns the norms of noise and score into a corrector's [`Combine`](super::Combine) coefficients.
#[derive(Clone, Debug)]
pub struct NormRatio {
    /// `[n, 1, 1, 1]`, as is `denominators`.
    pub numerators: Tensor,
    pub denominators: Tensor,
    /// `p`, `[1, 1, width, 3]`.
    pub polynomials: Tensor,
    /// `[n, 1, 1, width]`.
    pub coefficients: Tensor,
    pub batch_mean: bool,
}

impl Operation for NormRatio {
    fn operands(&self) -> Operands {
        Operands::default()
            .floats(Read, [self.numerators, self.denominators, self.polynomials])
            .floats(Write, [self.coefficients])
    }

    fn check(&self) -> Result<()> {
        let Shape { n, c: width, .. } = self.coefficients.shape;
        expect_shape(Shape::rows(n, 1), [self.numerators, self.denominators])?;
        expect_shape(Shape::new(1, 1, width, 3), [self.polynomials])?;
        expect_shape(Shape::rows(n, width), [self.coefficients])
    }
}
