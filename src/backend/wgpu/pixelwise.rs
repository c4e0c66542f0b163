//! What a convolution and its input's gradient have in common: a row of sums for each pixel, and an epilogue.

use super::gpu::Launch;
use super::tiles::Product;
use crate::runtime::Tensor;
use crate::runtime::op::{Conv, ConvInputGrad};

pub fn is_ragged(weight: Tensor) -> bool {
    !(weight.shape.w.is_multiple_of(4) && weight.shape.c.is_multiple_of(4))
}

/// A product with a row for each pixel of `conv.y`: a convolution, or its transpose.
pub struct Pixelwise {
    pub conv: Conv,
    pub transposed: bool,
    residual_scale: f32,
}

impl Pixelwise {
    pub fn forward(op: &Conv) -> Self {
        Self { conv: op.clone(), transposed: false, residual_scale: op.scale }
    }

    pub fn input_grad(op: &ConvInputGrad) -> Self {
        let conv =
            Conv { residual: op.add, scale: op.scale, ..Conv::plain(op.dy, op.weight, op.dx, op.window) };
        Self { conv, transposed: true, residual_scale: 1.0 }
    }

    /// A transposed convolution is a product for each parity of its pixels.
    pub fn product(&self) -> Product {
        let Conv { x, weight, y, window, .. } = self.conv;
        let period = if self.transposed { window.stride } else { 1 };
        Product {
            rows: y.shape.n * y.shape.h.div_ceil(period) * y.shape.w.div_ceil(period),
            columns: y.shape.c,
            depth: weight.shape.n.div_ceil(period)
                * weight.shape.h.div_ceil(period)
                * x.shape.c.next_multiple_of(4),
            copies: period * period,
            ragged: is_ragged(weight),
            is_weight_grad: false,
        }
    }

    pub fn epilogue_buffers<'a>(&self, launch: &'a mut Launch, present: bool) -> &'a mut Launch {
        let Conv { y, bias, image_bias, residual, .. } = self.conv;
        let [y, bias, image_bias, residual] =
            [Some(y), bias, image_bias, residual].map(|tensor| tensor.filter(|_| present));
        launch.swept("y", y).whole("bias", bias).whole("image_bias", image_bias).swept("residual", residual)
    }

    pub fn epilogue_scalars(&self, launch: &mut Launch) {
        let per_image = self.conv.image_bias.filter(|bias| bias.shape.n > 1);
        launch
            .float("scale", self.conv.scale)
            .float("residual_scale", self.residual_scale)
            .uint("image_bias_stride", per_image.map_or(0, |bias| bias.shape.c))
            .flag("relu", self.conv.relu);
    }
}
