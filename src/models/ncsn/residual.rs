//! The residual blocks of NCSN's trunk.

use super::layers::Layers;
use crate::nn::{Activation, Axes, Conv, Direction, Epilogue, InstanceNorm, Pass, Resampler};
use crate::runtime::Tensor;

/// How a stage comes to see more of the image than the one before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reduction {
    None,
    /// Its first block halves the size.
    Pool,
    /// All its convolutions are dilated, and it keeps the size.
    Dilate(usize),
}

impl Reduction {
    pub fn dilation(self) -> usize {
        if let Self::Dilate(dilation) = self { dilation } else { 1 }
    }
}

/// Twice a norm, ELU and a convolution, plus a shortcut.
#[derive(Clone, Copy)]
pub struct Block {
    first_norm: InstanceNorm,
    first_conv: Conv,
    second_norm: InstanceNorm,
    second_conv: Conv,
    shortcut: Option<Conv>,
    pools: bool,
}

impl Block {
    /// A block that keeps the size and the channels.
    pub fn plain(layers: &mut Layers, name: &str, channels: usize, dilation: usize) -> Self {
        Self::main_path(layers, name, "conv2", channels, channels, dilation)
    }

    /// A stage's first block, whose second convolution changes the channels.
    pub fn first(
        layers: &mut Layers,
        name: &str,
        inputs: usize,
        outputs: usize,
        reduction: Reduction,
    ) -> Self {
        match reduction {
            Reduction::None => Self::plain(layers, name, inputs, 1),
            Reduction::Pool => {
                let block = Self::main_path(layers, name, "conv2.conv", inputs, outputs, 1);
                let shortcut = Conv::pointwise(inputs, outputs)
                    .build(layers.parameters, &format!("{name}.shortcut.conv"));
                Self { shortcut: Some(shortcut), pools: true, ..block }
            }
            Reduction::Dilate(dilation) => {
                let block = Self::main_path(layers, name, "conv2", inputs, outputs, dilation);
                Self {
                    shortcut: Some(layers.conv(&format!("{name}.shortcut"), inputs, outputs, dilation)),
                    ..block
                }
            }
        }
    }

    fn main_path(
        layers: &mut Layers,
        name: &str,
        second_conv: &str,
        inputs: usize,
        outputs: usize,
        dilation: usize,
    ) -> Self {
        Self {
            first_norm: layers.norm(&format!("{name}.normalize1"), inputs, Activation::Elu),
            first_conv: layers.conv(&format!("{name}.conv1"), inputs, inputs, dilation),
            second_norm: layers.norm(&format!("{name}.normalize2"), inputs, Activation::Elu),
            second_conv: layers.conv(&format!("{name}.{second_conv}"), inputs, outputs, dilation),
            shortcut: None,
            pools: false,
        }
    }

    pub fn forward(&self, pass: &mut Pass, x: Tensor, labels: Tensor) -> Tensor {
        let shortcut = self.shortcut.map_or(x, |conv| conv.forward(pass, x));
        let h = self.first_norm.forward(pass, x, labels);
        let h = self.first_conv.forward(pass, h);
        let h = self.second_norm.forward(pass, h, labels);
        let sum = self.second_conv.forward_with(pass, h, Epilogue::residual(shortcut, 1.0));
        // The authors pool each path by itself, which gives the same mean.
        if self.pools { Resampler::new(Axes::Two, Direction::Down).forward(pass, sum) } else { sum }
    }
}
