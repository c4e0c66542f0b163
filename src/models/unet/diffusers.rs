//! diffusers' `UNet2DModel`, with each part under diffusers' name for it.
//!
//! Its plain blocks are Ho et al.'s DDPM, and its `Skip` blocks are NCSN++ with pyramids.

use std::f32::consts::FRAC_1_SQRT_2;

use super::design::{
    Design, Heads, Level, Middle, Part, PartNames, Place, Resampling, Side, Sinusoids, Wording,
    block_settings,
};
use crate::config::{
    Config, DiffusersLayout, EmbeddingType, Progressive, ProgressiveCombine, ProgressiveInput,
};
use crate::nn::{BlockSettings, Direction, EmbeddingStyle, NormSettings};

pub fn design(config: &Config, layout: &DiffusersLayout) -> Design {
    let model = &config.model;
    let embedding_width = nonzero(layout.time_embedding_dim).unwrap_or(4 * layout.widths[0]);
    let plain = BlockSettings {
        norm: NormSettings { groups: nonzero(layout.norm_num_groups), eps: layout.norm_eps as f32 },
        ..block_settings(config, embedding_width)
    };
    let middle_blocks = BlockSettings { sum_scale: (1.0 / layout.mid_block_scale_factor) as f32, ..plain };
    let attention_groups = nonzero(layout.attn_norm_num_groups);
    let middle_attention = BlockSettings {
        // Under `scale_shift`, diffusers leaves this norm out unless it is given groups of its own.
        normalizes_attention: attention_groups.is_some() || !plain.scale_shift,
        ..with_groups(middle_blocks, attention_groups.or(plain.norm.groups))
    };
    Design {
        sinusoids: match model.embedding_type {
            EmbeddingType::Positional => {
                Sinusoids::Positional { width: layout.widths[0], shift: layout.freq_shift }
            }
            EmbeddingType::Fourier => {
                Sinusoids::Fourier { frequencies: layout.widths[0], scale: model.fourier_scale }
            }
        },
        embedding: Some(EmbeddingStyle::default()),
        uses_torch_init: false,
        stem_width: layout.widths[0],
        widths: layout.widths.clone(),
        blocks_per_level: model.num_res_blocks,
        down: side(layout, Direction::Down, plain),
        middle: layout.middle_block.then_some(Middle {
            blocks: middle_blocks,
            attention: layout.add_attention.then_some(middle_attention),
        }),
        up: side(layout, Direction::Up, plain),
        input_pyramid: if layout.input_pyramid {
            ProgressiveInput::InputSkip
        } else {
            ProgressiveInput::None
        },
        input_combine: ProgressiveCombine::Sum,
        output_pyramid: if layout.output_pyramid { Progressive::OutputSkip } else { Progressive::None },
        head_norm: plain.norm,
        heads: nonzero(layout.attention_head_dim).map_or(Heads::Count(1), Heads::OfWidth),
        wording: Wording {
            widths: "block_out_channels and norm_num_groups",
            widths_advice: "",
            heads: "attention_head_dim",
        },
    }
}

fn side(layout: &DiffusersLayout, direction: Direction, plain: BlockSettings) -> Side {
    let is_up = direction == Direction::Up;
    let attends = if is_up { &layout.up_attention } else { &layout.down_attention };
    if has_pyramid(layout, direction) {
        // `Skip` blocks pay no heed to `norm_num_groups`.
        let rescaled = BlockSettings { sum_scale: FRAC_1_SQRT_2, ..plain };
        let resampling = Resampling::Block { projects_shortcut: true };
        let level = |&attends: &bool| Level { attends, resampling, quarters_only_skip: is_up && attends };
        return Side {
            blocks: with_groups(rescaled, None),
            attention: with_groups(rescaled, Some(32)),
            levels: attends.iter().map(level).collect(),
            attends_after_each_block: !is_up,
            fir: Some(vec![1.0, 3.0, 3.0, 1.0]),
        };
    }
    let resamples_in_block = if is_up { layout.resnet_upsampling } else { layout.resnet_downsampling };
    let level = |&attends: &bool| {
        // Only blocks with attention heed `downsample_type` and `upsample_type`.
        let resampling = match resamples_in_block && attends {
            true => Resampling::Block { projects_shortcut: false },
            false => Resampling::Conv { pad: layout.downsample_padding },
        };
        Level { attends, resampling, quarters_only_skip: false }
    };
    Side {
        blocks: plain,
        attention: plain,
        levels: attends.iter().map(level).collect(),
        attends_after_each_block: true,
        fir: None,
    }
}

fn has_pyramid(layout: &DiffusersLayout, direction: Direction) -> bool {
    match direction {
        Direction::Down => layout.input_pyramid,
        Direction::Up => layout.output_pyramid,
    }
}

/// The settings store diffusers' `None` as 0.
fn nonzero(count: usize) -> Option<usize> {
    (count > 0).then_some(count)
}

fn with_groups(settings: BlockSettings, groups: Option<usize>) -> BlockSettings {
    BlockSettings { norm: NormSettings { groups, ..settings.norm }, ..settings }
}

pub struct Names<'a>(pub &'a DiffusersLayout);

impl Names<'_> {
    fn place(&self, place: Place) -> String {
        match place {
            Place::Down { level } => format!("down_blocks.{level}"),
            Place::Middle => "mid_block".into(),
            Place::Up { level } => format!("up_blocks.{}", self.0.widths.len() - 1 - level),
        }
    }

    fn resampler(&self, direction: Direction, level: usize) -> String {
        let (side, place) = match direction {
            Direction::Down => ("down", self.place(Place::Down { level })),
            Direction::Up => ("up", self.place(Place::Up { level })),
        };
        match has_pyramid(self.0, direction) {
            true => format!("{place}.resnet_{side}"),
            false => format!("{place}.{side}samplers.0"),
        }
    }
}

impl PartNames for Names<'_> {
    fn name(&mut self, part: Part) -> String {
        match part {
            Part::Frequencies => "time_proj".into(),
            Part::EmbeddingLayer { index } => format!("time_embedding.linear_{}", index + 1),
            Part::Stem => "conv_in".into(),
            Part::Block { place, index } => format!("{}.resnets.{index}", self.place(place)),
            Part::Attention { place, index } => format!("{}.attentions.{index}", self.place(place)),
            Part::ResamplingBlock { direction, level } => self.resampler(direction, level),
            Part::ResamplingConv { direction, level } => format!("{}.conv", self.resampler(direction, level)),
            Part::InputPyramidConv { level } => format!("{}.skip_conv", self.place(Place::Down { level })),
            Part::HeadNorm { level: 0 } => "conv_norm_out".into(),
            Part::HeadConv { level: 0 } => "conv_out".into(),
            Part::HeadNorm { level } => format!("{}.skip_norm", self.place(Place::Up { level })),
            Part::HeadConv { level } => format!("{}.skip_conv", self.place(Place::Up { level })),
            Part::PlainResampler | Part::PyramidResampler { .. } => {
                unreachable!("the design has no such part")
            }
        }
    }
}
