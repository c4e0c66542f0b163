//! Layers with no weights that move values between pixels.

use super::pass::Pass;
use crate::runtime::op::{
    AxisMatmul, Fill, Filter, MaxPoolGrad, Pool, PoolKind, Resample, Resize, ResizeGrad, Standardize,
    StandardizeGrad, Window,
};
use crate::runtime::{Graph, Shape, Tensor};

/// The axes along which a layer convolves or resamples.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Axes {
    /// The width alone, as for signals.
    One,
    /// The height and the width, as for images.
    Two,
}

impl Axes {
    /// `changed` where the layer works along the height, and otherwise `kept`.
    pub(crate) fn height(self, changed: usize, kept: usize) -> usize {
        match self {
            Self::One => kept,
            Self::Two => changed,
        }
    }
}

impl Pass<'_> {
    /// `x` at another size: cropped, or padded with zeros, at the bottom and the right.
    pub fn pad_or_crop(&mut self, x: Tensor, height: usize, width: usize) -> Tensor {
        let shape = x.shape.with_size(height, width);
        if shape == x.shape {
            return x;
        }
        self.filter(x, Filter { taps: vec![1.0], up: 1, down: 1, pad: 0 }, shape)
    }

    /// The mean of each channel over an example's pixels, as a row for each example.
    pub fn mean_over_pixels(&mut self, x: Tensor) -> Tensor {
        let weight = 1.0 / x.shape.pixels() as f32;
        let y = mix_pixels(self.graph, x, x.shape.with_size(1, 1), weight);
        self.on_backward(y, [x], [], move |pass, dy| {
            if pass.expect(dy.tensor.shape == y.shape, || "a gradient has the wrong shape".into()) {
                let dx = mix_pixels(pass.graph, dy.tensor, x.shape, weight * dy.scale);
                pass.gradients.add(x, dx);
            }
        });
        y
    }

    /// `x` at another size, by bilinear interpolation that keeps the corner pixels in their place.
    pub fn resize(&mut self, x: Tensor, height: usize, width: usize) -> Tensor {
        let shape = x.shape.with_size(height, width);
        if shape == x.shape {
            return x;
        }
        let y = self.graph.activation(shape);
        self.graph.push(Resize { x, y, add: None });
        self.on_backward(y, [x], [], move |pass, dy| {
            let add = pass.gradients.take_addend_beside(x, dy);
            let dx = pass.graph.like(x);
            pass.graph.push(ResizeGrad { dy: dy.tensor, dx, add });
            pass.gradients.add(x, dy.with_tensor(dx));
        });
        y
    }

    /// The maximum of the `size` by `size` pixels around each pixel. `size` is odd.
    pub fn max_pool(&mut self, x: Tensor, size: usize) -> Tensor {
        self.expect(size % 2 == 1, || format!("a pool has a side of {size}, which is not odd"));
        let y = self.graph.like(x);
        let forward = Pool { x, y, kind: PoolKind::Max, size, window: Window::new(1, size / 2) };
        self.graph.push(forward.clone());
        self.on_backward(y, [x], [], move |pass, dy| {
            let add = pass.gradients.take_addend_beside(x, dy);
            let dx = pass.graph.like(x);
            pass.graph.push(MaxPoolGrad { forward, dy: dy.tensor, dx, add });
            pass.gradients.add(x, dy.with_tensor(dx));
        });
        y
    }

    /// `count` copies of a single row that needs no gradient.
    pub(crate) fn repeat_row(&mut self, row: Tensor, count: usize) -> Tensor {
        let copies = mix_pixels(self.graph, row, row.shape.with_size(1, count), 1.0);
        copies.reshape(row.shape.with_n(count))
    }

    /// Filters `x` into a tensor of `shape`.
    pub(crate) fn filter(&mut self, x: Tensor, filter: Filter, shape: Shape) -> Tensor {
        let adjoint = filter.adjoint();
        let y = record_filter(self.graph, x, filter, shape, None);
        self.on_backward(y, [x], [], move |pass, dy| {
            let dx = record_filter(pass.graph, dy.tensor, adjoint, x.shape, None);
            pass.gradients.add(x, dy.with_tensor(dx));
        });
        y
    }

    /// Gives each example of an `f32` tensor a mean of 0 and a deviation of 1.
    pub(crate) fn standardize(&mut self, x: Tensor) -> Tensor {
        let y = self.graph.like(x);
        self.graph.push(Standardize { x, y });
        self.on_backward(y, [x], [], move |pass, dy| {
            let dx = pass.graph.like(x);
            pass.graph.push(StandardizeGrad { x, dy: dy.tensor, dx });
            pass.gradients.add(x, dy.with_tensor(dx));
        });
        y
    }
}

pub(super) fn record_filter(
    graph: &mut Graph,
    x: Tensor,
    filter: Filter,
    shape: Shape,
    bias: Option<Tensor>,
) -> Tensor {
    let y = graph.activation(shape);
    graph.push(Resample { x, y, filter, bias });
    y
}

/// Makes each pixel of a tensor of `shape` the sum of all the pixels of `x`, times `weight`.
fn mix_pixels(graph: &mut Graph, x: Tensor, shape: Shape, weight: f32) -> Tensor {
    let inputs = x.shape.pixels();
    let outputs = shape.pixels();
    let matrix = graph.temporary([1, 1, outputs, inputs]);
    graph.push(Fill { y: matrix, value: weight });
    let x = graph.widen(x).reshape([shape.n, 1, inputs, shape.c]);
    let y = graph.temporary([shape.n, 1, outputs, shape.c]);
    graph.push(AxisMatmul { x, matrix, y });
    graph.narrow(y.reshape(shape))
}
