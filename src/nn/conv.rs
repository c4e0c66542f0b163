//! Convolutions and linear layers, each with a bias.

use super::{Init, Layout, Param, Parameters, Pass};
use crate::runtime::op::{self, BiasGrad, ConvInputGrad, ConvWeightGrad, Joined, Window};
use crate::runtime::{Shape, Tensor};

/// What is fused into a convolution's output: `scale * (conv + bias + image_bias + residual)`.
#[derive(Clone, Copy)]
pub struct Epilogue {
    pub image_bias: Option<Tensor>,
    pub residual: Option<Tensor>,
    pub scale: f32,
}

impl Epilogue {
    pub const NONE: Self = Self { image_bias: None, residual: None, scale: 1.0 };

    pub fn residual(residual: Tensor, scale: f32) -> Self {
        Self { image_bias: None, residual: Some(residual), scale }
    }
}

#[derive(Clone, Copy)]
pub struct Conv {
    weight: Param,
    bias: Param,
    stride: usize,
    /// Before and after, on both axes.
    padding: [usize; 2],
}

impl Conv {
    /// A `size` by `size` convolution that keeps the image's size. `widths` are the input's and the output's.
    pub fn new(
        parameters: &mut Parameters,
        name: &str,
        size: usize,
        widths: [usize; 2],
        init_scale: f64,
    ) -> Self {
        Self::laid_out(parameters, name, Layout::Conv, size, widths, init_scale)
    }

    pub fn linear(parameters: &mut Parameters, name: &str, widths: [usize; 2], init_scale: f64) -> Self {
        Self::laid_out(parameters, name, Layout::Linear, 1, widths, init_scale)
    }

    /// A 1×1 convolution, named and laid out as the published "network in network" layer.
    pub fn nin(parameters: &mut Parameters, name: &str, widths: [usize; 2], init_scale: f64) -> Self {
        Self::laid_out(parameters, name, Layout::Nin, 1, widths, init_scale)
    }

    pub fn strided(self, stride: usize, padding: [usize; 2]) -> Self {
        Self { stride, padding, ..self }
    }

    fn laid_out(
        parameters: &mut Parameters,
        name: &str,
        layout: Layout,
        size: usize,
        [inputs, outputs]: [usize; 2],
        init_scale: f64,
    ) -> Self {
        let [weight, bias] = if layout == Layout::Nin { ["W", "b"] } else { ["weight", "bias"] };
        let shape = Shape::new(size, size, inputs, outputs);
        Self {
            weight: parameters.add(format!("{name}.{weight}"), shape, layout, Init::FanAverage(init_scale)),
            bias: parameters.add(
                format!("{name}.{bias}"),
                Shape::vector(outputs),
                Layout::Vector,
                Init::Constant(0.0),
            ),
            stride: 1,
            padding: [size / 2; 2],
        }
    }

    /// `x` may be in two parts only for a 1×1 kernel, which then adds one part's product to the other's.
    pub fn forward(&self, pass: &mut Pass, x: impl Into<Joined>, epilogue: Epilogue) -> Tensor {
        let Epilogue { image_bias, mut residual, scale } = epilogue;
        let x: Joined = x.into();
        let (weights, bias) = (split(pass.weight(self.weight), x), Some(pass.weight(self.bias)));
        let side = |inputs: usize| {
            (inputs + self.padding[0] + self.padding[1] - self.weight.shape.n) / self.stride + 1
        };
        let input = x.shape();
        let shape = Shape::new(input.n, side(input.h), side(input.w), self.weight.shape.c);
        if let (Some(x), Some(weight)) = (x.second, weights.second) {
            let partial = pass.graph.activation(shape);
            pass.graph.push(op::Conv { residual, ..op::Conv::plain(x, weight, partial, self.window()) });
            residual = Some(partial);
        }
        let y = pass.graph.activation(shape);
        let plain = op::Conv::plain(x.first, weights.first, y, self.window());
        pass.graph.push(op::Conv { bias, image_bias, residual, scale, ..plain });
        y
    }

    /// Both gradients, for a forward whose epilogue had `scale`. `add` is added to the input's gradient.
    pub fn backward(
        &self,
        pass: &mut Pass,
        x: Tensor,
        dy: Tensor,
        scale: f32,
        add: Option<Tensor>,
    ) -> Tensor {
        self.weight_gradients(pass, x.into(), dy, scale, None);
        self.input_gradient(pass, x.into(), dy, scale, add).first
    }

    /// `dimage_bias`, if given, receives the gradient of the epilogue's `image_bias`.
    pub fn weight_gradients(
        &self,
        pass: &mut Pass,
        x: Joined,
        dy: Tensor,
        scale: f32,
        dimage_bias: Option<Tensor>,
    ) {
        pass.weight_gradients([self.weight, self.bias], |graph, [dweight, dbias], accumulate| {
            graph.push(BiasGrad { dy, dbias, dimage_bias, scale, accumulate });
            for (x, dweight) in x.parts().zip(split(dweight, x).parts()) {
                graph.push(ConvWeightGrad { x, dy, dweight, window: self.window(), scale, accumulate });
            }
        });
    }

    /// Only the shapes of `x` are used. `add` is added to the gradient of its first part.
    pub fn input_gradient(
        &self,
        pass: &mut Pass,
        x: Joined,
        dy: Tensor,
        scale: f32,
        mut add: Option<Tensor>,
    ) -> Joined {
        let (weights, dx) = (split(pass.weight(self.weight), x), x.map(|part| pass.graph.like(part)));
        for (weight, dx) in weights.parts().zip(dx.parts()) {
            pass.graph.push(ConvInputGrad { dy, weight, dx, window: self.window(), scale, add: add.take() });
        }
        dx
    }

    fn window(&self) -> Window {
        Window::new(self.stride, self.padding[0])
    }
}

/// The rows of `weight` that meet each part of `x`.
fn split(weight: Tensor, x: Joined) -> Joined {
    let Some(second) = x.second else { return weight.into() };
    assert_eq!(weight.shape.n * weight.shape.h, 1, "only a 1×1 weight splits into dense parts");
    let rows = |start: usize, count| weight.slice(start * weight.shape.c, [1, 1, count, weight.shape.c]);
    Joined { first: rows(0, x.first.shape.c), second: Some(rows(x.first.shape.c, second.shape.c)) }
}
