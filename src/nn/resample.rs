//! Halving and doubling an image's size, with or without an FIR filter and a convolution.

use super::{Conv, Epilogue, Init, Layout, Param, Parameters, Pass};
use crate::runtime::op::{self, BiasGrad, ConvInputGrad, ConvWeightGrad, Filter, Resample, Window};
use crate::runtime::{Shape, Tensor};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Up,
    Down,
}

/// A filter, and the side of its output as `input * up / down + growth`.
#[derive(Clone)]
struct Filtering {
    filter: Filter,
    growth: isize,
}

impl Filtering {
    fn forward(&self, pass: &mut Pass, x: Tensor, bias: Option<Tensor>) -> Tensor {
        let side =
            |inputs: usize| (inputs * self.filter.up / self.filter.down).saturating_add_signed(self.growth);
        let y = pass.graph.activation(x.shape.with_size(side(x.shape.h), side(x.shape.w)));
        pass.graph.push(Resample { x, y, filter: self.filter.clone(), bias });
        y
    }

    fn backward(&self, pass: &mut Pass, input: Shape, dy: Tensor) -> Tensor {
        let dx = pass.graph.activation(input);
        pass.graph.push(Resample { x: dy, y: dx, filter: self.filter.adjoint(), bias: None });
        dx
    }
}

#[derive(Clone)]
enum Kind {
    Filter(Filtering),
    FilterThenConv(Filtering, Conv),
    Conv(Conv),
    TransposedThenFilter { weight: Param, bias: Param, filtering: Filtering },
}

#[derive(Clone)]
pub struct Resampler(Kind);

/// The input, and what lay between the two halves of a resampler that has two.
#[derive(Clone, Copy)]
pub struct ResamplerSaved {
    x: Tensor,
    middle: Tensor,
}

const TRANSPOSED: Window = Window::new(2, 0);

/// Correlation taps that convolve with `kernel`, and sum to `gain`.
fn taps(kernel: &[f64], gain: f64) -> Vec<f32> {
    let sum: f64 = kernel.iter().sum();
    kernel.iter().rev().map(|tap| (gain * tap / sum) as f32).collect()
}

fn plain_filtering(direction: Direction, fir: Option<&[f64]>) -> Filtering {
    // Nearest-neighbour and mean resampling are the two-tap box filter.
    let kernel = fir.unwrap_or(&[1.0, 1.0]);
    let pad = (kernel.len() - 1) / 2;
    let filter = match direction {
        Direction::Up => Filter { taps: taps(kernel, 2.0), up: 2, down: 1, pad: pad + 1 },
        Direction::Down => Filter { taps: taps(kernel, 1.0), up: 1, down: 2, pad },
    };
    Filtering { filter, growth: 0 }
}

impl Resampler {
    pub fn plain(direction: Direction, fir: Option<&[f64]>) -> Self {
        Self(Kind::Filter(plain_filtering(direction, fir)))
    }

    /// Nearest-neighbour and then `conv`, or `conv` at stride 2 with `pad` before the image and 1 after it.
    pub fn unfiltered(direction: Direction, conv: Conv, pad: usize) -> Self {
        Self(match direction {
            Direction::Up => Kind::FilterThenConv(plain_filtering(direction, None), conv),
            Direction::Down => Kind::Conv(conv.strided(2, [pad, 1])),
        })
    }

    pub fn with_conv(
        parameters: &mut Parameters,
        name: &str,
        direction: Direction,
        fir: Option<&[f64]>,
        widths: [usize; 2],
    ) -> Self {
        let name = format!("{name}.{}", if fir.is_some() { "Conv2d_0" } else { "Conv_0" });
        let mut conv = || Conv::new(parameters, &name, 3, widths, 1.0);
        let in_place = |kernel: &[f64], gain, pad, growth| Filtering {
            filter: Filter { taps: taps(kernel, gain), up: 1, down: 1, pad },
            growth,
        };
        Self(match (direction, fir) {
            (_, None) => return Self::unfiltered(direction, conv(), 0),
            (Direction::Down, Some(kernel)) => Kind::FilterThenConv(
                in_place(kernel, 1.0, kernel.len().div_ceil(2), 1),
                conv().strided(2, [0, 0]),
            ),
            (Direction::Up, Some(kernel)) => {
                let (weight, bias) = (Shape::new(3, 3, widths[1], widths[0]), Shape::vector(widths[1]));
                Kind::TransposedThenFilter {
                    weight: parameters.add(
                        format!("{name}.weight"),
                        weight,
                        Layout::TransposedConv,
                        Init::FanAverage(1.0),
                    ),
                    bias: parameters.add(format!("{name}.bias"), bias, Layout::Vector, Init::Constant(0.0)),
                    filtering: in_place(kernel, 2.0, (kernel.len() - 1) / 2, -1),
                }
            }
        })
    }

    pub fn forward(&self, pass: &mut Pass, x: Tensor) -> (Tensor, ResamplerSaved) {
        let (middle, y) = match &self.0 {
            Kind::Filter(filtering) => (x, filtering.forward(pass, x, None)),
            Kind::Conv(conv) => (x, conv.forward(pass, x, Epilogue::NONE)),
            Kind::FilterThenConv(filtering, conv) => {
                let filtered = filtering.forward(pass, x, None);
                (filtered, conv.forward(pass, filtered, Epilogue::NONE))
            }
            Kind::TransposedThenFilter { weight, bias, filtering } => {
                let Shape { n, h, w, .. } = x.shape;
                let spread = pass.graph.activation([n, 2 * h + 1, 2 * w + 1, weight.shape.w]);
                let (weight, bias) = (pass.weight(*weight), pass.weight(*bias));
                pass.graph.push(ConvInputGrad {
                    dy: x,
                    weight,
                    dx: spread,
                    window: TRANSPOSED,
                    scale: 1.0,
                    add: None,
                });
                (spread, filtering.forward(pass, spread, Some(bias)))
            }
        };
        (y, ResamplerSaved { x, middle })
    }

    pub fn backward(
        &self,
        pass: &mut Pass,
        ResamplerSaved { x, middle }: ResamplerSaved,
        dy: Tensor,
    ) -> Tensor {
        match &self.0 {
            Kind::Filter(filtering) => filtering.backward(pass, x.shape, dy),
            Kind::Conv(conv) => conv.backward(pass, x, dy, 1.0, None),
            Kind::FilterThenConv(filtering, conv) => {
                let dfiltered = conv.backward(pass, middle, dy, 1.0, None);
                filtering.backward(pass, x.shape, dfiltered)
            }
            Kind::TransposedThenFilter { weight, bias, filtering } => {
                let dspread = filtering.backward(pass, middle.shape, dy);
                pass.weight_gradients([*weight, *bias], |graph, [dweight, dbias], accumulate| {
                    graph.push(BiasGrad { dy, dbias, dimage_bias: None, scale: 1.0, accumulate });
                    graph.push(ConvWeightGrad {
                        x: dspread,
                        dy: x,
                        dweight,
                        window: TRANSPOSED,
                        scale: 1.0,
                        accumulate,
                    });
                });
                let (weight, dx) = (pass.weight(*weight), pass.graph.like(x));
                pass.graph.push(op::Conv::plain(dspread, weight, dx, TRANSPOSED));
                dx
            }
        }
    }
}
