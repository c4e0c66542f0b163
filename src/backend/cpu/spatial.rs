//! Resampling and resizing of NHWC images, maps along one axis, and copies of channels.
//!
//! The first two are [`Separable`] maps. A map along an axis is a small matrix product for each outer index, and a
//! task takes some of those. All are bound by memory.

use super::arithmetic::Arithmetic;
use super::builder::Builder;
use super::gemm::{self, Matrix, Product};
use super::partition::{TASK_ELEMENTS, stretch};
use super::separable::{Separable, Sources};
use super::simd::Simd;
use crate::runtime::op::{AxisMatmul, CopyChannels, Filter, Interpolation, Resample, Resize, ResizeGrad};

fn filter_sources(filter: &Filter, inputs: usize, outputs: usize) -> Sources {
    (0..outputs).map(|output| filter.sources(output, inputs).collect()).collect()
}

pub fn resample<S: Simd>(b: &mut Builder<S>, op: &Resample) {
    let vertical = filter_sources(&op.vertical_filter(), op.x.shape.h, op.y.shape.h);
    let horizontal = filter_sources(&op.filter, op.x.shape.w, op.y.shape.w);
    Separable { x: op.x, y: op.y, vertical, horizontal, bias: op.bias, add: None }.sum(b);
}

fn interpolation_sources(interpolation: Interpolation, sources: usize, targets: usize) -> Sources {
    (0..targets).map(|target| interpolation.sources(target, sources).collect()).collect()
}

pub fn resize<S: Simd>(b: &mut Builder<S>, &Resize { x, y, add }: &Resize) {
    let axis = |inputs, outputs| interpolation_sources(Interpolation::new(inputs, outputs), inputs, outputs);
    let vertical = axis(x.shape.h, y.shape.h);
    let horizontal = axis(x.shape.w, y.shape.w);
    Separable { x, y, vertical, horizontal, bias: None, add }.sum(b);
}

pub fn resize_grad<S: Simd>(b: &mut Builder<S>, &ResizeGrad { dy, dx, add }: &ResizeGrad) {
    let axis = |inputs, outputs| {
        interpolation_sources(Interpolation::new(inputs, outputs).adjoint(), outputs, inputs)
    };
    let vertical = axis(dx.shape.h, dy.shape.h);
    let horizontal = axis(dx.shape.w, dy.shape.w);
    Separable { x: dy, y: dx, vertical, horizontal, bias: None, add }.sum(b);
}

pub fn axis_matmul<S: Simd>(b: &mut Builder<S>, op: &AxisMatmul) {
    let [outer, _, depth, inner] = op.x.shape.into();
    let rows = op.y.shape.w;
    let x = b.span(op.x);
    let matrix = b.span(op.matrix);
    let y = b.span(op.y);
    let length = (TASK_ELEMENTS / (rows * inner)).max(1);
    // SAFETY: each task has its own outer indices of `y`, the matrices have the op's checked shapes, and the step asks
    // for the product's scratch.
    b.step(outer.div_ceil(length), gemm::scratch_floats::<S>(), move |task, scratch| unsafe {
        let indices = stretch(task, length, outer);
        let matrix = Matrix::rows(matrix.at(0), depth);
        let input = |index: usize| x.at(index * depth * inner);
        let output = |index: usize| y.at(index * rows * inner);
        // When the axis is the last, the outer indices are the rows of one product.
        if inner == 1 {
            let product = Product {
                a: Matrix::rows(input(indices.start), depth),
                b: matrix.transposed(),
                c: Matrix::rows(output(indices.start), rows),
                rows: indices.len(),
                depth,
                columns: rows,
                accumulate: false,
            };
            return Arithmetic::Floats.multiply::<S>(&product, scratch.at(0));
        }
        for index in indices {
            let product = Product {
                a: matrix,
                b: Matrix::rows(input(index), inner),
                c: Matrix::rows(output(index), inner),
                rows,
                depth,
                columns: inner,
                accumulate: false,
            };
            Arithmetic::Floats.multiply::<S>(&product, scratch.at(0));
        }
    });
}

pub fn copy_channels<S: Simd>(b: &mut Builder<S>, &CopyChannels { x, y, from, to, count }: &CopyChannels) {
    let source = b.span(x);
    let target = b.span(y);
    // SAFETY: each task has its own pixels of `y`, and `x` is only read.
    b.stretches(x.shape.n * x.shape.pixels(), TASK_ELEMENTS.div_ceil(count), move |pixels| unsafe {
        for pixel in pixels {
            let channels = &source.row(pixel, x.shape.c)[from..][..count];
            target.row_mut(pixel, y.shape.c)[to..][..count].copy_from_slice(channels);
        }
    });
}
