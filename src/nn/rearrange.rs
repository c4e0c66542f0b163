//! Layers that put an example's values in another order, or repeat them.

use super::gradients::Gradient;
use super::pass::Pass;
use crate::runtime::op::{BiasGrad, Rearrange, Walk};
use crate::runtime::{Graph, Shape, Tensor};

impl Pass<'_> {
    /// `x` with each example's height, width and channels, which are the axes 0, 1 and 2, in another order. Axis `i` of
    /// the result is axis `order[i]` of `x`.
    pub fn permute(&mut self, x: Tensor, order: [usize; 3]) -> Tensor {
        self.permute_as(x, &example_extents(x.shape), &order)
    }

    /// Sees each example as an array of up to six `extents`, and puts those axes in `order`. The last two become the
    /// width and the channels, and the others together the height.
    ///
    /// With `[h / p, p, w / p, p * c]` and `[0, 2, 1, 3]`, it brings the values of each patch of `p` by `p` together.
    pub fn permute_as(&mut self, x: Tensor, extents: &[usize], order: &[usize]) -> Tensor {
        let Some(shape) = permuted_shape(x.shape, extents, order) else {
            self.expect(false, || {
                format!("a tensor of {:?} cannot be seen as {extents:?} and permuted to {order:?}", x.shape)
            });
            return x;
        };
        let axes = permuted_axes(extents, order);
        if axes.len() == 1 {
            return self.reshape(x, shape.h, shape.w, shape.c);
        }
        let y = record_copy(self.graph, x, shape, axes);
        let new_extents: Vec<usize> = order.iter().map(|&axis| extents[axis]).collect();
        let mut inverse: Vec<usize> = (0..order.len()).collect();
        inverse.sort_by_key(|&place| order[place]);
        self.on_backward(y, [x], [], move |pass, dy| {
            let dx = record_copy(pass.graph, dy.tensor, x.shape, permuted_axes(&new_extents, &inverse));
            pass.gradients.add(x, dy.with_tensor(dx));
        });
        y
    }

    /// `x`, repeated along each axis on which it has an extent of 1 and `shape` has more. That may be the examples'.
    pub fn broadcast(&mut self, x: Tensor, shape: Shape) -> Tensor {
        let fits = common_shape(x.shape, shape) == Some(shape);
        self.expect(fits, || format!("a tensor of {:?} cannot be broadcast to {shape:?}", x.shape));
        if !fits || x.shape == shape {
            return x;
        }
        let y = record_broadcast(self.graph, x, shape);
        self.on_backward(y, [x], [], move |pass, dy| {
            if pass.expect(dy.tensor.shape == shape, || "a gradient has the wrong shape".into()) {
                let dx = record_total(pass.graph, dy, x.shape);
                pass.gradients.add(x, dx);
            }
        });
        y
    }

    /// The means of `x` along each of an example's axes on which `shape` has an extent of 1. `shape` broadcasts to
    /// that of `x`, and has its examples.
    pub(super) fn mean_to(&mut self, x: Tensor, shape: Shape) -> Tensor {
        let scale = shape.elements() as f32 / x.elements() as f32;
        let y = record_total(self.graph, Gradient { tensor: x, scale }, shape);
        self.on_backward(y, [x], [], move |pass, dy| {
            let dy = dy.times(scale).scaled(pass.graph);
            let dx = record_broadcast(pass.graph, dy, x.shape);
            pass.gradients.add(x, dx);
        });
        y
    }

    /// Both tensors at their common shape, or as they are if they have none.
    pub(super) fn broadcast_together(&mut self, a: Tensor, b: Tensor, verb: &str) -> (Tensor, Tensor) {
        let shape = common_shape(a.shape, b.shape);
        self.expect(shape.is_some(), || {
            format!("tensors of {:?} and {:?} cannot be {verb}", a.shape, b.shape)
        });
        shape.map_or((a, b), |shape| (self.broadcast(a, shape), self.broadcast(b, shape)))
    }

    /// `x` for each of `examples`, if it is one for all.
    pub(super) fn for_each_example(&mut self, x: Tensor, examples: usize) -> Tensor {
        if x.shape.n == 1 { self.broadcast(x, x.shape.with_n(examples)) } else { x }
    }
}

/// The shape that both broadcast to, if they agree on every axis on which neither has an extent of 1.
pub(super) fn common_shape(a: Shape, b: Shape) -> Option<Shape> {
    let side = |a: usize, b: usize| (a == b || a == 1 || b == 1).then_some(if a == 1 { b } else { a });
    Some(Shape::new(side(a.n, b.n)?, side(a.h, b.h)?, side(a.w, b.w)?, side(a.c, b.c)?))
}

/// The shape that [`Pass::permute_as`] gives, if its arguments make sense.
pub(super) fn permuted_shape(x: Shape, extents: &[usize], order: &[usize]) -> Option<Shape> {
    let is_order = order.len() == extents.len()
        && extents.len() <= Rearrange::MAX_AXES
        && (0..extents.len()).all(|axis| order.contains(&axis));
    let count = extents.iter().try_fold(1_usize, |count, &extent| count.checked_mul(extent));
    if !is_order || count != Some(x.per_image()) || count == Some(0) {
        return None;
    }
    let mut inner_first = order.iter().rev().map(|&axis| extents[axis]);
    let channels = inner_first.next().unwrap_or(1);
    let width = inner_first.next().unwrap_or(1);
    Some(Shape::new(x.n, inner_first.product(), width, channels))
}

fn example_extents(shape: Shape) -> [usize; 3] {
    [shape.h, shape.w, shape.c]
}

/// One axis is left exactly when the values keep their order.
fn permuted_axes(extents: &[usize], order: &[usize]) -> Vec<Walk> {
    let dense = Walk::dense(extents);
    Walk::merged(order.iter().map(|&axis| dense[axis]))
}

fn record_copy(graph: &mut Graph, x: Tensor, shape: Shape, axes: Vec<Walk>) -> Tensor {
    let y = graph.activation(shape);
    graph.push(Rearrange { x, y, axes });
    y
}

fn record_broadcast(graph: &mut Graph, x: Tensor, shape: Shape) -> Tensor {
    let dense = Walk::dense(&example_extents(x.shape));
    let axes = dense.into_iter().zip(example_extents(shape));
    let repeating =
        |(own, extent): (Walk, usize)| if own.extent == 1 { Walk { extent, stride: 0 } } else { own };
    record_copy(graph, x, shape, Walk::merged(axes.map(repeating)))
}

/// The adjoint of broadcasting: the sums of `x` along each axis on which `shape` has an extent of 1.
///
/// A bias gradient is a sum over pixels. So the axes that are summed go first, as pixels, and the others are channels.
fn record_total(graph: &mut Graph, x: Gradient, shape: Shape) -> Tensor {
    let Gradient { tensor: x, scale } = x;
    let mut order = [0, 1, 2];
    order.sort_by_key(|&axis| example_extents(shape)[axis] != 1);
    let axes = permuted_axes(&example_extents(x.shape), &order);
    let sorted = if axes.len() == 1 { x } else { record_copy(graph, x, x.shape, axes) };
    let kept = shape.per_image();
    let dy = sorted.reshape([shape.n, 1, x.elements() / shape.elements(), kept]);
    let sums = graph.activation(Shape::rows(shape.n, kept));
    let dbias = graph.temporary(Shape::vector(kept));
    graph.push(BiasGrad { dy, dbias, dimage_bias: Some(sums), scale, accumulate: false });
    sums.reshape(shape)
}
