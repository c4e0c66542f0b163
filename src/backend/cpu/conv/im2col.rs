//! im2col: the input under each output pixel's kernel, gathered into a row of a matrix.
//!
//! A row holds some consecutive taps, each with all input channels. A task gathers only the rows that it is about to
//! multiply, so they never leave its cache. It is bound by the copies, and by the index arithmetic at few channels.

use std::ops::Range;

use super::geometry::Geometry;
use crate::backend::cpu::gemm::Matrix;
use crate::backend::cpu::memory::Span;
use crate::backend::cpu::simd::{MAX_LANES, Simd, vectors};

impl Geometry {
    /// Whether the input is its own matrix of patches, as for a plain 1×1 convolution.
    #[inline(always)]
    pub fn is_pointwise(&self) -> bool {
        self.taps() == 1 && self.window.stride == 1 && self.input.with_c(0) == self.output.with_c(0)
    }

    /// The input coordinate that an output coordinate meets at a tap. It is out of range where there is none.
    #[inline(always)]
    fn source(&self, output: usize, tap: usize, pad: usize) -> usize {
        let reach = tap * self.window.dilation;
        if !self.transposed {
            return (output * self.window.stride + reach).wrapping_sub(pad);
        }
        // The stride is 1 or 2, so this is both its logarithm and the mask of a remainder.
        let stride_bits = self.window.stride - 1;
        let position = (output + pad).wrapping_sub(reach);
        if position & stride_bits == 0 { position >> stride_bits } else { usize::MAX }
    }

    /// The scratch that [`patches`](Self::patches) needs. It has a margin, so that whole vectors can be stored.
    pub fn patch_floats(&self, pixels: usize, taps: usize) -> usize {
        if self.is_pointwise() { 0 } else { pixels * taps * self.input.c + MAX_LANES }
    }

    /// The matrix with a row for each of the output's `pixels`, which holds these `taps`.
    ///
    /// # Safety
    /// `x` is the input, and [`patch_floats`](Self::patch_floats) at `scratch` are this task's.
    #[inline(always)]
    pub unsafe fn patches<S: Simd>(
        &self,
        x: Span,
        pixels: Range<usize>,
        taps: Range<usize>,
        scratch: *mut f32,
    ) -> Matrix {
        let Self { input, output, kernel, window, .. } = *self;
        if self.is_pointwise() {
            return Matrix::rows(x.at(pixels.start * input.c), input.c);
        }
        let patches = Matrix::rows(scratch, taps.len() * input.c);
        let takes_whole_rows = self.has_adjacent_taps() && taps.len() == self.taps();
        let run_floats = kernel.width * input.c;
        for line in pixels.start / output.w..pixels.end.div_ceil(output.w) {
            let image = x.at(line / output.h * input.per_image());
            let row = line % output.h;
            let line_start = line * output.w;
            // A corner before the image wraps round, and so fails the same test as one too near its end.
            let top = (row * window.stride).wrapping_sub(window.pad_top);
            let has_all_rows = takes_whole_rows && top < (input.h + 1).saturating_sub(kernel.height);
            let inner_columns = if has_all_rows { (input.w + 1).saturating_sub(kernel.width) } else { 0 };
            for column in pixels.start.saturating_sub(line_start)..output.w.min(pixels.end - line_start) {
                let to = patches.at(line_start + column - pixels.start, 0);
                let left = (column * window.stride).wrapping_sub(window.pad_left);
                // SAFETY: an inner patch lies wholly inside the image. Patches are written in order, so whole vectors
                // run on only into what is still to be written, or into the scratch's margin.
                unsafe {
                    if left >= inner_columns {
                        self.gather_taps::<S>(image, row, column, taps.clone(), to);
                        continue;
                    }
                    for tap_row in 0..kernel.height {
                        let from = image.add(((top + tap_row) * input.w + left) * input.c);
                        copy_run::<S>(Some(from), run_floats, to.add(tap_row * run_floats));
                    }
                }
            }
        }
        patches
    }

    /// Whether the taps of one row of the kernel meet neighbouring pixels, in their order.
    #[inline(always)]
    fn has_adjacent_taps(&self) -> bool {
        !self.transposed && self.window.dilation == 1
    }

    /// Gathers any taps of the output at `row` and `column`, with zeros for those outside the image.
    ///
    /// # Safety
    /// `image` is one image of the input. `to` has room for the taps, and a vector's margin that may be overwritten.
    #[inline(always)]
    unsafe fn gather_taps<S: Simd>(
        &self,
        image: *mut f32,
        row: usize,
        column: usize,
        taps: Range<usize>,
        mut to: *mut f32,
    ) {
        let Self { input, kernel, window, .. } = *self;
        let mut tap_row = taps.start / kernel.width;
        let mut tap_column = taps.start % kernel.width;
        let mut taps_left = taps.len();
        while taps_left > 0 {
            let source_row = self.source(row, tap_row, window.pad_top);
            let source_column = self.source(column, tap_column, window.pad_left);
            // Taps that are neighbours in the input are copied as one run.
            let run = if self.has_adjacent_taps() && source_column < input.w {
                taps_left.min(kernel.width - tap_column).min(input.w - source_column)
            } else {
                1
            };
            let is_inside = source_row < input.h && source_column < input.w;
            let from =
                is_inside.then(|| image.wrapping_add((source_row * input.w + source_column) * input.c));
            // SAFETY: a run that is read ends within its row of the image, and `to` has room for it and a margin.
            unsafe { copy_run::<S>(from, run * input.c, to) };
            to = to.wrapping_add(run * input.c);
            taps_left -= run;
            tap_column += run;
            if tap_column == kernel.width {
                tap_column = 0;
                tap_row += 1;
            }
        }
    }
}

/// Copies `floats`, or with no source writes so many zeros. It stores whole vectors.
///
/// # Safety
/// `floats` are readable at `from`, and writable at `to` when rounded up to whole vectors.
#[inline(always)]
unsafe fn copy_run<S: Simd>(from: Option<*mut f32>, floats: usize, to: *mut f32) {
    for at in vectors::<S>(floats) {
        // SAFETY: the load stops at the run's end, and `to` has room for this whole vector.
        unsafe {
            let values =
                if let Some(from) = from { S::load_up_to(from.add(at), floats - at) } else { S::zero() };
            values.store(to.add(at));
        }
    }
}
