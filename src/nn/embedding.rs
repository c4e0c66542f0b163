//! The time embedding: sinusoids made on the host in `f64`, then two linear layers on the device.

use std::f64::consts::TAU;

use anyhow::Result;

use super::{Conv, Epilogue, Init, Layout, Param, Parameters, Pass, Weights};
use crate::runtime::op::Activation;
use crate::runtime::{Shape, Tensor};

/// How a label becomes sinusoids.
#[derive(Clone)]
pub enum Features {
    /// At these frequencies, in radians.
    Fixed(Vec<f64>),
    /// At frozen random frequencies, in turns, that are stored with the weights.
    Fourier(Param),
}

impl Features {
    /// `width / 2` frequencies that fall geometrically from 1 to 1/10,000.
    pub fn positional(width: usize) -> Self {
        Self::shifted_positional(width, 1.0)
    }

    /// With a `shift` of 0, the frequencies stop one step short of 1/10,000.
    pub fn shifted_positional(width: usize, shift: f64) -> Self {
        let last = (width / 2) as f64 - shift;
        Self::Fixed((0..width / 2).map(|index| 10_000_f64.powf(-(index as f64) / last)).collect())
    }

    pub fn fourier(parameters: &mut Parameters, name: &str, count: usize, scale: f64) -> Self {
        Self::Fourier(parameters.add(
            format!("{name}.W"),
            Shape::vector(count),
            Layout::Vector,
            Init::Frozen(scale),
        ))
    }

    pub fn width(&self) -> usize {
        2 * match self {
            Self::Fixed(frequencies) => frequencies.len(),
            Self::Fourier(param) => param.shape.c,
        }
    }

    /// Reads the frequencies to the host, once the weights are loaded.
    pub fn resolve(&self, weights: &Weights) -> Result<TimeFeatures> {
        Ok(TimeFeatures(match self {
            Self::Fixed(frequencies) => frequencies.clone(),
            Self::Fourier(param) => {
                weights.array(*param).download()?.iter().map(|&turns| TAU * f64::from(turns)).collect()
            }
        }))
    }
}

/// Frequencies in radians.
#[derive(Clone)]
pub struct TimeFeatures(Vec<f64>);

impl TimeFeatures {
    /// All the sines, then all the cosines.
    pub fn of(&self, label: f64) -> impl Iterator<Item = f32> {
        let angles = self.0.iter().map(move |frequency| frequency * label);
        angles.clone().map(f64::sin).chain(angles.map(f64::cos)).map(|value| value as f32)
    }
}

/// Linear, SiLU, linear, and the SiLU that every block would otherwise repeat.
pub struct TimeEmbedding {
    layers: [Conv; 2],
}

/// The embedding as blocks read it, and the sum of the gradients that they have sent back so far.
pub struct Embedding {
    pub value: Tensor,
    pub gradient: Option<Tensor>,
}

pub struct EmbeddingSaved {
    /// Each layer's input, and its output before the SiLU.
    layers: [(Tensor, Tensor); 2],
}

impl TimeEmbedding {
    pub fn new(parameters: &mut Parameters, names: [&str; 2], features: usize, width: usize) -> Self {
        let first = Conv::linear(parameters, names[0], [features, width], 1.0);
        Self { layers: [first, Conv::linear(parameters, names[1], [width, width], 1.0)] }
    }

    /// `features` is `f32`, with a row for each image or, where no weight gradients are wanted, one for all.
    pub fn forward(&self, pass: &mut Pass, features: Tensor) -> (Embedding, EmbeddingSaved) {
        let mut value = pass.graph.narrow(features);
        let layers = self.layers.map(|layer| {
            let (input, output) = (value, layer.forward(pass, value, Epilogue::NONE));
            value = pass.activate(output, Activation::Silu);
            (input, output)
        });
        (Embedding { value, gradient: None }, EmbeddingSaved { layers })
    }

    pub fn backward(&self, pass: &mut Pass, saved: &EmbeddingSaved, embedding: &Embedding) {
        let Some(gradient) = embedding.gradient else { return };
        let [(features, first), (hidden, second)] = saved.layers;
        let dsecond = pass.activate_backward(second, gradient, Activation::Silu);
        let dhidden = self.layers[1].backward(pass, hidden, dsecond, 1.0, None);
        let dfirst = pass.activate_backward(first, dhidden, Activation::Silu);
        self.layers[0].weight_gradients(pass, features.into(), dfirst, 1.0, None);
    }
}

impl Embedding {
    /// `conv(x)` plus, for each image and channel, `projection` of the embedding.
    pub fn biased_conv(
        this: Option<&Self>,
        pass: &mut Pass,
        conv: &Conv,
        projection: &Conv,
        x: Tensor,
    ) -> Tensor {
        let image_bias = this.map(|embedding| projection.forward(pass, embedding.value, Epilogue::NONE));
        conv.forward(pass, x, Epilogue { image_bias, ..Epilogue::NONE })
    }

    /// Returns the gradient of `x`, and adds to the embedding's.
    pub fn biased_conv_backward(
        this: Option<&mut Self>,
        pass: &mut Pass,
        conv: &Conv,
        projection: &Conv,
        x: Tensor,
        dy: Tensor,
    ) -> Tensor {
        let this = this.filter(|_| pass.wants_weight_gradients());
        let dbias = this.as_ref().map(|_| pass.graph.activation(dy.shape.with_size(1, 1)));
        conv.weight_gradients(pass, x.into(), dy, 1.0, dbias);
        if let (Some(embedding), Some(dbias)) = (this, dbias) {
            embedding.gradient =
                Some(projection.backward(pass, embedding.value, dbias, 1.0, embedding.gradient));
        }
        conv.input_gradient(pass, x.into(), dy, 1.0, None).first
    }
}
