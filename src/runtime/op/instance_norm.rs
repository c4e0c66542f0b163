//! InstanceNorm++, from Song and Ermon's NCSN, and its gradients.

use anyhow::{Result, ensure};

use super::operand::Access::{Read, Write};
use super::operand::{Operands, Operation, expect_broadcast, expect_shape, gradient_access};
use super::pointwise::Activation;
use crate::runtime::tensor::{Shape, Tensor};

/// The parameters γ, α and β of an [`InstanceNorm`], or their gradients. All are `f32`.
#[derive(Clone, Copy, Debug)]
pub enum InstanceAffine {
    /// Each is `[1, 1, 1, c]`, and serves every image.
    Vectors { gamma: Tensor, alpha: Tensor, beta: Tensor },
    /// `[rows, 1, 1, 3c]`. A row holds γ, then α, then β, and an image's label chooses its row.
    Table(Tensor),
}

/// An [`InstanceAffine`] as kernels address it: row `r` of each tensor starts at element `r * row_stride`.
#[derive(Clone, Copy, Debug)]
pub struct AffineColumns {
    pub gamma: Tensor,
    pub alpha: Tensor,
    pub beta: Tensor,
    pub rows: usize,
    pub row_stride: usize,
}

impl InstanceAffine {
    pub fn columns(self) -> AffineColumns {
        match self {
            Self::Vectors { gamma, alpha, beta } => {
                AffineColumns { gamma, alpha, beta, rows: 1, row_stride: 0 }
            }
            Self::Table(table) => {
                let channels = table.shape.c / 3;
                let reach = Shape::vector(table.elements() - 2 * channels);
                AffineColumns {
                    gamma: table.slice(0, reach),
                    alpha: table.slice(channels, reach),
                    beta: table.slice(2 * channels, reach),
                    rows: table.shape.n,
                    row_stride: table.shape.c,
                }
            }
        }
    }

    fn tensors(self) -> Vec<Tensor> {
        match self {
            Self::Vectors { gamma, alpha, beta } => vec![gamma, alpha, beta],
            Self::Table(table) => vec![table],
        }
    }

    fn shapes(self) -> Vec<Shape> {
        self.tensors().iter().map(|tensor| tensor.shape).collect()
    }
}

/// `y = activation(γ * ((x - μ) * rstd + α * m) + β)`.
///
/// The mean μ and `rstd = (variance + eps)^-½` are taken over the pixels of each image and channel. That alone
/// would lose an image's colour, so `m` brings the means back, standardised across the channels:
/// `m = (μ - mean μ) / √(unbiased variance of μ + eps)`. There are at least two channels.
#[derive(Clone, Debug)]
pub struct InstanceNorm {
    pub x: Tensor,
    pub affine: InstanceAffine,
    /// Whole numbers in `f32`, `[n|1, 1, 1, 1]`, given with a table and only then. A label out of range counts as
    /// the nearest in range.
    pub labels: Option<Tensor>,
    pub y: Tensor,
    /// An `f32` output, `[n, 1, c, 2]`: each μ, then its `rstd`.
    pub stats: Tensor,
    pub eps: f32,
    pub activation: Activation,
}

impl Operation for InstanceNorm {
    fn operands(&self) -> Operands {
        Operands::default()
            .activations(Read, [self.x])
            .floats(Read, self.affine.tensors())
            .floats(Read, [self.labels])
            .activations(Write, [self.y])
            .floats(Write, [self.stats])
    }

    fn check(&self) -> Result<()> {
        let shape = self.x.shape;
        ensure!(shape.c >= 2, "the means of one channel have no variance");
        match self.affine {
            InstanceAffine::Vectors { .. } => {
                ensure!(self.labels.is_none(), "there are labels, but no table for them to index");
                expect_shape(Shape::vector(shape.c), self.affine.tensors())?;
            }
            InstanceAffine::Table(table) => {
                ensure!(self.labels.is_some(), "there is a table, but no labels to index it");
                expect_shape(Shape::rows(table.shape.n, 3 * shape.c), [table])?;
            }
        }
        expect_broadcast(Shape::rows(shape.n, 1), self.labels)?;
        expect_shape(Shape::new(shape.n, 1, shape.c, 2), [self.stats])?;
        expect_shape(shape, [self.y])
    }
}

/// `dx = ∂/∂x + add`. It reads the forward op's inputs and `stats`, and never its `y`.
#[derive(Clone, Debug)]
pub struct InstanceNormGrad {
    pub forward: InstanceNorm,
    pub dy: Tensor,
    pub dx: Tensor,
    pub add: Option<Tensor>,
    /// Laid out as `forward.affine` is. The gradient of a row that no label chose is 0.
    pub daffine: Option<InstanceAffine>,
    /// Whether `daffine` is added to.
    pub accumulate: bool,
}

impl Operation for InstanceNormGrad {
    fn operands(&self) -> Operands {
        let forward = &self.forward;
        Operands::default()
            .activations(Read, [Some(forward.x), Some(self.dy), self.add])
            .floats(Read, forward.affine.tensors())
            .floats(Read, [forward.labels, Some(forward.stats)])
            .activations(Write, [self.dx])
            .floats(
                gradient_access(self.accumulate),
                self.daffine.into_iter().flat_map(InstanceAffine::tensors),
            )
    }

    fn check(&self) -> Result<()> {
        self.forward.check()?;
        ensure!(
            self.daffine.is_none_or(|daffine| daffine.shapes() == self.forward.affine.shapes()),
            "the parameters and their gradients are laid out differently"
        );
        expect_shape(self.forward.x.shape, [Some(self.dy), Some(self.dx), self.add])
    }
}
