//! The pieces that a U-Net's levels are made of.

use super::take;
use crate::nn::{
    AttentionBlock, AttentionSaved, BlockSaved, Conv, Embedding, Epilogue, Norm, Pass, Resampler,
    ResamplerSaved, ResidualBlock,
};
use crate::runtime::Tensor;
use crate::runtime::op::{GroupNorm, Joined};

/// A residual block, and the attention that may follow it.
pub struct Stage {
    pub block: ResidualBlock,
    pub attention: Option<AttentionBlock>,
}

pub struct StageSaved(BlockSaved, Option<AttentionSaved>);

impl Stage {
    pub fn forward(&self, pass: &mut Pass, x: Joined, time: Option<&Embedding>) -> (Tensor, StageSaved) {
        let (h, block) = self.block.forward(pass, x, time);
        let (attended, attention) =
            self.attention.as_ref().map(|attention| attention.forward(pass, h)).unzip();
        (attended.unwrap_or(h), StageSaved(block, attention))
    }

    pub fn backward(
        &self,
        pass: &mut Pass,
        saved: &StageSaved,
        dy: Tensor,
        time: Option<&mut Embedding>,
    ) -> Joined {
        let dh = self
            .attention
            .as_ref()
            .map_or(dy, |attention| attention.backward(pass, take(saved.1.as_ref()), dy));
        self.block.backward(pass, &saved.0, dh, time)
    }
}

/// The step from one level to the next.
pub enum Rescale {
    Block(Box<ResidualBlock>),
    Bare(Resampler),
}

pub struct RescaleSaved(Option<BlockSaved>, Option<ResamplerSaved>);

impl Rescale {
    pub fn forward(&self, pass: &mut Pass, x: Tensor, time: Option<&Embedding>) -> (Tensor, RescaleSaved) {
        match self {
            Self::Block(block) => {
                let (y, saved) = block.forward(pass, x.into(), time);
                (y, RescaleSaved(Some(saved), None))
            }
            Self::Bare(resampler) => {
                let (y, saved) = resampler.forward(pass, x);
                (y, RescaleSaved(None, Some(saved)))
            }
        }
    }

    pub fn backward(
        &self,
        pass: &mut Pass,
        saved: RescaleSaved,
        dy: Tensor,
        time: Option<&mut Embedding>,
    ) -> Tensor {
        match self {
            Self::Block(block) => block.backward(pass, &take(saved.0), dy, time).first,
            Self::Bare(resampler) => resampler.backward(pass, take(saved.1), dy),
        }
    }
}

/// Norm, SiLU and a 3×3 convolution.
pub struct Head {
    pub norm: Norm,
    pub conv: Conv,
}

pub struct HeadSaved(GroupNorm);

impl Head {
    pub fn forward(&self, pass: &mut Pass, x: Tensor, residual: Option<Tensor>) -> (Tensor, HeadSaved) {
        let norm = self.norm.forward(pass, x);
        (self.conv.forward(pass, norm.y, Epilogue { residual, ..Epilogue::NONE }), HeadSaved(norm))
    }

    /// The input's gradient, plus `add`.
    pub fn backward(
        &self,
        pass: &mut Pass,
        HeadSaved(norm): &HeadSaved,
        dy: Tensor,
        add: Option<Tensor>,
    ) -> Tensor {
        let dnormed = self.conv.backward(pass, norm.y, dy, 1.0, None);
        self.norm.backward(pass, norm, dnormed, add.map(Joined::from), 1.0).first
    }
}
