//! The U-Nets' residual block, in its DDPM and BigGAN forms.

use super::conv::{Conv, Epilogue};
use super::norm::{GroupNorm, NormSettings};
use super::parameters::Parameters;
use super::pass::Pass;
use super::resample::Resampler;
use super::spatial::Axes;
use crate::runtime::Tensor;
use crate::runtime::op::{Activation, Joined};

/// What all the blocks of one network share.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct BlockSettings {
    /// The axes that the convolutions span.
    pub axes: Axes,
    /// The width of the embedding that residual blocks read.
    pub embedding_width: usize,
    /// The share of a residual block's hidden values that training drops.
    pub dropout: f64,
    /// The [`init_scale`](super::ConvBuilder::init_scale) of each block's last layer.
    pub init_scale: f64,
    /// The factor on the sum of a block and its shortcut.
    pub sum_scale: f32,
    /// Whether the embedding scales and shifts the second norm's output, in place of adding to its input.
    pub scale_shift: bool,
    pub(crate) norm: NormSettings,
    /// Whether an attention block starts with a norm.
    pub(crate) normalizes_attention: bool,
    /// BigGAN blocks project their shortcut with a convolution, and DDPM blocks with a NIN layer.
    pub(crate) biggan: bool,
}

impl BlockSettings {
    /// Blocks for images that start as the identity, and have no dropout.
    pub fn new(embedding_width: usize) -> Self {
        Self {
            axes: Axes::Two,
            embedding_width,
            dropout: 0.0,
            init_scale: 0.0,
            sum_scale: 1.0,
            scale_shift: false,
            norm: NormSettings::DEFAULT,
            normalizes_attention: true,
            biggan: true,
        }
    }
}

/// Twice a norm, SiLU and a convolution, with the embedding added in between, plus a shortcut.
///
/// The block is a [recomputable](Pass::recomputable) span.
#[derive(Clone, Debug)]
pub struct ResidualBlock {
    first_norm: GroupNorm,
    resampler: Option<Resampler>,
    first_conv: Conv,
    time_projection: Conv,
    second_norm: GroupNorm,
    second_conv: Conv,
    shortcut: Option<Conv>,
    sum_scale: f32,
    scale_shift: bool,
}

impl ResidualBlock {
    /// Adds the block's tensors to `parameters`, under `name`. Both channel counts are multiples of 4.
    pub fn new(
        parameters: &mut Parameters,
        name: &str,
        inputs: usize,
        outputs: usize,
        settings: &BlockSettings,
    ) -> Self {
        Self::with_shortcut(parameters, name, inputs, outputs, settings, inputs != outputs)
    }

    /// Some networks project the shortcut of a block that resamples, though it keeps the channels.
    pub(crate) fn with_shortcut(
        parameters: &mut Parameters,
        name: &str,
        inputs: usize,
        outputs: usize,
        settings: &BlockSettings,
        projects_shortcut: bool,
    ) -> Self {
        let part = |part: &str| format!("{name}.{part}");
        let norm = |parameters: &mut Parameters, name: &str, channels: usize| {
            GroupNorm::new(parameters, &part(name), channels, Activation::Silu).with_settings(settings.norm)
        };
        let first_norm = norm(parameters, "GroupNorm_0", inputs);
        let first_conv = Conv::spatial(settings.axes, 3, inputs, outputs).build(parameters, &part("Conv_0"));
        let projected = if settings.scale_shift { 2 * outputs } else { outputs };
        let time_projection =
            Conv::linear(settings.embedding_width, projected).build(parameters, &part("Dense_0"));
        let second_norm = norm(parameters, "GroupNorm_1", outputs).with_dropout(settings.dropout);
        let second_conv = Conv::spatial(settings.axes, 3, outputs, outputs)
            .init_scale(settings.init_scale)
            .build(parameters, &part("Conv_1"));
        let shortcut = projects_shortcut.then(|| match settings.biggan {
            true => Conv::pointwise(inputs, outputs).build(parameters, &part("Conv_2")),
            false => Conv::nin(inputs, outputs).init_scale(0.1).build(parameters, &part("NIN_0")),
        });
        Self {
            first_norm,
            resampler: None,
            first_conv,
            time_projection,
            second_norm,
            second_conv,
            shortcut,
            sum_scale: settings.sum_scale,
            scale_shift: settings.scale_shift,
        }
    }

    /// Makes the block resample both its paths, after the first norm.
    #[must_use]
    pub fn with_resampler(self, resampler: Resampler) -> Self {
        Self { resampler: Some(resampler), ..self }
    }

    pub(crate) fn with_input_groups(self, groups: usize) -> Self {
        Self { first_norm: self.first_norm.with_groups(groups), ..self }
    }

    /// Records the block. `embedding` is what a [`TimeEmbedding`](super::TimeEmbedding) gave.
    pub fn forward(&self, pass: &mut Pass, x: Tensor, embedding: Tensor) -> Tensor {
        self.forward_joined(pass, x.into(), Some(embedding))
    }

    /// `x` is in two parts only when the block narrows it and does not resample.
    pub(crate) fn forward_joined(&self, pass: &mut Pass, x: Joined, embedding: Option<Tensor>) -> Tensor {
        let block = self.clone();
        pass.recomputable(move |pass| block.record(pass, x, embedding))
    }

    fn record(&self, pass: &mut Pass, x: Joined, embedding: Option<Tensor>) -> Tensor {
        // The layer that reads `x` first is the last to send it a gradient, so it must be one that can add
        // the other path's. A resampler cannot.
        let (h, shortcut) = match &self.resampler {
            None => {
                let shortcut = self.project_shortcut(pass, x);
                (self.first_norm.forward_joined(pass, x, None), shortcut)
            }
            Some(resampler) => {
                let h = self.first_norm.forward_joined(pass, x, None);
                let h = resampler.forward(pass, h);
                let resampled = resampler.forward(pass, x.first);
                (h, self.project_shortcut(pass, resampled.into()))
            }
        };
        let projected = embedding.map(|embedding| self.time_projection.forward(pass, embedding));
        let image_bias = projected.filter(|_| !self.scale_shift);
        let h = self.first_conv.forward_with(pass, h, Epilogue::image_bias(image_bias));
        let h = self.second_norm.forward_joined(pass, h.into(), projected.filter(|_| self.scale_shift));
        self.second_conv.forward_with(pass, h, Epilogue::residual(shortcut, self.sum_scale))
    }

    fn project_shortcut(&self, pass: &mut Pass, x: Joined) -> Tensor {
        self.shortcut.map_or(x.first, |conv| conv.forward_joined(pass, x, Epilogue::NONE))
    }
}
