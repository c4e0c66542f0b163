//! Attention and its gradients.

use std::ops::Range;

use super::store::Store;
use super::vector::{Softmax, add_scaled, dot};
use crate::runtime::op::{Attention, AttentionGrad};

/// Calls `visit(the query's elements, each key's elements, their softmax)` in the order of `log_sums`.
fn for_each_query(
    store: &Store,
    op: &Attention,
    mut visit: impl FnMut(Range<usize>, &[Range<usize>], Softmax),
) {
    let q = store.read(op.q);
    let k = store.read(op.k);
    let shape = op.q.shape;
    let width = op.head_width();
    for head in 0..shape.n * op.heads() {
        let rows = |pixels: usize| -> Vec<_> {
            let start = head / op.heads() * pixels * shape.c + head % op.heads() * width;
            (0..pixels).map(|pixel| start + pixel * shape.c).map(|at| at..at + width).collect()
        };
        let keys = rows(op.keys());
        for query in rows(op.queries()) {
            let logit = |key: &Range<usize>| dot(&q[query.clone()], &k[key.clone()]) / (width as f64).sqrt();
            visit(query.clone(), &keys, Softmax::of(&keys.iter().map(logit).collect::<Vec<_>>()));
        }
    }
}

pub fn forward(store: &Store, op: &Attention) {
    let v = store.read(op.v);
    let mut y = vec![0.0; op.y.elements()];
    let mut log_sums = Vec::new();
    for_each_query(store, op, |query, keys, softmax| {
        for (key, p) in keys.iter().zip(softmax.probabilities) {
            add_scaled(&mut y[query.clone()], p, &v[key.clone()]);
        }
        log_sums.push(softmax.log_sum);
    });
    store.write(op.y, y);
    store.write(op.log_sums, log_sums);
}

pub fn backward(store: &Store, op: &AttentionGrad) {
    let q = store.read(op.forward.q);
    let k = store.read(op.forward.k);
    let v = store.read(op.forward.v);
    let dy = store.read(op.dy);
    let mut dq = vec![0.0; q.len()];
    let mut dk = vec![0.0; k.len()];
    let mut dv = vec![0.0; v.len()];
    for_each_query(store, &op.forward, |query, keys, Softmax { probabilities, .. }| {
        let dprobabilities: Vec<f64> =
            keys.iter().map(|key| dot(&dy[query.clone()], &v[key.clone()])).collect();
        let expected = dot(&probabilities, &dprobabilities);
        for ((key, p), dp) in keys.iter().zip(probabilities).zip(dprobabilities) {
            let dlogit = p * (dp - expected) / (query.len() as f64).sqrt();
            add_scaled(&mut dq[query.clone()], dlogit, &k[key.clone()]);
            add_scaled(&mut dk[key.clone()], dlogit, &q[query.clone()]);
            add_scaled(&mut dv[key.clone()], p, &dy[query.clone()]);
        }
    });
    store.write(op.dq, dq);
    store.write(op.dk, dk);
    store.write(op.dv, dv);
}
