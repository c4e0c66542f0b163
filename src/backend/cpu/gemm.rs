//! Matrix products: a register tile, and the packing and blocking around it.
//!
//! A tile is up to 8 rows by up to 4 vectors. The left factor is broadcast from where it lies, at any strides, so
//! only the right one is packed, into panels of [`Simd::PANEL`] columns by up to [`DEPTH`] rows. It is bound by FMA rate.

use std::ops::Range;

use super::partition::pieces;
use super::prefetch::{Region, Upcoming, prefetch};
use super::simd::{MAX_LANES, Simd, transpose, vectors};

/// The most depth that is packed at once.
pub const DEPTH: usize = 512;
/// The rows of a tile that is a whole panel wide. Narrower tiles have registers left for 8.
pub const TILE_ROWS: usize = 6;

/// A matrix at any strides.
#[derive(Clone, Copy)]
pub struct Matrix {
    pub start: *mut f32,
    pub row_stride: usize,
    pub column_stride: usize,
}

impl Matrix {
    #[inline(always)]
    pub fn rows(start: *mut f32, row_stride: usize) -> Self {
        Self { start, row_stride, column_stride: 1 }
    }

    #[inline(always)]
    pub fn transposed(self) -> Self {
        Self { start: self.start, row_stride: self.column_stride, column_stride: self.row_stride }
    }

    #[inline(always)]
    pub fn at(self, row: usize, column: usize) -> *mut f32 {
        self.start.wrapping_add(row * self.row_stride + column * self.column_stride)
    }

    /// The part from this element on.
    #[inline(always)]
    pub fn from(self, row: usize, column: usize) -> Self {
        Self { start: self.at(row, column), ..self }
    }
}

/// `c = a b`, or `c += a b`. The columns of `c` are adjacent.
#[derive(Clone, Copy)]
pub struct Product {
    pub a: Matrix,
    pub b: Matrix,
    pub c: Matrix,
    pub rows: usize,
    pub depth: usize,
    pub columns: usize,
    pub accumulate: bool,
}

/// A product that [`panel`] can cut into register tiles.
pub trait Tiled {
    fn product(&self) -> &Product;

    /// Multiplies `R` rows from `row` on by `V` vectors of columns, and prefetches from `upcoming` on as it goes.
    ///
    /// # Safety
    /// As for [`panel`]. The product has those rows, and its columns end within the last of the `V` vectors.
    unsafe fn tile<S: Simd, const R: usize, const V: usize>(&self, row: usize, upcoming: *const f32);
}

impl Tiled for Product {
    #[inline(always)]
    fn product(&self) -> &Product {
        self
    }

    #[inline(never)]
    unsafe fn tile<S: Simd, const R: usize, const V: usize>(&self, row: usize, mut upcoming: *const f32) {
        let p = self;
        S::vectorize(
            #[inline(always)]
            // SAFETY: the rows and the depth lie inside `a`, and `b` is readable in whole vectors. Only the last vector of a
            // row of `c` can be partial, and it is moved with its count.
            move || unsafe {
                let c = Matrix::rows(p.c.at(row, 0), p.c.row_stride);
                let last_count = p.columns - (V - 1) * S::LANES;
                let a_row_stride = p.a.row_stride;
                let a_step = p.a.column_stride;
                let b_step = p.b.row_stride;
                let mut a = p.a.at(row, 0);
                let mut b = p.b.start;
                let mut sums = [[S::zero(); V]; R];
                if p.accumulate || p.depth >= DEPTH {
                    (0..R * V).for_each(|index| prefetch(c.at(index / V, index % V * S::LANES)));
                }
                for _ in 0..p.depth {
                    let mut right = [S::zero(); V];
                    for (v, right) in right.iter_mut().enumerate() {
                        *right = S::load(b.add(v * S::LANES));
                    }
                    for (r, sums) in sums.iter_mut().enumerate() {
                        let left = S::splat(*a.add(r * a_row_stride));
                        for (sum, right) in sums.iter_mut().zip(right) {
                            *sum = left.mul_add(right, *sum);
                        }
                    }
                    prefetch(upcoming);
                    a = a.wrapping_add(a_step);
                    b = b.wrapping_add(b_step);
                    upcoming = upcoming.wrapping_add(S::LANES);
                }
                for (r, sums) in sums.iter().enumerate() {
                    for (v, &sum) in sums.iter().enumerate() {
                        let to = c.at(r, v * S::LANES);
                        let count = if v + 1 == V { last_count } else { S::LANES };
                        // The old value is added last, so that a long sum in pieces rounds less.
                        let total = if p.accumulate { sum + S::load_up_to(to, count) } else { sum };
                        total.store_up_to(to, count);
                    }
                }
            },
        );
    }
}

/// A product of at most [`Simd::PANEL`] columns.
///
/// # Safety
/// The matrices are valid at the product's sizes, and nothing else touches `c`. The rows of `b` are dense, and
/// readable up to a whole number of vectors.
#[inline(never)]
pub unsafe fn panel<S: Simd>(tiled: &impl Tiled, upcoming: &mut Upcoming) {
    let p = tiled.product();
    let count = p.columns.div_ceil(S::LANES);
    let most_rows = if count == S::TILE_VECTORS { TILE_ROWS } else { 8 };
    let mut row = 0;
    for tiles_left in (1..=p.rows.div_ceil(most_rows)).rev() {
        // The tiles get even heights, since a last tile of one row would run at a fraction of the rate.
        let rows = (p.rows - row).div_ceil(tiles_left);
        let upcoming = upcoming.take(p.depth * S::LANES).unwrap_or(p.b.start);
        macro_rules! by_height {
            ($vectors:literal: $($rows:literal)*) => {
                match rows {
                    // SAFETY: the tile's rows lie within the product, and its vectors cover the columns.
                    $($rows => unsafe { tiled.tile::<S, $rows, $vectors>(row, upcoming) },)*
                    _ => unreachable!("no tile is this tall"),
                }
            };
        }
        match count {
            1 => by_height!(1: 1 2 3 4 5 6 7 8),
            2 => by_height!(2: 1 2 3 4 5 6 7 8),
            3 if const { S::TILE_VECTORS > 2 } => by_height!(3: 1 2 3 4 5 6 7 8),
            4 if const { S::TILE_VECTORS > 2 } => by_height!(4: 1 2 3 4 5 6),
            _ => unreachable!("no panel is this wide"),
        }
        row += rows;
    }
}

/// Copies `rows` by `columns` of `from`, whose rows or columns are dense, to dense rows padded with zeros.
///
/// # Safety
/// `from` is valid at that size, and `to` with its columns rounded up to whole vectors.
#[inline(never)]
pub unsafe fn pack<S: Simd>(from: Matrix, rows: usize, columns: usize, to: Matrix) {
    S::vectorize(
        #[inline(always)]
        // SAFETY: loads stop at the edges of `from`, and `to` has room for whole vectors in each row.
        move || unsafe {
            if from.column_stride == 1 {
                for row in 0..rows {
                    for column in vectors::<S>(columns) {
                        S::load_up_to(from.at(row, column), columns - column).store(to.at(row, column));
                    }
                }
                return;
            }
            for column in vectors::<S>(columns) {
                for row in vectors::<S>(rows) {
                    let mut block = [S::zero(); MAX_LANES];
                    for (lane, vector) in block.iter_mut().enumerate().take(S::LANES) {
                        if column + lane < columns {
                            *vector = S::load_up_to(from.at(row, column + lane), rows - row);
                        }
                    }
                    for (lane, vector) in transpose(block).iter().enumerate().take(S::LANES) {
                        if row + lane < rows {
                            vector.store(to.at(row + lane, column));
                        }
                    }
                }
            }
        },
    );
}

/// The scratch that [`multiply`] needs.
pub const fn scratch_floats<S: Simd>() -> usize {
    DEPTH * S::PANEL
}

impl Product {
    /// The part for one stretch of the depth and of the columns.
    #[inline(always)]
    pub fn part(&self, depth: &Range<usize>, columns: &Range<usize>) -> Self {
        Self {
            a: self.a.from(0, depth.start),
            b: self.b.from(depth.start, columns.start),
            c: self.c.from(0, columns.start),
            rows: self.rows,
            depth: depth.len(),
            columns: columns.len(),
            accumulate: self.accumulate || depth.start > 0,
        }
    }
}

/// A product of any size. It prefetches `upcoming` as it goes.
///
/// # Safety
/// The matrices are valid at the product's sizes, and `b` has dense rows or columns. Nothing else touches `c`
/// or the [`scratch_floats`] at `scratch`.
#[inline(never)]
pub unsafe fn multiply<S: Simd>(p: &Product, scratch: *mut f32, upcoming: &mut Upcoming) {
    for depth in pieces(0..p.depth, DEPTH) {
        for columns in pieces(0..p.columns, S::PANEL) {
            let mut part = p.part(&depth, &columns);
            let width = columns.len().next_multiple_of(S::LANES);
            let has_whole_vectors = p.b.column_stride == 1 && width == columns.len();
            // Packing pays only when several tiles read the panel, and it is not dense already.
            let is_worth_packing = p.rows > 16 && p.b.row_stride != width;
            // SAFETY: `part` lies within the product's matrices, and a packed panel fits the scratch. A panel that
            // is not packed has dense rows of whole vectors.
            unsafe {
                if !has_whole_vectors || is_worth_packing {
                    pack::<S>(part.b, part.depth, part.columns, Matrix::rows(scratch, width));
                    part.b = Matrix::rows(scratch, width);
                }
                panel::<S>(&part, upcoming);
            }
        }
    }
}

/// The stride of rows that [`multiply_packed`] copies. Longer rows would crowd a few of the cache's sets.
const COPY_STRIDE: usize = DEPTH + MAX_LANES;

/// The scratch that [`multiply_packed`] needs.
pub fn packed_scratch_floats(rows: usize, depth: usize) -> usize {
    if depth > DEPTH { rows * COPY_STRIDE } else { 0 }
}

/// A product whose `b` is the first of its packed panels, which lie `panel_stride` apart.
///
/// # Safety
/// As for [`multiply`], with dense rows in `a`, and [`packed_scratch_floats`] at `scratch`.
#[inline(never)]
pub unsafe fn multiply_packed<S: Simd>(
    p: &Product,
    panel_stride: usize,
    scratch: *mut f32,
    upcoming: &mut Upcoming,
) {
    for depth in pieces(0..p.depth, DEPTH) {
        let mut a = p.a.from(0, depth.start);
        if p.depth > DEPTH {
            // SAFETY: this stretch of the depth lies within `a`, and the scratch has `COPY_STRIDE` floats for each row.
            unsafe { pack::<S>(a, p.rows, depth.len(), Matrix::rows(scratch, COPY_STRIDE)) };
            a = Matrix::rows(scratch, COPY_STRIDE);
        }
        for (index, columns) in pieces(0..p.columns, S::PANEL).enumerate() {
            let b = p.b.from(depth.start, index * panel_stride);
            let next =
                if columns.end < p.columns { b.at(0, panel_stride) } else { p.b.at(depth.end % p.depth, 0) };
            upcoming.put_first(Region { start: next, floats: depth.len() * b.row_stride });
            // SAFETY: the part lies within the product's matrices, and `b` is one of the packed panels.
            unsafe { panel::<S>(&Product { a, b, ..p.part(&depth, &columns) }, upcoming) };
        }
    }
}

/// Runs independent multiply-adds and nothing else. Returns their FLOPs.
pub fn burn<S: Simd>() -> f64 {
    const ROUNDS: usize = 1 << 20;
    const CHAINS: usize = 12;
    S::vectorize(
        #[inline(always)]
        || {
            let mut sums = std::hint::black_box([S::zero(); CHAINS]);
            let half = std::hint::black_box(S::splat(0.5));
            for _ in 0..ROUNDS {
                for sum in &mut sums {
                    *sum = sum.mul_add(half, half);
                }
            }
            std::hint::black_box(sums);
        },
    );
    (2 * ROUNDS * CHAINS * S::LANES) as f64
}
