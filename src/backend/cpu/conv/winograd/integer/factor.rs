//! Quantised planes with their scales, and their product.

use std::ops::Range;

use crate::backend::cpu::conv::geometry::Geometry;
use crate::backend::cpu::conv::winograd::planes::{Layout, POINTS, Planes};
use crate::backend::cpu::conv::winograd::transforms;
use crate::backend::cpu::gemm::{self, Matrix, Product};
use crate::backend::cpu::integer::{ScaledProduct, quantize, words};
use crate::backend::cpu::memory::Span;
use crate::backend::cpu::prefetch::{Region, Upcoming};
use crate::backend::cpu::simd::{MAX_LANES, Simd};

/// The depth that shares a scale. Less would be more exact, and would scale the sums back more often.
pub const CHUNK: usize = 128;
/// The planes of a tile, rounded up to whole vectors.
const PADDED_PLANES: usize = (POINTS * POINTS).next_multiple_of(MAX_LANES);

/// The sizes of a [`Factor`].
#[derive(Clone, Copy)]
pub struct FactorLayout {
    words: Layout,
    /// The rows or columns that have a scale each.
    lines: usize,
    is_by_rows: bool,
}

impl FactorLayout {
    /// A row of words for each of `tiles`.
    pub fn by_rows<S: Simd>(g: &Geometry, tiles: usize, depth: usize) -> Self {
        let width = words(depth).next_multiple_of(S::LANES);
        Self { words: Layout::new(g, tiles, width), lines: tiles, is_by_rows: true }
    }

    /// A column of words for each of `channels`, which are a whole number of vectors.
    pub fn by_columns(g: &Geometry, depth: usize, channels: usize) -> Self {
        Self { words: Layout::new(g, words(depth), channels), lines: channels, is_by_rows: false }
    }

    #[inline(always)]
    pub fn floats(self) -> usize {
        self.words.floats() + PADDED_PLANES * self.lines
    }

    /// Factor `index` of those that lie one after another from `start` on.
    #[inline(always)]
    pub fn at(self, start: *mut f32, index: usize) -> Factor {
        let start = start.wrapping_add(index * self.floats());
        let scales = start.wrapping_add(self.words.floats());
        let scales = match self.is_by_rows {
            true => Matrix::rows(scales, PADDED_PLANES).transposed(),
            false => Matrix::rows(scales, self.lines),
        };
        Factor { words: self.words.at(start), scales, is_by_rows: self.is_by_rows }
    }
}

/// One chunk of the depth of a factor, in every plane.
#[derive(Clone, Copy)]
pub struct Factor {
    pub words: Planes,
    /// A row for each plane, and a column for each of its tiles or channels.
    pub scales: Matrix,
    is_by_rows: bool,
}

impl Factor {
    /// The part from this tile or channel on.
    #[inline(always)]
    pub fn from(self, line: usize) -> Self {
        let words = if self.is_by_rows { self.words.from(line, 0) } else { self.words.from(0, line) };
        Self { words, scales: self.scales.from(0, line), ..self }
    }

    /// The scratch that [`take_inputs`](Self::take_inputs) needs, which stays in the L1 cache.
    pub fn tile_layout(g: &Geometry) -> Layout {
        Layout::new(g, 1, g.input.c.next_multiple_of(MAX_LANES).min(CHUNK))
    }

    /// Transforms a chunk of `channels` of the input's `tiles` into its rows.
    ///
    /// # Safety
    /// The tiles and channels exist in `x`. The factor is by rows and has room for them. It and the scratch, which has
    /// the [`tile_layout`](Self::tile_layout), are this task's.
    #[inline(always)]
    pub unsafe fn take_inputs<S: Simd>(
        self,
        g: &Geometry,
        x: Span,
        tiles: Range<usize>,
        channels: Range<usize>,
        scratch: Planes,
    ) {
        for (row, tile) in tiles.enumerate() {
            let to = self.from(row);
            // SAFETY: the scratch has a row for the tile in every plane, and so have the words and the scales.
            unsafe {
                transforms::inputs::<S>(g, x, tile..tile + 1, channels.clone(), scratch);
                let words = to.words.first_rows();
                quantize::rows::<S>(
                    scratch.first_rows(),
                    scratch.count(),
                    channels.len(),
                    words,
                    to.scales.start,
                );
            }
        }
    }

    /// Quantises `channels` columns of `depth` rows in every plane of `from`.
    ///
    /// # Safety
    /// `from` holds that much. The factor is by columns, has room for it, and is this task's.
    #[inline(always)]
    pub unsafe fn take_columns<S: Simd>(self, from: Planes, depth: usize, channels: usize) {
        for plane in 0..from.count() {
            let to = self.words.plane(plane);
            // SAFETY: this plane exists in `from`, in the words and in the scales.
            unsafe {
                quantize::columns::<S>(from.plane(plane), depth, channels, to, self.scales.at(plane, 0))
            };
        }
    }
}

/// `c = a b`, or with `accumulate` that added to `c`, plane by plane. `b` is by columns.
pub struct FactorProduct {
    pub a: Factor,
    pub b: Factor,
    pub c: Planes,
    pub rows: usize,
    pub depth: usize,
    /// At most a panel.
    pub columns: usize,
    pub accumulate: bool,
}

impl FactorProduct {
    /// # Safety
    /// The planes hold matrices of these sizes, and `c` is this task's.
    #[inline(always)]
    pub unsafe fn multiply<S: Simd>(self) {
        let Self { a, b, c, rows, columns, accumulate, .. } = self;
        let depth = words(self.depth);
        let a_floats = a.words.plane(0).row_stride * if a.is_by_rows { rows } else { depth };
        for plane in 0..c.count() {
            let left = if a.is_by_rows { a.words.plane(plane) } else { a.words.plane(plane).transposed() };
            let right = b.words.plane(plane);
            let product = ScaledProduct {
                words: Product { a: left, b: right, c: c.plane(plane), rows, depth, columns, accumulate },
                row_scales: a.scales.at(plane, 0),
                row_scale_stride: a.scales.column_stride,
                column_scales: b.scales.at(plane, 0),
            };
            let mut upcoming = Upcoming::of([
                Region { start: b.words.plane(plane + 1).start, floats: depth * right.row_stride },
                Region { start: a.words.plane(plane + 1).start, floats: a_floats },
            ]);
            // SAFETY: each plane holds a matrix of these sizes, with dense rows of whole vectors, and `c` is this task's.
            unsafe { gemm::panel::<S>(&product, &mut upcoming) };
        }
    }
}
