//! Turns the rows or the columns of a matrix into words, each with a scale. It is bound by loads from the cache.

use super::words;
use crate::backend::cpu::gemm::Matrix;
use crate::backend::cpu::partition::pieces;
use crate::backend::cpu::simd::{MAX_LANES, Simd, vectors};

/// The Euclidean length of a row or column in integers. Rounding adds at most `√depth / 2`, which is under 12.
const LENGTH: f32 = 32_700.0;
/// Added to every sum of squares. It outweighs all squares that were lost to underflow, and gives zeros a scale.
const LEAST_SQUARES: f32 = 1e-30;
/// Adding this to a number under 2²² leaves the nearest whole number in the low bits, in two's complement.
const ROUNDER: f32 = 12_582_912.0;

/// For a vector of rows or columns, the factors that take their values to integers and back.
#[derive(Clone, Copy)]
pub struct Scales<S> {
    pub to_integers: S,
    pub to_floats: S,
}

impl<S: Simd> Scales<S> {
    /// A length that is not finite makes every sum NaN or infinite, as it would be in floats.
    #[inline(always)]
    pub fn of_length(length: S) -> Self {
        Self { to_integers: S::splat(LENGTH) / length, to_floats: length.times(LENGTH.recip()) }
    }
}

/// A length that is no less than the true one, given the sum of the squares.
#[inline(always)]
pub fn length_of<S: Simd>(squares: S) -> S {
    (squares + S::splat(LEAST_SQUARES)).sqrt()
}

/// `values * to_integers`, rounded into the low half of each lane.
#[inline(always)]
pub fn rounded<S: Simd>(values: S, to_integers: S) -> S {
    values.mul_add(to_integers, S::splat(ROUNDER))
}

/// The sum of the lanes of each of the first `LANES` vectors, in one vector. All are added in the same order.
#[inline(always)]
fn totals<S: Simd>(mut sums: [S; MAX_LANES]) -> S {
    for level in 1..=S::LANES.ilog2() {
        let half = S::LANES >> level;
        for index in 0..half {
            let [low, high] = sums[index].interleave(sums[index + half]);
            sums[index] = low + high;
        }
    }
    sums[0]
}

/// Quantises each of `count` rows of `depth` floats.
///
/// # Safety
/// `from` is valid at that size, with dense rows. `to` has room for each row's words, and `scales` for the rows', both
/// rounded up to whole vectors.
#[inline(never)]
pub unsafe fn rows<S: Simd>(from: Matrix, count: usize, depth: usize, to: Matrix, scales: *mut f32) {
    let half = words(depth);
    let is_whole = depth.is_multiple_of(2 * S::LANES);
    S::vectorize(
        #[inline(always)]
        // SAFETY: loads stop at the end of each row's half, and `to` and `scales` have room for whole vectors.
        move || unsafe {
            macro_rules! halves {
                ($row:expr, $at:expr) => {{
                    let low = from.at($row, 0).add($at);
                    let high = low.wrapping_add(half);
                    if is_whole {
                        [S::load(low), S::load(high)]
                    } else {
                        [S::load_up_to(low, half - $at), S::load_up_to(high, depth - half - $at)]
                    }
                }};
            }
            for group in pieces(0..count, S::LANES) {
                let mut squares = [S::zero(); MAX_LANES];
                for (row, sum) in group.clone().zip(&mut squares) {
                    let mut sums = [S::zero(); 2];
                    for at in vectors::<S>(half) {
                        let [low, high] = halves!(row, at);
                        sums = [low.mul_add(low, sums[0]), high.mul_add(high, sums[1])];
                    }
                    *sum = sums[0] + sums[1];
                }
                let Scales { to_integers, to_floats } = Scales::of_length(length_of(totals(squares)));
                to_floats.store(scales.add(group.start));
                for (row, factor) in group.zip(to_integers.lanes()) {
                    let factor = S::splat(factor);
                    for at in vectors::<S>(half) {
                        let [low, high] = halves!(row, at);
                        rounded(low, factor).pair_with(rounded(high, factor)).store(to.at(row, 0).add(at));
                    }
                }
            }
        },
    );
}

/// Quantises each of `count` columns of `depth` floats.
///
/// # Safety
/// `from` is valid at that size, with dense rows. `to` has a row for each word of the depth. Those rows and `scales`
/// have room for the columns, rounded up to whole vectors.
#[inline(always)]
pub unsafe fn columns<S: Simd>(from: Matrix, depth: usize, count: usize, to: Matrix, scales: *mut f32) {
    let mut first = 0;
    while first < count {
        let from = from.from(0, first);
        let to = to.from(0, first);
        let scales = scales.wrapping_add(first);
        // SAFETY: each arm takes whole vectors of columns that exist, but for the last, which takes what is left.
        first += unsafe {
            match (count - first) / S::LANES {
                4.. => some_columns::<S, 4>(from, depth, S::LANES, to, scales),
                2.. => some_columns::<S, 2>(from, depth, S::LANES, to, scales),
                _ => some_columns::<S, 1>(from, depth, count - first, to, scales),
            }
        };
    }
}

/// Quantises `V` vectors of columns, and returns how many columns they have room for.
///
/// # Safety
/// As for [`columns`]. With one vector, only `lanes` columns of `from` need exist.
#[inline(never)]
unsafe fn some_columns<S: Simd, const V: usize>(
    from: Matrix,
    depth: usize,
    lanes: usize,
    to: Matrix,
    scales: *mut f32,
) -> usize {
    let half = words(depth);
    let lanes = if V == 1 { lanes } else { S::LANES };
    S::vectorize(
        #[inline(always)]
        // SAFETY: loads stop at the last row and column of `from`, and `to` and `scales` have room for whole vectors.
        move || unsafe {
            macro_rules! halves {
                ($word:expr, $v:expr) => {{
                    let low = from.at($word, 0).add($v * S::LANES);
                    let high = low.wrapping_add(half * from.row_stride);
                    let has_high = $word + half < depth;
                    [S::load_up_to(low, lanes), if has_high { S::load_up_to(high, lanes) } else { S::zero() }]
                }};
            }
            let mut squares = [[S::zero(); 2]; V];
            for word in 0..half {
                for (v, sums) in squares.iter_mut().enumerate() {
                    let [low, high] = halves!(word, v);
                    *sums = [low.mul_add(low, sums[0]), high.mul_add(high, sums[1])];
                }
            }
            let mut factors = [S::zero(); V];
            for (v, [low, high]) in squares.into_iter().enumerate() {
                let Scales { to_integers, to_floats } = Scales::of_length(length_of(low + high));
                factors[v] = to_integers;
                to_floats.store(scales.add(v * S::LANES));
            }
            for word in 0..half {
                for (v, &factor) in factors.iter().enumerate() {
                    let [low, high] = halves!(word, v);
                    rounded(low, factor)
                        .pair_with(rounded(high, factor))
                        .store(to.at(word, 0).add(v * S::LANES));
                }
            }
        },
    );
    V * S::LANES
}
