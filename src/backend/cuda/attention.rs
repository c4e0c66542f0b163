//! Attention as the launches of `kernels/cuda/attention.cu`.

use super::conv::pad_channels;
use crate::backend::gpu::{Builder, Grid, Launch, THREADS};
use crate::runtime::op::{Attention, AttentionGrad};
use crate::runtime::{Dtype, Precision, Tensor};

/// The pixels that a block owns.
const ROWS: usize = 64;
/// The channels of a head that a block may own, each with its variant's name.
const SLICES: [(usize, &str); 2] = [(128, "slice 128"), (256, "slice 256")];

/// The FMA path has only the narrow slice.
pub fn variants(precision: Precision) -> Vec<&'static str> {
    if precision == Precision::F32 { Vec::new() } else { SLICES.map(|(_, name)| name).to_vec() }
}

pub struct Blocks<'a> {
    op: &'a Attention,
    slice: usize,
}

impl<'a> Blocks<'a> {
    /// The wide slice repeats fewer logits, and the narrow one makes more blocks.
    pub fn choose(
        op: &'a Attention,
        precision: Precision,
        multiprocessors: usize,
        variant: Option<&str>,
    ) -> Self {
        let [narrow, wide] = SLICES.map(|(slice, _)| Self { op, slice });
        let is_wide = match SLICES.iter().position(|&(_, name)| Some(name) == variant) {
            Some(index) => index == 1,
            None => op.head_width() > narrow.slice && narrow.count(op.queries()) > multiprocessors,
        };
        if is_wide && precision != Precision::F32 { wide } else { narrow }
    }

    /// The blocks that own this many rows of every head.
    fn count(&self, rows: usize) -> usize {
        self.op.q.shape.n * self.op.heads() * rows.div_ceil(ROWS) * self.op.head_width().div_ceil(self.slice)
    }

    fn pad_heads(&self, b: &mut Builder, x: Tensor) -> Tensor {
        pad_channels(b, x.reshape([x.shape.n, x.shape.pixels(), self.op.heads(), self.op.head_width()]))
    }

    /// `Heads`, given a tensor whose heads are padded.
    fn describe<'l>(&self, launch: &'l mut Launch, padded: Tensor) -> &'l mut Launch {
        launch
            .uint("queries", self.op.queries())
            .uint("keys", self.op.keys())
            .uint("heads", self.op.heads())
            .uint("width", self.op.head_width())
            .uint("padded_width", padded.shape.c)
            .float("scale", (self.op.head_width() as f64).powf(-0.5) as f32)
    }

    pub fn forward(&self, b: &mut Builder) {
        let [q, k, v] = [self.op.q, self.op.k, self.op.v].map(|x| self.pad_heads(b, x));
        let launch =
            b.launch("attention", Grid::each(self.count(self.op.queries()), 1)).constant("SLICE", self.slice);
        launch
            .whole("q", q)
            .whole("k", k)
            .whole("v", v)
            .whole("y", self.op.y)
            .whole("log_sums", self.op.log_sums);
        self.describe(launch, q);
    }

    pub fn backward(&self, b: &mut Builder, grad: &AttentionGrad) {
        let Attention { q, k, v, y, log_sums } = *self.op;
        let [q, k, v, dy] = [q, k, v, grad.dy].map(|x| self.pad_heads(b, x));
        let expected = b.scratch(log_sums.shape, Dtype::F32);
        let queries = log_sums.elements();
        let launch = b.launch("attention_expected", Grid::each(queries.div_ceil(THREADS / 32), 1));
        self.describe(launch.whole("y", y).whole("dy", grad.dy).whole("expected", expected), q)
            .uint("count", queries);
        let blocks = self.count(self.op.queries().max(self.op.keys()));
        let launch = b.launch("attention_grad", Grid::each(blocks, 3)).constant("SLICE", self.slice);
        launch.whole("q", q).whole("k", k).whole("v", v).whole("dy", dy);
        launch.whole("log_sums", log_sums).whole("expected", expected);
        self.describe(launch.whole("dq", grad.dq).whole("dk", grad.dk).whole("dv", grad.dv), q);
    }
}
