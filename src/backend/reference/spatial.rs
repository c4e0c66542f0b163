//! Resampling, pooling, resizing and maps along one axis.

use super::conv::for_each_tap;
use super::store::Store;
use super::vector::{add_scaled, mean};
use crate::runtime::Shape;
use crate::runtime::op::{
    AxisMatmul, CopyChannels, Kernel, MaxPoolGrad, Pool, PoolKind, Resample, Resize, ResizeGrad,
};

pub fn resample(store: &Store, op: &Resample) {
    let from = op.x.shape;
    let to = op.y.shape;
    let vertical = op.vertical_filter();
    let x = store.read(op.x);
    let mut y = store.read_or_zeros(op.bias, to.c).repeat(to.n * to.pixels());
    for (pixel, sum) in y.chunks_mut(to.c).enumerate() {
        for (row, row_weight) in vertical.sources(pixel / to.w % to.h, from.h) {
            for (column, column_weight) in op.filter.sources(pixel % to.w, from.w) {
                let input = (pixel / to.pixels() * from.h + row) * from.w + column;
                add_scaled(sum, f64::from(row_weight) * f64::from(column_weight), &x[input * from.c..]);
            }
        }
    }
    store.write(op.y, y);
}

/// For each element of the output in turn, the indices of the inputs in its window, in row-major order.
fn windows(op: &Pool) -> impl Iterator<Item = Vec<usize>> {
    let shape = op.y.shape;
    let kernel = Kernel { height: op.size, width: op.size };
    let mut pixels = vec![Vec::new(); shape.n * shape.pixels()];
    for_each_tap(op.x.shape, shape, kernel, op.window, |input, _, output| pixels[output].push(input));
    (0..shape.elements()).map(move |index| {
        pixels[index / shape.c].iter().map(|pixel| pixel * shape.c + index % shape.c).collect()
    })
}

pub fn pool(store: &Store, op: &Pool) {
    let x = store.read(op.x);
    let pooled = |window: Vec<usize>| {
        let values: Vec<f64> = window.iter().map(|&index| x[index]).collect();
        match op.kind {
            PoolKind::Max => values.into_iter().fold(f64::NEG_INFINITY, f64::max),
            PoolKind::Mean => mean(&values),
        }
    };
    store.write(op.y, windows(op).map(pooled));
}

pub fn max_pool_grad(store: &Store, op: &MaxPoolGrad) {
    let x = store.read(op.forward.x);
    let mut dx = store.read_or_zeros(op.add, x.len());
    for (window, dy) in windows(&op.forward).zip(store.read(op.dy)) {
        let first_maximum =
            window.iter().fold(window[0], |best, &index| if x[index] > x[best] { index } else { best });
        dx[first_maximum] += dy;
    }
    store.write(op.dx, dx);
}

/// The two inputs around an output along one axis, with their weights.
fn neighbours(output: usize, outputs: usize, inputs: usize) -> [(usize, f64); 2] {
    let position = (output * (inputs - 1)) as f64 / (outputs - 1).max(1) as f64;
    let before = position as usize;
    let after = (before + 1).min(inputs - 1);
    [(before, 1.0 - position.fract()), (after, position.fract())]
}

/// Calls `visit(start of the input pixel, start of the output pixel, weight)` for each term of a [`Resize`].
fn for_each_neighbour(x: Shape, y: Shape, mut visit: impl FnMut(usize, usize, f64)) {
    for output in 0..y.n * y.pixels() {
        for (row, row_weight) in neighbours(output / y.w % y.h, y.h, x.h) {
            for (column, column_weight) in neighbours(output % y.w, y.w, x.w) {
                let input = (output / y.pixels() * x.h + row) * x.w + column;
                visit(input * x.c, output * y.c, row_weight * column_weight);
            }
        }
    }
}

pub fn resize(store: &Store, op: &Resize) {
    let x = store.read(op.x);
    let mut y = store.read_or_zeros(op.add, op.y.elements());
    for_each_neighbour(op.x.shape, op.y.shape, |input, output, weight| {
        add_scaled(&mut y[output..][..op.y.shape.c], weight, &x[input..]);
    });
    store.write(op.y, y);
}

pub fn resize_grad(store: &Store, op: &ResizeGrad) {
    let dy = store.read(op.dy);
    let mut dx = store.read_or_zeros(op.add, op.dx.elements());
    for_each_neighbour(op.dx.shape, op.dy.shape, |input, output, weight| {
        add_scaled(&mut dx[input..][..op.dx.shape.c], weight, &dy[output..]);
    });
    store.write(op.dx, dx);
}

pub fn axis_matmul(store: &Store, op: &AxisMatmul) {
    let rows = op.y.shape.w;
    let columns = op.x.shape.w;
    let inner = op.x.shape.c;
    let x = store.read(op.x);
    let matrix = store.read(op.matrix);
    let mut y = vec![0.0; op.y.elements()];
    for (line, sum) in y.chunks_mut(inner).enumerate() {
        for column in 0..columns {
            let weight = matrix[line % rows * columns + column];
            add_scaled(sum, weight, &x[(line / rows * columns + column) * inner..]);
        }
    }
    store.write(op.y, y);
}

pub fn copy_channels(store: &Store, op: &CopyChannels) {
    let x = store.read(op.x);
    let mut y = store.read(op.y);
    for (x, y) in x.chunks(op.x.shape.c).zip(y.chunks_mut(op.y.shape.c)) {
        y[op.to..][..op.count].copy_from_slice(&x[op.from..][..op.count]);
    }
    store.write(op.y, y);
}
