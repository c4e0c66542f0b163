//! Attention and its gradients, as launches of `attention.wgsl`.

use super::gpu::{Builder, Grid, Launch, THREADS};
use super::tiles::SQUARE;
use crate::runtime::op::{Attention, AttentionGrad};
use crate::runtime::{Dtype, Tensor};

/// The threads that share a row of scores.
const TEAM: usize = 16;

pub fn forward(b: &mut Builder, op: &Attention) {
    let probabilities = scores(b, op, op.q, op.k, logit_scale(op));
    over_rows(b, op, "softmax", probabilities).swept("log_sums", op.log_sums);
    mix(b, op, probabilities, false, op.v, op.y);
}

pub fn backward(b: &mut Builder, op: &AttentionGrad) {
    let forward = &op.forward;
    let probabilities = scores(b, forward, forward.q, forward.k, logit_scale(forward));
    let gradients = scores(b, forward, op.dy, forward.v, 1.0);
    over_rows(b, forward, "softmax_grad", probabilities)
        .swept("gradients", gradients)
        .swept("log_sums", forward.log_sums)
        .float("scale", logit_scale(forward));
    mix(b, forward, probabilities, true, op.dy, op.dv);
    mix(b, forward, gradients, false, forward.k, op.dq);
    mix(b, forward, gradients, true, forward.q, op.dk);
}

fn logit_scale(op: &Attention) -> f32 {
    (op.head_width() as f64).powf(-0.5) as f32
}

/// A product of `rows` by `columns` for each head.
fn product<'a>(
    b: &'a mut Builder,
    op: &Attention,
    kernel: &'static str,
    rows: usize,
    columns: usize,
) -> &'a mut Launch {
    let launch = b.launch(kernel, Grid::each(op.q.shape.n, op.heads() * SQUARE.count(rows, columns)));
    SQUARE
        .specialise(launch)
        .uint("queries", op.queries())
        .uint("keys", op.keys())
        .uint("heads", op.heads())
        .uint("width", op.head_width())
}

fn scores(b: &mut Builder, op: &Attention, left: Tensor, right: Tensor, scale: f32) -> Tensor {
    let scores =
        b.scratch([op.q.shape.n, op.heads(), op.queries(), op.keys().next_multiple_of(4)], Dtype::F32);
    // A large score's rounding error is the relative error of its probability.
    product(b, op, "attention_scores", op.queries(), op.keys())
        .constant("SUMS_BY_STEP", 1)
        .swept("a", left)
        .swept("b", right)
        .swept("scores", scores)
        .float("scale", scale);
    scores
}

fn mix(b: &mut Builder, op: &Attention, scores: Tensor, transposed: bool, x: Tensor, y: Tensor) {
    product(b, op, "attention_mix", y.shape.pixels(), op.head_width())
        .constant("TRANSPOSED", transposed.into())
        .swept("scores", scores)
        .swept("x", x)
        .swept("y", y);
}

fn over_rows<'a>(b: &'a mut Builder, op: &Attention, kernel: &'static str, scores: Tensor) -> &'a mut Launch {
    let rows = op.log_sums.elements();
    b.launch(kernel, Grid { rows_per_group: THREADS / TEAM, ..Grid::each(rows, 1) })
        .swept("scores", scores)
        .uint("rows", rows)
        .uint("keys", op.keys())
}
