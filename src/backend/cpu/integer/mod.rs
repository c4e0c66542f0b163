//! Matrix products on 16-bit integers, which x86 multiplies and adds in pairs at twice the FMA rate.
//!
//! Each row of the left factor and each column of the right one is scaled to a Euclidean length just under 2¹⁵, and
//! rounded. So no element overflows, and by the Cauchy–Schwarz inequality no sum passes 2³⁰, whatever the values are.
//! Sums are exact, and are scaled back as they leave the registers. An element's error is about `√depth / 110,000` of
//! the factor's root mean square, which at a depth of 512 is a tenth of bfloat16's.
//!
//! A *word* is two integers in the bits of one `f32`: those at `k` and at `k + ⌈depth / 2⌉` of the depth.

pub mod quantize;
#[cfg(test)]
mod tests;
mod tile;

pub use self::tile::ScaledProduct;
use super::gemm::{self, DEPTH, Matrix, Product};
use super::partition::pieces;
use super::prefetch::{LINE_FLOATS, Upcoming};
use super::simd::Simd;

/// With less depth or fewer columns than this, quantising costs more than it saves.
pub const FEWEST_CHANNELS: usize = 48;

/// The words that hold `depth` integers.
#[inline(always)]
pub fn words(depth: usize) -> usize {
    depth.div_ceil(2)
}

/// Where [`multiply`] keeps things in its scratch.
struct Places {
    /// The left factor's words start the scratch. Its rows, or for a transpose its columns, are this far apart.
    left_stride: usize,
    row_scales: usize,
    right: usize,
    column_scales: usize,
    /// A transposed right factor is first copied here.
    packed: usize,
    end: usize,
}

impl Places {
    #[inline(always)]
    fn of<S: Simd>(rows: usize, depth: usize, is_left_transposed: bool) -> Self {
        // An odd number of cache lines keeps rows from competing for one cache set.
        let padded = |count: usize| (count.div_ceil(LINE_FLOATS) | 1) * LINE_FLOATS;
        let depth = depth.min(DEPTH);
        let row_scales = padded(rows) * padded(words(depth));
        let right = row_scales + padded(rows);
        let column_scales = right + words(depth) * S::PANEL;
        let packed = column_scales + S::PANEL;
        Self {
            left_stride: padded(if is_left_transposed { rows } else { words(depth) }),
            row_scales,
            right,
            column_scales,
            packed,
            end: packed + depth * S::PANEL,
        }
    }
}

/// The scratch that [`multiply`] needs for a product of at most these sizes.
pub fn scratch_floats<S: Simd>(rows: usize, depth: usize) -> usize {
    Places::of::<S>(rows, depth, false).end.next_multiple_of(LINE_FLOATS)
}

/// A product of floats of any size, whose factors are quantised on the way. A row of the result depends on no other
/// row of the left factor.
///
/// # Safety
/// As for [`gemm::multiply`], with dense rows or columns in `a` too, and [`scratch_floats`] at `scratch`.
#[inline(never)]
pub unsafe fn multiply<S: Simd>(p: &Product, scratch: *mut f32, upcoming: &mut Upcoming) {
    let is_left_transposed = p.a.column_stride != 1;
    let places = Places::of::<S>(p.rows, p.depth, is_left_transposed);
    let row_scales = scratch.wrapping_add(places.row_scales);
    let column_scales = scratch.wrapping_add(places.column_scales);
    let left = Matrix::rows(scratch, places.left_stride);
    for depth in pieces(0..p.depth, DEPTH) {
        let a = p.a.from(0, depth.start);
        // SAFETY: this stretch of the depth lies within `a`, and the scratch has room for its words and scales.
        unsafe {
            if is_left_transposed {
                quantize::columns::<S>(a.transposed(), depth.len(), p.rows, left, row_scales);
            } else {
                quantize::rows::<S>(a, p.rows, depth.len(), left, row_scales);
            }
        }
        for columns in pieces(0..p.columns, S::PANEL) {
            let mut part = p.part(&depth, &columns);
            let width = columns.len().next_multiple_of(S::LANES);
            let right = Matrix::rows(scratch.wrapping_add(places.right), width);
            // SAFETY: `part` lies within the product's matrices. The scratch has room for a panel of floats, and for
            // one of words with its scales.
            unsafe {
                if part.b.column_stride != 1 {
                    let packed = Matrix::rows(scratch.add(places.packed), width);
                    gemm::pack::<S>(part.b, part.depth, part.columns, packed);
                    part.b = packed;
                }
                quantize::columns::<S>(part.b, part.depth, part.columns, right, column_scales);
                let a = if is_left_transposed { left.transposed() } else { left };
                let product = ScaledProduct {
                    words: Product { a, b: right, depth: words(part.depth), ..part },
                    row_scales,
                    row_scale_stride: 1,
                    column_scales,
                };
                gemm::panel::<S>(&product, upcoming);
            }
        }
    }
}
