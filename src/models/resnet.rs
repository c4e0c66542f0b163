//! The noise-conditional Wide ResNet (Zagoruyko and Komodakis, 2016) that classifies noisy images.

use crate::config::Config;
use crate::nn::{
    Activation, Axes, Conv, EmbeddingStyle, Epilogue, GroupNorm, Inputs, Network, NoiseFeatures,
    NormSettings, Parameters, Pass, TimeEmbedding,
};
use crate::runtime::Tensor;
use crate::runtime::op::Filter;

const NORM: NormSettings = NormSettings { groups: None, eps: 1e-5 };
const STEM_WIDTH: usize = 16;
const FREQUENCIES: usize = 128;
const EMBEDDING_WIDTH: usize = 4 * FREQUENCIES;

pub struct WideResNet {
    embedding: TimeEmbedding,
    stem: Conv,
    blocks: Vec<Block>,
    norm: GroupNorm,
    head: Conv,
}

impl WideResNet {
    pub fn new(parameters: &mut Parameters, config: &Config, classes: usize) -> (NoiseFeatures, Self) {
        let features = NoiseFeatures::fourier(parameters, "fourier", FREQUENCIES, 16.0);
        let embedding = TimeEmbedding::of_noise_level(
            parameters,
            ["time.0", "time.1"],
            features.width(),
            EMBEDDING_WIDTH,
            EmbeddingStyle::default(),
        );
        let stem = Conv::spatial(Axes::Two, 3, config.image_shape().c, STEM_WIDTH).build(parameters, "stem");
        let mut blocks = Vec::new();
        let mut width = STEM_WIDTH;
        for group in 0..3 {
            let outputs = (STEM_WIDTH << group) * config.classifier.widen;
            // A width over 128 must make 32 groups.
            let outputs = if outputs > 128 { outputs.next_multiple_of(32) } else { outputs };
            for index in 0..config.classifier.blocks_per_group {
                let stride = if group > 0 && index == 0 { 2 } else { 1 };
                blocks.push(Block::new(
                    parameters,
                    &format!("blocks.{}", blocks.len()),
                    width,
                    outputs,
                    stride,
                ));
                width = outputs;
            }
        }
        let norm = norm(parameters, "norm", width);
        let head = Conv::linear(width, classes).build(parameters, "head");
        (features, Self { embedding, stem, blocks, norm, head })
    }

    /// Each channel's mean, which the last layer reads.
    pub fn pooled(&self, pass: &mut Pass, inputs: &Inputs) -> Tensor {
        let embedding = self.embedding.forward(pass, inputs);
        let mut h = self.stem.forward(pass, inputs.x);
        for block in &self.blocks {
            h = block.forward(pass, h, embedding);
        }
        let h = self.norm.forward(pass, h);
        pass.mean_over_pixels(h)
    }

    pub fn logits(&self, pass: &mut Pass, pooled: Tensor) -> Tensor {
        self.head.forward(pass, pooled)
    }
}

impl Network for WideResNet {
    fn forward(&self, pass: &mut Pass, inputs: &Inputs) -> Tensor {
        let pooled = self.pooled(pass, inputs);
        self.logits(pass, pooled)
    }
}

fn norm(parameters: &mut Parameters, name: &str, channels: usize) -> GroupNorm {
    GroupNorm::new(parameters, name, channels, Activation::Relu).with_settings(NORM)
}

/// A pre-activation block. Its shortcut has no weights: it is pooled, and padded with channels of zeros.
struct Block {
    first_norm: GroupNorm,
    first_conv: Conv,
    time_projection: Conv,
    second_norm: GroupNorm,
    second_conv: Conv,
    stride: usize,
}

impl Block {
    fn new(parameters: &mut Parameters, name: &str, inputs: usize, outputs: usize, stride: usize) -> Self {
        let part = |part: &str| format!("{name}.{part}");
        let first_conv = Conv::spatial(Axes::Two, 3, inputs, outputs).init_scale(2.0).stride(stride);
        Self {
            first_norm: norm(parameters, &part("norm_0"), inputs),
            first_conv: first_conv.build(parameters, &part("conv_0")),
            time_projection: Conv::linear(EMBEDDING_WIDTH, outputs).build(parameters, &part("time")),
            second_norm: norm(parameters, &part("norm_1"), outputs),
            second_conv: Conv::spatial(Axes::Two, 3, outputs, outputs).build(parameters, &part("conv_1")),
            stride,
        }
    }

    fn forward(&self, pass: &mut Pass, x: Tensor, embedding: Tensor) -> Tensor {
        let h = self.first_norm.forward(pass, x);
        let projected = self.time_projection.forward(pass, embedding);
        let h = self.first_conv.forward_with(pass, h, Epilogue::image_bias(projected));
        let h = self.second_norm.forward(pass, h);
        let mut shortcut = x;
        if self.stride == 2 {
            let mean = Filter { taps: vec![0.5; 2], up: 1, down: 2, pad: 0 };
            shortcut = pass.filter(x, mean, h.shape.with_c(x.shape.c));
        }
        let shortcut = pass.pad_channels(shortcut, h.shape.c);
        self.second_conv.forward_with(pass, h, Epilogue::residual(shortcut, 1.0))
    }
}
