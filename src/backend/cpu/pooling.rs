//! Maximum and mean pools of NHWC images, and the gradient of the maximum.
//!
//! The pools are [`Separable`] maps. So is the gradient: a window's first maximum in row-major order lies in the
//! first of its rows that holds the maximum, at that row's first. A task takes one cache line of channels of one
//! image, and keeps three planes of them in its scratch. It is bound by the comparisons, 4 × size for each element.

use std::ops::Range;

use super::builder::Builder;
use super::memory::Span;
use super::partition::stretch;
use super::prefetch::LINE_FLOATS;
use super::separable::{Separable, Sources};
use super::simd::{Simd, vectors};
use crate::runtime::Shape;
use crate::runtime::op::{MaxPoolGrad, Pool, PoolKind};

/// The windows of a pool along one axis.
#[derive(Clone, Copy)]
struct Axis {
    inputs: usize,
    outputs: usize,
    size: usize,
    stride: usize,
    pad: usize,
}

impl Axis {
    fn vertical(op: &Pool) -> Self {
        let stride = op.window.stride;
        Self { inputs: op.x.shape.h, outputs: op.y.shape.h, size: op.size, stride, pad: op.window.pad_top }
    }

    fn horizontal(op: &Pool) -> Self {
        Self { inputs: op.x.shape.w, outputs: op.y.shape.w, pad: op.window.pad_left, ..Self::vertical(op) }
    }

    /// The inputs in an output's window. The plan has checked that there is at least one.
    #[inline(always)]
    fn window(&self, output: usize) -> Range<usize> {
        let corner = output * self.stride;
        corner.saturating_sub(self.pad)..self.inputs.min(corner + self.size - self.pad)
    }

    /// At stride 1, the outputs whose windows hold an input.
    #[inline(always)]
    fn windows_over(&self, input: usize) -> Range<usize> {
        (input + self.pad + 1).saturating_sub(self.size)..self.outputs.min(input + self.pad + 1)
    }

    fn sources(&self) -> Sources {
        let of_output = |output: usize| {
            let weight = 1.0 / self.window(output).len() as f32;
            self.window(output).map(|input| (input, weight)).collect()
        };
        (0..self.outputs).map(of_output).collect()
    }
}

pub fn pool<S: Simd>(b: &mut Builder<S>, op: &Pool) {
    let vertical = Axis::vertical(op).sources();
    let horizontal = Axis::horizontal(op).sources();
    let map = Separable { x: op.x, y: op.y, vertical, horizontal, bias: None, add: None };
    match op.kind {
        PoolKind::Max => map.maximum(b),
        PoolKind::Mean => map.sum(b),
    }
}

/// The first maximum so far in each lane, and the coordinate at which it lies.
#[derive(Clone, Copy)]
struct Winner<S> {
    value: S,
    position: S,
    next_position: S,
}

impl<S: Simd> Winner<S> {
    #[inline(always)]
    fn starting_at(position: usize) -> Self {
        let position = S::splat(position as i32 as f32);
        Self { value: S::splat(f32::NEG_INFINITY), position, next_position: position }
    }

    /// Takes the value at the next coordinate.
    #[inline(always)]
    fn offer(&mut self, value: S) {
        self.position = value.if_above(self.value, self.next_position, self.position);
        self.value = value.max(self.value);
        self.next_position = self.next_position + S::splat(1.0);
    }
}

/// `gradient` in the lanes where the whole numbers `winner` and `position` are equal, and 0 in the others.
#[inline(always)]
fn if_won<S: Simd>(winner: S, position: S, gradient: S) -> S {
    let distance = winner - position;
    (distance * distance).if_above(S::zero(), S::zero(), gradient)
}

#[derive(Clone, Copy)]
struct MaxGradient {
    input: Shape,
    vertical: Axis,
    horizontal: Axis,
    x: Span,
    dy: Span,
    dx: Span,
    add: Option<Span>,
}

impl MaxGradient {
    /// The floats of a plane, which has a vector for each input row and output column.
    fn plane_floats<S: Simd>(&self) -> usize {
        self.vertical.inputs * self.horizontal.outputs * S::LANES
    }

    /// Takes the gradient of one image at `count` channels, or a vector of them, from `channel` on.
    ///
    /// # Safety
    /// Those channels exist, and are this task's in `dx`. `scratch` is this task's, and holds three planes.
    #[inline(always)]
    unsafe fn run<S: Simd>(&self, image: usize, channel: usize, count: usize, scratch: Span) {
        let Self { input, vertical, horizontal, .. } = *self;
        let in_input =
            |row: usize, column: usize| ((image * input.h + row) * input.w + column) * input.c + channel;
        let in_output = |row: usize, column: usize| {
            ((image * vertical.outputs + row) * horizontal.outputs + column) * input.c + channel
        };
        let in_plane = |row: usize, column: usize| (row * horizontal.outputs + column) * S::LANES;
        let row_maxima = scratch.at(0);
        let winning_columns = scratch.at(self.plane_floats::<S>());
        let row_gradients = scratch.at(2 * self.plane_floats::<S>());
        let one = S::splat(1.0);

        // SAFETY: windows stay inside the image, and the planes have a place for every input row and output column.
        // The first loop fills all three planes before the others read them.
        unsafe {
            for row in 0..input.h {
                for column in 0..horizontal.outputs {
                    let window = horizontal.window(column);
                    let mut winner = Winner::<S>::starting_at(window.start);
                    for source in window {
                        winner.offer(S::load_up_to(self.x.at(in_input(row, source)), count));
                    }
                    winner.value.store(row_maxima.add(in_plane(row, column)));
                    winner.position.store(winning_columns.add(in_plane(row, column)));
                    S::zero().store(row_gradients.add(in_plane(row, column)));
                }
            }
            for row in 0..vertical.outputs {
                let window = vertical.window(row);
                let start = Winner::<S>::starting_at(window.start);
                for column in 0..horizontal.outputs {
                    let mut winner = start;
                    for source in window.clone() {
                        winner.offer(S::load(row_maxima.add(in_plane(source, column))));
                    }
                    let dy = S::load_up_to(self.dy.at(in_output(row, column)), count);
                    let mut position = start.position;
                    for source in window.clone() {
                        let sum = row_gradients.add(in_plane(source, column));
                        (S::load(sum) + if_won(winner.position, position, dy)).store(sum);
                        position = position + one;
                    }
                }
            }
            for row in 0..input.h {
                let mut position = S::zero();
                for column in 0..input.w {
                    let element = in_input(row, column);
                    let mut sum = if let Some(add) = self.add {
                        S::load_up_to(add.at(element), count)
                    } else {
                        S::zero()
                    };
                    for window in horizontal.windows_over(column) {
                        let at = in_plane(row, window);
                        sum = sum
                            + if_won(
                                S::load(winning_columns.add(at)),
                                position,
                                S::load(row_gradients.add(at)),
                            );
                    }
                    sum.store_up_to(self.dx.at(element), count);
                    position = position + one;
                }
            }
        }
    }
}

pub fn max_pool_grad<S: Simd>(b: &mut Builder<S>, op: &MaxPoolGrad) {
    let input = op.dx.shape;
    let gradient = MaxGradient {
        input,
        vertical: Axis::vertical(&op.forward),
        horizontal: Axis::horizontal(&op.forward),
        x: b.span(op.forward.x),
        dy: b.span(op.dy),
        dx: b.span(op.dx),
        add: b.optional(op.add),
    };
    let lines = input.c.div_ceil(LINE_FLOATS);
    b.step(
        input.n * lines,
        3 * gradient.plane_floats::<S>(),
        #[inline(always)]
        move |task, scratch| {
            let channels = stretch(task % lines, LINE_FLOATS, input.c);
            for at in vectors::<S>(channels.len()) {
                // SAFETY: each task has its own channels of one image, and the step asks for three planes of scratch.
                unsafe { gradient.run::<S>(task / lines, channels.start + at, channels.len() - at, scratch) };
            }
        },
    );
}
