//! The U-Net's forward pass.

use super::parts::{Head, Rescale, Stage};
use super::pyramid::{InputPyramid, OutputPyramid};
use crate::nn::{Axes, Conv, Epilogue, Inputs, Network, Pass, TimeEmbedding};
use crate::runtime::Tensor;
use crate::runtime::op::Joined;

pub struct UNet {
    pub axes: Axes,
    /// Absent from a network that is not told the noise level.
    pub embedding: Option<TimeEmbedding>,
    pub stem: Conv,
    /// Reads the paired image, and adds to the stem. That equals one stem on both images' channels.
    pub paired_stem: Option<Conv>,
    /// Finest first.
    pub down: Vec<DownLevel>,
    pub middle: Vec<Stage>,
    /// Coarsest first.
    pub up: Vec<UpLevel>,
    /// Absent when the output pyramid is the output.
    pub head: Option<Head>,
}

pub struct DownLevel {
    pub stages: Vec<Stage>,
    pub downsample: Option<Rescale>,
    pub pyramid: Option<InputPyramid>,
}

pub struct UpLevel {
    pub stages: Vec<Stage>,
    pub pyramid: Option<OutputPyramid>,
    pub upsample: Option<Rescale>,
}

impl Network for UNet {
    fn forward(&self, pass: &mut Pass, inputs: &Inputs) -> Tensor {
        let embedding = self.embedding.map(|embedding| embedding.forward(pass, inputs));
        let x = self.pad(pass, inputs.x);
        let paired = self.paired_stem.zip(inputs.paired).map(|(stem, paired)| {
            let paired = self.pad(pass, paired);
            stem.forward(pass, paired)
        });
        let mut h = self.stem.forward_with(pass, x, Epilogue::residual(paired, 1.0));

        let mut skips = vec![h];
        let mut input_pyramid = x;
        for level in &self.down {
            for stage in &level.stages {
                h = stage.forward(pass, h.into(), embedding);
                skips.push(h);
            }
            if let Some(downsample) = &level.downsample {
                h = downsample.forward(pass, h, embedding);
                if let Some(pyramid) = &level.pyramid {
                    h = pyramid.forward(pass, h, &mut input_pyramid);
                }
                skips.push(h);
            }
        }

        for stage in &self.middle {
            h = stage.forward(pass, h.into(), embedding);
        }

        let mut output_pyramid = None;
        for level in &self.up {
            for stage in &level.stages {
                h = stage.forward(pass, Joined { first: h, second: skips.pop() }, embedding);
            }
            if let Some(pyramid) = &level.pyramid {
                h = pyramid.forward(pass, h, &mut output_pyramid);
            }
            if let Some(upsample) = &level.upsample {
                h = upsample.forward(pass, h, embedding);
            }
        }
        let output = match &self.head {
            Some(head) => head.forward(pass, h),
            None => output_pyramid.expect("a U-Net with no head has an output pyramid"),
        };
        pass.pad_or_crop(output, inputs.x.shape.h, inputs.x.shape.w)
    }
}

impl UNet {
    /// Pads `x` to a size that every level can halve.
    fn pad(&self, pass: &mut Pass, x: Tensor) -> Tensor {
        let stride = 1 << (self.down.len() - 1);
        let height = self.axes.height(x.shape.h.next_multiple_of(stride), x.shape.h);
        pass.pad_or_crop(x, height, x.shape.w.next_multiple_of(stride))
    }
}
