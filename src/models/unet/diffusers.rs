//! Lays out diffusers' `UNet2DModel` from the same parts, each under diffusers' name for it.
//!
//! Its plain blocks are Ho et al.'s DDPM, and its `Skip` blocks are NCSN++ with pyramids.

use std::f32::consts::FRAC_1_SQRT_2;

use anyhow::{Result, ensure};

use super::parts::{Head, Rescale, Stage};
use super::pyramid::{InputPyramid, Merge, OutputPyramid};
use super::{DownLevel, UNet, UpLevel};
use crate::config::{Config, DiffusersLayout, EmbeddingType};
use crate::nn::{
    AttentionBlock, BlockSettings, Conv, Direction, Features, Norm, NormSettings, Parameters, Resampler,
    ResidualBlock, TimeEmbedding,
};
use crate::runtime::op::Activation;

const FIR: Option<&[f64]> = Some(&[1.0, 3.0, 3.0, 1.0]);

struct Builder<'a> {
    layout: &'a DiffusersLayout,
    blocks_per_level: usize,
    channels: usize,
    /// Of plain blocks.
    plain: BlockSettings,
    parameters: Parameters,
    /// The channels of the main path so far.
    width: usize,
    skip_widths: Vec<usize>,
}

pub fn build(config: &Config, layout: &DiffusersLayout) -> Result<UNet> {
    let (model, width, channels) = (&config.model, layout.widths[0], config.data.num_channels);
    let embedding_width = nonzero(layout.time_embedding_dim).unwrap_or(4 * width);
    let mut parameters = Parameters::default();
    let features = match model.embedding_type {
        EmbeddingType::Fourier => Features::fourier(&mut parameters, "time_proj", width, model.fourier_scale),
        EmbeddingType::Positional => Features::shifted_positional(width, layout.freq_shift),
    };
    let names = ["time_embedding.linear_1", "time_embedding.linear_2"];
    let embedding = Some(TimeEmbedding::new(&mut parameters, names, features.width(), embedding_width));
    let stem = Conv::new(&mut parameters, "conv_in", 3, [channels, width], 1.0);
    let plain = BlockSettings {
        norm: NormSettings { groups: nonzero(layout.norm_num_groups), eps: layout.norm_eps as f32 },
        embedding_width,
        dropout: model.dropout,
        init_scale: model.init_scale,
        sum_scale: 1.0,
        biggan: true,
    };
    let (blocks_per_level, levels) = (model.num_res_blocks, 0..layout.widths.len());
    let mut builder =
        Builder { layout, blocks_per_level, channels, plain, parameters, width, skip_widths: vec![width] };
    let down = levels.clone().map(|level| builder.down_level(level)).collect::<Result<_>>()?;
    let middle = if layout.middle_block { builder.middle()? } else { Vec::new() };
    let up = levels.rev().map(|level| builder.up_level(level)).collect::<Result<_>>()?;
    let head = (!layout.output_pyramid).then(|| builder.last_head()).transpose()?;
    Ok(UNet { parameters: builder.parameters, features, embedding, stem, down, middle, up, head })
}

fn nonzero(count: usize) -> Option<usize> {
    (count > 0).then_some(count)
}

fn expect_groups(norm: NormSettings, width: usize) -> Result<()> {
    let groups = norm.groups_of(width);
    ensure!(
        width.is_multiple_of(groups),
        "block_out_channels and norm_num_groups give a layer of {width} channels, which do not make {groups} equal groups"
    );
    Ok(())
}

fn with_groups(settings: BlockSettings, groups: Option<usize>) -> BlockSettings {
    BlockSettings { norm: NormSettings { groups, ..settings.norm }, ..settings }
}

impl Builder<'_> {
    /// For residual blocks and for attention. `Skip` blocks pay no heed to `norm_num_groups`.
    fn settings(&self, has_pyramid: bool) -> [BlockSettings; 2] {
        let rescaled = BlockSettings { sum_scale: FRAC_1_SQRT_2, ..self.plain };
        if has_pyramid {
            [None, Some(32)].map(|groups| with_groups(rescaled, groups))
        } else {
            [self.plain; 2]
        }
    }

    fn down_level(&mut self, level: usize) -> Result<DownLevel> {
        let (layout, name) = (self.layout, format!("down_blocks.{level}"));
        let (attends, [settings, attention]) =
            (layout.down_attention[level], self.settings(layout.input_pyramid));
        let mut stages = Vec::new();
        for index in 0..self.blocks_per_level {
            let block =
                self.block(&format!("{name}.resnets.{index}"), 0, layout.widths[level], None, &settings)?;
            stages.push(Stage { block, attention: self.attention(attends, &name, index, &attention)? });
            self.skip_widths.push(self.width);
        }
        if level + 1 == layout.widths.len() {
            return Ok(DownLevel { stages, downsample: None, pyramid: None });
        }
        self.skip_widths.push(self.width);
        let downsample = Some(self.rescale(&name, Direction::Down, attends)?);
        let pyramid = layout.input_pyramid.then(|| {
            let conv = Conv::new(
                &mut self.parameters,
                &format!("{name}.skip_conv"),
                1,
                [self.channels, self.width],
                1.0,
            );
            InputPyramid { downsample: Resampler::plain(Direction::Down, FIR), merge: Merge::Sum(conv) }
        });
        Ok(DownLevel { stages, downsample, pyramid })
    }

    fn middle(&mut self) -> Result<Vec<Stage>> {
        let settings =
            BlockSettings { sum_scale: (1.0 / self.layout.mid_block_scale_factor) as f32, ..self.plain };
        let attention =
            with_groups(settings, nonzero(self.layout.attn_norm_num_groups).or(settings.norm.groups));
        let mut stages = Vec::new();
        for (index, attends) in [self.layout.add_attention, false].into_iter().enumerate() {
            let block = self.block(&format!("mid_block.resnets.{index}"), 0, self.width, None, &settings)?;
            stages.push(Stage { block, attention: self.attention(attends, "mid_block", 0, &attention)? });
        }
        Ok(stages)
    }

    fn up_level(&mut self, level: usize) -> Result<UpLevel> {
        let (layout, has_pyramid) = (self.layout, self.layout.output_pyramid);
        let coarser_levels = layout.widths.len() - 1 - level;
        let name = format!("up_blocks.{coarser_levels}");
        let (attends, [settings, attention]) = (layout.up_attention[level], self.settings(has_pyramid));
        let mut stages = Vec::new();
        for index in 0..=self.blocks_per_level {
            let (inputs, skip) = (self.width, self.skip_widths.pop().unwrap_or(0));
            let mut block =
                self.block(&format!("{name}.resnets.{index}"), skip, layout.widths[level], None, &settings)?;
            if has_pyramid && attends {
                // `AttnSkipUpBlock2D` quarters only the skip's channels, and its weights were trained so.
                let groups = (inputs + skip / 4).min(32);
                expect_groups(with_groups(settings, Some(groups)).norm, inputs + skip)?;
                block = block.with_input_groups(groups);
            }
            let attention = match has_pyramid {
                true => self.attention(attends && index == self.blocks_per_level, &name, 0, &attention)?,
                false => self.attention(attends, &name, index, &attention)?,
            };
            stages.push(Stage { block, attention });
        }
        let head = match (has_pyramid, level) {
            (false, _) => None,
            (true, 0) => Some(self.last_head()?),
            (true, _) => {
                Some(self.head([&format!("{name}.skip_norm"), &format!("{name}.skip_conv")], settings.norm)?)
            }
        };
        let enlarge = (coarser_levels > 0).then(|| Resampler::plain(Direction::Up, FIR));
        let pyramid = head.map(|head| OutputPyramid::Skip(enlarge, Box::new(head)));
        let upsample = (level > 0).then(|| self.rescale(&name, Direction::Up, attends)).transpose()?;
        Ok(UpLevel { stages, pyramid, upsample })
    }

    /// Only blocks with attention heed `downsample_type` and `upsample_type`.
    fn rescale(&mut self, level: &str, direction: Direction, attends: bool) -> Result<Rescale> {
        let (side, has_pyramid, is_resnet) = match direction {
            Direction::Down => ("down", self.layout.input_pyramid, self.layout.resnet_downsampling),
            Direction::Up => ("up", self.layout.output_pyramid, self.layout.resnet_upsampling),
        };
        let (sampler, [settings, _]) = (format!("{level}.{side}samplers.0"), self.settings(has_pyramid));
        if has_pyramid {
            let (name, resampler) = (format!("{level}.resnet_{side}"), Resampler::plain(direction, FIR));
            return Ok(Rescale::Block(Box::new(self.block(
                &name,
                0,
                self.width,
                Some(resampler),
                &settings,
            )?)));
        }
        if is_resnet && attends {
            let block = self.block(&sampler, 0, self.width, None, &settings)?;
            return Ok(Rescale::Block(Box::new(block.with_resampler(Resampler::plain(direction, None)))));
        }
        let conv = Conv::new(&mut self.parameters, &format!("{sampler}.conv"), 3, [self.width; 2], 1.0);
        Ok(Rescale::Bare(Resampler::unfiltered(direction, conv, self.layout.downsample_padding)))
    }

    fn block(
        &mut self,
        name: &str,
        skip: usize,
        outputs: usize,
        resampler: Option<Resampler>,
        settings: &BlockSettings,
    ) -> Result<ResidualBlock> {
        let widths = [std::mem::replace(&mut self.width, outputs) + skip, outputs];
        widths.into_iter().try_for_each(|width| expect_groups(settings.norm, width))?;
        Ok(ResidualBlock::new(&mut self.parameters, name, widths, resampler, settings))
    }

    fn attention(
        &mut self,
        attends: bool,
        level: &str,
        index: usize,
        settings: &BlockSettings,
    ) -> Result<Option<AttentionBlock>> {
        if !attends {
            return Ok(None);
        }
        let (width, head_width) = (self.width, nonzero(self.layout.attention_head_dim).unwrap_or(self.width));
        ensure!(
            width.is_multiple_of(head_width) && head_width.is_multiple_of(4),
            "attention_head_dim gives heads of {head_width} channels; they must be a multiple of 4 that divides {width}"
        );
        expect_groups(settings.norm, width)?;
        let name = format!("{level}.attentions.{index}");
        Ok(Some(AttentionBlock::new(&mut self.parameters, &name, width, width / head_width, settings)))
    }

    fn last_head(&mut self) -> Result<Head> {
        self.head(["conv_norm_out", "conv_out"], self.plain.norm)
    }

    fn head(&mut self, [norm, conv]: [&str; 2], settings: NormSettings) -> Result<Head> {
        expect_groups(settings, self.width)?;
        Ok(Head {
            norm: Norm::new(&mut self.parameters, norm, self.width, settings, Activation::Silu),
            conv: Conv::new(
                &mut self.parameters,
                conv,
                3,
                [self.width, self.channels],
                self.plain.init_scale,
            ),
        })
    }
}
