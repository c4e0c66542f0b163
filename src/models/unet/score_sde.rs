//! The DDPM, DDPM++ and NCSN++ U-Nets, as score_sde lays them out and names their parts.

use std::f32::consts::FRAC_1_SQRT_2;

use super::design::{
    Design, Heads, Level, Middle, Part, PartNames, Resampling, Side, Sinusoids, Wording, attends_at,
    block_settings,
};
use crate::config::{BlockType, Config, EmbeddingType, NetworkName};
use crate::nn::{BlockSettings, EmbeddingStyle, NormSettings};

pub fn design(config: &Config) -> Design {
    let model = config.model.effective();
    let blocks = BlockSettings {
        norm: NormSettings {
            groups: (model.name == NetworkName::Ddpm).then_some(32),
            ..NormSettings::DEFAULT
        },
        sum_scale: if model.skip_rescale { FRAC_1_SQRT_2 } else { 1.0 },
        biggan: model.resblock_type == BlockType::Biggan,
        ..block_settings(config, 4 * model.nf)
    };
    let resampling = if blocks.biggan {
        Resampling::Block { projects_shortcut: true }
    } else if model.resamp_with_conv {
        Resampling::Conv { pad: 0 }
    } else {
        Resampling::Plain
    };
    let level =
        |level: usize| Level { attends: attends_at(config, level), resampling, quarters_only_skip: false };
    let side = |attends_after_each_block: bool| Side {
        blocks,
        attention: blocks,
        levels: (0..model.level_widths().len()).map(level).collect(),
        attends_after_each_block,
        fir: model.fir.then(|| model.fir_kernel.clone()),
    };
    Design {
        sinusoids: match model.embedding_type {
            EmbeddingType::Positional => Sinusoids::Positional { width: model.nf, shift: 1.0 },
            EmbeddingType::Fourier => {
                Sinusoids::Fourier { frequencies: model.nf, scale: model.fourier_scale }
            }
        },
        embedding: model.conditional.then(EmbeddingStyle::default),
        uses_torch_init: false,
        stem_width: model.nf,
        widths: model.level_widths(),
        blocks_per_level: model.num_res_blocks,
        down: side(true),
        middle: Some(Middle { blocks, attention: Some(blocks) }),
        up: side(false),
        input_pyramid: model.progressive_input,
        input_combine: model.progressive_combine,
        output_pyramid: model.progressive,
        head_norm: blocks.norm,
        heads: Heads::Count(1),
        wording: Wording {
            widths: "model.nf and model.ch_mult",
            widths_advice: "; a multiple of 32 for model.nf always works",
            heads: "model.nf",
        },
    }
}

/// The published code keeps its parts in one list, in the order in which they run.
pub struct Names {
    count: usize,
    /// A resampler calls its convolution by another name when it has a filter.
    resampler_conv: &'static str,
}

impl Names {
    pub fn new(design: &Design) -> Self {
        Self { count: 0, resampler_conv: if design.down.fir.is_some() { "Conv2d_0" } else { "Conv_0" } }
    }
}

impl PartNames for Names {
    fn name(&mut self, part: Part) -> String {
        let module = format!("all_modules.{}", self.count);
        self.count += 1;
        match part {
            Part::ResamplingConv { .. } | Part::PyramidResampler { .. } => {
                format!("{module}.{}", self.resampler_conv)
            }
            Part::InputPyramidConv { .. } => format!("{module}.Conv_0"),
            _ => module,
        }
    }
}
