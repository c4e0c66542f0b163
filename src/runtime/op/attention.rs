//! Attention from the pixels of each image to its own, or to those of another tensor.

use anyhow::{Result, ensure};

use super::operand::Access::{Read, Write};
use super::operand::{Operands, Operation, expect_shape};
use crate::runtime::tensor::{Shape, Tensor};

/// `y = softmax(q kᵀ / √d) v` for each image and head. A head is `d` consecutive channels, and `d` is a
/// multiple of 4.
#[derive(Clone, Debug)]
pub struct Attention {
    pub q: Tensor,
    /// It has the images and channels of `q` and any number of pixels, as has `v`.
    pub k: Tensor,
    pub v: Tensor,
    pub y: Tensor,
    /// An `f32` output, `[n, 1, heads, pixels]`: the natural log of the sum of each query's exponentials.
    pub log_sums: Tensor,
}

impl Attention {
    pub fn heads(&self) -> usize {
        self.log_sums.shape.w
    }

    pub fn head_width(&self) -> usize {
        self.q.shape.c / self.heads()
    }

    pub fn queries(&self) -> usize {
        self.q.shape.pixels()
    }

    pub fn keys(&self) -> usize {
        self.k.shape.pixels()
    }

    fn product_flops(&self) -> u64 {
        2 * self.q.elements() as u64 * self.keys() as u64
    }
}

impl Operation for Attention {
    fn operands(&self) -> Operands {
        Operands::default()
            .activations(Read, [self.q, self.k, self.v])
            .activations(Write, [self.y])
            .floats(Write, [self.log_sums])
    }

    fn check(&self) -> Result<()> {
        let shape = self.q.shape;
        ensure!(shape.c.is_multiple_of(4 * self.heads()), "a head's width is not a multiple of 4");
        expect_shape(Shape::new(shape.n, 1, self.heads(), shape.pixels()), [self.log_sums])?;
        expect_shape(shape.with_size(self.k.shape.h, self.k.shape.w), [self.k, self.v])?;
        expect_shape(shape, [self.y])
    }

    fn flops(&self) -> u64 {
        2 * self.product_flops()
    }
}

/// The gradients of [`Attention`]. It reads every tensor of the forward op.
#[derive(Clone, Debug)]
pub struct AttentionGrad {
    pub forward: Attention,
    pub dy: Tensor,
    pub dq: Tensor,
    pub dk: Tensor,
    pub dv: Tensor,
}

impl Operation for AttentionGrad {
    fn operands(&self) -> Operands {
        let Attention { q, k, v, y, log_sums } = self.forward;
        Operands::default()
            .activations(Read, [q, k, v, y, self.dy])
            .floats(Read, [log_sums])
            .activations(Write, [self.dq, self.dk, self.dv])
    }

    fn check(&self) -> Result<()> {
        self.forward.check()?;
        expect_shape(self.forward.k.shape, [self.dk, self.dv])?;
        expect_shape(self.forward.q.shape, [self.dy, self.dq])
    }

    fn flops(&self) -> u64 {
        5 * self.forward.product_flops()
    }
}
