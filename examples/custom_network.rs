//! Defines a network, trains it, reopens it and samples from it: `custom_network FOLDER`.
//!
//! The network is only its forward pass. Each layer leaves its own backward step with the pass.

use anyhow::Result;
use score_engine::nn::{
    Activation, Axes, Blueprint, Conv, Epilogue, GroupNorm, InputShapes, Inputs, Network, Parameters, Pass,
    Tensor, TimeEmbedding,
};
use score_engine::{Device, DeviceOptions, DeviceSelector, Model, Sampler, Settings, TrainingRun};

const WIDTH: usize = 16;

/// Residual convolutions whose taps lie ever further apart, so that it sees far without resampling.
struct Dilated {
    embedding: TimeEmbedding,
    stem: Conv,
    blocks: Vec<Block>,
    head: Conv,
}

struct Block {
    norm: GroupNorm,
    time: Conv,
    conv: Conv,
}

impl Dilated {
    fn new(parameters: &mut Parameters, shapes: &InputShapes) -> Result<Self> {
        let embedding = TimeEmbedding::new(parameters, "embedding", shapes, WIDTH);
        let stem = Conv::spatial(Axes::Two, 3, shapes.x.c, WIDTH).build(parameters, "stem");
        let block = |dilation: usize| Block {
            norm: GroupNorm::new(parameters, &format!("{dilation}.norm"), WIDTH, Activation::Silu),
            time: Conv::linear(WIDTH, 2 * WIDTH).build(parameters, &format!("{dilation}.time")),
            conv: Conv::spatial(Axes::Two, 3, WIDTH, WIDTH)
                .dilation(dilation)
                .build(parameters, &format!("{dilation}.conv")),
        };
        let blocks = [1, 2, 4].map(block).into();
        let head = Conv::spatial(Axes::Two, 3, WIDTH, shapes.x.c).init_scale(0.0).build(parameters, "head");
        Ok(Self { embedding, stem, blocks, head })
    }
}

impl Network for Dilated {
    fn forward(&self, pass: &mut Pass, inputs: &Inputs) -> Tensor {
        let embedding = self.embedding.forward(pass, inputs);
        let mut h = self.stem.forward(pass, inputs.x);
        for block in &self.blocks {
            let scale_shift = block.time.forward(pass, embedding);
            let normed = block.norm.forward_modulated(pass, h, scale_shift);
            h = block.conv.forward_with(pass, normed, Epilogue::residual(h, 1.0));
        }
        self.head.forward(pass, h)
    }
}

fn main() -> Result<()> {
    let folder = std::env::args().nth(1).unwrap_or("runs/custom-network".into());
    let device = Device::open(DeviceSelector::Auto, &DeviceOptions::default())?;
    let blueprint = Blueprint::new("dilated", Dilated::new);

    let mut settings = Settings::preset("quick")?;
    settings.training().n_iters(200);
    let outcome = TrainingRun::new(&settings, &folder, &device).network(&blueprint).train()?;
    println!("loss {:.3} after {} steps", outcome.loss.unwrap_or(f64::NAN), outcome.step);

    let model = Model::open_with(&folder, &blueprint, &device)?;
    let images = Sampler::new(&model).sample(0..16)?;
    images.save(format!("{folder}/mine.png"))
}
