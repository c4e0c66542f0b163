//! The options in which one family's U-Net differs from another's, and the parts that a family names.

use crate::config::{Config, Progressive, ProgressiveCombine, ProgressiveInput};
use crate::nn::{Axes, BlockSettings, Direction, EmbeddingStyle, NormSettings};

pub struct Design {
    pub sinusoids: Sinusoids,
    /// Absent from a network that is not told the noise level.
    pub embedding: Option<EmbeddingStyle>,
    /// See [`Parameters::use_torch_init`](crate::nn::Parameters::use_torch_init).
    pub uses_torch_init: bool,
    pub stem_width: usize,
    /// Each level's channels, finest first.
    pub widths: Vec<usize>,
    /// The way up has one more.
    pub blocks_per_level: usize,
    pub down: Side,
    pub middle: Option<Middle>,
    pub up: Side,
    pub input_pyramid: ProgressiveInput,
    pub input_combine: ProgressiveCombine,
    pub output_pyramid: Progressive,
    /// The norm before the last convolution.
    pub head_norm: NormSettings,
    pub heads: Heads,
    pub wording: Wording,
}

pub enum Sinusoids {
    Positional { width: usize, shift: f64 },
    Fourier { frequencies: usize, scale: f64 },
}

/// How attention divides its channels.
#[derive(Clone, Copy)]
pub enum Heads {
    Count(usize),
    OfWidth(usize),
    /// As many heads as have at least this width, which may be none.
    AtLeastOfWidth(usize),
}

impl Heads {
    /// Absent if heads of the width that is asked for do not make up `channels`.
    pub fn count(self, channels: usize) -> Option<usize> {
        match self {
            Self::Count(count) => Some(count),
            Self::OfWidth(width) => channels.is_multiple_of(width).then(|| channels / width),
            Self::AtLeastOfWidth(width) => Some(channels / width),
        }
    }
}

/// The way down, or the way up.
pub struct Side {
    pub blocks: BlockSettings,
    pub attention: BlockSettings,
    /// Finest first.
    pub levels: Vec<Level>,
    /// Whether a level that attends does so after each block, or only after its last.
    pub attends_after_each_block: bool,
    /// The filter of this side's resamplers and of its pyramid.
    pub fir: Option<Vec<f64>>,
}

#[derive(Clone, Copy)]
pub struct Level {
    pub attends: bool,
    /// The step to the next level.
    pub resampling: Resampling,
    /// diffusers' `AttnSkipUpBlock2D` counts a block's first groups from a quarter of the skip's channels and
    /// all of the others. Its weights were trained so.
    pub quarters_only_skip: bool,
}

#[derive(Clone, Copy)]
pub enum Resampling {
    Plain,
    /// With a 3×3 convolution. When that halves with no filter, `pad` zeros go before the image.
    Conv {
        pad: usize,
    },
    /// Inside a residual block.
    Block {
        projects_shortcut: bool,
    },
}

/// Two blocks at the coarsest level.
pub struct Middle {
    pub blocks: BlockSettings,
    /// The attention between them, if any.
    pub attention: Option<BlockSettings>,
}

/// How messages speak of this family's settings.
pub struct Wording {
    /// The settings that decide the channels and groups.
    pub widths: &'static str,
    pub widths_advice: &'static str,
    pub heads: &'static str,
}

/// A part that has tensors, or that a family counts. Level 0 is the finest, and indices count within a level.
#[derive(Clone, Copy)]
pub enum Part {
    Frequencies,
    EmbeddingLayer {
        index: usize,
    },
    Stem,
    Block {
        place: Place,
        index: usize,
    },
    Attention {
        place: Place,
        index: usize,
    },
    PlainResampler,
    ResamplingBlock {
        direction: Direction,
        level: usize,
    },
    ResamplingConv {
        direction: Direction,
        level: usize,
    },
    /// The convolution that takes a residual pyramid to the next level.
    PyramidResampler {
        level: usize,
    },
    InputPyramidConv {
        level: usize,
    },
    /// The head of the output pyramid at this level. The network's own head is at level 0.
    HeadNorm {
        level: usize,
    },
    HeadConv {
        level: usize,
    },
}

#[derive(Clone, Copy)]
pub enum Place {
    Down { level: usize },
    Middle,
    Up { level: usize },
}

/// A family's names in checkpoints. The builder asks for each part once, in the order in which they run.
pub trait PartNames {
    fn name(&mut self, part: Part) -> String;
}

/// Whether `model.attn_resolutions` names this level. A resolution is an image's height or a signal's length,
/// after the padding that makes it divide.
pub fn attends_at(config: &Config, level: usize) -> bool {
    let shape = config.image_shape();
    let resolution = if config.model.dims == 1 { shape.w } else { shape.h };
    config.model.attn_resolutions.contains(&(resolution.next_multiple_of(config.stride()) >> level))
}

/// What every family's blocks take from the engine's own settings.
pub fn block_settings(config: &Config, embedding_width: usize) -> BlockSettings {
    BlockSettings {
        axes: if config.model.dims == 1 { Axes::One } else { Axes::Two },
        dropout: config.model.dropout,
        scale_shift: config.model.effective().use_scale_shift_norm,
        init_scale: config.model.effective().init_scale,
        ..BlockSettings::new(embedding_width)
    }
}
