//! The vectors of AVX2 and AVX-512.

use std::arch::x86_64::*;
use std::ops::{Add, Div, Mul, Sub};

use super::Simd;

#[derive(Clone, Copy)]
pub struct Avx2(__m256);

#[derive(Clone, Copy)]
pub struct Avx512(__m512);

/// A method whose body is intrinsics.
macro_rules! intrinsic {
    ($(fn $name:ident($($parameters:tt)*) -> $result:ty $body:block)*) => {$(
        #[inline(always)]
        fn $name($($parameters)*) -> $result {
            // SAFETY: these types are only used once their instructions were detected.
            unsafe { $body }
        }
    )*};
    ($(unsafe fn $name:ident($($parameters:tt)*) -> $result:ty $body:block)*) => {$(
        #[inline(always)]
        unsafe fn $name($($parameters)*) -> $result {
            // SAFETY: the instructions were detected, and they touch only the floats that the method requires to be valid.
            unsafe { $body }
        }
    )*};
}

macro_rules! operators {
    ($vector:ident: $($name:ident $method:ident $instruction:ident),*) => {$(
        impl $name for $vector {
            type Output = Self;

            intrinsic! { fn $method(self, other: Self) -> Self { Self($instruction(self.0, other.0)) } }
        }
    )*};
}

operators!(Avx2: Add add _mm256_add_ps, Sub sub _mm256_sub_ps, Mul mul _mm256_mul_ps, Div div _mm256_div_ps);
operators!(Avx512: Add add _mm512_add_ps, Sub sub _mm512_sub_ps, Mul mul _mm512_mul_ps, Div div _mm512_div_ps);

#[target_feature(enable = "avx2,fma")]
fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
    work()
}

#[target_feature(enable = "avx512f")]
fn with_avx512<R>(work: impl FnOnce() -> R) -> R {
    work()
}

#[target_feature(enable = "avx512f,avx512vnni")]
fn with_avx512_vnni<R>(work: impl FnOnce() -> R) -> R {
    work()
}

impl Avx2 {
    intrinsic! {
        fn mask(count: usize) -> __m256i {
            _mm256_cmpgt_epi32(_mm256_set1_epi32(count as i32), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7))
        }
    }
}

impl Simd for Avx2 {
    const LANES: usize = 8;
    const TILE_VECTORS: usize = 2;

    #[inline(always)]
    fn vectorize<R>(work: impl FnOnce() -> R) -> R {
        // SAFETY: this type is only used once AVX2 and FMA were detected.
        unsafe { with_avx2(work) }
    }

    fn has_fast_pairs() -> bool {
        true
    }

    #[inline(always)]
    unsafe fn vectorize_pairs<R>(work: impl FnOnce() -> R) -> R {
        Self::vectorize(work)
    }

    intrinsic! {
        unsafe fn dot_pairs(self, factor: Self, term: Self) -> Self {
            let products = _mm256_madd_epi16(_mm256_castps_si256(self.0), _mm256_castps_si256(factor.0));
            Self(_mm256_castsi256_ps(_mm256_add_epi32(products, _mm256_castps_si256(term.0))))
        }
        unsafe fn load(from: *const f32) -> Self { Self(_mm256_loadu_ps(from)) }
        unsafe fn store(self, to: *mut f32) -> () { _mm256_storeu_ps(to, self.0) }
        unsafe fn load_part(from: *const f32, count: usize) -> Self { Self(_mm256_maskload_ps(from, Self::mask(count))) }
        unsafe fn store_part(self, to: *mut f32, count: usize) -> () { _mm256_maskstore_ps(to, Self::mask(count), self.0) }
    }

    intrinsic! {
        fn splat(value: f32) -> Self { Self(_mm256_set1_ps(value)) }
        fn mul_add(self, factor: Self, term: Self) -> Self { Self(_mm256_fmadd_ps(self.0, factor.0, term.0)) }
        fn max(self, other: Self) -> Self { Self(_mm256_max_ps(self.0, other.0)) }
        fn min(self, other: Self) -> Self { Self(_mm256_min_ps(self.0, other.0)) }
        fn if_above(self, threshold: Self, then: Self, otherwise: Self) -> Self {
            Self(_mm256_blendv_ps(otherwise.0, then.0, _mm256_cmp_ps::<_CMP_GT_OQ>(self.0, threshold.0)))
        }
        fn shift_into_exponent(self) -> Self {
            Self(_mm256_castsi256_ps(_mm256_slli_epi32::<23>(_mm256_castps_si256(self.0))))
        }
        fn multiply_bits(self, factor: u32) -> [Self; 2] {
            let bits = _mm256_castps_si256(self.0);
            let factor = _mm256_set1_epi32(factor as i32);
            let even = _mm256_mul_epu32(bits, factor);
            let odd = _mm256_mul_epu32(_mm256_srli_epi64::<32>(bits), factor);
            let high = _mm256_blend_epi32::<0xAA>(_mm256_srli_epi64::<32>(even), odd);
            let low = _mm256_blend_epi32::<0xAA>(even, _mm256_slli_epi64::<32>(odd));
            [Self(_mm256_castsi256_ps(high)), Self(_mm256_castsi256_ps(low))]
        }
        fn sqrt(self) -> Self { Self(_mm256_sqrt_ps(self.0)) }
        fn pair_with(self, high: Self) -> Self {
            let high = _mm256_slli_epi32::<16>(_mm256_castps_si256(high.0));
            Self(_mm256_castsi256_ps(_mm256_blend_epi16::<0xAA>(_mm256_castps_si256(self.0), high)))
        }
        fn integers_to_floats(self) -> Self { Self(_mm256_cvtepi32_ps(_mm256_castps_si256(self.0))) }
        fn xor(self, other: Self) -> Self { Self(_mm256_xor_ps(self.0, other.0)) }
        fn interleave(self, other: Self) -> [Self; 2] {
            let low = _mm256_unpacklo_ps(self.0, other.0);
            let high = _mm256_unpackhi_ps(self.0, other.0);
            [Self(_mm256_permute2f128_ps::<0x20>(low, high)), Self(_mm256_permute2f128_ps::<0x31>(low, high))]
        }
    }
}

impl Simd for Avx512 {
    const LANES: usize = 16;
    const TILE_VECTORS: usize = 4;

    #[inline(always)]
    fn vectorize<R>(work: impl FnOnce() -> R) -> R {
        // SAFETY: this type is only used once AVX-512 was detected.
        unsafe { with_avx512(work) }
    }

    /// Without VNNI, a multiply and an add would share the two ports that two FMAs take.
    fn has_fast_pairs() -> bool {
        is_x86_feature_detected!("avx512vnni")
    }

    #[inline(always)]
    unsafe fn vectorize_pairs<R>(work: impl FnOnce() -> R) -> R {
        // SAFETY: AVX-512 was detected for this type, and VNNI by the caller.
        unsafe { with_avx512_vnni(work) }
    }

    intrinsic! {
        unsafe fn dot_pairs(self, factor: Self, term: Self) -> Self {
            let sums = _mm512_castps_si512(term.0);
            Self(_mm512_castsi512_ps(_mm512_dpwssd_epi32(sums, _mm512_castps_si512(self.0), _mm512_castps_si512(factor.0))))
        }
        unsafe fn load(from: *const f32) -> Self { Self(_mm512_loadu_ps(from)) }
        unsafe fn store(self, to: *mut f32) -> () { _mm512_storeu_ps(to, self.0) }
        unsafe fn load_part(from: *const f32, count: usize) -> Self {
            Self(_mm512_maskz_loadu_ps(((1_u32 << count) - 1) as u16, from))
        }
        unsafe fn store_part(self, to: *mut f32, count: usize) -> () {
            _mm512_mask_storeu_ps(to, ((1_u32 << count) - 1) as u16, self.0)
        }
    }

    intrinsic! {
        fn splat(value: f32) -> Self { Self(_mm512_set1_ps(value)) }
        fn mul_add(self, factor: Self, term: Self) -> Self { Self(_mm512_fmadd_ps(self.0, factor.0, term.0)) }
        fn max(self, other: Self) -> Self { Self(_mm512_max_ps(self.0, other.0)) }
        fn min(self, other: Self) -> Self { Self(_mm512_min_ps(self.0, other.0)) }
        fn if_above(self, threshold: Self, then: Self, otherwise: Self) -> Self {
            Self(_mm512_mask_blend_ps(_mm512_cmp_ps_mask::<_CMP_GT_OQ>(self.0, threshold.0), otherwise.0, then.0))
        }
        fn shift_into_exponent(self) -> Self {
            Self(_mm512_castsi512_ps(_mm512_slli_epi32::<23>(_mm512_castps_si512(self.0))))
        }
        fn multiply_bits(self, factor: u32) -> [Self; 2] {
            let bits = _mm512_castps_si512(self.0);
            let factor = _mm512_set1_epi32(factor as i32);
            let even = _mm512_mul_epu32(bits, factor);
            let odd = _mm512_mul_epu32(_mm512_srli_epi64::<32>(bits), factor);
            let high = _mm512_mask_shuffle_epi32::<0xF5>(odd, 0x5555, even);
            let low = _mm512_mask_shuffle_epi32::<0xA0>(even, 0xAAAA, odd);
            [Self(_mm512_castsi512_ps(high)), Self(_mm512_castsi512_ps(low))]
        }
        fn sqrt(self) -> Self { Self(_mm512_sqrt_ps(self.0)) }
        fn pair_with(self, high: Self) -> Self {
            let low = _mm512_and_si512(_mm512_castps_si512(self.0), _mm512_set1_epi32(0xFFFF));
            Self(_mm512_castsi512_ps(_mm512_or_si512(low, _mm512_slli_epi32::<16>(_mm512_castps_si512(high.0)))))
        }
        fn integers_to_floats(self) -> Self { Self(_mm512_cvtepi32_ps(_mm512_castps_si512(self.0))) }
        fn xor(self, other: Self) -> Self {
            Self(_mm512_castsi512_ps(_mm512_xor_si512(_mm512_castps_si512(self.0), _mm512_castps_si512(other.0))))
        }
        fn interleave(self, other: Self) -> [Self; 2] {
            let low = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
            let high = _mm512_add_epi32(low, _mm512_set1_epi32(8));
            [Self(_mm512_permutex2var_ps(self.0, low, other.0)), Self(_mm512_permutex2var_ps(self.0, high, other.0))]
        }
    }
}
