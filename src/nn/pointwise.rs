//! Layers with no weights that work on each element by itself.

use super::gradients::record_sum;
use super::pass::Pass;
use crate::runtime::op::{Activate, ActivateGrad, Activation, Bend, BendGrad, Curve, Fill, Multiply};
use crate::runtime::{Shape, Tensor};

impl Pass<'_> {
    /// `scale * (a + b)`. After a convolution, its [`Epilogue`](super::Epilogue) does this for free.
    ///
    /// Either is [broadcast](Self::broadcast) along the axes on which it has an extent of 1.
    pub fn add(&mut self, a: Tensor, b: Tensor, scale: f32) -> Tensor {
        let (a, b) = self.broadcast_together(a, b, "added");
        let y = record_sum(self.graph, a, Some(b), scale);
        self.on_backward(y, [a, b], [], move |pass, dy| {
            pass.gradients.add(a, dy.times(scale));
            pass.gradients.add(b, dy.times(scale));
        });
        y
    }

    /// `a * b`, element by element. Either is [broadcast](Self::broadcast) along the axes on which it has an extent of 1.
    pub fn multiply(&mut self, a: Tensor, b: Tensor) -> Tensor {
        let (a, b) = self.broadcast_together(a, b, "multiplied");
        let y = self.graph.like(a);
        self.graph.push(Multiply { a, b, y, add: None });
        self.on_backward(y, [a, b], [], move |pass, dy| {
            for (x, other) in [(a, b), (b, a)] {
                if pass.gradients.is_needed(x) {
                    let add = pass.gradients.take_addend_beside(x, dy);
                    let dx = pass.graph.like(x);
                    pass.graph.push(Multiply { a: dy.tensor, b: other, y: dx, add });
                    pass.gradients.add(x, dy.with_tensor(dx));
                }
            }
        });
        y
    }

    /// `x + value`.
    pub fn shift(&mut self, x: Tensor, value: f32) -> Tensor {
        let constant = self.graph.like(x);
        self.graph.push(Fill { y: constant, value });
        self.add(x, constant, 1.0)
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

    /// `x Φ(x)`, where Φ is the standard normal distribution function. It is the exact form, and not the one with `tanh`.
    pub fn gelu(&mut self, x: Tensor) -> Tensor {
        self.bend(x, Curve::Gelu)
    }

    /// `1 / (1 + e⁻ˣ)`.
    pub fn sigmoid(&mut self, x: Tensor) -> Tensor {
        self.bend(x, Curve::Sigmoid)
    }

    /// The hyperbolic tangent.
    pub fn tanh(&mut self, x: Tensor) -> Tensor {
        self.bend(x, Curve::Tanh)
    }

    fn bend(&mut self, x: Tensor, curve: Curve) -> Tensor {
        let y = self.graph.like(x);
        self.graph.push(Bend { x, y, curve });
        self.on_backward(y, [x], [], move |pass, dy| {
            let add = pass.gradients.take_addend_beside(x, dy);
            let dx = pass.graph.like(x);
            pass.graph.push(BendGrad { x, dy: dy.tensor, dx, curve, add });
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
