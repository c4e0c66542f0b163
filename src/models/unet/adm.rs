//! ADM (Dhariwal and Nichol, 2021), with each part under the name that guided-diffusion gives it.

use super::design::{
    Design, Heads, Level, Middle, Part, PartNames, Place, Resampling, Side, Sinusoids, Wording, attends_at,
    block_settings,
};
use crate::config::{Config, Progressive, ProgressiveCombine, ProgressiveInput};
use crate::nn::{BlockSettings, Direction, EmbeddingStyle, NormSettings};

pub fn design(config: &Config) -> Design {
    let model = &config.model;
    let heads = match usize::try_from(model.num_head_channels) {
        Ok(width) => Heads::OfWidth(width),
        Err(_) => Heads::Count(model.num_heads),
    };
    let resampling = match model.resblock_updown {
        true => Resampling::Block { projects_shortcut: false },
        false => Resampling::Conv { pad: 1 },
    };
    let blocks = BlockSettings {
        norm: NormSettings { groups: Some(32), eps: 1e-5 },
        ..block_settings(config, 4 * model.nf)
    };
    with_blocks(config, blocks, resampling, heads)
}

/// The layout, which EDM's DhariwalUNet shares.
pub fn with_blocks(config: &Config, blocks: BlockSettings, resampling: Resampling, heads: Heads) -> Design {
    let widths = config.model.level_widths();
    let can_attend = |level: usize| heads.count(widths[level]) != Some(0);
    let level = |level: usize| Level {
        attends: attends_at(config, level) && can_attend(level),
        resampling,
        quarters_only_skip: false,
    };
    let side = || Side {
        blocks,
        attention: blocks,
        levels: (0..widths.len()).map(level).collect(),
        attends_after_each_block: true,
        fir: None,
    };
    Design {
        sinusoids: Sinusoids::Positional { width: config.model.nf, shift: 0.0 },
        embedding: Some(EmbeddingStyle::default()),
        uses_torch_init: true,
        stem_width: widths[0],
        blocks_per_level: config.model.num_res_blocks,
        down: side(),
        middle: Some(Middle { blocks, attention: can_attend(widths.len() - 1).then_some(blocks) }),
        up: side(),
        input_pyramid: ProgressiveInput::None,
        input_combine: ProgressiveCombine::Sum,
        output_pyramid: Progressive::None,
        head_norm: blocks.norm,
        heads,
        wording: Wording {
            widths: "model.nf and model.ch_mult",
            widths_advice: "; a multiple of 32 for model.nf always works",
            heads: "model.num_head_channels, or model.num_heads when that is -1,",
        },
        widths,
    }
}

/// guided-diffusion keeps three lists of entries, and an entry is a list of the parts that give one skip.
#[derive(Default)]
pub struct Names {
    list: &'static str,
    entry: usize,
    part: usize,
}

impl Names {
    fn next_entry(&mut self, list: &'static str) -> String {
        self.entry = if self.list == list { self.entry + 1 } else { 0 };
        self.list = list;
        self.part = 0;
        self.current()
    }

    fn next_part(&mut self) -> String {
        self.part += 1;
        self.current()
    }

    fn current(&self) -> String {
        format!("{}.{}.{}", self.list, self.entry, self.part)
    }
}

impl PartNames for Names {
    fn name(&mut self, part: Part) -> String {
        match part {
            Part::EmbeddingLayer { index } => format!("time_embed.{}", 2 * index),
            Part::Block { place: Place::Middle, index } => format!("middle_block.{}", 2 * index),
            Part::Attention { place: Place::Middle, .. } => "middle_block.1".into(),
            Part::Stem
            | Part::Block { place: Place::Down { .. }, .. }
            | Part::ResamplingBlock { direction: Direction::Down, .. } => self.next_entry("input_blocks"),
            Part::ResamplingConv { direction: Direction::Down, .. } => {
                self.next_entry("input_blocks") + ".op"
            }
            Part::Block { place: Place::Up { .. }, .. } => self.next_entry("output_blocks"),
            Part::Attention { .. } | Part::ResamplingBlock { .. } => self.next_part(),
            Part::ResamplingConv { .. } => self.next_part() + ".conv",
            Part::HeadNorm { .. } => "out.0".into(),
            Part::HeadConv { .. } => "out.2".into(),
            Part::Frequencies
            | Part::PlainResampler
            | Part::PyramidResampler { .. }
            | Part::InputPyramidConv { .. } => {
                unreachable!("the design has no such part")
            }
        }
    }
}
