//! NCSN++'s progressive growing: a second path that carries the input down the levels, or the output up.
//!
//! Each step takes the main path's `h`, returns the new one, and moves the pyramid on by one level.

use super::parts::{Head, HeadSaved};
use super::take;
use crate::nn::{Conv, Epilogue, Pass, Resampler, ResamplerSaved};
use crate::runtime::Tensor;

pub struct InputPyramid {
    pub downsample: Resampler,
    pub merge: Merge,
}

pub enum Merge {
    /// A 1×1 convolution of the pyramid is added to `h`.
    Sum(Conv),
    /// The same, put before `h`'s channels.
    Concatenate(Conv),
    /// The scaled sum is both the new `h` and the new pyramid.
    Residual(f32),
}

impl InputPyramid {
    pub fn forward(
        &self,
        pass: &mut Pass,
        h: Tensor,
        pyramid: &mut Tensor,
    ) -> (Tensor, (ResamplerSaved, Tensor)) {
        let (smaller, resampled) = self.downsample.forward(pass, *pyramid);
        *pyramid = smaller;
        let merged = match &self.merge {
            Merge::Sum(conv) => conv.forward(pass, smaller, Epilogue::residual(h, 1.0)),
            Merge::Concatenate(conv) => {
                let projected = conv.forward(pass, smaller, Epilogue::NONE);
                pass.graph.concatenate(&[projected, h])
            }
            Merge::Residual(scale) => {
                *pyramid = pass.add(smaller, h, *scale);
                *pyramid
            }
        };
        (merged, (resampled, smaller))
    }

    pub fn backward(
        &self,
        pass: &mut Pass,
        (resampled, smaller): (ResamplerSaved, Tensor),
        dy: Tensor,
        dpyramid: &mut Option<Tensor>,
    ) -> Tensor {
        let (dh, dsmaller) = match &self.merge {
            Merge::Sum(conv) => (dy, conv.backward(pass, smaller, dy, 1.0, *dpyramid)),
            Merge::Concatenate(conv) => {
                let half = dy.shape.c / 2;
                let dprojected = pass.channels(dy, 0, half);
                (pass.channels(dy, half, half), conv.backward(pass, smaller, dprojected, 1.0, *dpyramid))
            }
            Merge::Residual(scale) => {
                let dsum = pass.add(dy, *dpyramid, *scale);
                (dsum, dsum)
            }
        };
        *dpyramid = Some(self.downsample.backward(pass, resampled, dsmaller));
        dh
    }
}

pub enum OutputPyramid {
    /// A head's reading of `h`, plus the upsampled pyramid except at the coarsest level. `h` is untouched.
    Skip(Option<Resampler>, Box<Head>),
    /// The scaled sum of `h` and the upsampled pyramid is both the new `h` and the new pyramid.
    Residual(Resampler, f32),
}

pub struct OutputSaved(Option<ResamplerSaved>, Option<HeadSaved>);

impl OutputPyramid {
    pub fn forward(&self, pass: &mut Pass, h: Tensor, pyramid: &mut Option<Tensor>) -> (Tensor, OutputSaved) {
        match self {
            Self::Skip(upsample, head) => {
                let (larger, resampled) =
                    upsample.as_ref().map(|up| up.forward(pass, take(*pyramid))).unzip();
                let (sum, read) = head.forward(pass, h, larger);
                *pyramid = Some(sum);
                (h, OutputSaved(resampled, Some(read)))
            }
            Self::Residual(upsample, scale) => {
                let (larger, resampled) = upsample.forward(pass, take(*pyramid));
                let sum = pass.add(larger, h, *scale);
                *pyramid = Some(sum);
                (sum, OutputSaved(Some(resampled), None))
            }
        }
    }

    /// A gradient is absent where nothing read the value, as with the last pyramid or the last `h`.
    pub fn backward(
        &self,
        pass: &mut Pass,
        OutputSaved(resampled, read): OutputSaved,
        dh: Option<Tensor>,
        dpyramid: &mut Option<Tensor>,
    ) -> Option<Tensor> {
        match self {
            Self::Skip(upsample, head) => {
                let Some(dsum) = *dpyramid else { return dh };
                *dpyramid = upsample.as_ref().map(|up| up.backward(pass, take(resampled), dsum));
                Some(head.backward(pass, &take(read), dsum, dh))
            }
            Self::Residual(upsample, scale) => {
                let dsum = pass.add(take(dh), *dpyramid, *scale);
                *dpyramid = Some(upsample.backward(pass, take(resampled), dsum));
                Some(dsum)
            }
        }
    }
}
