//! Attention and its gradients, as matrix products of a block of queries against all keys.
//!
//! A head is a matrix of pixels by `width` channels, which is multiplied where it lies in its NHWC tensor. A block's
//! probabilities live in a task's scratch, so memory grows with the pixels and not with their square. The backward
//! pass computes them again. It is bound by FMA rate, and by the exponential where heads are narrow.

use super::arithmetic::Arithmetic;
use super::builder::Builder;
use super::gemm::{Matrix, Product};
use super::memory::Span;
use super::partition::{pieces, stretch};
use super::prefetch::LINE_FLOATS;
use super::simd::{Simd, vectors};
use crate::runtime::op::{Attention, AttentionGrad};

/// The most queries in a block.
const QUERIES: usize = 256;

#[derive(Clone, Copy)]
struct Heads {
    per_image: usize,
    queries: usize,
    keys: usize,
    width: usize,
    /// The factor of the logits, `width^-½`.
    scale: f32,
    /// The stride of a block's rows. The extra line keeps rows of a power of two from sharing cache sets.
    block_stride: usize,
    arithmetic: Arithmetic,
}

impl Heads {
    fn of(op: &Attention, arithmetic: Arithmetic) -> Self {
        let queries = op.queries();
        let keys = op.keys();
        Self {
            per_image: op.heads(),
            queries,
            keys,
            width: op.head_width(),
            scale: (op.head_width() as f32).sqrt().recip(),
            block_stride: keys.next_multiple_of(LINE_FLOATS) + LINE_FLOATS,
            arithmetic: arithmetic.for_product(queries, keys, op.head_width()),
        }
    }

    /// One head of one image, of `pixels`, from `pixel` on. Heads are counted through the batch.
    fn matrix(&self, tensor: Span, pixels: usize, head: usize, pixel: usize) -> Matrix {
        Matrix::rows(tensor.at(0), self.per_image * self.width)
            .from(head / self.per_image * pixels + pixel, head % self.per_image * self.width)
    }

    /// The scratch that any of the products needs, if none has more than `rows`.
    fn product_floats<S: Simd>(&self, rows: usize) -> usize {
        self.arithmetic.scratch_floats::<S>(rows, self.queries.max(self.keys).max(self.width))
    }

    fn block_floats(&self) -> usize {
        QUERIES.min(self.queries) * self.block_stride
    }

    /// `block = a bᵀ`, with a row for each of `queries` and a column for each key.
    fn against_keys(&self, a: Matrix, b: Matrix, block: Matrix, queries: usize) -> Product {
        Product {
            a,
            b: b.transposed(),
            c: block,
            rows: queries,
            depth: self.width,
            columns: self.keys,
            accumulate: false,
        }
    }

    /// `c = block b`, with a row for each of `queries`.
    fn over_keys(&self, block: Matrix, b: Matrix, c: Matrix, queries: usize) -> Product {
        Product { a: block, b, c, rows: queries, depth: self.keys, columns: self.width, accumulate: false }
    }

    /// `c = blockᵀ b`, with a row for each key.
    fn over_queries(&self, block: Matrix, b: Matrix, c: Matrix, queries: usize, accumulate: bool) -> Product {
        Product {
            a: block.transposed(),
            b,
            c,
            rows: self.keys,
            depth: queries,
            columns: self.width,
            accumulate,
        }
    }
}

/// Takes the product `q kᵀ`. Floats go in pieces of the depth, since the exponential magnifies the rounding of one
/// long sum. The sums of integers are exact.
///
/// # Safety
/// As for [`Arithmetic::multiply`].
unsafe fn multiply_logits<S: Simd>(arithmetic: Arithmetic, logits: &Product, scratch: *mut f32) {
    let length = if arithmetic == Arithmetic::Floats { 64 } else { logits.depth };
    for depth in pieces(0..logits.depth, length) {
        // SAFETY: a part of the product lies within the whole's matrices, and uses the same scratch.
        unsafe { arithmetic.multiply::<S>(&logits.part(&depth, &(0..logits.columns)), scratch) };
    }
}

/// Replaces the first `count` of `row`, which are logits before `scale`, with their softmax. Returns the log of the
/// sum of the exponentials.
#[inline(always)]
fn softmax<S: Simd>(row: &mut [f32], count: usize, scale: f32) -> f32 {
    row[count..].fill(f32::NEG_INFINITY);
    let mut maxima = S::splat(f32::MIN);
    for at in vectors::<S>(count) {
        maxima = maxima.max(S::read(row, at));
    }
    let largest = maxima.lanes()[..S::LANES].iter().copied().fold(f32::MIN, f32::max);
    let mut sums = S::zero();
    for at in vectors::<S>(count) {
        let weights = (S::read(row, at) - S::splat(largest)).times(scale).exp();
        weights.write(row, at);
        sums = sums + weights;
    }
    let sum = sums.total();
    for at in vectors::<S>(count) {
        S::read(row, at).times(1.0 / sum).write(row, at);
    }
    largest * scale + sum.ln()
}

/// Turns `dp`, the gradient of the probabilities `p`, into that of the logits before `scale`.
#[inline(always)]
fn softmax_grad<S: Simd>(p: &[f32], dp: &mut [f32], scale: f32) {
    let mut sums = S::zero();
    for at in vectors::<S>(dp.len()) {
        sums = S::read(p, at).mul_add(S::read(dp, at), sums);
    }
    let expected = S::splat(sums.total());
    for at in vectors::<S>(dp.len()) {
        (S::read(p, at).times(scale) * (S::read(dp, at) - expected)).write(dp, at);
    }
}

pub fn forward<S: Simd>(b: &mut Builder<S>, op: &Attention) {
    let [q, k, v, y] = [op.q, op.k, op.v, op.y].map(|tensor| b.span(tensor));
    let log_sums = b.span(op.log_sums);
    let heads = Heads::of(op, b.machine().arithmetic);
    let all_heads = op.q.shape.n * heads.per_image;
    // With fewer heads than threads, shorter blocks keep all threads busy.
    let length = heads.queries.div_ceil(b.machine().threads.div_ceil(all_heads)).min(QUERIES);
    let blocks = heads.queries.div_ceil(length);
    let block_start = heads.product_floats::<S>(length);
    b.step(
        all_heads * blocks,
        block_start + heads.block_floats(),
        #[inline(always)]
        // SAFETY: each task writes `y` and `log_sums` only at its own queries of one head. Its scratch holds what a
        // product needs, and then one block.
        move |task, scratch| unsafe {
            let head = task / blocks;
            let queries = stretch(task % blocks, length, heads.queries);
            let count = queries.len();
            let [q, y] = [q, y].map(|tensor| heads.matrix(tensor, heads.queries, head, queries.start));
            let [k, v] = [k, v].map(|tensor| heads.matrix(tensor, heads.keys, head, 0));
            let p = Matrix::rows(scratch.at(block_start), heads.block_stride);
            multiply_logits::<S>(heads.arithmetic, &heads.against_keys(q, k, p, count), scratch.at(0));
            let rows = scratch.part_mut(block_start..block_start + count * heads.block_stride);
            for (row, query) in rows.chunks_mut(heads.block_stride).zip(queries) {
                *log_sums.at(head * heads.queries + query) = softmax::<S>(row, heads.keys, heads.scale);
            }
            heads.arithmetic.multiply::<S>(&heads.over_keys(p, v, y, count), scratch.at(0));
        },
    );
}

pub fn backward<S: Simd>(b: &mut Builder<S>, op: &AttentionGrad) {
    let [q, k, v] = [op.forward.q, op.forward.k, op.forward.v].map(|tensor| b.span(tensor));
    let [dy, dq, dk, dv] = [op.dy, op.dq, op.dk, op.dv].map(|tensor| b.span(tensor));
    let heads = Heads::of(&op.forward, b.machine().arithmetic);
    let p_start = heads.product_floats::<S>(heads.queries.max(heads.keys));
    let dp_start = p_start + heads.block_floats();
    b.step(
        op.dy.shape.n * heads.per_image,
        dp_start + heads.block_floats(),
        #[inline(always)]
        // SAFETY: each task writes the gradients of its own head of one image. Its scratch holds what a product
        // needs, and then two blocks.
        move |head, scratch| unsafe {
            let [k, v, dk, dv] = [k, v, dk, dv].map(|tensor| heads.matrix(tensor, heads.keys, head, 0));
            let p = Matrix::rows(scratch.at(p_start), heads.block_stride);
            let dp = Matrix::rows(scratch.at(dp_start), heads.block_stride);
            for queries in pieces(0..heads.queries, QUERIES) {
                let count = queries.len();
                let [q, dy, dq] =
                    [q, dy, dq].map(|tensor| heads.matrix(tensor, heads.queries, head, queries.start));
                multiply_logits::<S>(heads.arithmetic, &heads.against_keys(q, k, p, count), scratch.at(0));
                heads.arithmetic.multiply::<S>(&heads.against_keys(dy, v, dp, count), scratch.at(0));
                let rows_from = |start: usize| {
                    scratch.part_mut(start..start + count * heads.block_stride).chunks_mut(heads.block_stride)
                };
                for (p, dp) in rows_from(p_start).zip(rows_from(dp_start)) {
                    softmax::<S>(p, heads.keys, heads.scale);
                    softmax_grad::<S>(p, &mut dp[..heads.keys], heads.scale);
                }
                let accumulate = queries.start > 0;
                heads.arithmetic.multiply::<S>(&heads.over_keys(dp, k, dq, count), scratch.at(0));
                heads
                    .arithmetic
                    .multiply::<S>(&heads.over_queries(dp, q, dk, count, accumulate), scratch.at(0));
                heads
                    .arithmetic
                    .multiply::<S>(&heads.over_queries(p, dy, dv, count, accumulate), scratch.at(0));
            }
        },
    );
}
