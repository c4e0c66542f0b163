//! One vector type for each instruction set. Kernels are written once over [`Simd`].
//!
//! A function that does vector arithmetic is `#[inline(always)]`, so that it ends up inside
//! [`Simd::vectorize`], where the instructions are enabled.

mod portable;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::ops::{Add, Div, Mul, Sub};

pub use portable::Portable;
#[cfg(target_arch = "x86_64")]
pub use x86::{Avx2, Avx512};

pub const MAX_LANES: usize = 16;

/// Softmax, SiLU and ELU only ever add an exponential to 1 or more, so e^±32, which is 1e±14, is as good as 0 or
/// infinity to them. Smaller probabilities and slopes would make denormals of the gradients that they multiply.
const EXP_LIMIT: f32 = 32.0;

/// A vector of floats. A type that needs special instructions is only ever named after they were detected.
pub trait Simd:
    Copy
    + Send
    + Sync
    + 'static
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
{
    const LANES: usize;
    /// The vectors across a matrix product's register tile.
    const TILE_VECTORS: usize;
    /// The columns of a packed panel.
    const PANEL: usize = Self::LANES * Self::TILE_VECTORS;

    /// Calls `work` with this type's instructions enabled.
    fn vectorize<R>(work: impl FnOnce() -> R) -> R;

    fn splat(value: f32) -> Self;

    /// # Safety
    /// `LANES` floats are readable at `from`.
    unsafe fn load(from: *const f32) -> Self;

    /// # Safety
    /// `LANES` floats are writable at `to`.
    unsafe fn store(self, to: *mut f32);

    /// Loads the first `count` lanes, and sets the others to 0.
    ///
    /// # Safety
    /// `count`, at most `LANES`, floats are readable at `from`.
    unsafe fn load_part(from: *const f32, count: usize) -> Self;

    /// # Safety
    /// `count`, at most `LANES`, floats are writable at `to`.
    unsafe fn store_part(self, to: *mut f32, count: usize);

    /// `self * factor + term`.
    fn mul_add(self, factor: Self, term: Self) -> Self;

    /// This and `min` return `other` when either is NaN.
    fn max(self, other: Self) -> Self;

    fn min(self, other: Self) -> Self;

    /// `then` in the lanes where `self` is above `threshold`, and `otherwise` in the rest and where either is NaN.
    fn if_above(self, threshold: Self, then: Self, otherwise: Self) -> Self;

    /// Moves each lane's low bits into its exponent.
    fn shift_into_exponent(self) -> Self;

    /// The high and low words of each lane's bits times `factor`, as whole numbers.
    fn multiply_bits(self, factor: u32) -> [Self; 2];

    fn xor(self, other: Self) -> Self;

    /// `[a0, b0, a1, b1, ..]`, over two vectors.
    fn interleave(self, other: Self) -> [Self; 2];

    fn sqrt(self) -> Self;

    /// Whether this CPU does [`dot_pairs`](Self::dot_pairs) at a rate that beats two FMAs.
    fn has_fast_pairs() -> bool;

    /// Calls `work` with the instructions of [`dot_pairs`](Self::dot_pairs) enabled too.
    ///
    /// # Safety
    /// The type is portable, or [`has_fast_pairs`](Self::has_fast_pairs).
    unsafe fn vectorize_pairs<R>(work: impl FnOnce() -> R) -> R;

    /// Takes each lane as two 16-bit integers, and adds both of their products with `factor`'s to the 32-bit `term`.
    ///
    /// # Safety
    /// As for [`vectorize_pairs`](Self::vectorize_pairs).
    unsafe fn dot_pairs(self, factor: Self, term: Self) -> Self;

    /// The low 16 bits of each lane, with those of `high` above them.
    fn pair_with(self, high: Self) -> Self;

    /// The floats nearest to the lanes' bits, taken as signed integers.
    fn integers_to_floats(self) -> Self;

    #[inline(always)]
    fn zero() -> Self {
        Self::splat(0.0)
    }

    #[inline(always)]
    fn of_bits(bits: u32) -> Self {
        Self::splat(f32::from_bits(bits))
    }

    #[inline(always)]
    fn times(self, factor: f32) -> Self {
        self * Self::splat(factor)
    }

    /// `self + factor * other`.
    #[inline(always)]
    fn plus(self, factor: f32, other: Self) -> Self {
        other.mul_add(Self::splat(factor), self)
    }

    /// The vector at `values[at..]`, padded with zeros at the slice's end.
    #[inline(always)]
    fn read(values: &[f32], at: usize) -> Self {
        let rest = &values[at..];
        // SAFETY: no more than `rest` is read.
        unsafe { Self::load_up_to(rest.as_ptr(), rest.len()) }
    }

    /// Writes as many lanes as fit in `values[at..]`.
    #[inline(always)]
    fn write(self, values: &mut [f32], at: usize) {
        let rest = &mut values[at..];
        // SAFETY: no more than `rest` is written.
        unsafe { self.store_up_to(rest.as_mut_ptr(), rest.len()) }
    }

    /// # Safety
    /// The lesser of `count` and `LANES` floats are readable at `from`.
    #[inline(always)]
    unsafe fn load_up_to(from: *const f32, count: usize) -> Self {
        // SAFETY: either branch reads the lesser of `count` and `LANES` floats, and that many are readable.
        unsafe { if count >= Self::LANES { Self::load(from) } else { Self::load_part(from, count) } }
    }

    /// # Safety
    /// The lesser of `count` and `LANES` floats are writable at `to`.
    #[inline(always)]
    unsafe fn store_up_to(self, to: *mut f32, count: usize) {
        // SAFETY: either branch writes the lesser of `count` and `LANES` floats, and that many are writable.
        unsafe { if count >= Self::LANES { self.store(to) } else { self.store_part(to, count) } }
    }

    /// The lanes, padded with zeros.
    #[inline(always)]
    fn lanes(self) -> [f32; MAX_LANES] {
        let mut lanes = [0.0; MAX_LANES];
        self.write(&mut lanes, 0);
        lanes
    }

    /// The sum of the lanes, from first to last.
    #[inline(always)]
    fn total(self) -> f32 {
        self.lanes()[..Self::LANES].iter().sum()
    }

    /// The exponential, within 2e-7 of the true value, of the lanes clamped to ±[`EXP_LIMIT`].
    #[inline(always)]
    fn exp(self) -> Self {
        // Adding this leaves the nearest whole number, plus the exponent's bias, in the low bits.
        const ROUNDER: f32 = 12_582_912.0 + 127.0;
        let x = Self::splat(EXP_LIMIT).min(Self::splat(-EXP_LIMIT).max(self));
        let shifted = Self::splat(ROUNDER).plus(std::f32::consts::LOG2_E, x);
        let whole = shifted - Self::splat(ROUNDER);
        // ln 2 is taken off in two parts, the first of which multiplies exactly.
        let rest = x.plus(-0.693_359_4, whole).plus(2.121_944_4e-4, whole);
        // These are Taylor's coefficients, with two adjusted to spread the error over the interval.
        let mut series = Self::splat(1.0 / 720.0);
        for coefficient in [1.0 / 119.3, 1.0 / 24.0, 1.0 / 6.000_06, 0.5, 1.0, 1.0] {
            series = series.mul_add(rest, Self::splat(coefficient));
        }
        series * shifted.shift_into_exponent()
    }
}

/// Transposes the first `LANES` vectors.
#[inline(always)]
pub fn transpose<S: Simd>(mut rows: [S; MAX_LANES]) -> [S; MAX_LANES] {
    for _ in 0..S::LANES.ilog2() {
        let before = rows;
        for pair in 0..S::LANES / 2 {
            [rows[2 * pair], rows[2 * pair + 1]] = before[pair].interleave(before[pair + S::LANES / 2]);
        }
    }
    rows
}

/// The start of each vector in a run of `count` floats.
#[inline(always)]
pub fn vectors<S: Simd>(count: usize) -> impl Iterator<Item = usize> {
    (0..count.div_ceil(S::LANES)).map(|vector| vector * S::LANES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exp_is_accurate_over_its_range() {
        for step in -8600..=8600 {
            let x = step as f32 / 8600.0 * EXP_LIMIT;
            let error = f64::from(Portable::<4>::splat(x).exp().lanes()[0]) / f64::from(x).exp() - 1.0;
            assert!(error.abs() < 2e-7, "{x}: {error}");
        }
        assert!(Portable::<4>::splat(f32::NAN).exp().lanes()[0].is_nan());
    }

    #[test]
    fn the_smallest_exponential_leaves_a_small_gradient_normal() {
        let smallest = Portable::<4>::splat(f32::NEG_INFINITY).exp().lanes()[0];
        assert!(smallest < 1e-13 && (smallest * 1e-20).is_normal(), "{smallest}");
    }
}
