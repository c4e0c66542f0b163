//! A convolution or a weight gradient with its addresses, as every algorithm takes it.

use std::ops::Range;

use super::geometry::Geometry;
use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::memory::{PerImage, Span};
use crate::backend::cpu::reduce::{Copies, add_copies};
use crate::backend::cpu::simd::{Simd, vectors};
use crate::runtime::op::{Conv, ConvInputGrad, ConvWeightGrad};

/// `y = max(floor, scale * (sum + bias + image_bias) + residual_scale * residual)`.
#[derive(Clone, Copy)]
pub struct Epilogue {
    bias: Option<Span>,
    image_bias: Option<PerImage>,
    pub residual: Option<Span>,
    scale: f32,
    residual_scale: f32,
    floor: f32,
}

impl Epilogue {
    /// Whether `y` is the sum as it is.
    #[inline(always)]
    fn does_nothing(&self) -> bool {
        let has_terms = self.bias.is_some() || self.image_bias.is_some() || self.residual.is_some();
        !has_terms && self.scale == 1.0 && self.floor == f32::NEG_INFINITY
    }

    /// What is added to every sum of one image, at up to a vector of the `count` channels from `channel` on.
    ///
    /// # Safety
    /// The image and those channels exist in `y`.
    #[inline(always)]
    pub unsafe fn offset<S: Simd>(&self, image: usize, channel: usize, count: usize) -> S {
        let mut offset = S::zero();
        // SAFETY: both biases have an entry for every image and channel of `y`, and nothing writes them.
        unsafe {
            if let Some(bias) = self.bias {
                offset = S::load_up_to(bias.at(channel), count);
            }
            if let Some(bias) = self.image_bias {
                offset = offset + S::load_up_to(bias.at(image, channel), count);
            }
        }
        offset.times(self.scale)
    }

    /// Writes up to a vector of `y`.
    ///
    /// # Safety
    /// `count` elements from `at` on exist in `y`, and are this task's to write.
    #[inline(always)]
    pub unsafe fn store<S: Simd>(&self, sum: S, offset: S, y: Span, at: usize, count: usize) {
        let mut value = offset.plus(self.scale, sum);
        // SAFETY: the elements are this task's in `y`. The residual has the shape of `y`, and nothing writes it.
        unsafe {
            if let Some(residual) = self.residual {
                value = value.plus(self.residual_scale, S::load_up_to(residual.at(at), count));
            }
            S::splat(self.floor).max(value).store_up_to(y.at(at), count);
        }
    }
}

/// A convolution or its transpose.
#[derive(Clone, Copy)]
pub struct Convolution {
    pub geometry: Geometry,
    pub x: Span,
    pub weight: Span,
    pub y: Span,
    pub epilogue: Epilogue,
}

impl Convolution {
    pub fn forward<S: Simd>(b: &Builder<S>, op: &Conv) -> Self {
        Self {
            geometry: Geometry::of_forward(op),
            x: b.span(op.x),
            weight: b.span(op.weight),
            y: b.span(op.y),
            epilogue: Epilogue {
                bias: b.optional(op.bias),
                image_bias: op.image_bias.map(|bias| b.per_image(bias)),
                residual: b.optional(op.residual),
                scale: op.scale,
                residual_scale: op.scale,
                floor: if op.relu { 0.0 } else { f32::NEG_INFINITY },
            },
        }
    }

    pub fn input_grad<S: Simd>(b: &Builder<S>, op: &ConvInputGrad) -> Self {
        Self {
            geometry: Geometry::of_input_grad(op),
            x: b.span(op.dy),
            weight: b.span(op.weight),
            y: b.span(op.dx),
            epilogue: Epilogue {
                bias: None,
                image_bias: None,
                residual: b.optional(op.add),
                scale: op.scale,
                residual_scale: 1.0,
                floor: f32::NEG_INFINITY,
            },
        }
    }

    /// Passes a block of sums in `y` through the epilogue.
    ///
    /// # Safety
    /// The block exists in `y`, and is this task's.
    #[inline(always)]
    pub unsafe fn finish<S: Simd>(&self, pixels: Range<usize>, columns: Range<usize>) {
        let Self { y, epilogue, .. } = *self;
        let output = self.geometry.output;
        if epilogue.does_nothing() {
            return;
        }
        for image in pixels.start / output.pixels()..pixels.end.div_ceil(output.pixels()) {
            for pixel in
                pixels.start.max(image * output.pixels())..pixels.end.min((image + 1) * output.pixels())
            {
                for channel in vectors::<S>(columns.len()).map(|at| columns.start + at) {
                    let at = pixel * output.c + channel;
                    let count = columns.end - channel;
                    // SAFETY: the pixel and the channels lie within the block of `y`, which is this task's.
                    unsafe {
                        let offset = epilogue.offset(image, channel, count);
                        epilogue.store(S::load_up_to(y.at(at), count), offset, y, at, count);
                    }
                }
            }
        }
    }
}

/// A weight gradient. Its sum over pixels may be split into parts (split-K), each with its own copy of the result.
#[derive(Clone, Copy)]
pub struct WeightGradient {
    pub geometry: Geometry,
    pub x: Span,
    pub dy: Span,
    pub dweight: Span,
    pub scale: f32,
    pub accumulate: bool,
}

impl WeightGradient {
    pub fn new<S: Simd>(b: &Builder<S>, op: &ConvWeightGrad) -> Self {
        Self {
            geometry: Geometry::of_weight_grad(op),
            x: b.span(op.x),
            dy: b.span(op.dy),
            dweight: b.span(op.dweight),
            scale: op.scale,
            accumulate: op.accumulate,
        }
    }

    pub fn elements(&self) -> usize {
        self.geometry.taps() * self.geometry.tap_floats()
    }

    /// Enough parts to keep many threads busy, when the weights alone make only `blocks` tasks. The number sets the
    /// order of the sum, so it does not depend on the threads that there are.
    pub fn parts(&self, blocks: usize) -> usize {
        const WANTED_TASKS: usize = 16;
        const FEWEST_PIXELS: usize = 768;
        let parts = (self.geometry.output_pixels() / FEWEST_PIXELS).clamp(1, WANTED_TASKS.div_ceil(blocks));
        1 << parts.ilog2()
    }

    /// Adds the step that sums the parts' copies into `dweight`.
    pub fn add_parts<S: Simd>(&self, b: &mut Builder<S>, copies: Span, parts: usize) {
        let copies = Copies { values: copies, count: parts, size: self.elements() };
        add_copies(b, copies, self.dweight, self.scale, self.accumulate);
    }
}
