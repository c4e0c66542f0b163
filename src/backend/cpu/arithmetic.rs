//! The choice between floats and integers for a matrix product.

use super::gemm::{self, Product};
use super::integer::{self, FEWEST_CHANNELS};
use super::prefetch::{Region, Upcoming};
use super::simd::Simd;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    Floats,
    Integers,
}

impl Arithmetic {
    /// What serves a product with `pixels` rows for each image. The batch has no say, or an image would depend on it.
    pub fn for_product(self, pixels: usize, depth: usize, columns: usize) -> Self {
        const FEWEST_PIXELS: usize = 16;
        let pays = pixels >= FEWEST_PIXELS && depth.min(columns) >= FEWEST_CHANNELS;
        if pays { self } else { Self::Floats }
    }

    /// The scratch that a product of at most these sizes needs.
    pub fn scratch_floats<S: Simd>(self, rows: usize, depth: usize) -> usize {
        match self {
            Self::Floats => gemm::scratch_floats::<S>(),
            Self::Integers => integer::scratch_floats::<S>(rows, depth),
        }
    }

    /// # Safety
    /// The matrices are valid at the product's sizes, and both factors have dense rows or columns. Nothing else touches
    /// `c` or the [`scratch_floats`](Self::scratch_floats) at `scratch`.
    #[inline(always)]
    pub unsafe fn multiply<S: Simd>(self, p: &Product, scratch: *mut f32) {
        let result = Region { start: p.c.start, floats: p.rows * p.c.row_stride };
        // SAFETY: the product and the scratch are passed on as they are, and the region is only prefetched.
        unsafe { self.multiply_before::<S>(p, scratch, &mut Upcoming::of([result])) }
    }

    /// [`multiply`](Self::multiply), for a caller that knows what it needs next.
    ///
    /// # Safety
    /// As for that.
    #[inline(always)]
    pub unsafe fn multiply_before<S: Simd>(self, p: &Product, scratch: *mut f32, upcoming: &mut Upcoming) {
        // SAFETY: the product is passed on as it is, with the scratch that its arithmetic asked for.
        unsafe {
            match self {
                Self::Floats => gemm::multiply::<S>(p, scratch, upcoming),
                Self::Integers => integer::multiply::<S>(p, scratch, upcoming),
            }
        }
    }
}
