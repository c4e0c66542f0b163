//! Halving and doubling an image's size, with or without an FIR filter and a convolution.

use super::conv::{Conv, bias_backward};
use super::gradients::Gradient;
use super::layout::Layout;
use super::parameters::{Init, Param, Parameters};
use super::pass::Pass;
use super::spatial::{Axes, record_filter};
use crate::runtime::op::{self, ConvInputGrad, ConvWeightGrad, Filter, Window};
use crate::runtime::{Shape, Tensor};

/// Whether a [`Resampler`] doubles or halves the size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Doubles it.
    Up,
    /// Halves it.
    Down,
}

/// Nearest-neighbour and mean resampling are both this filter.
const BOX: [f64; 2] = [1.0, 1.0];

/// A filter whose output has a side of `input * up / down + growth` along each of `axes`.
#[derive(Clone, Debug)]
struct Filtering {
    filter: Filter,
    axes: Axes,
    growth: isize,
}

impl Filtering {
    fn resampling(axes: Axes, direction: Direction, kernel: &[f64]) -> Self {
        let pad = (kernel.len() - 1) / 2;
        let filter = match direction {
            Direction::Up => Filter { taps: taps(kernel, 2.0), up: 2, down: 1, pad: pad + 1 },
            Direction::Down => Filter { taps: taps(kernel, 1.0), up: 1, down: 2, pad },
        };
        Self { filter, axes, growth: 0 }
    }

    /// A blur that keeps the resolution, for the side of a strided convolution.
    fn blur(axes: Axes, taps: Vec<f32>, pad: usize, growth: isize) -> Self {
        Self { filter: Filter { taps, up: 1, down: 1, pad }, axes, growth }
    }

    fn output_shape(&self, x: Shape) -> Shape {
        let side =
            |inputs: usize| (inputs * self.filter.up / self.filter.down).saturating_add_signed(self.growth);
        x.with_size(self.axes.height(side(x.h), x.h), side(x.w))
    }

    fn forward(&self, pass: &mut Pass, x: Tensor) -> Tensor {
        pass.filter(x, self.filter.clone(), self.output_shape(x.shape))
    }
}

/// Correlation taps that convolve with `kernel`, and sum to `gain`.
fn taps(kernel: &[f64], gain: f64) -> Vec<f32> {
    let sum: f64 = kernel.iter().sum();
    kernel.iter().rev().map(|tap| (gain * tap / sum) as f32).collect()
}

/// A transposed convolution at stride 2, then a blur that also adds the bias.
#[derive(Clone, Debug)]
struct TransposedConv {
    /// The convolution that this transposes: `[kh, kw, out, in]`.
    weight: Param,
    bias: Param,
    blur: Filtering,
}

impl TransposedConv {
    const WINDOW: Window = Window::new(2, 0);

    fn forward(&self, pass: &mut Pass, x: Tensor) -> Tensor {
        let Shape { n, h, w, .. } = x.shape;
        let spread_shape = Shape::new(n, self.blur.axes.height(2 * h + 1, h), 2 * w + 1, self.bias.shape.c);
        let spread = pass.graph.activation(spread_shape);
        let weight = pass.weight(self.weight);
        let bias = pass.weight(self.bias);
        pass.graph.push(ConvInputGrad {
            dy: x,
            weight,
            dx: spread,
            window: Self::WINDOW,
            scale: 1.0,
            add: None,
        });
        let shape = self.blur.output_shape(spread_shape);
        let y = record_filter(pass.graph, spread, self.blur.filter.clone(), shape, Some(bias));

        let layer = self.clone();
        pass.on_backward(y, [x], [self.weight, self.bias], move |pass, dy| {
            layer.backward(pass, x, spread_shape, dy);
        });
        y
    }

    /// The gradient of a transposed convolution is the convolution itself.
    fn backward(&self, pass: &mut Pass, x: Tensor, spread_shape: Shape, dy: Gradient) {
        let dspread = record_filter(pass.graph, dy.tensor, self.blur.filter.adjoint(), spread_shape, None);
        bias_backward(pass, Some(self.bias), None, dy);
        if let Some(gradient) = pass.weight_gradient(self.weight) {
            pass.graph.push(ConvWeightGrad {
                x: dspread,
                dy: x,
                dweight: gradient.tensor,
                window: Self::WINDOW,
                scale: dy.scale,
                accumulate: gradient.accumulate,
            });
        }
        let weight = pass.weight(self.weight);
        let dx = pass.graph.like(x);
        pass.graph.push(op::Conv { scale: dy.scale, ..op::Conv::plain(dspread, weight, dx, Self::WINDOW) });
        pass.gradients.add(x, dx);
    }
}

#[derive(Clone, Debug)]
enum Kind {
    Filter(Filtering),
    FilterThenConv(Filtering, Conv),
    Conv(Conv),
    Transposed(TransposedConv),
}

/// A layer that doubles or halves the size.
#[derive(Clone, Debug)]
pub struct Resampler(Kind);

/// The options of a [`Resampler`] that has a 3×3 convolution.
#[derive(Clone, Copy)]
pub(crate) struct ConvResampling<'a> {
    pub axes: Axes,
    pub direction: Direction,
    pub fir: Option<&'a [f64]>,
    /// The zeros before the image, when halving with no filter. There is always one after it.
    pub pad: usize,
    pub inputs: usize,
    pub outputs: usize,
}

impl Resampler {
    /// Doubles by repeating each pixel, or halves by taking means.
    pub fn new(axes: Axes, direction: Direction) -> Self {
        Self::filtered(axes, direction, None)
    }

    /// Resamples through the FIR filter, if there is one.
    pub(crate) fn filtered(axes: Axes, direction: Direction, fir: Option<&[f64]>) -> Self {
        Self(Kind::Filter(Filtering::resampling(axes, direction, fir.unwrap_or(&BOX))))
    }

    pub(crate) fn with_conv(parameters: &mut Parameters, name: &str, options: ConvResampling) -> Self {
        let ConvResampling { axes, direction, fir, pad, inputs, outputs } = options;
        let conv = Conv::spatial(axes, 3, inputs, outputs);
        Self(match (direction, fir) {
            (Direction::Up, None) => Kind::FilterThenConv(
                Filtering::resampling(axes, direction, &BOX),
                conv.build(parameters, name),
            ),
            (Direction::Down, None) => Kind::Conv(conv.stride(2).padding(pad, 1).build(parameters, name)),
            (Direction::Down, Some(kernel)) => {
                let blur = Filtering::blur(axes, taps(kernel, 1.0), kernel.len().div_ceil(2), 1);
                Kind::FilterThenConv(blur, conv.stride(2).padding(0, 0).build(parameters, name))
            }
            (Direction::Up, Some(kernel)) => {
                let shape = Shape::new(axes.height(3, 1), 3, outputs, inputs);
                let init = Init::FanAverage(1.0);
                Kind::Transposed(TransposedConv {
                    weight: parameters.add(format!("{name}.weight"), shape, Layout::TransposedConv, init),
                    bias: parameters.add_vector(format!("{name}.bias"), outputs, 0.0),
                    blur: Filtering::blur(axes, taps(kernel, 2.0), (kernel.len() - 1) / 2, -1),
                })
            }
        })
    }

    /// Records the layer.
    pub fn forward(&self, pass: &mut Pass, x: Tensor) -> Tensor {
        match &self.0 {
            Kind::Filter(filtering) => filtering.forward(pass, x),
            Kind::Conv(conv) => conv.forward(pass, x),
            Kind::FilterThenConv(filtering, conv) => {
                let filtered = filtering.forward(pass, x);
                conv.forward(pass, filtered)
            }
            Kind::Transposed(conv) => conv.forward(pass, x),
        }
    }
}
