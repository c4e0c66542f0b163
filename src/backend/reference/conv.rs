//! Convolutions and their gradients.

use super::store::Store;
use super::vector::{add_scaled, dot};
use crate::runtime::Shape;
use crate::runtime::op::{BiasGrad, Conv, ConvInputGrad, ConvWeightGrad, Kernel, Window};

/// Calls `visit(input pixel, tap, output pixel)` for every tap that falls inside the input, in row-major order.
pub fn for_each_tap(
    x: Shape,
    y: Shape,
    kernel: Kernel,
    window: Window,
    mut visit: impl FnMut(usize, usize, usize),
) {
    for output in 0..y.n * y.pixels() {
        let image = output / y.pixels();
        let top = output / y.w % y.h * window.stride;
        let left = output % y.w * window.stride;
        for tap in 0..kernel.taps() {
            // A position before the image wraps round, and so fails the same test as one after it.
            let row = (top + tap / kernel.width * window.dilation).wrapping_sub(window.pad_top);
            let column = (left + tap % kernel.width * window.dilation).wrapping_sub(window.pad_left);
            if row < x.h && column < x.w {
                visit((image * x.h + row) * x.w + column, tap, output);
            }
        }
    }
}

/// Calls `visit(input element, start of its row of weights, start of the output pixel)`.
fn for_each_row(
    x: Shape,
    weight: Shape,
    y: Shape,
    window: Window,
    mut visit: impl FnMut(usize, usize, usize),
) {
    for_each_tap(x, y, Kernel::of(weight), window, |input, tap, output| {
        for channel in 0..x.c {
            visit(input * x.c + channel, (tap * x.c + channel) * y.c, output * y.c);
        }
    });
}

pub fn forward(store: &Store, op: &Conv) {
    let shape = op.y.shape;
    let x = store.read(op.x);
    let weight = store.read(op.weight);
    let bias = store.read_or_zeros(op.bias, shape.c);
    let image_bias = store.read_or_zeros(op.image_bias, shape.c);
    let mut y = store.read_or_zeros(op.residual, shape.elements());
    for_each_row(op.x.shape, op.weight.shape, shape, op.window, |input, row, output| {
        add_scaled(&mut y[output..][..shape.c], x[input], &weight[row..][..shape.c]);
    });
    let finish = |(index, sum): (usize, f64)| {
        let image = index / shape.per_image();
        let channel = index % shape.c;
        let biases = bias[channel] + image_bias[(image * shape.c + channel) % image_bias.len()];
        let value = f64::from(op.scale) * (sum + biases);
        if op.relu { value.max(0.0) } else { value }
    };
    store.write(op.y, y.into_iter().enumerate().map(finish));
}

pub fn input_grad(store: &Store, op: &ConvInputGrad) {
    let outputs = op.dy.shape.c;
    let dy = store.read(op.dy);
    let weight = store.read(op.weight);
    let mut dx = store.read_or_zeros(op.add, op.dx.elements());
    for_each_row(op.dx.shape, op.weight.shape, op.dy.shape, op.window, |input, row, output| {
        dx[input] += f64::from(op.scale) * dot(&weight[row..][..outputs], &dy[output..][..outputs]);
    });
    store.write(op.dx, dx);
}

pub fn weight_grad(store: &Store, op: &ConvWeightGrad) {
    let outputs = op.dy.shape.c;
    let x = store.read(op.x);
    let dy = store.read(op.dy);
    let mut dweight = vec![0.0; op.dweight.elements()];
    for_each_row(op.x.shape, op.dweight.shape, op.dy.shape, op.window, |input, row, output| {
        add_scaled(&mut dweight[row..][..outputs], f64::from(op.scale) * x[input], &dy[output..][..outputs]);
    });
    store.write_gradient(op.dweight, op.accumulate, dweight);
}

pub fn bias_grad(store: &Store, op: &BiasGrad) {
    let shape = op.dy.shape;
    let mut total = vec![0.0; shape.c];
    let mut per_image = vec![0.0; shape.n * shape.c];
    for (pixel, dy) in store.read(op.dy).chunks(shape.c).enumerate() {
        add_scaled(&mut total, op.scale.into(), dy);
        add_scaled(&mut per_image[pixel / shape.pixels() * shape.c..], op.scale.into(), dy);
    }
    store.write_gradient(op.dbias, op.accumulate, total);
    if let Some(dimage_bias) = op.dimage_bias {
        store.write(dimage_bias, per_image);
    }
}
