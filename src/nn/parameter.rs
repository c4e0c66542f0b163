//! A tensor that is learned, and belongs to no layer.

use super::layout::Layout;
use super::parameters::{Init, Param, Parameters};
use super::pass::Pass;
use crate::runtime::op::{BiasGrad, Cast};
use crate::runtime::{Shape, Tensor};

/// A free parameter, such as a position embedding, a gain, or tokens to attend to. All examples share it.
#[derive(Clone, Copy, Debug)]
pub struct Parameter {
    param: Param,
    shape: Shape,
}

impl Parameter {
    /// Adds the tensor `name`, of this height, width and channels, whose values start normal with `deviation`.
    pub fn normal(parameters: &mut Parameters, name: &str, extents: [usize; 3], deviation: f64) -> Self {
        Self::new(parameters, name, extents, Init::Normal(deviation))
    }

    /// The same, with every value starting at `value`.
    pub fn constant(parameters: &mut Parameters, name: &str, extents: [usize; 3], value: f32) -> Self {
        Self::new(parameters, name, extents, Init::Constant(value))
    }

    fn new(parameters: &mut Parameters, name: &str, [h, w, c]: [usize; 3], init: Init) -> Self {
        let shape = Shape::new(1, h, w, c);
        // It is stored as a matrix, since Muon would take a tensor with a height for a convolution's kernel.
        let param = parameters.add(name.to_owned(), shape.with_size(1, shape.pixels()), Layout::Nin, init);
        Self { param, shape }
    }

    /// Its values, as one example. Sums, products, concatenation and attention repeat that for each example of a
    /// batch, and so does [`Pass::broadcast`].
    pub fn forward(&self, pass: &mut Pass) -> Tensor {
        let param = self.param;
        let x = pass.weight(param).reshape(self.shape);
        let y = pass.graph.activation(self.shape);
        pass.graph.push(Cast { x, y });
        pass.on_backward(y, [], [param], move |pass, dy| {
            let Some(gradient) = pass.weight_gradient(param) else { return };
            if !pass.expect(dy.tensor.shape == y.shape, || "a gradient has the wrong shape".into()) {
                return;
            }
            // The sum over one pixel scales, widens and accumulates in one op.
            let row = Shape::vector(y.elements());
            pass.graph.push(BiasGrad {
                dy: dy.tensor.reshape(row),
                dbias: gradient.tensor.reshape(row),
                dimage_bias: None,
                scale: dy.scale,
                accumulate: gradient.accumulate,
            });
        });
        y
    }
}
