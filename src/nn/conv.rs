//! Convolutions and linear layers. A linear layer is a 1×1 convolution.

use super::gradients::Gradient;
use super::layout::Layout;
use super::parameters::{Init, Param, Parameters};
use super::pass::Pass;
use super::spatial::Axes;
use crate::runtime::op::{self, BiasGrad, ConvInputGrad, ConvWeightGrad, Joined, Window};
use crate::runtime::{Shape, Tensor};

/// What is fused into a convolution's output: `scale * (conv + bias + image_bias + residual)`.
#[derive(Clone, Copy, Debug)]
pub struct Epilogue {
    image_bias: Option<Tensor>,
    residual: Option<Tensor>,
    scale: f32,
}

impl Epilogue {
    pub(crate) const NONE: Self = Self { image_bias: None, residual: None, scale: 1.0 };

    /// Adds a row for each example to all of that example's pixels. This is how an embedding enters.
    pub fn image_bias(rows: impl Into<Option<Tensor>>) -> Self {
        Self { image_bias: rows.into(), ..Self::NONE }
    }

    /// Adds a tensor of the output's shape, and multiplies the sum by `scale`.
    pub fn residual(residual: impl Into<Option<Tensor>>, scale: f32) -> Self {
        Self { image_bias: None, residual: residual.into(), scale }
    }
}

/// The zeros on each side of an axis that the kernel spans.
#[derive(Clone, Copy, Debug)]
struct Padding {
    before: usize,
    after: usize,
}

/// The options of a [`Conv`] that has no weights yet.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct ConvBuilder {
    /// `[kh, kw, in, out]`.
    weight: Shape,
    layout: Layout,
    init: Init,
    has_bias: bool,
    stride: usize,
    dilation: usize,
    padding: Padding,
}

impl ConvBuilder {
    /// Gives the initial weights a variance of `scale` over the mean of fan-in and fan-out. The default is 1.
    /// With 0 the layer starts with almost no output, as suits the last layer of a block or a network.
    pub fn init_scale(self, scale: f64) -> Self {
        self.init(Init::FanAverage(scale))
    }

    /// Sets the stride, which is 1 or 2.
    pub fn stride(self, stride: usize) -> Self {
        Self { stride, ..self }
    }

    /// Puts the taps this far apart, at stride 1. The padding grows to keep the size.
    pub fn dilation(self, dilation: usize) -> Self {
        let span = self.weight.h.saturating_sub(1).saturating_mul(dilation);
        Self { dilation, ..self.padding(span / 2, span.div_ceil(2)) }
    }

    /// Leaves the bias out.
    pub fn without_bias(self) -> Self {
        Self { has_bias: false, ..self }
    }

    /// Adds the tensors `NAME.weight` and `NAME.bias` to `parameters`.
    pub fn build(self, parameters: &mut Parameters, name: &str) -> Conv {
        let (weight_name, bias_name) = self.layout.tensor_names();
        let (weight_init, bias_init) = parameters.conv_init(self.weight, self.init);
        let weight = parameters.add(format!("{name}.{weight_name}"), self.weight, self.layout, weight_init);
        let bias = self.has_bias.then(|| {
            parameters.add(
                format!("{name}.{bias_name}"),
                Shape::vector(self.weight.c),
                Layout::Vector,
                bias_init,
            )
        });
        Conv { weight, bias, stride: self.stride, dilation: self.dilation, padding: self.padding }
    }

    pub(crate) fn init(self, init: Init) -> Self {
        Self { init, ..self }
    }

    pub(crate) fn padding(self, before: usize, after: usize) -> Self {
        Self { padding: Padding { before, after }, ..self }
    }
}

/// A convolution or a linear layer.
#[derive(Clone, Copy, Debug)]
pub struct Conv {
    weight: Param,
    bias: Option<Param>,
    stride: usize,
    dilation: usize,
    padding: Padding,
}

impl Conv {
    /// A kernel of `size` taps along each of `axes`. It is padded so that at stride 1 the size is kept.
    pub fn spatial(axes: Axes, size: usize, inputs: usize, outputs: usize) -> ConvBuilder {
        ConvBuilder {
            weight: Shape::new(axes.height(size, 1), size, inputs, outputs),
            layout: Layout::Conv,
            init: Init::FanAverage(1.0),
            has_bias: true,
            stride: 1,
            dilation: 1,
            padding: Padding { before: size.saturating_sub(1) / 2, after: size / 2 },
        }
    }

    /// A linear map of the channels, for rows or for each pixel of an image.
    pub fn linear(inputs: usize, outputs: usize) -> ConvBuilder {
        ConvBuilder { layout: Layout::Linear, ..Self::pointwise(inputs, outputs) }
    }

    /// The same, laid out in published checkpoints as a 1×1 convolution.
    pub(crate) fn pointwise(inputs: usize, outputs: usize) -> ConvBuilder {
        Self::spatial(Axes::Two, 1, inputs, outputs)
    }

    /// The same, named and laid out as the published "network in network" layer.
    pub(crate) fn nin(inputs: usize, outputs: usize) -> ConvBuilder {
        ConvBuilder { layout: Layout::Nin, ..Self::pointwise(inputs, outputs) }
    }

    /// Records the layer.
    pub fn forward(&self, pass: &mut Pass, x: Tensor) -> Tensor {
        self.forward_with(pass, x, Epilogue::NONE)
    }

    /// Records the layer, with `epilogue` fused into it.
    pub fn forward_with(&self, pass: &mut Pass, x: Tensor, epilogue: Epilogue) -> Tensor {
        self.forward_joined(pass, x.into(), epilogue)
    }

    /// `x` may be in two parts only for a 1×1 kernel, which then adds one part's product to the other's.
    pub(super) fn forward_joined(&self, pass: &mut Pass, x: Joined, epilogue: Epilogue) -> Tensor {
        let Epilogue { image_bias, residual, scale } = epilogue;
        let inputs = self.weight.shape.w;
        pass.expect(x.shape().c == inputs, || {
            format!("a convolution or linear layer takes {inputs} channels, and was given {:?}", x.shape())
        });
        let weights = split(pass.weight(self.weight), x);
        let bias = self.bias.map(|bias| pass.weight(bias));
        let shape = self.output_shape(x.shape());
        let mut summand = residual;
        if let (Some(x), Some(weight)) = (x.second, weights.second) {
            let partial = pass.graph.activation(shape);
            pass.graph.push(op::Conv { residual, ..op::Conv::plain(x, weight, partial, self.window()) });
            summand = Some(partial);
        }
        let y = pass.graph.activation(shape);
        let plain = op::Conv::plain(x.first, weights.first, y, self.window());
        pass.graph.push(op::Conv { bias, image_bias, residual: summand, scale, ..plain });

        let layer = *self;
        let inputs = x.parts().chain(image_bias).chain(residual);
        let params = std::iter::once(self.weight).chain(self.bias);
        pass.on_backward(y, inputs, params, move |pass, dy| layer.backward(pass, x, epilogue, dy));
        y
    }

    fn backward(&self, pass: &mut Pass, x: Joined, epilogue: Epilogue, dy: Gradient) {
        let dsum = dy.times(epilogue.scale);
        let Gradient { tensor: dy, scale } = dsum;
        let window = self.window();
        if let Some(residual) = epilogue.residual {
            pass.gradients.add(residual, dsum);
        }
        bias_backward(pass, self.bias, epilogue.image_bias, dsum);
        if let Some(gradient) = pass.weight_gradient(self.weight) {
            for (x, dweight) in x.parts().zip(split(gradient.tensor, x).parts()) {
                pass.graph.push(ConvWeightGrad {
                    x,
                    dy,
                    dweight,
                    window,
                    scale,
                    accumulate: gradient.accumulate,
                });
            }
        }
        let weights = split(pass.weight(self.weight), x);
        for (x, weight) in x.parts().zip(weights.parts()) {
            if pass.gradients.is_needed(x) {
                let add = pass.gradients.take_addend(x);
                let dx = pass.graph.like(x);
                pass.graph.push(ConvInputGrad { dy, weight, dx, window, scale, add });
                pass.gradients.add(x, dx);
            }
        }
    }

    /// A kernel of one row does not span the height, and so does not pad it.
    fn vertical_padding(&self) -> Padding {
        if self.weight.shape.n == 1 { Padding { before: 0, after: 0 } } else { self.padding }
    }

    fn window(&self) -> Window {
        Window {
            pad_top: self.vertical_padding().before,
            dilation: self.dilation,
            ..Window::new(self.stride, self.padding.before)
        }
    }

    fn output_shape(&self, x: Shape) -> Shape {
        let Shape { n: kernel_height, h: kernel_width, c: outputs, .. } = self.weight.shape;
        let side = |inputs: usize, taps: usize, padding: Padding| {
            let span = taps.saturating_sub(1).saturating_mul(self.dilation).saturating_add(1);
            inputs.saturating_add(padding.before).saturating_add(padding.after).saturating_sub(span)
                / self.stride.max(1)
                + 1
        };
        let height = side(x.h, kernel_height, self.vertical_padding());
        let width = side(x.w, kernel_width, self.padding);
        Shape::new(x.n, height, width, outputs)
    }
}

/// One op sums `dy` for both kinds of bias.
pub(super) fn bias_backward(pass: &mut Pass, bias: Option<Param>, image_bias: Option<Tensor>, dy: Gradient) {
    let gradient = bias.and_then(|bias| pass.weight_gradient(bias));
    let image_bias = image_bias.filter(|&rows| pass.gradients.is_needed(rows));
    if gradient.is_none() && image_bias.is_none() {
        return;
    }
    let dbias = match gradient {
        Some(gradient) => gradient.tensor,
        None => pass.graph.temporary(Shape::vector(dy.tensor.shape.c)),
    };
    let dimage_bias = image_bias.map(|rows| pass.graph.like(rows));
    let accumulate = gradient.is_some_and(|gradient| gradient.accumulate);
    pass.graph.push(BiasGrad { dy: dy.tensor, dbias, dimage_bias, scale: dy.scale, accumulate });
    if let Some((rows, drows)) = image_bias.zip(dimage_bias) {
        pass.gradients.add(rows, drows);
    }
}

/// The rows of `weight` that meet each part of `x`.
fn split(weight: Tensor, x: Joined) -> Joined {
    let Some(second) = x.second else { return weight.into() };
    assert_eq!(weight.shape.n * weight.shape.h, 1, "only a 1×1 weight splits into dense parts");
    let outputs = weight.shape.c;
    let rows = |start: usize, count: usize| weight.slice(start * outputs, [1, 1, count, outputs]);
    Joined { first: rows(0, x.first.shape.c), second: Some(rows(x.first.shape.c, second.shape.c)) }
}
