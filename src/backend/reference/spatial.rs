//! Resampling, pooling and maps along one axis.

use super::conv::for_each_tap;
use super::{Store, add_scaled};
use crate::runtime::op::{AxisMatmul, CopyChannels, Pool, PoolKind, Resample};

pub fn resample(store: &Store, op: &Resample) {
    let (x, from, to) = (store.read(op.x), op.x.shape, op.y.shape);
    let mut y = store.read_or_zeros(op.bias, to.c).repeat(to.n * to.pixels());
    for (pixel, sum) in y.chunks_mut(to.c).enumerate() {
        for (row, row_weight) in op.filter.sources(pixel / to.w % to.h, from.h) {
            for (column, column_weight) in op.filter.sources(pixel % to.w, from.w) {
                let input = (pixel / to.pixels() * from.h + row) * from.w + column;
                add_scaled(sum, f64::from(row_weight) * f64::from(column_weight), &x[input * from.c..]);
            }
        }
    }
    store.write(op.y, y);
}

pub fn pool(store: &Store, op: &Pool) {
    let (x, shape) = (store.read(op.x), op.y.shape);
    let mut windows = vec![Vec::new(); shape.n * shape.pixels()];
    for_each_tap(op.x.shape, shape, [op.size; 2], op.window, |input, _, output| windows[output].push(input));
    let pooled = |index: usize| {
        let window = &windows[index / shape.c];
        let values = window.iter().map(|input| x[input * shape.c + index % shape.c]);
        match op.kind {
            PoolKind::Max => values.fold(f64::NEG_INFINITY, f64::max),
            PoolKind::Mean => values.sum::<f64>() / window.len() as f64,
        }
    };
    store.write(op.y, (0..shape.elements()).map(pooled));
}

pub fn axis_matmul(store: &Store, op: &AxisMatmul) {
    let (x, matrix, from, rows) = (store.read(op.x), store.read(op.matrix), op.x.shape, op.y.shape.w);
    let mut y = vec![0.0; op.y.elements()];
    for (line, sum) in y.chunks_mut(from.c).enumerate() {
        for column in 0..from.w {
            add_scaled(
                sum,
                matrix[line % rows * from.w + column],
                &x[(line / rows * from.w + column) * from.c..],
            );
        }
    }
    store.write(op.y, y);
}

pub fn copy_channels(store: &Store, op: &CopyChannels) {
    let (x, mut y) = (store.read(op.x), store.read(op.y));
    for (x, y) in x.chunks(op.x.shape.c).zip(y.chunks_mut(op.y.shape.c)) {
        y[op.to..][..op.count].copy_from_slice(&x[op.from..][..op.count]);
    }
    store.write(op.y, y);
}
