//! Convolutions and their gradients.

use super::{Store, add_scaled, dot};
use crate::runtime::Shape;
use crate::runtime::op::{BiasGrad, Conv, ConvInputGrad, ConvWeightGrad, Window};

/// Calls `visit(input pixel, tap, output pixel)` for every tap that falls inside the input.
pub fn for_each_tap(
    x: Shape,
    y: Shape,
    kernel: [usize; 2],
    window: Window,
    mut visit: impl FnMut(usize, usize, usize),
) {
    for output in 0..y.n * y.pixels() {
        let (image, row, column) = (output / y.pixels(), output / y.w % y.h, output % y.w);
        for tap in 0..kernel[0] * kernel[1] {
            let r = (row * window.stride + tap / kernel[1]).wrapping_sub(window.pad_top);
            let c = (column * window.stride + tap % kernel[1]).wrapping_sub(window.pad_left);
            if r < x.h && c < x.w {
                visit((image * x.h + r) * x.w + c, tap, output);
            }
        }
    }
}

/// Calls `visit(input element, start of its weight row, start of the output pixel)`.
fn for_each_row(
    x: Shape,
    weight: Shape,
    y: Shape,
    window: Window,
    mut visit: impl FnMut(usize, usize, usize),
) {
    for_each_tap(x, y, [weight.n, weight.h], window, |input, tap, output| {
        (0..x.c).for_each(|channel| visit(input * x.c + channel, (tap * x.c + channel) * y.c, output * y.c));
    });
}

pub fn forward(store: &Store, op: &Conv) {
    let (x, weight, shape) = (store.read(op.x), store.read(op.weight), op.y.shape);
    let mut y = store.read_or_zeros(op.residual, shape.elements());
    for_each_row(op.x.shape, op.weight.shape, shape, op.window, |input, row, output| {
        add_scaled(&mut y[output..][..shape.c], x[input], &weight[row..][..shape.c]);
    });
    let (bias, image_bias) =
        (store.read_or_zeros(op.bias, shape.c), store.read_or_zeros(op.image_bias, shape.c));
    let finish = |(index, sum): (usize, f64)| {
        let (image, channel) = (index / shape.per_image(), index % shape.c);
        let value = f64::from(op.scale)
            * (sum + bias[channel] + image_bias[(image * shape.c + channel) % image_bias.len()]);
        if op.relu { value.max(0.0) } else { value }
    };
    store.write(op.y, y.into_iter().enumerate().map(finish));
}

pub fn input_grad(store: &Store, op: &ConvInputGrad) {
    let (dy, weight, width) = (store.read(op.dy), store.read(op.weight), op.dy.shape.c);
    let mut dx = store.read_or_zeros(op.add, op.dx.elements());
    for_each_row(op.dx.shape, op.weight.shape, op.dy.shape, op.window, |input, row, output| {
        dx[input] += f64::from(op.scale) * dot(&weight[row..][..width], &dy[output..][..width]);
    });
    store.write(op.dx, dx);
}

pub fn weight_grad(store: &Store, op: &ConvWeightGrad) {
    let (x, dy, width) = (store.read(op.x), store.read(op.dy), op.dy.shape.c);
    let mut dweight = vec![0.0; op.dweight.elements()];
    for_each_row(op.x.shape, op.dweight.shape, op.dy.shape, op.window, |input, row, output| {
        add_scaled(&mut dweight[row..][..width], f64::from(op.scale) * x[input], &dy[output..][..width]);
    });
    store.write_gradient(op.dweight, op.accumulate, dweight);
}

pub fn bias_grad(store: &Store, op: &BiasGrad) {
    let shape = op.dy.shape;
    let (mut total, mut per_image) = (vec![0.0; shape.c], vec![0.0; shape.n * shape.c]);
    for (pixel, dy) in store.read(op.dy).chunks(shape.c).enumerate() {
        add_scaled(&mut total, op.scale.into(), dy);
        add_scaled(&mut per_image[pixel / shape.pixels() * shape.c..], op.scale.into(), dy);
    }
    store.write_gradient(op.dbias, op.accumulate, total);
    if let Some(dimage_bias) = op.dimage_bias {
        store.write(dimage_bias, per_image);
    }
}
