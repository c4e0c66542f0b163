//! GroupNorm, the standardisation of whole images, and their gradients.

use anyhow::{Result, ensure};

use super::operand::Access::{Read, Write};
use super::operand::{Operands, Operation, expect_broadcast, expect_shape, gradient_access};
use super::pointwise::{Activation, Noise};
use crate::runtime::tensor::{Shape, Tensor};

/// One activation, or two that stand for their concatenation along channels.
#[derive(Clone, Copy, Debug)]
pub struct Joined {
    pub first: Tensor,
    pub second: Option<Tensor>,
}

impl Joined {
    pub fn shape(&self) -> Shape {
        self.first.shape.with_c(self.parts().map(|part| part.shape.c).sum())
    }

    pub fn parts(&self) -> impl Iterator<Item = Tensor> + use<> {
        std::iter::once(self.first).chain(self.second)
    }

    pub fn map(self, mut change: impl FnMut(Tensor) -> Tensor) -> Self {
        Self { first: change(self.first), second: self.second.map(change) }
    }

    fn expect_split_like(&self, other: &Self) -> Result<()> {
        let shapes = |joined: &Self| (joined.first.shape, joined.second.map(|second| second.shape));
        ensure!(shapes(self) == shapes(other), "two concatenations are split differently");
        Ok(())
    }
}

impl From<Tensor> for Joined {
    fn from(first: Tensor) -> Self {
        Self { first, second: None }
    }
}

/// Zeroes the elements of the output that [`Key::keeps`](crate::runtime::philox::Key::keeps) rejects, and
/// scales the rest by [`gain`](Self::gain).
#[derive(Clone, Copy, Debug)]
pub struct Dropout {
    pub noise: Noise,
    /// The rate, in 65,536ths.
    pub threshold: u32,
}

impl Dropout {
    pub fn new(noise: Noise, rate: f64) -> Self {
        Self { noise, threshold: ((rate * 65536.0).round() as u32).min(65535) }
    }

    pub fn gain(&self) -> f32 {
        65536.0 / (65536 - self.threshold) as f32
    }
}

/// `y = dropout(activation((gamma * (x - mean) * rstd + beta) * (1 + scale) + shift))`, where the mean and
/// `rstd = (variance + eps)^-½` are taken over each image's pixels and each group's channels.
///
/// A group may straddle the two parts of `x`. Every part's width is a multiple of 4.
#[derive(Clone, Debug)]
pub struct GroupNorm {
    pub x: Joined,
    /// `f32`, `[1, 1, 1, c]`, as is `beta`.
    pub gamma: Tensor,
    pub beta: Tensor,
    /// An activation, `[n|1, 1, 1, 2c]`: each image's `c` scales, then its `c` shifts. Without it both are 0.
    pub scale_shift: Option<Tensor>,
    pub y: Tensor,
    /// An `f32` output, `[n, 1, groups, 2]`: each mean, then its `rstd`.
    pub stats: Tensor,
    pub eps: f32,
    pub activation: Activation,
    pub dropout: Option<Dropout>,
}

impl GroupNorm {
    pub fn groups(&self) -> usize {
        self.stats.shape.w
    }
}

impl Operation for GroupNorm {
    fn operands(&self) -> Operands {
        Operands::default()
            .activations(Read, self.x.parts().chain(self.scale_shift))
            .floats(Read, [Some(self.gamma), Some(self.beta), self.dropout.map(|dropout| dropout.noise.key)])
            .activations(Write, [self.y])
            .floats(Write, [self.stats])
    }

    fn check(&self) -> Result<()> {
        let shape = self.x.shape();
        for part in self.x.parts() {
            ensure!(part.shape.c.is_multiple_of(4), "{} channels are not a multiple of 4", part.shape.c);
            expect_shape(shape.with_c(part.shape.c), [part])?;
        }
        ensure!(
            shape.c.is_multiple_of(self.groups()),
            "{} channels do not make {} groups",
            shape.c,
            self.groups()
        );
        expect_shape(Shape::vector(shape.c), [self.gamma, self.beta])?;
        expect_broadcast(Shape::rows(shape.n, 2 * shape.c), self.scale_shift)?;
        expect_shape(Shape::vector(4), [self.dropout.map(|dropout| dropout.noise.key)])?;
        expect_shape(Shape::new(shape.n, 1, self.groups(), 2), [self.stats])?;
        expect_shape(shape, [self.y])
    }
}

/// The gradients of a [`GroupNorm`]'s `gamma` and `beta`.
#[derive(Clone, Copy, Debug)]
pub struct AffineGrads {
    pub dgamma: Tensor,
    pub dbeta: Tensor,
    pub accumulate: bool,
}

/// `dx = ∂/∂x + add_scale * add`. It reads the forward op's inputs and `stats`, and never its `y`.
#[derive(Clone, Debug)]
pub struct GroupNormGrad {
    pub forward: GroupNorm,
    pub dy: Tensor,
    /// Split as `forward.x` is, and so is `add`.
    pub dx: Joined,
    pub add: Option<Joined>,
    pub add_scale: f32,
    pub affine: Option<AffineGrads>,
    /// The gradient of `forward.scale_shift`: an activation, `[n, 1, 1, 2c]`, which is always overwritten.
    pub dscale_shift: Option<Tensor>,
}

impl Operation for GroupNormGrad {
    fn operands(&self) -> Operands {
        let GroupNorm { x, gamma, beta, scale_shift, stats, dropout, .. } = self.forward;
        let access = gradient_access(self.affine.is_some_and(|affine| affine.accumulate));
        Operands::default()
            .activations(Read, x.parts().chain([self.dy]).chain(self.add.iter().flat_map(Joined::parts)))
            .floats(Read, [Some(gamma), Some(beta), Some(stats), dropout.map(|dropout| dropout.noise.key)])
            .activations(Read, [scale_shift])
            .activations(Write, self.dx.parts().chain(self.dscale_shift))
            .floats(access, self.affine.iter().flat_map(|affine| [affine.dgamma, affine.dbeta]))
    }

    fn check(&self) -> Result<()> {
        self.forward.check()?;
        let shape = self.forward.y.shape;
        ensure!(
            self.dscale_shift.is_none() || self.forward.scale_shift.is_some(),
            "there is no scale and shift to take the gradient of"
        );
        expect_shape(Shape::rows(shape.n, 2 * shape.c), [self.dscale_shift])?;
        self.add.iter().chain([&self.dx]).try_for_each(|joined| joined.expect_split_like(&self.forward.x))?;
        expect_shape(
            self.forward.gamma.shape,
            self.affine.iter().flat_map(|affine| [affine.dgamma, affine.dbeta]),
        )?;
        expect_shape(shape, [self.dy])
    }
}

/// `y = (x - mean) / max(deviation, D^-½)` over each whole image of `D` elements. All `f32`.
#[derive(Clone, Debug)]
pub struct Standardize {
    pub x: Tensor,
    pub y: Tensor,
}

impl Operation for Standardize {
    fn operands(&self) -> Operands {
        Operands::default().floats(Read, [self.x]).floats(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        expect_shape(self.x.shape, [self.y])
    }
}

/// The gradient of [`Standardize`] at `x`. All `f32`.
#[derive(Clone, Debug)]
pub struct StandardizeGrad {
    pub x: Tensor,
    pub dy: Tensor,
    pub dx: Tensor,
}

impl Operation for StandardizeGrad {
    fn operands(&self) -> Operands {
        Operands::default().floats(Read, [self.x, self.dy]).floats(Write, [self.dx])
    }

    fn check(&self) -> Result<()> {
        expect_shape(self.x.shape, [self.dy, self.dx])
    }
}
