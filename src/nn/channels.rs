//! Layers that join and select channels.

use std::ops::Range;

use super::pass::Pass;
use crate::runtime::op::{CopyChannels, Fill};
use crate::runtime::{Graph, Tensor};

impl Pass<'_> {
    /// A copy of `first` and `second`, side by side along the channels.
    pub fn concatenate(&mut self, first: Tensor, second: Tensor) -> Tensor {
        let first = self.for_each_example(first, second.shape.n);
        let second = self.for_each_example(second, first.shape.n);
        self.expect(first.shape.with_c(0) == second.shape.with_c(0), || {
            format!("tensors of {:?} and {:?} cannot be concatenated", first.shape, second.shape)
        });
        let y = self.graph.concatenate(&[first, second]);
        self.on_backward(y, [first, second], [], move |pass, dy| {
            for (x, start) in [(first, 0), (second, first.shape.c)] {
                if pass.gradients.is_needed(x) {
                    let dx = select(pass.graph, dy.tensor, start, x.shape.c);
                    pass.gradients.add(x, dy.with_tensor(dx));
                }
            }
        });
        y
    }

    /// A copy of some of the channels of `x`.
    pub fn channels(&mut self, x: Tensor, range: Range<usize>) -> Tensor {
        let is_inside = range.start < range.end && range.end <= x.shape.c;
        if !self.expect(is_inside, || format!("a tensor of {:?} has no channels {range:?}", x.shape)) {
            return x;
        }
        if range.len() == x.shape.c {
            return x;
        }
        let y = select(self.graph, x, range.start, range.len());
        self.on_backward(y, [x], [], move |pass, dy| {
            let dx = among_zeros(pass.graph, dy.tensor, range.start, x.shape.c);
            pass.gradients.add(x, dy.with_tensor(dx));
        });
        y
    }

    /// `x`, followed by as many channels of zeros as make `width`.
    pub(crate) fn pad_channels(&mut self, x: Tensor, width: usize) -> Tensor {
        if width == x.shape.c {
            return x;
        }
        let y = among_zeros(self.graph, x, 0, width);
        self.on_backward(y, [x], [], move |pass, dy| {
            let dx = select(pass.graph, dy.tensor, 0, x.shape.c);
            pass.gradients.add(x, dy.with_tensor(dx));
        });
        y
    }
}

fn select(graph: &mut Graph, x: Tensor, from: usize, count: usize) -> Tensor {
    let y = graph.activation(x.shape.with_c(count));
    graph.push(CopyChannels { x, y, from, to: 0, count });
    y
}

/// The adjoint of [`select`]: `width` channels of zeros, with `x` from channel `to` on.
fn among_zeros(graph: &mut Graph, x: Tensor, to: usize, width: usize) -> Tensor {
    let y = graph.activation(x.shape.with_c(width));
    graph.push(Fill { y, value: 0.0 });
    graph.push(CopyChannels { x, y, from: 0, to, count: x.shape.c });
    y
}
