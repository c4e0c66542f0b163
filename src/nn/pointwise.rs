//! Layers with no weights that work on each element by itself.

use super::gradients::record_sum;
use super::pass::Pass;
use crate::runtime::op::{Activate, ActivateGrad, Activation};
use crate::runtime::{Shape, Tensor};

impl Pass<'_> {
    /// `scale * (a + b)`. After a convolution, its [`Epilogue`](super::Epilogue) does this for free.
    pub fn add(&mut self, a: Tensor, b: Tensor, scale: f32) -> Tensor {
        self.expect(a.shape == b.shape, || {
            format!("tensors of {:?} and {:?} cannot be added", a.shape, b.shape)
        });
        let y = record_sum(self.graph, a, Some(b), scale);
        self.on_backward(y, [a, b], [], move |pass, dy| {
            pass.gradients.add(a, dy.times(scale));
            pass.gradients.add(b, dy.times(scale));
        });
        y
    }

    /// `factor * x`.
    pub fn scale(&mut self, x: Tensor, factor: f32) -> Tensor {
        let y = record_sum(self.graph, x, None, factor);
        self.on_backward(y, [x], [], move |pass, dy| pass.gradients.add(x, dy.times(factor)));
        y
    }

    /// `activation(x)`. After a [`GroupNorm`](super::GroupNorm), its own activation does this for free.
    pub fn activate(&mut self, x: Tensor, activation: Activation) -> Tensor {
        let y = self.graph.like(x);
        self.graph.push(Activate { x, y, activation });
        self.on_backward(y, [x], [], move |pass, dy| {
            let add = pass.gradients.take_addend_beside(x, dy);
            let dx = pass.graph.like(x);
            pass.graph.push(ActivateGrad { x, dy: dy.tensor, dx, activation, add });
            pass.gradients.add(x, dy.with_tensor(dx));
        });
        y
    }

    /// The same values, with each example as `height` by `width` pixels of `channels`. Nothing is copied.
    pub fn reshape(&mut self, x: Tensor, height: usize, width: usize, channels: usize) -> Tensor {
        let shape = Shape::new(x.shape.n, height, width, channels);
        let fits = shape.elements() == x.elements();
        if !self.expect(fits, || format!("a tensor of {:?} cannot be reshaped to {shape:?}", x.shape)) {
            return x;
        }
        let y = x.reshape(shape);
        self.on_backward(y, [x], [], move |pass, dy| {
            if pass.expect(dy.tensor.shape == shape, || "a gradient has the wrong shape".into()) {
                pass.gradients.add(x, dy.with_tensor(dy.tensor.reshape(x.shape)));
            }
        });
        y
    }

    /// An `f32` tensor in the type in which the device stores activations.
    pub(crate) fn narrow(&mut self, x: Tensor) -> Tensor {
        let y = self.graph.narrow(x);
        if y != x {
            self.on_backward(y, [x], [], move |pass, dy| {
                let dy = dy.scaled(pass.graph);
                pass.gradients.add(x, pass.graph.widen(dy));
            });
        }
        y
    }

    /// An activation in `f32`.
    pub(crate) fn widen(&mut self, x: Tensor) -> Tensor {
        let y = self.graph.widen(x);
        if y != x {
            self.on_backward(y, [x], [], move |pass, dy| {
                let dx = pass.graph.narrow(dy.tensor);
                pass.gradients.add(x, dy.with_tensor(dx));
            });
        }
        y
    }
}
