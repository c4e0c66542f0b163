//! A layer that takes some elements from another tensor.

use super::pass::Pass;
use crate::runtime::Tensor;
use crate::runtime::op::Blend;

impl Pass<'_> {
    /// `x`, with the constants `known` where `mask` is 1. All are `f32`, and only `x` gets a gradient.
    pub(crate) fn blend(&mut self, mask: Tensor, known: Tensor, x: Tensor) -> Tensor {
        let y = self.graph.like(x);
        self.graph.push(Blend { mask, a: known, b: Some(x), y });
        self.on_backward(y, [x], [], move |pass, dy| {
            let hidden = pass.graph.like(x);
            pass.graph.push(Blend { mask, a: dy.tensor, b: None, y: hidden });
            pass.gradients.add(x, dy);
            pass.gradients.add(x, dy.with_tensor(hidden).times(-1.0));
        });
        y
    }
}
