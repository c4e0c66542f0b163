//! The noise-conditional Wide ResNet.

use crate::config::Config;
use crate::nn::{
    Conv, Embedding, EmbeddingSaved, Epilogue, Features, Norm, NormSettings, Parameters, Pass, TimeEmbedding,
};
use crate::runtime::op::{
    Activation, AxisMatmul, CopyChannels, Fill, Filter, GroupNorm, Resample, Standardize, StandardizeGrad,
};
use crate::runtime::{Graph, Shape, Tensor};

const NORM: NormSettings = NormSettings { groups: None, eps: 1e-5 };
const STEM_WIDTH: usize = 16;
const FREQUENCIES: usize = 128;
const EMBEDDING_WIDTH: usize = 4 * FREQUENCIES;

pub struct WideResNet {
    pub parameters: Parameters,
    pub features: Features,
    embedding: TimeEmbedding,
    stem: Conv,
    blocks: Vec<Block>,
    norm: Norm,
    head: Conv,
}

pub struct ResNetSaved {
    x: Tensor,
    standardized: Tensor,
    embedding: (Embedding, EmbeddingSaved),
    blocks: Vec<[GroupNorm; 2]>,
    norm: GroupNorm,
    /// Each channel's mean, which the last layer reads.
    pub pooled: Tensor,
}

impl WideResNet {
    pub fn new(config: &Config, classes: usize) -> Self {
        let (mut all, image) = (Parameters::default(), config.image_shape());
        let parameters = &mut all;
        let features = Features::fourier(parameters, "fourier", FREQUENCIES, 16.0);
        let embedding =
            TimeEmbedding::new(parameters, ["time.0", "time.1"], features.width(), EMBEDDING_WIDTH);
        let stem = Conv::new(parameters, "stem", 3, [image.c, STEM_WIDTH], 1.0);
        let (mut blocks, mut width) = (Vec::new(), STEM_WIDTH);
        for group in 0..3 {
            for index in 0..config.classifier.blocks_per_group {
                // A width over 128 must make 32 groups.
                let outputs = (STEM_WIDTH << group) * config.classifier.widen;
                let outputs = if outputs > 128 { outputs.next_multiple_of(32) } else { outputs };
                let stride = if group > 0 && index == 0 { 2 } else { 1 };
                blocks.push(Block::new(
                    parameters,
                    &format!("blocks.{}", blocks.len()),
                    [width, outputs],
                    stride,
                ));
                width = outputs;
            }
        }
        let norm = Norm::new(parameters, "norm", width, NORM, Activation::Relu);
        let head = Conv::linear(parameters, "head", [width, classes], 1.0);
        Self { parameters: all, features, embedding, stem, blocks, norm, head }
    }

    /// `x`, the time `features` and the logits are `f32`.
    pub fn forward(&self, pass: &mut Pass, x: Tensor, features: Tensor) -> (Tensor, ResNetSaved) {
        let y = pass.graph.like(x);
        pass.graph.push(Standardize { x, y });
        let (standardized, embedding) = (pass.graph.narrow(y), self.embedding.forward(pass, features));
        let (mut h, mut blocks) = (self.stem.forward(pass, standardized, Epilogue::NONE), Vec::new());
        for block in &self.blocks {
            let (y, norms) = block.forward(pass, h, &embedding.0);
            blocks.push(norms);
            h = y;
        }
        let norm = self.norm.forward(pass, h);
        let pooled = spread_evenly(pass.graph, norm.y, h.shape.with_size(1, 1));
        let logits = self.head.forward(pass, pooled, Epilogue::NONE);
        (pass.graph.widen(logits), ResNetSaved { x, standardized, embedding, blocks, norm, pooled })
    }

    /// `dlogits` and the input's gradient are `f32`.
    pub fn backward(&self, pass: &mut Pass, saved: ResNetSaved, dlogits: Tensor) -> Tensor {
        let (mut time, embedding_saved) = saved.embedding;
        let dlogits = pass.graph.narrow(dlogits);
        let dpooled = self.head.backward(pass, saved.pooled, dlogits, 1.0, None);
        let dnormed = spread_evenly(pass.graph, dpooled, saved.norm.y.shape);
        let mut dh = self.norm.backward(pass, &saved.norm, dnormed, None, 1.0).first;
        for (block, norms) in self.blocks.iter().zip(&saved.blocks).rev() {
            dh = block.backward(pass, norms, dh, &mut time);
        }
        let dstandardized = self.stem.backward(pass, saved.standardized, dh, 1.0, None);
        self.embedding.backward(pass, &embedding_saved, &time);
        let (dy, dx) = (pass.graph.widen(dstandardized), pass.graph.like(saved.x));
        pass.graph.push(StandardizeGrad { x: saved.x, dy, dx });
        dx
    }
}

/// The mean over pixels when `shape` has one pixel, and that mean's gradient when `x` has.
fn spread_evenly(graph: &mut Graph, x: Tensor, shape: Shape) -> Tensor {
    let (from, to) = (x.shape.pixels(), shape.pixels());
    let (matrix, y) = (graph.temporary([1, 1, to, from]), graph.temporary([shape.n, 1, to, shape.c]));
    graph.push(Fill { y: matrix, value: 1.0 / (from * to) as f32 });
    let x = graph.widen(x).reshape([shape.n, 1, from, shape.c]);
    graph.push(AxisMatmul { x, matrix, y });
    graph.narrow(y.reshape(shape))
}

/// A pre-activation block. Its shortcut has no weights: it is pooled and padded with zeros.
struct Block {
    norms: [Norm; 2],
    convs: [Conv; 2],
    time_projection: Conv,
    pooling: Option<Filter>,
}

impl Block {
    fn new(parameters: &mut Parameters, name: &str, widths: [usize; 2], stride: usize) -> Self {
        let ([inputs, outputs], part) = (widths, |part: &str| format!("{name}.{part}"));
        let first_norm = Norm::new(parameters, &part("norm_0"), inputs, NORM, Activation::Relu);
        let first_conv = Conv::new(parameters, &part("conv_0"), 3, widths, 2.0).strided(stride, [1, 1]);
        let time_projection = Conv::linear(parameters, &part("time"), [EMBEDDING_WIDTH, outputs], 1.0);
        let second_norm = Norm::new(parameters, &part("norm_1"), outputs, NORM, Activation::Relu);
        let second_conv = Conv::new(parameters, &part("conv_1"), 3, [outputs; 2], 1.0);
        let pooling = (stride == 2).then(|| Filter { taps: vec![0.5; 2], up: 1, down: 2, pad: 0 });
        Self { norms: [first_norm, second_norm], convs: [first_conv, second_conv], time_projection, pooling }
    }

    fn forward(&self, pass: &mut Pass, x: Tensor, time: &Embedding) -> (Tensor, [GroupNorm; 2]) {
        let first = self.norms[0].forward(pass, x);
        let hidden = Embedding::biased_conv(Some(time), pass, &self.convs[0], &self.time_projection, first.y);
        let second = self.norms[1].forward(pass, hidden);
        let pooled = resample(pass.graph, x, self.pooling.clone(), hidden.shape);
        let shortcut = with_width(pass.graph, pooled, hidden.shape.c);
        (self.convs[1].forward(pass, second.y, Epilogue::residual(shortcut, 1.0)), [first, second])
    }

    fn backward(
        &self,
        pass: &mut Pass,
        [first, second]: &[GroupNorm; 2],
        dy: Tensor,
        time: &mut Embedding,
    ) -> Tensor {
        let dnormed = self.convs[1].backward(pass, second.y, dy, 1.0, None);
        let dhidden = self.norms[1].backward(pass, second, dnormed, None, 1.0).first;
        let dmain = Embedding::biased_conv_backward(
            Some(time),
            pass,
            &self.convs[0],
            &self.time_projection,
            first.y,
            dhidden,
        );
        let dpooled = with_width(pass.graph, dy, first.y.shape.c);
        let dshortcut =
            resample(pass.graph, dpooled, self.pooling.as_ref().map(Filter::adjoint), first.y.shape);
        self.norms[0].backward(pass, first, dmain, Some(dshortcut.into()), 1.0).first
    }
}

fn resample(graph: &mut Graph, x: Tensor, filter: Option<Filter>, size: Shape) -> Tensor {
    let Some(filter) = filter else { return x };
    let y = graph.activation(size.with_c(x.shape.c));
    graph.push(Resample { x, y, filter, bias: None });
    y
}

/// `x` with its channels cut or padded with zeros.
fn with_width(graph: &mut Graph, x: Tensor, width: usize) -> Tensor {
    if width == x.shape.c {
        return x;
    }
    let y = graph.activation(x.shape.with_c(width));
    if width > x.shape.c {
        graph.push(Fill { y, value: 0.0 });
    }
    graph.push(CopyChannels { x, y, from: 0, to: 0, count: width.min(x.shape.c) });
    y
}
