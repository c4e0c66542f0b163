//! The two U-Nets of Karras et al. (2022): their DDPM++ and NCSN++ (SongUNet), and their ADM (DhariwalUNet).

use super::design::{Design, Heads, Part, PartNames, Place, Resampling, Sinusoids, block_settings};
use super::{adm, score_sde};
use crate::config::{Config, EmbeddingType, NetworkName};
use crate::nn::{BlockSettings, Direction, EmbeddingStyle, NormSettings};

pub fn design(config: &Config) -> Design {
    let model = config.model.effective();
    let is_song = model.name == NetworkName::SongUnet;
    let style = EmbeddingStyle { augment_labels: model.augment_dim, class_enters_first: is_song };
    if is_song {
        let width = model.nf * model.channel_mult_noise;
        let sinusoids = match model.embedding_type {
            EmbeddingType::Positional => Sinusoids::Positional { width, shift: 1.0 },
            EmbeddingType::Fourier => {
                Sinusoids::Fourier { frequencies: width / 2, scale: model.fourier_scale }
            }
        };
        return Design { sinusoids, embedding: Some(style), ..score_sde::design(config) };
    }
    let blocks = BlockSettings {
        norm: NormSettings { groups: None, eps: 1e-5 },
        ..block_settings(config, 4 * model.nf)
    };
    let resampling = Resampling::Block { projects_shortcut: false };
    Design {
        embedding: Some(style),
        ..adm::with_blocks(config, blocks, resampling, Heads::AtLeastOfWidth(64))
    }
}

/// EDM's names, with the level in place of the resolution, so that they do not change with the image size.
/// A block's attention has a name of its own, where EDM counts it as a part of the block.
pub struct Names {
    levels: usize,
    is_song: bool,
    last_block: String,
}

impl Names {
    pub fn new(config: &Config) -> Self {
        Self {
            levels: config.model.level_widths().len(),
            is_song: config.model.name == NetworkName::SongUnet,
            last_block: String::new(),
        }
    }
}

impl PartNames for Names {
    fn name(&mut self, part: Part) -> String {
        match part {
            Part::Frequencies => "map_noise".into(),
            Part::EmbeddingLayer { index } => format!("map_layer{index}"),
            Part::Stem => "enc.0_conv".into(),
            Part::Block { place, index } => {
                self.last_block = match place {
                    Place::Down { level } => format!("enc.{level}_block{index}"),
                    Place::Middle => format!("dec.{}_in{index}", self.levels - 1),
                    Place::Up { level } => format!("dec.{level}_block{index}"),
                };
                self.last_block.clone()
            }
            Part::Attention { .. } => format!("{}.attention", self.last_block),
            // A step between levels is named after the level that it leads to.
            Part::ResamplingBlock { direction: Direction::Down, level } => format!("enc.{}_down", level + 1),
            Part::ResamplingBlock { direction: Direction::Up, level } => format!("dec.{}_up", level - 1),
            Part::PyramidResampler { level } => format!("enc.{}_aux_residual", level + 1),
            Part::InputPyramidConv { level } => format!("enc.{}_aux_skip", level + 1),
            Part::HeadNorm { level } if self.is_song => format!("dec.{level}_aux_norm"),
            Part::HeadConv { level } if self.is_song => format!("dec.{level}_aux_conv"),
            Part::HeadNorm { .. } => "out_norm".into(),
            Part::HeadConv { .. } => "out_conv".into(),
            Part::PlainResampler | Part::ResamplingConv { .. } => unreachable!("the design has no such part"),
        }
    }
}
