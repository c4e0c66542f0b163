//! Vectors as plain arrays, which the compiler turns into NEON or SSE2.

use std::ops::{Add, Div, Mul, Sub};

use super::Simd;

#[derive(Clone, Copy)]
pub struct Portable<const N: usize>([f32; N]);

impl<const N: usize> Portable<N> {
    #[inline(always)]
    fn zip(self, other: Self, combine: impl Fn(f32, f32) -> f32) -> Self {
        Self(std::array::from_fn(|lane| combine(self.0[lane], other.0[lane])))
    }
}

macro_rules! operators {
    ($($name:ident $method:ident),*) => {$(
        impl<const N: usize> $name for Portable<N> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.zip(other, f32::$method)
            }
        }
    )*};
}

operators!(Add add, Sub sub, Mul mul, Div div);

impl<const N: usize> Simd for Portable<N> {
    const LANES: usize = N;
    const TILE_VECTORS: usize = if cfg!(target_arch = "aarch64") || N == 16 { 4 } else { 2 };

    #[inline(always)]
    fn vectorize<R>(work: impl FnOnce() -> R) -> R {
        work()
    }

    #[inline(always)]
    fn splat(value: f32) -> Self {
        Self([value; N])
    }

    #[inline(always)]
    unsafe fn load(from: *const f32) -> Self {
        // SAFETY: `N` floats are readable at `from`, and an array of them is aligned as one float is.
        Self(unsafe { from.cast::<[f32; N]>().read() })
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut f32) {
        // SAFETY: `N` floats are writable at `to`, and an array of them is aligned as one float is.
        unsafe { to.cast::<[f32; N]>().write(self.0) }
    }

    #[inline(never)]
    unsafe fn load_part(from: *const f32, count: usize) -> Self {
        let mut lanes = [0.0; N];
        // SAFETY: `count` floats are readable at `from`, and the local array has room for them.
        unsafe { from.copy_to_nonoverlapping(lanes.as_mut_ptr(), count) };
        Self(lanes)
    }

    #[inline(never)]
    unsafe fn store_part(self, to: *mut f32, count: usize) {
        // SAFETY: `count` floats are writable at `to`, and the vector holds at least that many.
        unsafe { to.copy_from_nonoverlapping(self.0.as_ptr(), count) }
    }

    #[inline(always)]
    fn mul_add(self, factor: Self, term: Self) -> Self {
        if cfg!(any(target_arch = "aarch64", target_feature = "fma")) {
            Self(std::array::from_fn(|lane| self.0[lane].mul_add(factor.0[lane], term.0[lane])))
        } else {
            self * factor + term
        }
    }

    #[inline(always)]
    fn max(self, other: Self) -> Self {
        self.zip(other, |a, b| if a > b { a } else { b })
    }

    #[inline(always)]
    fn min(self, other: Self) -> Self {
        self.zip(other, |a, b| if a < b { a } else { b })
    }

    #[inline(always)]
    fn if_above(self, threshold: Self, then: Self, otherwise: Self) -> Self {
        Self(std::array::from_fn(|lane| {
            if self.0[lane] > threshold.0[lane] { then.0[lane] } else { otherwise.0[lane] }
        }))
    }

    #[inline(always)]
    fn shift_into_exponent(self) -> Self {
        self.zip(self, |value, _| f32::from_bits(value.to_bits() << 23))
    }

    #[inline(always)]
    fn multiply_bits(self, factor: u32) -> [Self; 2] {
        let products = self.0.map(|lane| u64::from(lane.to_bits()) * u64::from(factor));
        [32, 0].map(|shift| Self(products.map(|product| f32::from_bits((product >> shift) as u32))))
    }

    #[inline(always)]
    fn sqrt(self) -> Self {
        Self(self.0.map(f32::sqrt))
    }

    fn has_fast_pairs() -> bool {
        false
    }

    #[inline(always)]
    unsafe fn vectorize_pairs<R>(work: impl FnOnce() -> R) -> R {
        work()
    }

    /// Only tests on CPUs without fast pairs come here, so it is kept out of line, where it is quick to compile.
    #[inline(never)]
    unsafe fn dot_pairs(self, factor: Self, term: Self) -> Self {
        let half = |word: f32, shift: u32| i32::from((word.to_bits() >> shift) as i16);
        let dot = |a: f32, b: f32| (half(a, 0) * half(b, 0)).wrapping_add(half(a, 16) * half(b, 16));
        let sum = |lane: usize| term.0[lane].to_bits().wrapping_add_signed(dot(self.0[lane], factor.0[lane]));
        Self(std::array::from_fn(|lane| f32::from_bits(sum(lane))))
    }

    #[inline(always)]
    fn pair_with(self, high: Self) -> Self {
        self.zip(high, |low, high| f32::from_bits(low.to_bits() & 0xFFFF | high.to_bits() << 16))
    }

    #[inline(always)]
    fn integers_to_floats(self) -> Self {
        Self(self.0.map(|lane| lane.to_bits() as i32 as f32))
    }

    #[inline(always)]
    fn xor(self, other: Self) -> Self {
        self.zip(other, |a, b| f32::from_bits(a.to_bits() ^ b.to_bits()))
    }

    #[inline(always)]
    fn interleave(self, other: Self) -> [Self; 2] {
        let half =
            |start: usize| Self(std::array::from_fn(|lane| [self, other][lane % 2].0[start + lane / 2]));
        [half(0), half(N / 2)]
    }
}
