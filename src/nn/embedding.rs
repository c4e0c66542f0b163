//! The embedding of the noise level and of a condition.
//!
//! The sinusoids are made on the host in `f64`, because a GPU's sine is poor at large arguments.

use std::f64::consts::TAU;

use anyhow::Result;

use super::conv::{Conv, Epilogue};
use super::layout::Layout;
use super::network::{InputShapes, Inputs};
use super::parameters::{Init, Param, Parameters, Weights};
use super::pass::Pass;
use crate::runtime::op::Activation;
use crate::runtime::{Shape, Tensor};

/// How the label of a noise level becomes sinusoids.
#[derive(Clone)]
pub enum NoiseFeatures {
    /// At these frequencies, in radians.
    Fixed(Vec<f64>),
    /// At frozen random frequencies, in turns, that are stored with the weights.
    Fourier(Param),
}

impl NoiseFeatures {
    /// `width / 2` frequencies that fall geometrically from 1. With a `shift` of 1 the last is 1/10,000, and
    /// with 0 they stop one step short of that.
    pub fn positional(width: usize, shift: f64) -> Self {
        let last = (width / 2) as f64 - shift;
        Self::Fixed((0..width / 2).map(|index| 10_000_f64.powf(-(index as f64) / last)).collect())
    }

    /// `count` normal frequencies of deviation `scale`.
    pub fn fourier(parameters: &mut Parameters, name: &str, count: usize, scale: f64) -> Self {
        let name = format!("{name}.W");
        Self::Fourier(parameters.add(name, Shape::vector(count), Layout::Vector, Init::Frozen(scale)))
    }

    /// The number of sines and cosines together.
    pub fn width(&self) -> usize {
        2 * match self {
            Self::Fixed(frequencies) => frequencies.len(),
            Self::Fourier(param) => param.shape.c,
        }
    }

    /// Reads the frequencies to the host, once the weights are loaded.
    pub fn resolve(&self, weights: &Weights) -> Result<Frequencies> {
        Ok(Frequencies(match self {
            Self::Fixed(frequencies) => frequencies.clone(),
            Self::Fourier(param) => {
                weights.array(*param).download()?.iter().map(|&turns| TAU * f64::from(turns)).collect()
            }
        }))
    }
}

/// The frequencies of the sinusoids, in radians.
#[derive(Clone)]
pub struct Frequencies(Vec<f64>);

impl Frequencies {
    /// All the sines of `label`, then all the cosines.
    pub fn features(&self, label: f64) -> impl Iterator<Item = f32> {
        let angles = self.0.iter().map(move |frequency| frequency * label);
        angles.clone().map(f64::sin).chain(angles.map(f64::cos)).map(|value| value as f32)
    }
}

/// Two linear layers on the noise level, plus a linear map of the class or the vector where there is one.
///
/// It ends with the SiLU that every block would otherwise repeat.
#[derive(Clone, Copy, Debug)]
pub struct TimeEmbedding {
    first: Conv,
    second: Conv,
    condition: Option<Conv>,
}

impl TimeEmbedding {
    /// Adds the embedding's tensors to `parameters`, under `name`. A network has at most one.
    pub fn new(parameters: &mut Parameters, name: &str, shapes: &InputShapes, width: usize) -> Self {
        let first = format!("{name}.0");
        let second = format!("{name}.1");
        Self::of_noise_level(parameters, &first, &second, shapes.noise_level.c, width)
            .with_condition(parameters, shapes, width)
    }

    pub(crate) fn of_noise_level(
        parameters: &mut Parameters,
        first_name: &str,
        second_name: &str,
        features: usize,
        width: usize,
    ) -> Self {
        let first = Conv::linear(features, width).build(parameters, first_name);
        let second = Conv::linear(width, width).build(parameters, second_name);
        Self { first, second, condition: None }
    }

    /// The map has no bias, so a dropped condition adds nothing.
    pub(crate) fn with_condition(
        self,
        parameters: &mut Parameters,
        shapes: &InputShapes,
        width: usize,
    ) -> Self {
        let class = shapes.class.map(|shape| Conv::nin(shape.c, width).init(Init::Normal(1.0)));
        let vector = shapes.vector.map(|shape| {
            // This gives the embedding the same size whatever the vector's length.
            Conv::nin(shape.c, width).init(Init::Normal((shape.c as f64).sqrt().recip()))
        });
        let name = format!("{}embedding", Parameters::CONDITION_PREFIX);
        let condition = class.or(vector).map(|map| map.without_bias().build(parameters, &name));
        Self { condition, ..self }
    }

    /// Records the embedding, as a row for each row of its inputs.
    pub fn forward(&self, pass: &mut Pass, inputs: &Inputs) -> Tensor {
        let h = self.first.forward(pass, inputs.noise_level);
        let h = pass.activate(h, Activation::Silu);
        let mut h = self.second.forward(pass, h);
        if let Some((map, condition)) = self.condition.zip(inputs.class.or(inputs.vector)) {
            h = map.forward_with(pass, condition, Epilogue::image_bias(h));
        }
        pass.activate(h, Activation::Silu)
    }
}
