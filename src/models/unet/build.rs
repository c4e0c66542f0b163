//! Makes a U-Net's layers from its [`Design`], in the order in which they run.

use anyhow::{Context, Result, ensure};

use super::design::{Design, Part, PartNames, Place, Resampling, Side, Sinusoids};
use super::network::{DownLevel, UNet, UpLevel};
use super::parts::{Head, Rescale, Stage};
use super::pyramid::{InputPyramid, Merge, OutputPyramid};
use crate::config::{Config, Progressive, ProgressiveCombine, ProgressiveInput};
use crate::models::condition::input_shapes;
use crate::nn::{
    Activation, AttentionBlock, Axes, BlockSettings, Conv, ConvResampling, Direction, GroupNorm,
    NoiseFeatures, NormSettings, Parameters, Resampler, ResidualBlock, TimeEmbedding,
};

pub struct Builder<'a> {
    design: &'a Design,
    names: &'a mut dyn PartNames,
    parameters: &'a mut Parameters,
    axes: Axes,
    input_channels: usize,
    output_channels: usize,
    /// The channels of the main path so far.
    width: usize,
    pyramid_width: usize,
    skip_widths: Vec<usize>,
}

impl<'a> Builder<'a> {
    pub fn build(
        parameters: &'a mut Parameters,
        config: &Config,
        design: &'a Design,
        names: &'a mut dyn PartNames,
    ) -> Result<(NoiseFeatures, UNet)> {
        if design.uses_torch_init {
            parameters.use_torch_init();
        }
        let input_channels = config.image_shape().c;
        let mut builder = Self {
            design,
            names,
            parameters,
            axes: design.down.blocks.axes,
            input_channels,
            output_channels: config.output_channels(),
            width: design.stem_width,
            pyramid_width: input_channels,
            skip_widths: vec![design.stem_width],
        };
        let features = builder.features();
        let network = builder.network(config, &features)?;
        Ok((features, network))
    }

    fn features(&mut self) -> NoiseFeatures {
        let features = match self.design.sinusoids {
            Sinusoids::Positional { width, shift } => NoiseFeatures::positional(width, shift),
            Sinusoids::Fourier { frequencies, scale } => NoiseFeatures::fourier(
                self.parameters,
                &self.names.name(Part::Frequencies),
                frequencies,
                scale,
            ),
        };
        features.with_augment_labels(self.design.embedding.map_or(0, |style| style.augment_labels))
    }

    fn network(&mut self, config: &Config, features: &NoiseFeatures) -> Result<UNet> {
        let design = self.design;
        let embedding = design.embedding.map(|style| {
            let first = self.names.name(Part::EmbeddingLayer { index: 0 });
            let second = self.names.name(Part::EmbeddingLayer { index: 1 });
            let width = design.down.blocks.embedding_width;
            TimeEmbedding::of_noise_level(self.parameters, [&first, &second], features.width(), width, style)
        });
        let stem = Conv::spatial(self.axes, 3, self.input_channels, design.stem_width)
            .build(self.parameters, &self.names.name(Part::Stem));
        let levels = 0..design.widths.len();
        let down = levels.clone().map(|level| self.down_level(level)).collect::<Result<_>>()?;
        let middle = self.middle()?;
        let up = levels.rev().map(|level| self.up_level(level)).collect::<Result<_>>()?;
        let head =
            (design.output_pyramid != Progressive::OutputSkip).then(|| self.output_head(0)).transpose()?;

        // The condition's tensors come last, so that the others lie as they do in an unconditional network.
        let shapes = input_shapes(config, features);
        ensure!(
            embedding.is_some() || shapes.class.or(shapes.vector).is_none(),
            "a class or a vector enters with the noise level, so it needs model.conditional = true"
        );
        let embedding = embedding.map(|embedding| embedding.with_condition(self.parameters, &shapes));
        let paired_stem = shapes.paired.map(|paired| {
            let name = format!("{}stem", Parameters::CONDITION_PREFIX);
            Conv::spatial(self.axes, 3, paired.c, design.stem_width)
                .without_bias()
                .build(self.parameters, &name)
        });
        Ok(UNet { axes: self.axes, embedding, stem, paired_stem, down, middle, up, head })
    }

    fn down_level(&mut self, level: usize) -> Result<DownLevel> {
        let side = &self.design.down;
        let place = Place::Down { level };
        let mut stages = Vec::new();
        for index in 0..self.design.blocks_per_level {
            let block =
                self.block(Part::Block { place, index }, 0, self.design.widths[level], &side.blocks)?;
            let attention = self.level_attention(side, place, level, index, self.design.blocks_per_level)?;
            stages.push(Stage { block, attention });
            self.skip_widths.push(self.width);
        }
        if level + 1 == self.design.widths.len() {
            return Ok(DownLevel { stages, downsample: None, pyramid: None });
        }
        let downsample = self.rescale(side, Direction::Down, level)?;
        let pyramid = self.input_pyramid(level);
        self.skip_widths.push(self.width);
        Ok(DownLevel { stages, downsample: Some(downsample), pyramid })
    }

    fn middle(&mut self) -> Result<Vec<Stage>> {
        let Some(middle) = &self.design.middle else { return Ok(Vec::new()) };
        let place = Place::Middle;
        let first = self.block(Part::Block { place, index: 0 }, 0, self.width, &middle.blocks)?;
        let attention = middle.attention.map(|settings| self.attention(place, 0, &settings)).transpose()?;
        let second = self.block(Part::Block { place, index: 1 }, 0, self.width, &middle.blocks)?;
        Ok(vec![Stage { block: first, attention }, Stage { block: second, attention: None }])
    }

    fn up_level(&mut self, level: usize) -> Result<UpLevel> {
        let side = &self.design.up;
        let place = Place::Up { level };
        let count = self.design.blocks_per_level + 1;
        let mut stages = Vec::new();
        for index in 0..count {
            let inputs = self.width;
            let skip = self.skip_widths.pop().expect("each block on the way up has a skip");
            let mut block =
                self.block(Part::Block { place, index }, skip, self.design.widths[level], &side.blocks)?;
            if side.levels[level].quarters_only_skip {
                let groups = (inputs + skip / 4).min(32);
                self.expect_groups(groups, inputs + skip)?;
                block = block.with_input_groups(groups);
            }
            let attention = self.level_attention(side, place, level, index, count)?;
            stages.push(Stage { block, attention });
        }
        let pyramid = self.output_pyramid(level)?;
        let upsample = (level > 0).then(|| self.rescale(side, Direction::Up, level)).transpose()?;
        Ok(UpLevel { stages, pyramid, upsample })
    }

    /// A block that reads the main path and `skip` more channels.
    fn block(
        &mut self,
        part: Part,
        skip: usize,
        outputs: usize,
        settings: &BlockSettings,
    ) -> Result<ResidualBlock> {
        let inputs = self.width + skip;
        self.expect_norm(settings.norm, inputs)?;
        self.expect_norm(settings.norm, outputs)?;
        self.width = outputs;
        Ok(ResidualBlock::new(self.parameters, &self.names.name(part), inputs, outputs, settings))
    }

    /// The attention that follows block `index` of a level's `count`, if any.
    fn level_attention(
        &mut self,
        side: &Side,
        place: Place,
        level: usize,
        index: usize,
        count: usize,
    ) -> Result<Option<AttentionBlock>> {
        let index = match side.attends_after_each_block {
            true => Some(index),
            false => (index + 1 == count).then_some(0),
        };
        let index = index.filter(|_| side.levels[level].attends);
        index.map(|index| self.attention(place, index, &side.attention)).transpose()
    }

    fn attention(&mut self, place: Place, index: usize, settings: &BlockSettings) -> Result<AttentionBlock> {
        let width = self.width;
        let heads = self.design.heads.count(width).filter(|heads| width.is_multiple_of(4 * heads));
        let heads = heads.with_context(|| {
            format!(
                "{} does not divide an attention of {width} channels into equal heads whose channels are a multiple of 4",
                self.design.wording.heads
            )
        })?;
        self.expect_norm(settings.norm, width)?;
        let name = self.names.name(Part::Attention { place, index });
        Ok(AttentionBlock::new(self.parameters, &name, width, heads, settings))
    }

    fn rescale(&mut self, side: &Side, direction: Direction, level: usize) -> Result<Rescale> {
        let plain = Resampler::filtered(self.axes, direction, side.fir.as_deref());
        Ok(match side.levels[level].resampling {
            Resampling::Plain => {
                // It has no tensors, but a family may count it.
                self.names.name(Part::PlainResampler);
                Rescale::Bare(plain)
            }
            Resampling::Conv { pad } => {
                let part = Part::ResamplingConv { direction, level };
                Rescale::Bare(self.resampler_with_conv(part, side, direction, pad, self.width))
            }
            Resampling::Block { projects_shortcut } => {
                let width = self.width;
                self.expect_norm(side.blocks.norm, width)?;
                let name = self.names.name(Part::ResamplingBlock { direction, level });
                let block = ResidualBlock::with_shortcut(
                    self.parameters,
                    &name,
                    width,
                    width,
                    &side.blocks,
                    projects_shortcut,
                );
                Rescale::Block(Box::new(block.with_resampler(plain)))
            }
        })
    }

    fn resampler_with_conv(
        &mut self,
        part: Part,
        side: &Side,
        direction: Direction,
        pad: usize,
        inputs: usize,
    ) -> Resampler {
        let fir = side.fir.as_deref();
        let options = ConvResampling { axes: self.axes, direction, fir, pad, inputs, outputs: self.width };
        Resampler::with_conv(self.parameters, &self.names.name(part), options)
    }

    /// Takes a residual pyramid to the next level, and to the main path's width.
    fn pyramid_resampler(&mut self, side: &Side, direction: Direction, level: usize) -> Resampler {
        let inputs = std::mem::replace(&mut self.pyramid_width, self.width);
        self.resampler_with_conv(Part::PyramidResampler { level }, side, direction, 0, inputs)
    }

    fn input_pyramid(&mut self, level: usize) -> Option<InputPyramid> {
        let side = &self.design.down;
        match self.design.input_pyramid {
            ProgressiveInput::None => None,
            ProgressiveInput::Residual => Some(InputPyramid {
                downsample: self.pyramid_resampler(side, Direction::Down, level),
                merge: Merge::Residual { scale: side.blocks.sum_scale },
            }),
            ProgressiveInput::InputSkip => {
                let name = self.names.name(Part::InputPyramidConv { level });
                let conv = Conv::pointwise(self.input_channels, self.width).build(self.parameters, &name);
                let merge = match self.design.input_combine {
                    ProgressiveCombine::Sum => Merge::Sum(conv),
                    ProgressiveCombine::Cat => {
                        self.width *= 2;
                        Merge::Concatenate(conv)
                    }
                };
                let downsample = Resampler::filtered(self.axes, Direction::Down, side.fir.as_deref());
                Some(InputPyramid { downsample, merge })
            }
        }
    }

    fn output_pyramid(&mut self, level: usize) -> Result<Option<OutputPyramid>> {
        let side = &self.design.up;
        let is_coarsest = level + 1 == self.design.widths.len();
        Ok(Some(match self.design.output_pyramid {
            Progressive::None => return Ok(None),
            Progressive::OutputSkip => OutputPyramid::Skip {
                upsample: (!is_coarsest)
                    .then(|| Resampler::filtered(self.axes, Direction::Up, side.fir.as_deref())),
                head: Box::new(self.output_head(level)?),
            },
            Progressive::Residual if is_coarsest => {
                self.pyramid_width = self.width;
                OutputPyramid::Skip { upsample: None, head: Box::new(self.head(level, self.width, 1.0)?) }
            }
            Progressive::Residual => OutputPyramid::Residual {
                upsample: self.pyramid_resampler(side, Direction::Up, level),
                scale: side.blocks.sum_scale,
            },
        }))
    }

    fn output_head(&mut self, level: usize) -> Result<Head> {
        self.head(level, self.output_channels, self.design.up.blocks.init_scale)
    }

    fn head(&mut self, level: usize, outputs: usize, init_scale: f64) -> Result<Head> {
        let settings = if level == 0 { self.design.head_norm } else { self.design.up.blocks.norm };
        self.expect_norm(settings, self.width)?;
        let norm_name = self.names.name(Part::HeadNorm { level });
        let conv_name = self.names.name(Part::HeadConv { level });
        let norm =
            GroupNorm::new(self.parameters, &norm_name, self.width, Activation::Silu).with_settings(settings);
        let conv = Conv::spatial(self.axes, 3, self.width, outputs).init_scale(init_scale);
        Ok(Head { norm, conv: conv.build(self.parameters, &conv_name) })
    }

    fn expect_norm(&self, norm: NormSettings, width: usize) -> Result<()> {
        self.expect_groups(norm.groups_of(width), width)
    }

    fn expect_groups(&self, groups: usize, width: usize) -> Result<()> {
        let wording = &self.design.wording;
        ensure!(
            width.is_multiple_of(groups),
            "{} give a layer of {width} channels, which do not make {groups} equal groups{}",
            wording.widths,
            wording.widths_advice
        );
        Ok(())
    }
}
