//! Any convolution as a matrix product. A task gathers the patches of its own pixels, a few taps at a time,
//! so they stay in cache. A 1×1 convolution multiplies its input where it lies.

use std::ops::Range;

use super::{Convolution, Geometry, WeightGradient, add_copies};
use crate::backend::cpu::gemm::{self, Matrix, Product};
use crate::backend::cpu::memory::Span;
use crate::backend::cpu::prefetch::Upcoming;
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
            let ([mut i, mut j], mut left) = (first_tap, taps.len());
            while left > 0 {
                let (r, c) =
                    (self.source(row, i, self.window.pad_top), self.source(column, j, self.window.pad_left));
                // Taps that are neighbours in the input are copied as one run.
                let run = if self.transposed || c >= input.w {
                    1
                } else {
                    left.min(self.kernel[1] - j).min(input.w - c)
                };
                let from =
                    (r < input.h && c < input.w).then(|| ((image * input.h + r) * input.w + c) * input.c);
                for at in vectors::<S>(run * input.c) {
                    // SAFETY: the run is inside the input. A store's excess lanes fall on later patches,
                    // which are still to be written, or on the scratch's margin.
                    unsafe {
                        let values = if let Some(from) = from {
                            S::load_up_to(x.at(from + at), run * input.c - at)
                        } else {
                            S::zero()
                        };
                        values.store(to.add(at));
                    }
                }
                (to, left) = (to.wrapping_add(run * input.c), left - run);
                [i, j] = if j + run == self.kernel[1] { [i + 1, 0] } else { [i, j + run] };
            }
            [row, column] = if column + 1 == output.w { [row + 1, 0] } else { [row, column + 1] };
            [image, row] = if row == output.h { [image + 1, 0] } else { [image, row] };
        }
        Matrix::rows(scratch, taps.len() * input.c)
    }
}

impl Convolution {
    /// Passes a block of sums in `y` through the epilogue.
    ///
    /// # Safety
    /// The block is this task's.
    #[inline(always)]
    unsafe fn finish<S: Simd>(&self, pixels: Range<usize>, columns: Range<usize>) {
        let Self { geometry: Geometry { output, .. }, y, epilogue, .. } = *self;
        let has_terms =
            epilogue.bias.is_some() || epilogue.image_bias.is_some() || epilogue.residual.is_some();
        if !has_terms && epilogue.scale == 1.0 && epilogue.floor != 0.0 {
            return;
        }
        for image in pixels.start / output.pixels()..pixels.end.div_ceil(output.pixels()) {
            for pixel in
                pixels.start.max(image * output.pixels())..pixels.end.min((image + 1) * output.pixels())
            {
                for channel in vectors::<S>(columns.len()).map(|at| columns.start + at) {
                    let (at, count) = (pixel * output.c + channel, columns.end - channel);
                    // SAFETY: the caller's promise.
                    unsafe {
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
        }
    }
}

pub fn convolve<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    let output = conv.geometry.output;
    if output.n * output.pixels() >= 1024 { with_shared_weights(b, conv) } else { with_own_weights(b, conv) }
}

/// For many pixels. The weights are packed once, so blocks of pixels can be small enough to fetch one ahead.
fn with_shared_weights<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    let Convolution { geometry: given, x, weight, y, epilogue } = conv;
    let (pixels, inputs, outputs, machine) =
        (given.output.n * given.output.pixels(), given.input.c, given.output.c, b.machine());
    // At stride 1, the transpose is a convolution by the flipped kernel.
    let (mut g, is_flipped) = (given, given.transposed && given.window.stride == 1);
    if is_flipped {
        g.transposed = false;
        g.window.pad_top = g.kernel[0] - 1 - g.window.pad_top;
        g.window.pad_left = g.kernel[1] - 1 - g.window.pad_left;
    }
    let (width, panels) = (outputs.next_multiple_of(S::LANES).min(S::PANEL), outputs.div_ceil(S::PANEL));
    let panel_stride = g.taps() * inputs * width;
    let packed = b.shared(panels * panel_stride);
    // SAFETY: each task has its own rows of every panel.
    b.stretches(inputs, 32, move |rows| unsafe {
        for tap in 0..g.taps() {
            let from = given.tap_weights(weight, if is_flipped { g.taps() - 1 - tap } else { tap });
            for (panel, columns) in pieces(0..outputs, S::PANEL).enumerate() {
                let to =
                    Matrix::rows(packed.at(panel * panel_stride), width).from(tap * inputs + rows.start, 0);
                gemm::pack::<S>(from.from(rows.start, columns.start), rows.len(), columns.len(), to);
            }
        }
    });
    let taps_at_once = (gemm::DEPTH / inputs).clamp(1, g.taps());
    // Weights that do not stay in cache need more pixels to pay for their fetch.
    let most_rows = if panels * panel_stride <= machine.cache_floats / 2 {
        (32768 / (inputs + outputs)).clamp(48, 384)
    } else {
        192
    };
    let rows =
        pixels.div_ceil(pixels.div_ceil(most_rows).next_multiple_of(machine.threads)).next_multiple_of(6);
    let copy_floats = gemm::packed_scratch_floats(rows, inputs);
    b.step(
        pixels.div_ceil(rows),
        copy_floats + g.patch_floats(rows, taps_at_once),
        #[inline(always)]
        // SAFETY: the first step packed the weights. Each task has its own rows of `y`, and its scratch is sized above.
        move |task, scratch| unsafe {
            let pixels = stretch(task, rows, pixels);
            let small = |floats: usize| if floats <= machine.cache_floats / 8 { floats } else { 0 };
            let mut upcoming = Upcoming::of([
                (
                    epilogue.residual.unwrap_or(y).at(pixels.start * outputs),
                    epilogue.residual.map_or(0, |_| small(rows * outputs)),
                ),
                (x.at(pixels.end * inputs), if g.is_pointwise() { small(rows * inputs) } else { 0 }),
                (y.at(pixels.end * outputs), small(rows * outputs)),
            ]);
            for taps in pieces(0..g.taps(), taps_at_once) {
                let product = Product {
                    a: g.patches::<S>(x, pixels.clone(), taps.clone(), scratch.at(copy_floats)),
                    b: Matrix::rows(packed.at(taps.start * inputs * width), width),
                    c: Matrix::rows(y.at(pixels.start * outputs), outputs),
                    rows: pixels.len(),
                    depth: taps.len() * inputs,
                    columns: outputs,
                    accumulate: taps.start > 0,
                };
                gemm::multiply_packed::<S>(&product, panel_stride, scratch.at(0), &mut upcoming);
            }
            conv.finish::<S>(pixels, 0..outputs);
        },
    );
}

/// For few pixels. Each task packs the weights of its own columns as it goes.
fn with_own_weights<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    let Convolution { geometry: g, x, weight, y, .. } = conv;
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
            conv.finish::<S>(pixels, columns);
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
                let mut upcoming = Upcoming::of([
                    (dy.at(pixels.end * outputs), PIXELS * outputs),
                    (x.at(pixels.end * inputs), if g.is_pointwise() { PIXELS * inputs } else { 0 }),
                ]);
                gemm::multiply_before::<S>(&product, scratch.at(0), &mut upcoming);
            }
        },
    );
    if !in_place {
        add_copies(b, copies, [parts, size], gradient.dweight, gradient.scale, gradient.accumulate);
    }
}
