//! The three phases in which both directions go over an image, and the scratch between them.
//!
//! The first takes two sums for each channel over each chunk of pixels. The second turns an image's sums into three
//! coefficients for each channel. The third applies those to each chunk. Where there are images enough, one task takes
//! an image through all three while it is in cache.

use std::ops::Range;

use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::memory::{Span, carve};
use crate::backend::cpu::partition::{pieces, stretch};
use crate::backend::cpu::prefetch::prefetch;
use crate::backend::cpu::simd::Simd;
use crate::runtime::Shape;

const CHUNK_FLOATS: usize = 1 << 15;
/// The pixels that are summed in registers, and that share one batch of dropout factors.
pub const BLOCK_PIXELS: usize = 8;

#[derive(Clone, Copy)]
pub enum Phase {
    Sum { chunk: usize },
    Solve,
    Apply { chunk: usize },
}

/// Returns `address`, and asks for what a later block will need 8 KiB further on.
#[inline(always)]
pub fn streamed(address: *mut f32) -> *mut f32 {
    prefetch(address.wrapping_add(2048));
    address
}

/// Adds up to `count` lanes of `value` to `sums[channel..]`.
#[inline(always)]
pub fn add_to<S: Simd>(sums: &mut [f32], channel: usize, count: usize, value: S) {
    let sums = &mut sums[channel..channel + count];
    (S::read(sums, 0) + value).write(sums, 0);
}

#[derive(Clone, Copy)]
pub struct Phases {
    shape: Shape,
    chunk_pixels: usize,
    chunks: usize,
    /// Two rows of channels for each chunk of each image.
    sums: Span,
    /// Three rows of channels for each image.
    coefficients: Span,
}

impl Phases {
    pub fn new<S: Simd>(b: &mut Builder<S>, shape: Shape) -> Self {
        let chunk_pixels = (CHUNK_FLOATS / shape.c).max(1).next_multiple_of(BLOCK_PIXELS);
        let chunks = shape.pixels().div_ceil(chunk_pixels);
        let sums = b.shared(shape.n * chunks * 2 * shape.c);
        Self { shape, chunk_pixels, chunks, sums, coefficients: b.shared(shape.n * 3 * shape.c) }
    }

    /// Adds steps that call `work(image, phase, scratch)` once for every phase and chunk of every image. Within an
    /// image, a phase starts only when the one before has ended for all chunks.
    pub fn schedule<S: Simd>(
        self,
        b: &mut Builder<S>,
        scratch_floats: usize,
        work: impl Fn(usize, Phase, &mut [f32]) + Copy + Send + Sync + 'static,
    ) {
        let images = self.shape.n;
        let chunks = self.chunks;
        let threads = b.machine().threads;
        let run = move |image, phase, scratch: Span| {
            // SAFETY: a task's scratch is its alone, and the slice ends with the call.
            let scratch = unsafe { scratch.all_mut() };
            S::vectorize(
                #[inline(always)]
                || work(image, phase, scratch),
            );
        };
        if chunks == 1 || images.is_multiple_of(threads) || images >= 4 * threads {
            return b.step(images, scratch_floats, move |image, scratch| {
                (0..chunks).for_each(|chunk| run(image, Phase::Sum { chunk }, scratch));
                run(image, Phase::Solve, scratch);
                (0..chunks).for_each(|chunk| run(image, Phase::Apply { chunk }, scratch));
            });
        }
        b.step(images * chunks, scratch_floats, move |task, scratch| {
            run(task / chunks, Phase::Sum { chunk: task % chunks }, scratch)
        });
        b.step(images, scratch_floats, move |image, scratch| run(image, Phase::Solve, scratch));
        b.step(images * chunks, scratch_floats, move |task, scratch| {
            run(task / chunks, Phase::Apply { chunk: task % chunks }, scratch)
        });
    }

    /// A chunk's blocks of pixels, counted from the start of their image.
    #[inline(always)]
    pub fn blocks(&self, chunk: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        pieces(stretch(chunk, self.chunk_pixels, self.shape.pixels()), BLOCK_PIXELS)
    }

    /// A chunk's two rows of sums, set to 0.
    ///
    /// # Safety
    /// This is the [`Phase::Sum`] of that chunk.
    #[inline(always)]
    pub unsafe fn cleared_sums<'a>(&self, image: usize, chunk: usize) -> (&'a mut [f32], &'a mut [f32]) {
        // SAFETY: a chunk is summed once, and nothing reads its sums until that has ended.
        let sums = unsafe { self.sums.row_mut(image * self.chunks + chunk, 2 * self.shape.c) };
        sums.fill(0.0);
        sums.split_at_mut(self.shape.c)
    }

    /// The scratch that [`totals`](Self::totals) carves.
    pub fn total_floats(&self) -> usize {
        4 * self.shape.c
    }

    /// An image's two rows of sums, added over its chunks.
    ///
    /// # Safety
    /// This is the [`Phase::Solve`] of that image.
    #[inline(always)]
    pub unsafe fn totals<'a>(&self, image: usize, scratch: &mut &'a mut [f32]) -> (&'a [f64], &'a [f64]) {
        // SAFETY: all of the image's chunks are summed, and nothing writes their sums again.
        let sums = unsafe { self.sums.row(image, self.chunks * 2 * self.shape.c) };
        let totals: &mut [f64] = bytemuck::cast_slice_mut(carve(scratch, self.total_floats()));
        totals.fill(0.0);
        for chunk in sums.chunks(totals.len()) {
            totals.iter_mut().zip(chunk).for_each(|(total, &sum)| *total += f64::from(sum));
        }
        totals.split_at(self.shape.c)
    }

    /// An image's three rows of coefficients, which its [`Phase::Solve`] writes and its [`Phase::Apply`] reads.
    #[inline(always)]
    pub fn coefficients(&self, image: usize) -> [Span; 3] {
        let channels = self.shape.c;
        let row = |index: usize| {
            self.coefficients.slice((3 * image + index) * channels..(3 * image + index + 1) * channels)
        };
        [row(0), row(1), row(2)]
    }
}
