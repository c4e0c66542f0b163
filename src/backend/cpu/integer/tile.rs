//! The register tile of a product of words. It has the shapes of the float one, and is bound by the multiplies' rate.

use crate::backend::cpu::gemm::{Matrix, Product, Tiled};
use crate::backend::cpu::prefetch::prefetch;
use crate::backend::cpu::simd::Simd;

/// A product whose factors are words, and whose depth counts those. Each sum is multiplied by the scale of its row
/// and by that of its column.
pub struct ScaledProduct {
    pub words: Product,
    pub row_scales: *const f32,
    pub row_scale_stride: usize,
    /// They are readable in whole vectors.
    pub column_scales: *const f32,
}

impl Tiled for ScaledProduct {
    #[inline(always)]
    fn product(&self) -> &Product {
        &self.words
    }

    #[inline(never)]
    unsafe fn tile<S: Simd, const R: usize, const V: usize>(&self, row: usize, mut upcoming: *const f32) {
        let p = &self.words;
        // SAFETY: a device takes integers only where its vectors have fast pairs. The rows and the depth lie inside `a`
        // and its scales, and `b` and its scales are readable in whole vectors. Only the last vector of a row of `c` can
        // be partial, and it is moved with its count.
        unsafe {
            S::vectorize_pairs(
                #[inline(always)]
                move || {
                    let c = Matrix::rows(p.c.at(row, 0), p.c.row_stride);
                    let last_count = p.columns - (V - 1) * S::LANES;
                    let a_row_stride = p.a.row_stride;
                    let a_step = p.a.column_stride;
                    let b_step = p.b.row_stride;
                    let mut a = p.a.at(row, 0);
                    let mut b = p.b.start;
                    let mut sums = [[S::zero(); V]; R];
                    if p.accumulate {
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
                                *sum = left.dot_pairs(right, *sum);
                            }
                        }
                        prefetch(upcoming);
                        a = a.wrapping_add(a_step);
                        b = b.wrapping_add(b_step);
                        upcoming = upcoming.wrapping_add(S::LANES);
                    }
                    for (r, sums) in sums.iter().enumerate() {
                        let row_scale = S::splat(*self.row_scales.add((row + r) * self.row_scale_stride));
                        for (v, &sum) in sums.iter().enumerate() {
                            let to = c.at(r, v * S::LANES);
                            let count = if v + 1 == V { last_count } else { S::LANES };
                            let before = if p.accumulate { S::load_up_to(to, count) } else { S::zero() };
                            let scaled =
                                sum.integers_to_floats() * S::load(self.column_scales.add(v * S::LANES));
                            scaled.mul_add(row_scale, before).store_up_to(to, count);
                        }
                    }
                },
            )
        };
    }
}
