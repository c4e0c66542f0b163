//! The engine's layers, made from those of a description.

use super::layer::{Convolution, Function, Layer, Source};
use crate::nn::norm::NormSettings;
use crate::nn::{
    Activation, Axes, BlockSettings, Conv, ConvBuilder, CrossAttention, Direction, Epilogue, GroupNorm,
    Inputs, LayerNorm, Parameter, Parameters, Pass, Resampler, ResidualBlock, TimeEmbedding,
};
use crate::runtime::{Shape, Tensor};

/// A layer that is ready to record.
#[derive(Clone)]
pub enum Step {
    Input(Source),
    Parameter(Parameter),
    /// With a [`Summand`], that is the last input.
    Product(Product, Option<Summand>),
    GroupNorm(GroupNorm),
    LayerNorm(LayerNorm),
    TimeEmbedding(Box<TimeEmbedding>),
    ResidualBlock(Box<ResidualBlock>),
    Resample(Resampler),
    Attend {
        heads: usize,
    },
    Activate(Function),
    Add {
        scale: f32,
    },
    Multiply,
    Scale(f32),
    Shift(f32),
    Concatenate,
    Channels {
        start: usize,
        end: usize,
    },
    Reshape([usize; 3]),
    Permute {
        extents: Vec<usize>,
        order: Vec<usize>,
    },
    Mean,
}

/// A layer that ends in a convolution, and so takes an [`Epilogue`].
#[derive(Clone)]
pub enum Product {
    Conv(Conv),
    CrossAttention(Box<CrossAttention>),
}

#[derive(Clone, Copy)]
pub enum Summand {
    Rows,
    Residual { scale: f32 },
}

impl Function {
    /// The same as an activation, if a norm can fuse it.
    pub fn activation(self) -> Option<Activation> {
        match self {
            Self::Silu => Some(Activation::Silu),
            Self::Relu => Some(Activation::Relu),
            Self::Elu => Some(Activation::Elu),
            Self::Gelu | Self::Sigmoid | Self::Tanh => None,
        }
    }
}

impl Source {
    pub fn of<T: Copy>(self, inputs: &Inputs<T>) -> Option<T> {
        match self {
            Self::X => Some(inputs.x),
            Self::NoiseLevel => Some(inputs.noise_level),
            Self::Class => inputs.class,
            Self::Paired => inputs.paired,
            Self::Vector => inputs.vector,
        }
    }
}

impl Step {
    /// `layer` has accepted `inputs`. `has_classes` tells whether a condition is a one-hot row.
    pub fn new(
        parameters: &mut Parameters,
        name: &str,
        layer: &Layer,
        inputs: &[Shape],
        has_classes: bool,
    ) -> Self {
        let mut product = |builder: ConvBuilder, bias: bool, init_scale: f64| {
            let builder = if bias { builder } else { builder.without_bias() };
            Self::Product(Product::Conv(builder.init_scale(init_scale).build(parameters, name)), None)
        };
        match *layer {
            Layer::Input { source, .. } => Self::Input(source),
            Layer::Parameter { extents, deviation: 0.0, value } => {
                Self::Parameter(Parameter::constant(parameters, name, extents, value))
            }
            Layer::Parameter { extents, deviation, .. } => {
                Self::Parameter(Parameter::normal(parameters, name, extents, deviation))
            }
            Layer::Linear { outputs, bias, init_scale, .. } => {
                product(Conv::linear(inputs[0].c, outputs), bias, init_scale)
            }
            Layer::Conv(Convolution {
                outputs,
                dims,
                taps,
                stride,
                dilation,
                padding,
                bias,
                init_scale,
                ..
            }) => {
                let builder = Conv::spatial(axes(dims), taps, inputs[0].c, outputs).stride(stride);
                product(builder.dilation(dilation).padding(padding[0], padding[1]), bias, init_scale)
            }
            Layer::GroupNorm { groups, eps, activation, dropout, .. } => {
                let activation = activation.and_then(Function::activation).unwrap_or(Activation::Identity);
                let norm = GroupNorm::new(parameters, name, inputs[0].c, activation);
                Self::GroupNorm(
                    norm.with_settings(NormSettings { groups: Some(groups), eps }).with_dropout(dropout),
                )
            }
            Layer::LayerNorm { eps, affine: true, .. } => {
                Self::LayerNorm(LayerNorm::new(parameters, name, inputs[0].c).with_eps(eps))
            }
            Layer::LayerNorm { eps, .. } => {
                Self::LayerNorm(LayerNorm::without_weights(inputs[0].c).with_eps(eps))
            }
            Layer::CrossAttention { heads, .. } => {
                let attention = CrossAttention::new(parameters, name, inputs[0].c, inputs[1].c, heads);
                Self::Product(Product::CrossAttention(Box::new(attention)), None)
            }
            Layer::TimeEmbedding { width } => {
                let shapes = embedding_inputs(inputs, has_classes);
                Self::TimeEmbedding(Box::new(TimeEmbedding::new(parameters, name, &shapes, width)))
            }
            Layer::ResidualBlock { outputs, dims, dropout, .. } => {
                let settings = BlockSettings { axes: axes(dims), dropout, ..BlockSettings::new(inputs[1].c) };
                Self::ResidualBlock(Box::new(ResidualBlock::new(
                    parameters,
                    name,
                    inputs[0].c,
                    outputs,
                    &settings,
                )))
            }
            Layer::Upsample { dims } => Self::Resample(Resampler::new(axes(dims), Direction::Up)),
            Layer::Downsample { dims } => Self::Resample(Resampler::new(axes(dims), Direction::Down)),
            Layer::Attend { heads } => Self::Attend { heads },
            Layer::Activate { function } => Self::Activate(function),
            Layer::Add {} => Self::Add { scale: 1.0 },
            Layer::Multiply {} => Self::Multiply,
            Layer::Scale { factor } => Self::Scale(factor),
            Layer::Shift { value } => Self::Shift(value),
            Layer::Concatenate {} => Self::Concatenate,
            Layer::Channels { start, end } => Self::Channels { start, end },
            Layer::Reshape { extents } => Self::Reshape(extents),
            Layer::Permute { ref extents, ref order } => {
                Self::Permute { extents: extents.clone(), order: order.clone() }
            }
            Layer::Mean { .. } => Self::Mean,
        }
    }

    /// Records the layer on `x`, whose shapes it has accepted. Its result has the size of `shape`.
    pub fn record(&self, pass: &mut Pass, inputs: &Inputs, x: &[Tensor], shape: Shape) -> Tensor {
        match *self {
            Self::Input(source) => source.of(inputs).expect("the network has checked its inputs"),
            Self::Parameter(parameter) => parameter.forward(pass),
            Self::Product(ref product, summand) => {
                let last = x[x.len() - 1];
                let epilogue = match summand {
                    None => Epilogue::NONE,
                    Some(Summand::Rows) => Epilogue::image_bias(last),
                    Some(Summand::Residual { scale }) => Epilogue::residual(last, scale),
                };
                match product {
                    Product::Conv(conv) => conv.forward_with(pass, x[0], epilogue),
                    Product::CrossAttention(attention) => attention.forward_with(pass, x[0], x[1], epilogue),
                }
            }
            Self::GroupNorm(norm) => norm.forward_joined(pass, x[0].into(), x.get(1).copied()),
            Self::LayerNorm(norm) => norm.forward(pass, x[0]),
            Self::TimeEmbedding(ref embedding) => {
                embedding.forward(pass, &embedding_inputs(x, inputs.class.is_some()))
            }
            Self::ResidualBlock(ref block) => block.forward(pass, x[0], x[1]),
            Self::Resample(ref resampler) => resampler.forward(pass, x[0]),
            Self::Attend { heads } => pass.attend(x[0], x[1], x[2], heads),
            Self::Activate(Function::Gelu) => pass.gelu(x[0]),
            Self::Activate(Function::Sigmoid) => pass.sigmoid(x[0]),
            Self::Activate(Function::Tanh) => pass.tanh(x[0]),
            Self::Activate(Function::Silu) => pass.activate(x[0], Activation::Silu),
            Self::Activate(Function::Relu) => pass.activate(x[0], Activation::Relu),
            Self::Activate(Function::Elu) => pass.activate(x[0], Activation::Elu),
            Self::Add { scale } => pass.add(x[0], x[1], scale),
            Self::Multiply => pass.multiply(x[0], x[1]),
            Self::Scale(factor) => pass.scale(x[0], factor),
            Self::Shift(value) => pass.shift(x[0], value),
            Self::Concatenate => pass.concatenate(x[0], x[1]),
            Self::Channels { start, end } => pass.channels(x[0], start..end),
            Self::Reshape([height, width, channels]) => pass.reshape(x[0], height, width, channels),
            Self::Permute { ref extents, ref order } => pass.permute_as(x[0], extents, order),
            Self::Mean => pass.mean_to(x[0], shape.with_n(x[0].shape.n)),
        }
    }
}

fn axes(dims: usize) -> Axes {
    if dims == 1 { Axes::One } else { Axes::Two }
}

/// The noise level and any condition, as a [`TimeEmbedding`] reads them. It has no use for `x`.
fn embedding_inputs<T: Copy>(rows: &[T], has_classes: bool) -> Inputs<T> {
    let condition = rows.get(1).copied();
    Inputs {
        x: rows[0],
        noise_level: rows[0],
        class: condition.filter(|_| has_classes),
        paired: None,
        vector: condition.filter(|_| !has_classes),
    }
}
