//! Any convolution as a matrix product. A task gathers the patches of its own pixels, a few taps at a time,
//! so they stay in cache. A 1×1 convolution multiplies its input where it lies.

use std::ops::Range;

use super::{Convolution, Geometry, WeightGradient, add_copies};
use crate::backend::cpu::gemm::{self, Matrix, Product};
use crate::backend::cpu::memory::Span;
use crate::backend::cpu::program::{Builder, pieces, stretch};
use crate::backend::cpu::simd::{Simd, vectors};

impl Geometry {
    fn is_pointwise(&self) -> bool {
        self.taps() == 1 && self.window.stride == 1 && self.input.with_c(0) == self.output.with_c(0)
    }

    /// The input coordinate that an output coordinate meets at a tap. It is out of range where there is none.
    #[inline(always)]
    fn source(&self, output: usize, tap: usize, pad: usize) -> usize {
        if !self.transposed {
            return (output * self.window.stride + tap).wrapping_sub(pad);
        }
        let (spread, shift) = ((output + pad).wrapping_sub(tap), self.window.stride - 1);
        if spread & shift == 0 { spread >> shift } else { usize::MAX }
    }

    fn patch_floats(&self, pixels: usize, taps: usize) -> usize {
        if self.is_pointwise() { 0 } else { pixels * taps * self.input.c + 16 }
    }

    /// A row of `taps` patches for each of `pixels`.
    ///
    /// # Safety
    /// `x` is the input, and [`patch_floats`](Self::patch_floats) at `scratch` are this task's.
    #[inline(always)]
    unsafe fn patches<S: Simd>(
        &self,
        x: Span,
        pixels: Range<usize>,
        taps: Range<usize>,
        scratch: *mut f32,
    ) -> Matrix {
        let (input, output) = (self.input, self.output);
        if self.is_pointwise() {
            return Matrix::rows(x.at(pixels.start * input.c), input.c);
        }
        let (mut to, first_tap) = (scratch, [taps.start / self.kernel[1], taps.start % self.kernel[1]]);
        let [mut image, mut row, mut column] =
            [pixels.start / output.pixels(), pixels.start / output.w % output.h, pixels.start % output.w];
        for _ in pixels {
            let [mut i, mut j] = first_tap;
            for _ in taps.clone() {
                let (r, c) =
                    (self.source(row, i, self.window.pad_top), self.source(column, j, self.window.pad_left));
                let from =
                    (r < input.h && c < input.w).then(|| ((image * input.h + r) * input.w + c) * input.c);
                for at in vectors::<S>(input.c) {
                    // SAFETY: the pixel is inside the input. A store's excess lanes fall on later patches,
                    // which are still to be written, or on the scratch's margin.
                    unsafe {
                        let values = if let Some(from) = from {
                            S::load_up_to(x.at(from + at), input.c - at)
                        } else {
                            S::zero()
                        };
                        values.store(to.add(at));
                    }
                }
                to = to.wrapping_add(input.c);
                [i, j] = if j + 1 == self.kernel[1] { [i + 1, 0] } else { [i, j + 1] };
            }
            [row, column] = if column + 1 == output.w { [row + 1, 0] } else { [row, column + 1] };
            [image, row] = if row == output.h { [image + 1, 0] } else { [image, row] };
        }
        Matrix::rows(scratch, taps.len() * input.c)
    }
}

pub fn convolve<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    let Convolution { geometry: g, x, weight, y, epilogue } = conv;
    let (pixels, inputs, outputs, machine) =
        (g.output.n * g.output.pixels(), g.input.c, g.output.c, b.machine());
    // Transposed weights are not one matrix across taps.
    let taps_at_once = if g.transposed { 1 } else { (gemm::DEPTH / inputs).clamp(1, g.taps()) };
    let most_rows = (machine.cache_floats / 2 / (taps_at_once * inputs).min(gemm::DEPTH)).clamp(96, 516);
    let mut row_tasks = pixels.div_ceil(most_rows);
    if pixels >= 64 * machine.threads {
        row_tasks = row_tasks.next_multiple_of(machine.threads);
    }
    let rows = pixels.div_ceil(row_tasks);
    let row_tasks = pixels.div_ceil(rows);
    let wanted =
        if pixels * g.taps() * inputs * outputs < 1 << 15 { 1 } else { machine.threads.div_ceil(row_tasks) };
    let width = outputs.div_ceil(wanted).next_multiple_of(S::PANEL);
    let column_tasks = outputs.div_ceil(width);
    b.step(
        row_tasks * column_tasks,
        gemm::scratch_floats::<S>() + g.patch_floats(rows, taps_at_once),
        #[inline(always)]
        // SAFETY: each task has its own block of `y`, and its scratch is sized above.
        move |task, scratch| unsafe {
            let (pixels, columns) =
                (stretch(task / column_tasks, rows, pixels), stretch(task % column_tasks, width, outputs));
            for taps in pieces(0..g.taps(), taps_at_once) {
                let product = Product {
                    a: g.patches::<S>(
                        x,
                        pixels.clone(),
                        taps.clone(),
                        scratch.at(gemm::scratch_floats::<S>()),
                    ),
                    b: g.tap_weights(weight, taps.start).from(0, columns.start),
                    c: Matrix::rows(y.at(0), outputs).from(pixels.start, columns.start),
                    rows: pixels.len(),
                    depth: taps.len() * inputs,
                    columns: columns.len(),
                    accumulate: taps.start > 0,
                };
                gemm::multiply::<S>(&product, scratch.at(0));
            }
            let has_terms =
                epilogue.bias.is_some() || epilogue.image_bias.is_some() || epilogue.residual.is_some();
            if has_terms || epilogue.scale != 1.0 || epilogue.floor == 0.0 {
                for pixel in pixels {
                    let image = pixel / g.output.pixels();
                    for channel in columns.clone().step_by(S::LANES) {
                        let (at, count) = (pixel * outputs + channel, columns.end - channel);
                        epilogue.store(
                            S::load_up_to(y.at(at), count),
                            epilogue.offset(image, channel, count),
                            y,
                            at,
                            count,
                        );
                    }
                }
            }
        },
    );
}

pub fn weight_grad<S: Simd>(b: &mut Builder<S>, gradient: WeightGradient) {
    const PIXELS: usize = 128;
    const COLUMNS: usize = 128;
    let WeightGradient { geometry: g, x, dy, .. } = gradient;
    let (pixels, inputs, outputs) = (g.output.n * g.output.pixels(), g.input.c, g.output.c);
    let taps_at_once = (256 / inputs).clamp(1, g.taps());
    let [tap_tasks, column_tasks] = [g.taps().div_ceil(taps_at_once), outputs.div_ceil(COLUMNS)];
    let (blocks, size) = (tap_tasks * column_tasks, gradient.elements());
    let length = pixels.div_ceil(gradient.parts(blocks));
    let parts = pixels.div_ceil(length);
    let in_place = parts == 1 && gradient.scale == 1.0 && !gradient.accumulate;
    let copies = if in_place { gradient.dweight } else { b.shared(parts * size) };
    b.step(
        parts * blocks,
        gemm::scratch_floats::<S>() + g.patch_floats(PIXELS, taps_at_once),
        #[inline(always)]
        // SAFETY: each task has its own block of its part's copy, and its scratch is sized above.
        move |task, scratch| unsafe {
            let (part, columns) = (task / blocks, stretch(task % column_tasks, COLUMNS, outputs));
            let taps = stretch(task % blocks / column_tasks, taps_at_once, g.taps());
            for pixels in pieces(stretch(part, length, pixels), PIXELS) {
                let patches =
                    g.patches::<S>(x, pixels.clone(), taps.clone(), scratch.at(gemm::scratch_floats::<S>()));
                let product = Product {
                    a: patches.transposed(),
                    b: Matrix::rows(dy.at(0), outputs).from(pixels.start, columns.start),
                    c: Matrix::rows(copies.at(part * size), outputs).from(taps.start * inputs, columns.start),
                    rows: taps.len() * inputs,
                    depth: pixels.len(),
                    columns: columns.len(),
                    accumulate: pixels.start > part * length,
                };
                gemm::multiply::<S>(&product, scratch.at(0));
            }
        },
    );
    if !in_place {
        add_copies(b, copies, [parts, size], gradient.dweight, gradient.scale, gradient.accumulate);
    }
}
