//! Lays out a U-Net from its settings, naming each part as the published checkpoints do.

use std::f32::consts::FRAC_1_SQRT_2;

use anyhow::{Result, ensure};

use super::parts::{Head, Rescale, Stage};
use super::pyramid::{InputPyramid, Merge, OutputPyramid};
use super::{DownLevel, UNet, UpLevel};
use crate::config::{
    BlockType, Config, EmbeddingType, Network, NetworkName, Progressive, ProgressiveCombine, ProgressiveInput,
};
use crate::nn::{
    AttentionBlock, BlockSettings, Conv, Direction, Features, Norm, NormSettings, Parameters, Resampler,
    ResidualBlock, TimeEmbedding,
};
use crate::runtime::op::Activation;

struct Builder {
    model: Network,
    settings: BlockSettings,
    parameters: Parameters,
    /// The published code numbers its parts in the order in which they run.
    parts: usize,
    channels: usize,
    /// The channels and rows of the main path so far.
    width: usize,
    height: usize,
    pyramid_width: usize,
    skip_widths: Vec<usize>,
}

impl UNet {
    /// The network that `config` describes. It holds no weights.
    pub fn new(config: &Config) -> Result<Self> {
        if let Some(layout) = &config.model.diffusers {
            return super::diffusers::build(config, layout);
        }
        let (model, image) = (config.model.effective(), config.image_shape());
        let settings = BlockSettings {
            norm: NormSettings { groups: (model.name == NetworkName::Ddpm).then_some(32), eps: 1e-6 },
            embedding_width: 4 * model.nf,
            dropout: model.dropout,
            init_scale: model.init_scale,
            sum_scale: if model.skip_rescale { FRAC_1_SQRT_2 } else { 1.0 },
            biggan: model.resblock_type == BlockType::Biggan,
        };
        let builder = Builder {
            settings,
            parameters: Parameters::default(),
            parts: 0,
            channels: image.c,
            width: model.nf,
            height: image.h,
            pyramid_width: image.c,
            skip_widths: vec![model.nf],
            model,
        };
        builder.build()
    }
}

impl Builder {
    fn build(mut self) -> Result<UNet> {
        let (nf, levels) = (self.model.nf, self.model.ch_mult.len());
        let features = match self.model.embedding_type {
            EmbeddingType::Positional => Features::positional(nf),
            EmbeddingType::Fourier => {
                let name = self.name();
                Features::fourier(&mut self.parameters, &name, nf, self.model.fourier_scale)
            }
        };
        let embedding = self.model.conditional.then(|| {
            let (first, second) = (self.name(), self.name());
            TimeEmbedding::new(
                &mut self.parameters,
                [&first, &second],
                features.width(),
                self.settings.embedding_width,
            )
        });
        let name = self.name();
        let stem = Conv::new(&mut self.parameters, &name, 3, [self.channels, nf], 1.0);
        let down = (0..levels).map(|level| self.down_level(level)).collect::<Result<_>>()?;
        let middle = vec![self.stage(0, self.width, true)?, self.stage(0, self.width, false)?];
        let up = (0..levels).rev().map(|level| self.up_level(level)).collect::<Result<_>>()?;
        let head = (self.model.progressive != Progressive::OutputSkip)
            .then(|| self.head(self.channels, self.model.init_scale));
        Ok(UNet { parameters: self.parameters, features, embedding, stem, down, middle, up, head })
    }

    fn name(&mut self) -> String {
        self.parts += 1;
        format!("all_modules.{}", self.parts - 1)
    }

    fn fir(&self) -> Option<Vec<f64>> {
        self.model.fir.then(|| self.model.fir_kernel.clone())
    }

    fn has_attention(&self) -> bool {
        self.model.attn_resolutions.contains(&self.height)
    }

    fn down_level(&mut self, level: usize) -> Result<DownLevel> {
        let mut stages = Vec::new();
        for _ in 0..self.model.num_res_blocks {
            stages.push(self.stage(0, self.model.nf * self.model.ch_mult[level], self.has_attention())?);
            self.skip_widths.push(self.width);
        }
        if level + 1 == self.model.ch_mult.len() {
            return Ok(DownLevel { stages, downsample: None, pyramid: None });
        }
        let (downsample, pyramid) = (Some(self.rescale(Direction::Down)?), self.input_pyramid());
        self.skip_widths.push(self.width);
        Ok(DownLevel { stages, downsample, pyramid })
    }

    fn up_level(&mut self, level: usize) -> Result<UpLevel> {
        let mut stages = Vec::new();
        for remaining in (0..=self.model.num_res_blocks).rev() {
            let skip = self.skip_widths.pop().unwrap_or(0);
            let attention = remaining == 0 && self.has_attention();
            stages.push(self.stage(skip, self.model.nf * self.model.ch_mult[level], attention)?);
        }
        let pyramid = self.output_pyramid(level + 1 == self.model.ch_mult.len());
        let upsample = (level > 0).then(|| self.rescale(Direction::Up)).transpose()?;
        Ok(UpLevel { stages, pyramid, upsample })
    }

    fn block(&mut self, skip: usize, outputs: usize, resampler: Option<Resampler>) -> Result<ResidualBlock> {
        let (name, widths) = (self.name(), [self.width + skip, outputs]);
        for width in widths {
            let groups = self.settings.norm.groups_of(width);
            ensure!(
                width.is_multiple_of(groups),
                "model.nf and model.ch_mult give a layer of {width} channels, which do not make {groups} equal groups; \
                 a multiple of 32 for model.nf always works"
            );
        }
        self.width = outputs;
        Ok(ResidualBlock::new(&mut self.parameters, &name, widths, resampler, &self.settings))
    }

    fn stage(&mut self, skip: usize, outputs: usize, attention: bool) -> Result<Stage> {
        let block = self.block(skip, outputs, None)?;
        let attention = attention.then(|| {
            let name = self.name();
            AttentionBlock::new(&mut self.parameters, &name, outputs, 1, &self.settings)
        });
        Ok(Stage { block, attention })
    }

    fn rescale(&mut self, direction: Direction) -> Result<Rescale> {
        self.height = if direction == Direction::Up { self.height * 2 } else { self.height / 2 };
        let plain = Resampler::plain(direction, self.fir().as_deref());
        Ok(if self.settings.biggan {
            Rescale::Block(Box::new(self.block(0, self.width, Some(plain))?))
        } else if self.model.resamp_with_conv {
            Rescale::Bare(self.convolving_resampler(direction, self.width))
        } else {
            self.parts += 1;
            Rescale::Bare(plain)
        })
    }

    fn convolving_resampler(&mut self, direction: Direction, inputs: usize) -> Resampler {
        let (name, fir) = (self.name(), self.fir());
        Resampler::with_conv(&mut self.parameters, &name, direction, fir.as_deref(), [inputs, self.width])
    }

    fn input_pyramid(&mut self) -> Option<InputPyramid> {
        match self.model.progressive_input {
            ProgressiveInput::None => None,
            ProgressiveInput::Residual => {
                let downsample = self.convolving_resampler(Direction::Down, self.pyramid_width);
                self.pyramid_width = self.width;
                Some(InputPyramid { downsample, merge: Merge::Residual(self.settings.sum_scale) })
            }
            ProgressiveInput::InputSkip => {
                let name = format!("{}.Conv_0", self.name());
                let conv = Conv::new(&mut self.parameters, &name, 1, [self.channels, self.width], 1.0);
                let merge = match self.model.progressive_combine {
                    ProgressiveCombine::Sum => Merge::Sum(conv),
                    ProgressiveCombine::Cat => {
                        self.width *= 2;
                        Merge::Concatenate(conv)
                    }
                };
                Some(InputPyramid {
                    downsample: Resampler::plain(Direction::Down, self.fir().as_deref()),
                    merge,
                })
            }
        }
    }

    fn output_pyramid(&mut self, coarsest: bool) -> Option<OutputPyramid> {
        let pyramid = match (self.model.progressive, coarsest) {
            (Progressive::None, _) => return None,
            (Progressive::OutputSkip, _) => {
                let upsample = (!coarsest).then(|| Resampler::plain(Direction::Up, self.fir().as_deref()));
                OutputPyramid::Skip(upsample, Box::new(self.head(self.channels, self.model.init_scale)))
            }
            (Progressive::Residual, true) => OutputPyramid::Skip(None, Box::new(self.head(self.width, 1.0))),
            (Progressive::Residual, false) => OutputPyramid::Residual(
                self.convolving_resampler(Direction::Up, self.pyramid_width),
                self.settings.sum_scale,
            ),
        };
        self.pyramid_width = self.width;
        Some(pyramid)
    }

    fn head(&mut self, outputs: usize, init_scale: f64) -> Head {
        let (norm, conv) = (self.name(), self.name());
        Head {
            norm: Norm::new(&mut self.parameters, &norm, self.width, self.settings.norm, Activation::Silu),
            conv: Conv::new(&mut self.parameters, &conv, 3, [self.width, outputs], init_scale),
        }
    }
}
