//! Maps of NHWC images that act on the height and then on the width: filters, pools and bilinear resizing.
//!
//! A task takes some rows of the output. For each, it combines whole input rows into one row of scratch, and then
//! combines that row's pixels, a vector of channels at a time. It is bound by memory.

use super::builder::Builder;
use super::partition::{TASK_ELEMENTS, stretch};
use super::simd::{Simd, vectors};
use crate::runtime::Tensor;

/// For each output along an axis, the inputs that reach it and their weights. All lie inside the image.
pub type Sources = Vec<Vec<(usize, f32)>>;

pub struct Separable {
    pub x: Tensor,
    pub y: Tensor,
    pub vertical: Sources,
    pub horizontal: Sources,
    /// One pixel, which is added to every pixel of the output.
    pub bias: Option<Tensor>,
    /// A tensor of `y`'s shape, which is added to it.
    pub add: Option<Tensor>,
}

impl Separable {
    /// Each output is the weighted sum of its sources.
    pub fn sum<S: Simd>(self, b: &mut Builder<S>) {
        self.lower::<S, false>(b);
    }

    /// Each output is the maximum of its sources.
    pub fn maximum<S: Simd>(self, b: &mut Builder<S>) {
        self.lower::<S, true>(b);
    }

    fn lower<S: Simd, const MAXIMUM: bool>(self, b: &mut Builder<S>) {
        let Self { vertical, horizontal, .. } = self;
        let from = self.x.shape;
        let to = self.y.shape;
        let x = b.span(self.x);
        let y = b.span(self.y);
        let bias = b.optional(self.bias);
        let add = b.optional(self.add);
        let input_row = from.w * from.c;
        let output_row = to.w * to.c;
        let rows_per_task = (TASK_ELEMENTS / output_row).max(1);
        b.step(
            (to.n * to.h).div_ceil(rows_per_task),
            input_row + S::LANES,
            #[inline(always)]
            // SAFETY: each task has its own rows of `y`, and every source lies inside the image. The scratch has a
            // vector's margin, so whole vectors can be moved at the end of the row.
            move |task, scratch| unsafe {
                let neutral = S::splat(if MAXIMUM { f32::NEG_INFINITY } else { 0.0 });
                // The margin is computed with and never stored, but what another op left there may be denormal.
                S::zero().store(scratch.at(input_row));
                for row in stretch(task, rows_per_task, to.n * to.h) {
                    let image = x.at(row / to.h * from.per_image());
                    let source_rows = &vertical[row % to.h];
                    for at in vectors::<S>(input_row) {
                        let mut result = neutral;
                        for &(source, weight) in source_rows {
                            let value = S::load_up_to(image.add(source * input_row + at), input_row - at);
                            result = if MAXIMUM { result.max(value) } else { result.plus(weight, value) };
                        }
                        result.store(scratch.at(at));
                    }
                    for (column, source_columns) in horizontal.iter().enumerate() {
                        for at in vectors::<S>(to.c) {
                            let element = row * output_row + column * to.c + at;
                            let mut result =
                                if let Some(bias) = bias { S::read(bias.all(), at) } else { neutral };
                            for &(source, weight) in source_columns {
                                let value = S::load(scratch.at(source * to.c + at));
                                result = if MAXIMUM { result.max(value) } else { result.plus(weight, value) };
                            }
                            if let Some(add) = add {
                                result = result + S::load_up_to(add.at(element), to.c - at);
                            }
                            result.store_up_to(y.at(element), to.c - at);
                        }
                    }
                }
            },
        );
    }
}
