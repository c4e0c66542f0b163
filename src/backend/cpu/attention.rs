//! Attention and its gradients, as matrix products on a block of queries against all keys.
//!
//! The block's probabilities live in a task's scratch, so memory grows with the pixels and not their square.

use super::gemm::{self, Matrix, Product};
use super::memory::Span;
use super::program::{Builder, pieces, stretch};
use super::simd::{Simd, vectors};
use crate::runtime::op::{Attention, AttentionGrad};

const QUERIES: usize = 256;

#[derive(Clone, Copy)]
struct Heads {
    count: usize,
    pixels: usize,
    width: usize,
    scale: f32,
    /// The stride of a row of probabilities.
    padded: usize,
}

impl Heads {
    fn of(op: &Attention) -> Self {
        let (pixels, width) = (op.q.shape.pixels(), op.head_width());
        Self {
            count: op.heads(),
            pixels,
            width,
            scale: (width as f32).sqrt().recip(),
            padded: pixels.next_multiple_of(16) + 16,
        }
    }

    /// One head of one image, from `pixel` on. Heads are counted through the batch.
    fn matrix(&self, tensor: Span, head: usize, pixel: usize) -> Matrix {
        Matrix::rows(tensor.at(0), self.count * self.width)
            .from(head / self.count * self.pixels + pixel, head % self.count * self.width)
    }

    fn block_floats(&self) -> usize {
        QUERIES.min(self.pixels) * self.padded
    }
}

/// # Safety
/// As for [`gemm::multiply`].
unsafe fn multiply<S: Simd>(
    [a, b, c]: [Matrix; 3],
    [rows, depth, columns]: [usize; 3],
    accumulate: bool,
    scratch: Span,
) {
    // SAFETY: the caller's promise.
    unsafe { gemm::multiply::<S>(&Product { a, b, c, rows, depth, columns, accumulate }, scratch.at(0)) }
}

/// `p = q kᵀ`, in pieces, since the exponential magnifies the rounding of one long sum.
///
/// # Safety
/// As for [`gemm::multiply`].
unsafe fn logits<S: Simd>([q, k, p]: [Matrix; 3], rows: usize, heads: &Heads, scratch: Span) {
    for piece in pieces(0..heads.width, 64) {
        let factors = [q.from(0, piece.start), k.from(0, piece.start).transposed(), p];
        // SAFETY: the caller's promise.
        unsafe { multiply::<S>(factors, [rows, piece.len(), heads.pixels], piece.start > 0, scratch) };
    }
}

/// Replaces logits, before `scale`, with their softmax. Returns the log of the sum of the exponentials.
#[inline(always)]
fn softmax<S: Simd>(row: &mut [f32], count: usize, scale: f32) -> f32 {
    row[count..].fill(f32::NEG_INFINITY);
    let (mut tops, mut sums) = (S::splat(f32::MIN), S::zero());
    for at in vectors::<S>(count) {
        tops = tops.max(S::read(row, at));
    }
    let top = tops.lanes()[..S::LANES].iter().copied().fold(f32::MIN, f32::max);
    for at in vectors::<S>(count) {
        let weights = (S::read(row, at) - S::splat(top)).times(scale).exp();
        weights.write(row, at);
        sums = sums + weights;
    }
    let sum: f32 = sums.lanes().iter().sum();
    for at in vectors::<S>(count) {
        S::read(row, at).times(1.0 / sum).write(row, at);
    }
    top * scale + sum.ln()
}

pub fn forward<S: Simd>(b: &mut Builder<S>, op: &Attention) {
    let ([q, k, v, y, log_sums], heads) =
        ([op.q, op.k, op.v, op.y, op.log_sums].map(|tensor| b.span(tensor)), Heads::of(op));
    let (Heads { pixels, width, padded, .. }, all_heads) = (heads, op.q.shape.n * heads.count);
    let length = pixels.div_ceil(b.machine().threads.div_ceil(all_heads)).min(QUERIES);
    let (blocks, start) = (pixels.div_ceil(length), gemm::scratch_floats::<S>());
    b.step(
        all_heads * blocks,
        start + heads.block_floats(),
        #[inline(always)]
        // SAFETY: each task has its own queries of one head, and scratch for their probabilities.
        move |task, scratch| unsafe {
            let (head, queries) = (task / blocks, stretch(task % blocks, length, pixels));
            let (p, rows) = (Matrix::rows(scratch.at(start), padded), queries.len());
            let (q, y) = (heads.matrix(q, head, queries.start), heads.matrix(y, head, queries.start));
            logits::<S>([q, heads.matrix(k, head, 0), p], rows, &heads, scratch);
            for (row, query) in scratch.part_mut(start..start + rows * padded).chunks_mut(padded).zip(queries)
            {
                *log_sums.at(head * pixels + query) = softmax::<S>(row, pixels, heads.scale);
            }
            multiply::<S>([p, heads.matrix(v, head, 0), y], [rows, pixels, width], false, scratch);
        },
    );
}

pub fn backward<S: Simd>(b: &mut Builder<S>, op: &AttentionGrad) {
    let ([q, k, v], heads) =
        ([op.forward.q, op.forward.k, op.forward.v].map(|tensor| b.span(tensor)), Heads::of(&op.forward));
    let [dy, dq, dk, dv] = [op.dy, op.dq, op.dk, op.dv].map(|tensor| b.span(tensor));
    let (Heads { pixels, width, padded, scale, .. }, start) = (heads, gemm::scratch_floats::<S>());
    b.step(
        op.dy.shape.n * heads.count,
        start + 2 * heads.block_floats(),
        #[inline(always)]
        // SAFETY: each task has its own head of one image, and scratch for two blocks of probabilities.
        move |head, scratch| unsafe {
            let [k, v, dk, dv] = [k, v, dk, dv].map(|tensor| heads.matrix(tensor, head, 0));
            let starts = [start, start + heads.block_floats()];
            let [p, dp] = starts.map(|start| Matrix::rows(scratch.at(start), padded));
            for queries in pieces(0..pixels, QUERIES) {
                let ([q, dy, dq], rows) =
                    ([q, dy, dq].map(|tensor| heads.matrix(tensor, head, queries.start)), queries.len());
                logits::<S>([q, k, p], rows, &heads, scratch);
                multiply::<S>([dy, v.transposed(), dp], [rows, width, pixels], false, scratch);
                let [ps, dps] =
                    starts.map(|start| scratch.part_mut(start..start + rows * padded).chunks_mut(padded));
                for (p, dp) in ps.zip(dps) {
                    softmax::<S>(p, pixels, scale);
                    let (dp, mut sums) = (&mut dp[..pixels], S::zero());
                    for at in vectors::<S>(pixels) {
                        sums = S::read(p, at).mul_add(S::read(dp, at), sums);
                    }
                    let expected = S::splat(sums.lanes().iter().sum());
                    for at in vectors::<S>(pixels) {
                        (S::read(p, at).times(scale) * (S::read(dp, at) - expected)).write(dp, at);
                    }
                }
                multiply::<S>([dp, k, dq], [rows, pixels, width], false, scratch);
                multiply::<S>([dp.transposed(), q, dk], [pixels, rows, width], queries.start > 0, scratch);
                multiply::<S>([p.transposed(), dy, dv], [pixels, rows, width], queries.start > 0, scratch);
            }
        },
    );
}
