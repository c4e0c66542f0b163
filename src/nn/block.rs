//! The U-Nets' residual block, in its DDPM and BigGAN forms.

use super::{Conv, Embedding, Epilogue, Norm, NormSettings, Parameters, Pass, Resampler, ResamplerSaved};
use crate::runtime::Tensor;
use crate::runtime::op::{Activation, GroupNorm, Joined};

/// What all the blocks of one network share.
#[derive(Clone, Copy)]
pub struct BlockSettings {
    pub norm: NormSettings,
    pub embedding_width: usize,
    pub dropout: f64,
    /// Of each block's last layer.
    pub init_scale: f64,
    /// Applied to the sum of a block and its shortcut.
    pub sum_scale: f32,
    /// BigGAN blocks project their shortcut with a convolution, and DDPM blocks with a NIN layer.
    pub biggan: bool,
}

pub struct ResidualBlock {
    norms: [Norm; 2],
    convs: [Conv; 2],
    time_projection: Conv,
    resampler: Option<Resampler>,
    shortcut: Option<Conv>,
    sum_scale: f32,
}

pub struct BlockSaved {
    x: Joined,
    /// Absent when the backward is to compute it again.
    inner: Option<Inner>,
}

#[derive(Clone)]
struct Inner {
    norms: [GroupNorm; 2],
    conv_input: Tensor,
    shortcut_input: Joined,
    /// Of the main path, then of the shortcut.
    resampled: Option<[ResamplerSaved; 2]>,
}

impl ResidualBlock {
    /// `widths` are the input's and the output's.
    pub fn new(
        parameters: &mut Parameters,
        name: &str,
        widths: [usize; 2],
        resampler: Option<Resampler>,
        settings: &BlockSettings,
    ) -> Self {
        let ([inputs, outputs], part) = (widths, |part: &str| format!("{name}.{part}"));
        let first_norm = Norm::new(parameters, &part("GroupNorm_0"), inputs, settings.norm, Activation::Silu);
        let first_conv = Conv::new(parameters, &part("Conv_0"), 3, widths, 1.0);
        let time_projection =
            Conv::linear(parameters, &part("Dense_0"), [settings.embedding_width, outputs], 1.0);
        let second_norm =
            Norm::new(parameters, &part("GroupNorm_1"), outputs, settings.norm, Activation::Silu);
        let second_conv = Conv::new(parameters, &part("Conv_1"), 3, [outputs; 2], settings.init_scale);
        let shortcut = (inputs != outputs || resampler.is_some()).then(|| match settings.biggan {
            true => Conv::new(parameters, &part("Conv_2"), 1, widths, 1.0),
            false => Conv::nin(parameters, &part("NIN_0"), widths, 0.1),
        });
        Self {
            norms: [first_norm, second_norm.with_dropout(settings.dropout)],
            convs: [first_conv, second_conv],
            time_projection,
            resampler,
            shortcut,
            sum_scale: settings.sum_scale,
        }
    }

    /// Makes the block resample without projecting its shortcut.
    pub fn with_resampler(self, resampler: Resampler) -> Self {
        Self { resampler: Some(resampler), ..self }
    }

    pub fn with_input_groups(self, groups: usize) -> Self {
        Self { norms: [self.norms[0].with_groups(groups), self.norms[1]], ..self }
    }

    /// `x` is in two parts only when the block narrows it and does not resample.
    pub fn forward(&self, pass: &mut Pass, x: Joined, embedding: Option<&Embedding>) -> (Tensor, BlockSaved) {
        let inner = self.forward_inner(pass, x, embedding);
        let shortcut = self.shortcut.map_or(inner.shortcut_input.first, |conv| {
            conv.forward(pass, inner.shortcut_input, Epilogue::NONE)
        });
        let y = self.convs[1].forward(pass, inner.norms[1].y, Epilogue::residual(shortcut, self.sum_scale));
        (y, BlockSaved { x, inner: (!pass.recompute).then_some(inner) })
    }

    /// All that the backward needs, which is everything before the last convolutions.
    fn forward_inner(&self, pass: &mut Pass, x: Joined, embedding: Option<&Embedding>) -> Inner {
        let first_norm = self.norms[0].forward(pass, x);
        let (mut conv_input, mut shortcut_input, mut resampled) = (first_norm.y, x, None);
        if let Some(resampler) = &self.resampler {
            let [main, shortcut] = [first_norm.y, x.first].map(|input| resampler.forward(pass, input));
            (conv_input, shortcut_input, resampled) = (main.0, shortcut.0.into(), Some([main.1, shortcut.1]));
        }
        let hidden =
            Embedding::biased_conv(embedding, pass, &self.convs[0], &self.time_projection, conv_input);
        Inner {
            norms: [first_norm, self.norms[1].forward(pass, hidden)],
            conv_input,
            shortcut_input,
            resampled,
        }
    }

    pub fn backward(
        &self,
        pass: &mut Pass,
        saved: &BlockSaved,
        dy: Tensor,
        embedding: Option<&mut Embedding>,
    ) -> Joined {
        let inner =
            saved.inner.clone().unwrap_or_else(|| self.forward_inner(pass, saved.x, embedding.as_deref()));
        let dnormed = self.convs[1].backward(pass, inner.norms[1].y, dy, self.sum_scale, None);
        let dhidden = self.norms[1].backward(pass, &inner.norms[1], dnormed, None, 1.0).first;
        let (conv, projection) = (&self.convs[0], &self.time_projection);
        let mut dmain =
            Embedding::biased_conv_backward(embedding, pass, conv, projection, inner.conv_input, dhidden);
        // The shortcut's gradient takes `sum_scale` when it joins the main path's.
        let mut dshortcut = self.shortcut.map_or(dy.into(), |conv| {
            conv.weight_gradients(pass, inner.shortcut_input, dy, self.sum_scale, None);
            conv.input_gradient(pass, inner.shortcut_input, dy, 1.0, None)
        });
        if let (Some(resampler), Some([main, shortcut])) = (&self.resampler, inner.resampled) {
            dmain = resampler.backward(pass, main, dmain);
            dshortcut = resampler.backward(pass, shortcut, dshortcut.first).into();
        }
        self.norms[0].backward(pass, &inner.norms[0], dmain, Some(dshortcut), self.sum_scale)
    }
}
