//! NCSN++'s progressive growing: a second path that carries the input down the levels, or the output up.
//!
//! Each step takes the main path's `h`, returns the new one, and moves the pyramid on by one level.

use super::parts::Head;
use crate::nn::{Conv, Epilogue, Pass, Resampler};
use crate::runtime::Tensor;

pub struct InputPyramid {
    pub downsample: Resampler,
    pub merge: Merge,
}

pub enum Merge {
    /// A 1×1 convolution of the pyramid is added to `h`.
    Sum(Conv),
    /// The same, put before the channels of `h`.
    Concatenate(Conv),
    /// The scaled sum is both the new `h` and the new pyramid.
    Residual { scale: f32 },
}

impl InputPyramid {
    pub fn forward(&self, pass: &mut Pass, h: Tensor, pyramid: &mut Tensor) -> Tensor {
        *pyramid = self.downsample.forward(pass, *pyramid);
        match self.merge {
            Merge::Sum(conv) => conv.forward_with(pass, *pyramid, Epilogue::residual(h, 1.0)),
            Merge::Concatenate(conv) => {
                let projected = conv.forward(pass, *pyramid);
                pass.concatenate(projected, h)
            }
            Merge::Residual { scale } => {
                *pyramid = pass.add(*pyramid, h, scale);
                *pyramid
            }
        }
    }
}

pub enum OutputPyramid {
    /// A head's reading of `h`, plus the upsampled pyramid except at the coarsest level. `h` is untouched.
    Skip { upsample: Option<Resampler>, head: Box<Head> },
    /// The scaled sum of `h` and the upsampled pyramid is both the new `h` and the new pyramid.
    Residual { upsample: Resampler, scale: f32 },
}

impl OutputPyramid {
    pub fn forward(&self, pass: &mut Pass, h: Tensor, pyramid: &mut Option<Tensor>) -> Tensor {
        match self {
            Self::Skip { upsample, head } => {
                // In this order the backward pass frees the pyramid's gradient before it reaches the norm.
                let normed = head.norm.forward(pass, h);
                let larger = upsample.as_ref().zip(*pyramid).map(|(upsample, x)| upsample.forward(pass, x));
                *pyramid = Some(head.conv.forward_with(pass, normed, Epilogue::residual(larger, 1.0)));
                h
            }
            Self::Residual { upsample, scale } => {
                let larger = upsample.forward(pass, pyramid.expect("the coarsest level starts the pyramid"));
                *pyramid.insert(pass.add(larger, h, *scale))
            }
        }
    }
}
