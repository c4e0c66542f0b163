//! Resampling, pooling and maps along one axis. A task takes some rows of the output; all are bound by memory.

use super::gemm::{self, Matrix, Product};
use super::pointwise::STRETCH;
use super::program::Builder;
use super::simd::{Simd, vectors};
use crate::runtime::op::{AxisMatmul, CopyChannels, Filter, Pool, PoolKind, Resample};
use crate::runtime::{Shape, Tensor};

/// For each output along an axis, the inputs that reach it and their weights.
type Sources = Vec<Vec<(usize, f32)>>;

/// Each output is the weighted sum of its sources along both axes, or under `MAX` their maximum.
fn gather<S: Simd, const MAX: bool>(
    b: &mut Builder<S>,
    x: Tensor,
    y: Tensor,
    bias: Option<Tensor>,
    [rows, columns]: [Sources; 2],
) {
    let (from, to) = (x.shape, y.shape);
    let (x, y, bias) = (b.span(x), b.span(y), b.optional(bias));
    let (from_row, to_row) = (from.w * from.c, to.w * to.c);
    let lines_a_task = (STRETCH / to_row).max(1);
    b.step(
        (to.n * to.h).div_ceil(lines_a_task),
        from_row + S::LANES,
        #[inline(always)]
        // SAFETY: each task has its own rows of `y`, sources lie inside the image, and the scratch has a margin.
        move |task, scratch| unsafe {
            let start = S::splat(if MAX { f32::NEG_INFINITY } else { 0.0 });
            for line in super::program::stretch(task, lines_a_task, to.n * to.h) {
                let (image, sources) = (x.at(line / to.h * from.per_image()), &rows[line % to.h]);
                for at in vectors::<S>(from_row) {
                    let mut sum = start;
                    for &(row, weight) in sources {
                        let value = S::load_up_to(image.add(row * from_row + at), from_row - at);
                        sum = if MAX { sum.max(value) } else { sum.plus(weight, value) };
                    }
                    sum.store(scratch.at(at));
                }
                for (pixel, sources) in columns.iter().enumerate() {
                    for at in vectors::<S>(to.c) {
                        let mut sum = if let Some(bias) = bias { S::read(bias.all(), at) } else { start };
                        for &(column, weight) in sources {
                            let value = S::load(scratch.at(column * to.c + at));
                            sum = if MAX { sum.max(value) } else { sum.plus(weight, value) };
                        }
                        sum.store_up_to(y.at(line * to_row + pixel * to.c + at), to.c - at);
                    }
                }
            }
        },
    );
}

fn filter_sources(filter: &Filter, inputs: usize, outputs: usize) -> Sources {
    (0..outputs).map(|output| filter.sources(output, inputs).collect()).collect()
}

pub fn resample<S: Simd>(b: &mut Builder<S>, op: &Resample) {
    let (from, to) = (op.x.shape, op.y.shape);
    let sources = [filter_sources(&op.filter, from.h, to.h), filter_sources(&op.filter, from.w, to.w)];
    gather::<S, false>(b, op.x, op.y, op.bias, sources);
}

pub fn pool<S: Simd>(b: &mut Builder<S>, op: &Pool) {
    let (from, to, window) = (op.x.shape, op.y.shape, op.window);
    let sources =
        [(from.h, to.h, window.pad_top), (from.w, to.w, window.pad_left)].map(|(inputs, outputs, pad)| {
            let of_output = |output: usize| {
                let inside = (output * window.stride).saturating_sub(pad)
                    ..inputs.min(output * window.stride + op.size - pad);
                inside.clone().map(|input| (input, 1.0 / inside.len() as f32)).collect()
            };
            (0..outputs).map(of_output).collect()
        });
    match op.kind {
        PoolKind::Max => gather::<S, true>(b, op.x, op.y, None, sources),
        PoolKind::Mean => gather::<S, false>(b, op.x, op.y, None, sources),
    }
}

pub fn axis_matmul<S: Simd>(b: &mut Builder<S>, op: &AxisMatmul) {
    let (Shape { n, w: depth, c: inner, .. }, rows) = (op.x.shape, op.y.shape.w);
    let [x, matrix, y] = [op.x, op.matrix, op.y].map(|tensor| b.span(tensor));
    let length = (STRETCH / (rows * inner)).max(1);
    // SAFETY: each task has its own outer indices of `y`.
    b.step(n.div_ceil(length), gemm::scratch_floats::<S>(), move |task, scratch| unsafe {
        let (outer, matrix) = (super::program::stretch(task, length, n), Matrix::rows(matrix.at(0), depth));
        let (from, to) =
            (|index: usize| x.at(index * depth * inner), |index: usize| y.at(index * rows * inner));
        if inner == 1 {
            let (a, c) = (Matrix::rows(from(outer.start), depth), Matrix::rows(to(outer.start), rows));
            let product = Product {
                a,
                b: matrix.transposed(),
                c,
                rows: outer.len(),
                depth,
                columns: rows,
                accumulate: false,
            };
            return gemm::multiply::<S>(&product, scratch.at(0));
        }
        for index in outer {
            let (b, c) = (Matrix::rows(from(index), inner), Matrix::rows(to(index), inner));
            gemm::multiply::<S>(
                &Product { a: matrix, b, c, rows, depth, columns: inner, accumulate: false },
                scratch.at(0),
            );
        }
    });
}

pub fn copy_channels<S: Simd>(b: &mut Builder<S>, &CopyChannels { x, y, from, to, count }: &CopyChannels) {
    let (source, target) = (b.span(x), b.span(y));
    // SAFETY: each task has its own pixels of `y`.
    b.stretches(x.shape.n * x.shape.pixels(), STRETCH.div_ceil(count), move |pixels| unsafe {
        for pixel in pixels {
            target.row_mut(pixel, y.shape.c)[to..][..count]
                .copy_from_slice(&source.row(pixel, x.shape.c)[from..][..count]);
        }
    });
}
