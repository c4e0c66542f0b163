//! The network for a table whose known cells it is told: a residual multilayer perceptron with a gain on each input.
//!
//! It has no normalisation. With few columns a row's size says much of where it lies, and a norm would hide it.

use super::mlp::Block;
use crate::config::Config;
use crate::nn::{Activation, Conv, Epilogue, InputShapes, Inputs, Network, Parameters, Pass, TimeEmbedding};
use crate::runtime::Tensor;

pub struct RowNetwork {
    embedding: TimeEmbedding,
    stem: Conv,
    /// Reads the known cells, and adds to the stem.
    cells: Conv,
    blocks: Vec<Block>,
    head: Conv,
    /// A factor for each channel of the input, which is added to the output. Where columns move together, nearly all
    /// that differs between them is noise, and the blocks would otherwise have to carry each of them through.
    gains: Conv,
}

/// How many features describe the noise level. At the full width they would be half of the work, for one number.
pub fn feature_width(config: &Config) -> usize {
    config.model.nf.min(32)
}

/// The start of the names of the blocks' tensors, whose square ones Muon steps.
pub const BLOCKS: &str = "row_blocks";

impl RowNetwork {
    /// It is `model.nf` wide, and has `model.num_res_blocks` blocks.
    pub fn new(parameters: &mut Parameters, config: &Config, shapes: &InputShapes) -> Self {
        let width = config.model.nf;
        let channels = shapes.x.c;
        // A vector comes in through the embedding, and needs the whole width.
        let embedding_width = if shapes.vector.is_some() { width } else { feature_width(config) };
        let embedding = TimeEmbedding::new(parameters, "time", shapes, embedding_width);
        // This gives the outputs the variance of the inputs, however many those are.
        let reader = |inputs: usize| {
            Conv::linear(inputs, width).init_scale((inputs + width) as f64 / (2 * inputs) as f64)
        };
        let stem = reader(channels).build(parameters, "stem");
        let cells = reader(super::cells::width(channels)).without_bias().build(parameters, "cells");
        let block = |index| Block::new(parameters, &format!("{BLOCKS}.{index}"), width, embedding_width);
        let blocks = (0..config.model.num_res_blocks).map(block).collect();
        let head = Conv::linear(width, channels).init_scale(0.0).build(parameters, "head");
        let gains = Conv::linear(embedding_width, channels).init_scale(0.0).build(parameters, "gains");
        Self { embedding, stem, cells, blocks, head, gains }
    }
}

impl Network for RowNetwork {
    fn forward(&self, pass: &mut Pass, inputs: &Inputs) -> Tensor {
        let embedding = self.embedding.forward(pass, inputs);
        let cells = inputs.paired.map(|cells| self.cells.forward(pass, cells));
        let mut h = self.stem.forward_with(pass, inputs.x, Epilogue::residual(cells, 1.0));
        for &block in &self.blocks {
            h = pass.recomputable(move |pass| block.forward(pass, h, embedding));
        }
        let h = pass.activate(h, Activation::Silu);
        let gains = self.gains.forward(pass, embedding);
        let direct = pass.multiply(inputs.x, gains);
        self.head.forward_with(pass, h, Epilogue::residual(direct, 1.0))
    }
}
