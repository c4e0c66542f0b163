//! The pieces that a U-Net's levels are made of.

use crate::nn::{AttentionBlock, Conv, GroupNorm, Pass, Resampler, ResidualBlock};
use crate::runtime::Tensor;
use crate::runtime::op::Joined;

/// A residual block, and the attention that may follow it.
pub struct Stage {
    pub block: ResidualBlock,
    pub attention: Option<AttentionBlock>,
}

impl Stage {
    pub fn forward(&self, pass: &mut Pass, x: Joined, embedding: Option<Tensor>) -> Tensor {
        let h = self.block.forward_joined(pass, x, embedding);
        self.attention.map_or(h, |attention| attention.forward(pass, h))
    }
}

/// The step from one level to the next.
pub enum Rescale {
    Block(Box<ResidualBlock>),
    Bare(Resampler),
}

impl Rescale {
    pub fn forward(&self, pass: &mut Pass, x: Tensor, embedding: Option<Tensor>) -> Tensor {
        match self {
            Self::Block(block) => block.forward_joined(pass, x.into(), embedding),
            Self::Bare(resampler) => resampler.forward(pass, x),
        }
    }
}

/// A norm, SiLU and a 3×3 convolution.
pub struct Head {
    pub norm: GroupNorm,
    pub conv: Conv,
}

impl Head {
    pub fn forward(&self, pass: &mut Pass, x: Tensor) -> Tensor {
        let h = self.norm.forward(pass, x);
        self.conv.forward(pass, h)
    }
}
