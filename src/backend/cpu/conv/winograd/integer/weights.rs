//! Transforms and quantises weights in one sweep, so that their float planes are never stored.
//!
//! A plane's column is a weighted sum of the nine taps' columns. By the triangle inequality, the same sum of the taps'
//! lengths bounds its length, and that bound sets the scale. It gives up about one bit.

use std::ops::Range;

use super::factor::{CHUNK, Factor};
use crate::backend::cpu::conv::geometry::Geometry;
use crate::backend::cpu::conv::operands::Convolution;
use crate::backend::cpu::conv::winograd::lines::{WEIGHT_FACTORS, unscaled_weight_line, weight_bound_line};
use crate::backend::cpu::conv::winograd::planes::POINTS;
use crate::backend::cpu::conv::winograd::shared_inputs::prefetch_weights;
use crate::backend::cpu::conv::winograd::transforms::{transform, unrolled};
use crate::backend::cpu::gemm::{self, Matrix};
use crate::backend::cpu::integer::quantize::{Scales, length_of, rounded};
use crate::backend::cpu::integer::words;
use crate::backend::cpu::prefetch::LINE_FLOATS;
use crate::backend::cpu::simd::Simd;

/// The most vectors in a panel.
const PANEL_VECTORS: usize = 4;

/// The floats from one tap's copy to the next. It has a spare row, for an odd depth.
#[inline(always)]
const fn tap_stride<S: Simd>() -> usize {
    (CHUNK + 1) * S::PANEL + LINE_FLOATS
}

/// The scratch that [`quantize`] needs.
pub fn scratch_floats<S: Simd>(g: &Geometry) -> usize {
    g.taps() * tap_stride::<S>()
}

/// Takes the weights from a chunk of `rows` input channels to at most a panel of `columns` output channels, and
/// prefetches those that follow.
///
/// # Safety
/// Those channels exist. `to` is by columns and has room for them. It and the [`scratch_floats`] are this task's.
#[inline(always)]
pub unsafe fn quantize<S: Simd>(
    conv: &Convolution,
    rows: Range<usize>,
    columns: Range<usize>,
    to: Factor,
    scratch: *mut f32,
) {
    let run = if conv.geometry.has_flat_tiles() { run::<S, true> } else { run::<S, false> };
    // SAFETY: all is passed on as it is.
    unsafe { run(conv, rows, columns, to, scratch) }
}

/// # Safety
/// As for [`quantize`].
#[inline(never)]
unsafe fn run<S: Simd, const FLAT: bool>(
    conv: &Convolution,
    rows: Range<usize>,
    columns: Range<usize>,
    to: Factor,
    scratch: *mut f32,
) {
    let g = &conv.geometry;
    let half = words(rows.len());
    let count = columns.len().div_ceil(S::LANES);
    let copy = move |tap: usize| Matrix::rows(scratch.wrapping_add(tap * tap_stride::<S>()), S::PANEL);
    S::vectorize(
        #[inline(always)]
        // SAFETY: the block exists in every tap. The scratch has a panel of its rows and one more for each, and `to` has
        // a whole vector for each of its vectors.
        move || unsafe {
            let mut lengths = [[S::zero(); PANEL_VECTORS]; 9];
            for (tap, lengths) in lengths.iter_mut().enumerate().take(g.taps()) {
                let from = g.tap_weights(conv.weight, if g.transposed { g.taps() - 1 - tap } else { tap });
                gemm::pack::<S>(from.from(rows.start, columns.start), rows.len(), columns.len(), copy(tap));
                copy(tap).at(rows.len(), 0).write_bytes(0, S::PANEL);
                for (v, length) in lengths.iter_mut().enumerate().take(count) {
                    let mut squares = [S::zero(); 2];
                    for word in 0..half {
                        let low = S::load(copy(tap).at(word, v * S::LANES));
                        let high = S::load(copy(tap).at(word + half, v * S::LANES));
                        squares = [low.mul_add(low, squares[0]), high.mul_add(high, squares[1])];
                    }
                    *length = length_of(squares[0] + squares[1]);
                }
            }

            let mut factors = [[[S::zero(); POINTS]; POINTS]; PANEL_VECTORS];
            for (v, factors) in factors.iter_mut().enumerate().take(count) {
                transform!(FLAT, weight_bound_line, 3 => 6,
                |i, j| lengths[3 * i + j][v],
                |i, j, bound| {
                    let Scales { to_integers, to_floats } = Scales::of_length(bound);
                    let constant = WEIGHT_FACTORS[j] * if FLAT { 1.0 } else { WEIGHT_FACTORS[i] };
                    factors[i][j] = to_integers;
                    to_floats.times(constant).store(to.scales.at(POINTS * i + j, v * S::LANES));
                });
            }

            let mut low = [[S::zero(); POINTS]; POINTS];
            for word in 0..half {
                prefetch_weights(conv, &rows, &columns, word, half);
                for (v, factors) in factors.iter().enumerate().take(count) {
                    let column = v * S::LANES;
                    let words = to.words.from(word, column);
                    transform!(FLAT, unscaled_weight_line, 3 => 6,
                        |i, j| S::load(copy(3 * i + j).at(word, column)),
                        |i, j, value| low[i][j] = rounded(value, factors[i][j]));
                    transform!(FLAT, unscaled_weight_line, 3 => 6,
                        |i, j| S::load(copy(3 * i + j).at(word + half, column)),
                        |i, j, value| low[i][j].pair_with(rounded(value, factors[i][j])).store(words.point(i, j)));
                }
            }
        },
    );
}
