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
        let has_adjacent_taps = !self.transposed && window.dilation == 1;
        let first_tap_row = taps.start / kernel.width;
        let first_tap_column = taps.start % kernel.width;
        // These three count on from pixel to pixel, which saves two divisions for each.
        let mut image = pixels.start / output.pixels();
        let mut row = pixels.start / output.w % output.h;
        let mut column = pixels.start % output.w;
        let mut to = scratch;
        for _ in pixels {
            let mut tap_row = first_tap_row;
            let mut tap_column = first_tap_column;
            let mut taps_left = taps.len();
            while taps_left > 0 {
                let source_row = self.source(row, tap_row, window.pad_top);
                let source_column = self.source(column, tap_column, window.pad_left);
                // Taps that are neighbours in the input are copied as one run.
                let run = if has_adjacent_taps && source_column < input.w {
                    taps_left.min(kernel.width - tap_column).min(input.w - source_column)
                } else {
                    1
                };
                let floats = run * input.c;
                let from = (source_row < input.h && source_column < input.w)
                    .then(|| ((image * input.h + source_row) * input.w + source_column) * input.c);
                for at in vectors::<S>(floats) {
                    // SAFETY: the run is inside the input. A store's excess lanes fall on later patches, which are
                    // still to be written, or on the scratch's margin.
                    unsafe {
                        let values = if let Some(from) = from {
                            S::load_up_to(x.at(from + at), floats - at)
                        } else {
                            S::zero()
                        };
                        values.store(to.add(at));
                    }
                }
                to = to.wrapping_add(floats);
                taps_left -= run;
                tap_column += run;
                if tap_column == kernel.width {
                    tap_column = 0;
                    tap_row += 1;
                }
            }
            column += 1;
            if column == output.w {
                column = 0;
                row += 1;
            }
            if row == output.h {
                row = 0;
                image += 1;
            }
        }
        Matrix::rows(scratch, taps.len() * input.c)
    }
}
