//! Convolutions and their gradients: Winograd for 3×3 at stride 1, and matrix products for the rest.

mod direct;
mod few_tiles;
mod transforms;
mod winograd;

use std::ops::Range;

use super::gemm::Matrix;
use super::memory::Span;
use super::program::{Builder, stretch};
use super::simd::{Simd, vectors};
use crate::runtime::op::{BiasGrad, Conv, ConvInputGrad, ConvWeightGrad, Window};
use crate::runtime::{Op, Shape};

const DIRECT: &str = "direct";

/// Which input pixels each output pixel meets.
#[derive(Clone, Copy)]
struct Geometry {
    input: Shape,
    output: Shape,
    kernel: [usize; 2],
    window: Window,
    /// Whether this is the transpose of the convolution that `window` and the weights describe.
    transposed: bool,
}

impl Geometry {
    fn new(input: Shape, weight: Shape, output: Shape, window: Window, transposed: bool) -> Self {
        Self { input, output, kernel: [weight.n, weight.h], window, transposed }
    }

    fn taps(&self) -> usize {
        self.kernel[0] * self.kernel[1]
    }

    fn allows_winograd(&self) -> bool {
        self.kernel == [3, 3] && self.window.stride == 1
    }

    /// With few input channels, the transforms cost more than the multiplies that they save.
    fn takes_winograd(&self, variant: Option<&str>) -> bool {
        self.allows_winograd()
            && variant.map_or(self.input.c > 4 && self.output.pixels() > 2, |name| name != DIRECT)
    }

    /// One tap's weights, from input to output channels.
    #[inline(always)]
    fn tap_weights(&self, weight: Span, tap: usize) -> Matrix {
        let start = weight.at(tap * self.input.c * self.output.c);
        if self.transposed {
            Matrix::rows(start, self.input.c).transposed()
        } else {
            Matrix::rows(start, self.output.c)
        }
    }
}

/// `y = max(floor, scale * (sum + bias + image_bias) + residual_scale * residual)`.
#[derive(Clone, Copy)]
struct Epilogue {
    bias: Option<Span>,
    /// With the stride between images.
    image_bias: Option<(Span, usize)>,
    residual: Option<Span>,
    scale: f32,
    residual_scale: f32,
    floor: f32,
}

impl Epilogue {
    /// What is added to every sum of one image, at `count` channels from `channel` on.
    ///
    /// # Safety
    /// The image and the channels exist.
    #[inline(always)]
    unsafe fn offset<S: Simd>(&self, image: usize, channel: usize, count: usize) -> S {
        let mut offset = S::zero();
        // SAFETY: the caller's promise.
        unsafe {
            if let Some(bias) = self.bias {
                offset = S::load_up_to(bias.at(channel), count);
            }
            if let Some((bias, stride)) = self.image_bias {
                offset = offset + S::load_up_to(bias.at(image * stride + channel), count);
            }
        }
        offset.times(self.scale)
    }

    /// # Safety
    /// `count` elements from `at` on exist in `y`, and are this task's to write.
    #[inline(always)]
    unsafe fn store<S: Simd>(&self, sum: S, offset: S, y: Span, at: usize, count: usize) {
        let mut value = offset.plus(self.scale, sum);
        // SAFETY: the caller's promise; the residual has the shape of `y`.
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
struct Convolution {
    geometry: Geometry,
    x: Span,
    weight: Span,
    y: Span,
    epilogue: Epilogue,
}

impl Convolution {
    fn lower<S: Simd>(self, b: &mut Builder<S>) {
        if self.geometry.takes_winograd(b.variant()) {
            winograd::convolve(b, self)
        } else {
            direct::convolve(b, self)
        }
    }
}

/// A weight gradient. Each part of the pixels sums into its own copy, and the copies are added in order.
#[derive(Clone, Copy)]
struct WeightGradient {
    geometry: Geometry,
    x: Span,
    dy: Span,
    dweight: Span,
    scale: f32,
    accumulate: bool,
}

impl WeightGradient {
    fn elements(&self) -> usize {
        self.geometry.taps() * self.geometry.input.c * self.geometry.output.c
    }

    /// Enough parts to keep many threads busy, when the weights alone make only `blocks` tasks.
    fn parts(&self, blocks: usize) -> usize {
        let pixels = self.geometry.output.n * self.geometry.output.pixels();
        let parts = (pixels / 768).clamp(1, 16_usize.div_ceil(blocks));
        1 << parts.ilog2()
    }
}

/// `total = scale * Σ copies`, plus what it was under `accumulate`.
pub fn add_copies<S: Simd>(
    b: &mut Builder<S>,
    copies: Span,
    [parts, size]: [usize; 2],
    total: Span,
    scale: f32,
    accumulate: bool,
) {
    b.stretches(
        size,
        8192,
        #[inline(always)]
        // SAFETY: earlier steps wrote the copies, and each task has its own stretch of the total.
        move |range: Range<usize>| unsafe {
            let total = total.part_mut(range.clone());
            for at in vectors::<S>(range.len()) {
                let mut sum = S::zero();
                for part in 0..parts {
                    sum = sum + S::load_up_to(copies.at(part * size + range.start + at), range.len() - at);
                }
                let before = if accumulate { S::read(total, at) } else { S::zero() };
                before.plus(scale, sum).write(total, at);
            }
        },
    );
}

pub fn variants(op: &Op) -> Vec<&'static str> {
    const SHARED: [&str; 3] = [DIRECT, winograd::BY_TILES, winograd::BY_CHANNELS];
    let allows =
        |weight: Shape, window| Geometry::new(weight, weight, weight, window, false).allows_winograd();
    match op {
        Op::Conv(Conv { weight, window, .. }) | Op::ConvInputGrad(ConvInputGrad { weight, window, .. })
            if allows(weight.shape, *window) =>
        {
            [&SHARED[..], &[winograd::IN_REGISTERS]].concat()
        }
        Op::ConvWeightGrad(op) if allows(op.dweight.shape, op.window) => SHARED.into(),
        _ => Vec::new(),
    }
}

pub fn forward<S: Simd>(b: &mut Builder<S>, op: &Conv) {
    let epilogue = Epilogue {
        bias: b.optional(op.bias),
        image_bias: op
            .image_bias
            .map(|bias| (b.span(bias), if bias.shape.n == 1 { 0 } else { bias.shape.c })),
        residual: b.optional(op.residual),
        scale: op.scale,
        residual_scale: op.scale,
        floor: if op.relu { 0.0 } else { f32::NEG_INFINITY },
    };
    let geometry = Geometry::new(op.x.shape, op.weight.shape, op.y.shape, op.window, false);
    Convolution { geometry, x: b.span(op.x), weight: b.span(op.weight), y: b.span(op.y), epilogue }.lower(b);
}

pub fn input_grad<S: Simd>(b: &mut Builder<S>, op: &ConvInputGrad) {
    let (residual, floor) = (b.optional(op.add), f32::NEG_INFINITY);
    let epilogue =
        Epilogue { bias: None, image_bias: None, residual, scale: op.scale, residual_scale: 1.0, floor };
    let geometry = Geometry::new(op.dy.shape, op.weight.shape, op.dx.shape, op.window, true);
    Convolution { geometry, x: b.span(op.dy), weight: b.span(op.weight), y: b.span(op.dx), epilogue }
        .lower(b);
}

pub fn weight_grad<S: Simd>(b: &mut Builder<S>, op: &ConvWeightGrad) {
    let geometry = Geometry::new(op.x.shape, op.dweight.shape, op.dy.shape, op.window, false);
    let [x, dy, dweight] = [op.x, op.dy, op.dweight].map(|tensor| b.span(tensor));
    let gradient = WeightGradient { geometry, x, dy, dweight, scale: op.scale, accumulate: op.accumulate };
    if geometry.takes_winograd(b.variant()) {
        winograd::weight_grad(b, gradient)
    } else {
        direct::weight_grad(b, gradient)
    }
}

pub fn bias_grad<S: Simd>(b: &mut Builder<S>, op: &BiasGrad) {
    const PIXELS: usize = 1024;
    let (shape, dy, scale) = (op.dy.shape, b.span(op.dy), op.scale);
    let chunks = shape.pixels().div_ceil(PIXELS);
    let sums = b.shared(shape.n * chunks * shape.c);
    b.stretches(
        shape.n * chunks,
        (16384 / shape.per_image()).max(1),
        #[inline(always)]
        // SAFETY: `dy` is only read, and each chunk has its own row of the sums.
        move |range| unsafe {
            for chunk in range {
                let (sums, pixels) =
                    (sums.row_mut(chunk, shape.c), stretch(chunk % chunks, PIXELS, shape.pixels()));
                sums.fill(0.0);
                let values =
                    &dy.row(chunk / chunks, shape.per_image())[pixels.start * shape.c..pixels.end * shape.c];
                for block in values.chunks(8 * shape.c) {
                    for at in vectors::<S>(shape.c) {
                        let mut sum = S::zero();
                        for pixel in (0..block.len()).step_by(shape.c) {
                            sum = sum + S::load_up_to(block.as_ptr().add(pixel + at), shape.c - at);
                        }
                        (S::read(sums, at) + sum).write(sums, at);
                    }
                }
            }
        },
    );
    add_copies(b, sums, [shape.n * chunks, shape.c], b.span(op.dbias), scale, op.accumulate);
    let Some(per_image) = b.optional(op.dimage_bias) else { return };
    // SAFETY: the one task reads what the first step wrote.
    b.step(1, 0, move |_, _| unsafe {
        for (total, sums) in per_image.all_mut().chunks_mut(shape.c).zip(sums.all().chunks(chunks * shape.c))
        {
            total.fill(0.0);
            for sums in sums.chunks(shape.c) {
                total.iter_mut().zip(sums).for_each(|(total, sum)| *total += scale * sum);
            }
        }
    });
}
