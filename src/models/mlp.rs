//! The network for rows that are only normalised: a residual multilayer perceptron.
//!
//! It has no normalisation. With few columns a row's size says much of where it lies, and a norm would hide it.

use crate::config::Config;
use crate::nn::{Activation, Conv, Epilogue, InputShapes, Inputs, Network, Parameters, Pass, TimeEmbedding};
use crate::runtime::Tensor;

pub struct ResidualMlp {
    embedding: TimeEmbedding,
    stem: Conv,
    /// Reads paired rows, and adds to the stem.
    paired_stem: Option<Conv>,
    blocks: Vec<Block>,
    head: Conv,
}

impl ResidualMlp {
    /// It is `model.nf` wide, and has `model.num_res_blocks` blocks.
    pub fn new(parameters: &mut Parameters, config: &Config, shapes: &InputShapes) -> Self {
        let model = &config.model;
        let width = model.nf;
        let embedding = TimeEmbedding::new(parameters, "time", shapes, width);
        let stem = Conv::linear(shapes.x.c, width).init_scale(stem_scale(width)).build(parameters, "stem");
        let paired_stem = shapes.paired.map(|paired| {
            let name = format!("{}stem", Parameters::CONDITION_PREFIX);
            Conv::linear(paired.c, width).without_bias().build(parameters, &name)
        });
        let blocks = (0..model.num_res_blocks)
            .map(|index| Block::new(parameters, &format!("blocks.{index}"), width, width))
            .collect();
        let head = Conv::linear(width, config.output_channels()).init_scale(0.0).build(parameters, "head");
        Self { embedding, stem, paired_stem, blocks, head }
    }
}

/// Offsets the stem's large fan-out, so that its outputs reach the bend of the SiLU from the start.
fn stem_scale(width: usize) -> f64 {
    width as f64 / 4.0
}

impl Network for ResidualMlp {
    fn forward(&self, pass: &mut Pass, inputs: &Inputs) -> Tensor {
        let embedding = self.embedding.forward(pass, inputs);
        let paired = self.paired_stem.zip(inputs.paired).map(|(stem, paired)| stem.forward(pass, paired));
        let mut h = self.stem.forward_with(pass, inputs.x, Epilogue::residual(paired, 1.0));
        for &block in &self.blocks {
            h = pass.recomputable(move |pass| block.forward(pass, h, embedding));
        }
        let h = pass.activate(h, Activation::Silu);
        self.head.forward(pass, h)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Block {
    first: Conv,
    time_projection: Conv,
    second: Conv,
}

impl Block {
    pub(super) fn new(parameters: &mut Parameters, name: &str, width: usize, embedding_width: usize) -> Self {
        let part = |part: &str| format!("{name}.{part}");
        let linear = Conv::linear(width, width);
        Self {
            first: linear.init_scale(2.0).build(parameters, &part("linear_0")),
            time_projection: Conv::linear(embedding_width, width).build(parameters, &part("time")),
            second: linear.build(parameters, &part("linear_1")),
        }
    }

    pub(super) fn forward(&self, pass: &mut Pass, x: Tensor, embedding: Tensor) -> Tensor {
        let projected = self.time_projection.forward(pass, embedding);
        let h = self.first.forward_with(pass, x, Epilogue::image_bias(projected));
        let h = pass.activate(h, Activation::Silu);
        self.second.forward_with(pass, h, Epilogue::residual(x, 1.0))
    }
}
