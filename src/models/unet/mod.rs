//! The DDPM, DDPM++ and NCSN++ U-Nets, which are one network with options.

mod build;
mod diffusers;
mod parts;
mod pyramid;

use self::parts::{Head, HeadSaved, Rescale, RescaleSaved, Stage, StageSaved};
use self::pyramid::{InputPyramid, OutputPyramid, OutputSaved};
use crate::nn::{
    Conv, Embedding, EmbeddingSaved, Epilogue, Features, Parameters, Pass, ResamplerSaved, TimeEmbedding,
};
use crate::runtime::Tensor;
use crate::runtime::op::Joined;

pub struct UNet {
    pub parameters: Parameters,
    pub features: Features,
    embedding: Option<TimeEmbedding>,
    stem: Conv,
    down: Vec<DownLevel>,
    middle: Vec<Stage>,
    /// Coarsest first.
    up: Vec<UpLevel>,
    /// Absent when the output pyramid is the output.
    head: Option<Head>,
}

struct DownLevel {
    stages: Vec<Stage>,
    downsample: Option<Rescale>,
    pyramid: Option<InputPyramid>,
}

struct UpLevel {
    stages: Vec<Stage>,
    pyramid: Option<OutputPyramid>,
    upsample: Option<Rescale>,
}

/// What the forward pass leaves for the backward. Each kind of part has a stack, which the backward empties.
#[derive(Default)]
pub struct UNetSaved {
    input: Option<Tensor>,
    embedding: Option<(Embedding, EmbeddingSaved)>,
    stages: Vec<StageSaved>,
    rescales: Vec<RescaleSaved>,
    input_pyramid: Vec<(ResamplerSaved, Tensor)>,
    output_pyramid: Vec<OutputSaved>,
    head: Option<HeadSaved>,
}

fn take<T>(saved: Option<T>) -> T {
    saved.expect("the backward pass mirrors the forward pass")
}

/// Keeps the second of a part's results on `stack`, and returns the first.
fn keep<T>(stack: &mut Vec<T>, (output, saved): (Tensor, T)) -> Tensor {
    stack.push(saved);
    output
}

impl UNet {
    /// `x`, the time `features` and the result are `f32`.
    pub fn forward(&self, pass: &mut Pass, x: Tensor, features: Tensor) -> (Tensor, UNetSaved) {
        let x = pass.graph.narrow(x);
        let timing = self.embedding.as_ref().map(|embedding| embedding.forward(pass, features));
        let time = timing.as_ref().map(|(embedding, _)| embedding);
        let mut saved = UNetSaved { input: Some(x), ..UNetSaved::default() };

        let mut h = self.stem.forward(pass, x, Epilogue::NONE);
        let (mut skips, mut pyramid) = (vec![h], x);
        for level in &self.down {
            for stage in &level.stages {
                h = keep(&mut saved.stages, stage.forward(pass, h.into(), time));
                skips.push(h);
            }
            if let Some(downsample) = &level.downsample {
                h = keep(&mut saved.rescales, downsample.forward(pass, h, time));
                if let Some(merge) = &level.pyramid {
                    h = keep(&mut saved.input_pyramid, merge.forward(pass, h, &mut pyramid));
                }
                skips.push(h);
            }
        }
        for stage in &self.middle {
            h = keep(&mut saved.stages, stage.forward(pass, h.into(), time));
        }
        let mut pyramid = None;
        for level in &self.up {
            for stage in &level.stages {
                h = keep(
                    &mut saved.stages,
                    stage.forward(pass, Joined { first: h, second: skips.pop() }, time),
                );
            }
            if let Some(merge) = &level.pyramid {
                h = keep(&mut saved.output_pyramid, merge.forward(pass, h, &mut pyramid));
            }
            if let Some(upsample) = &level.upsample {
                h = keep(&mut saved.rescales, upsample.forward(pass, h, time));
            }
        }
        let (output, head) = self.head.as_ref().map(|head| head.forward(pass, h, None)).unzip();
        (pass.graph.widen(take(output.or(pyramid))), UNetSaved { embedding: timing, head, ..saved })
    }

    /// `dy` and the input's gradient are `f32`.
    pub fn backward(&self, pass: &mut Pass, mut saved: UNetSaved, dy: Tensor) -> Tensor {
        let dy = pass.graph.narrow(dy);
        let (mut time, embedding_saved) = saved.embedding.take().unzip();
        let mut dh = self.head.as_ref().map(|head| head.backward(pass, &take(saved.head.take()), dy, None));
        let mut dpyramid = self.head.is_none().then_some(dy);
        let mut dskips = Vec::new();
        for level in self.up.iter().rev() {
            if let Some(upsample) = &level.upsample {
                dh = Some(upsample.backward(pass, take(saved.rescales.pop()), take(dh), time.as_mut()));
            }
            if let Some(merge) = &level.pyramid {
                dh = merge.backward(pass, take(saved.output_pyramid.pop()), dh, &mut dpyramid);
            }
            for stage in level.stages.iter().rev() {
                let djoined = stage.backward(pass, &take(saved.stages.pop()), take(dh), time.as_mut());
                dh = Some(djoined.first);
                dskips.extend(djoined.second);
            }
        }
        let mut dh = take(dh);
        for stage in self.middle.iter().rev() {
            dh = stage.backward(pass, &take(saved.stages.pop()), dh, time.as_mut()).first;
        }
        let mut dpyramid = None;
        for level in self.down.iter().rev() {
            if let Some(downsample) = &level.downsample {
                dh = pass.add(dh, dskips.pop(), 1.0);
                if let Some(merge) = &level.pyramid {
                    dh = merge.backward(pass, take(saved.input_pyramid.pop()), dh, &mut dpyramid);
                }
                dh = downsample.backward(pass, take(saved.rescales.pop()), dh, time.as_mut());
            }
            for stage in level.stages.iter().rev() {
                dh = pass.add(dh, dskips.pop(), 1.0);
                dh = stage.backward(pass, &take(saved.stages.pop()), dh, time.as_mut()).first;
            }
        }
        dh = pass.add(dh, dskips.pop(), 1.0);
        let dx = self.stem.backward(pass, take(saved.input), dh, 1.0, dpyramid);
        if let (Some(embedding), Some(saved), Some(time)) = (&self.embedding, embedding_saved, time) {
            embedding.backward(pass, &saved, &time);
        }
        pass.graph.widen(dx)
    }
}
