//! Attention and its gradients.

use std::ops::Range;

use super::{Store, add_scaled, dot, softmax};
use crate::runtime::op::{Attention, AttentionGrad};

/// Calls `visit(query's elements, each key's elements, probabilities, log of the sum)` in `log_sums` order.
fn for_each_query(
    store: &Store,
    op: &Attention,
    mut visit: impl FnMut(Range<usize>, &[Range<usize>], &[f64], f64),
) {
    let (q, k, shape, width) = (store.read(op.q), store.read(op.k), op.q.shape, op.head_width());
    for head in 0..shape.n * op.heads() {
        let start = head / op.heads() * shape.per_image() + head % op.heads() * width;
        let rows: Vec<_> =
            (0..shape.pixels()).map(|pixel| start + pixel * shape.c).map(|at| at..at + width).collect();
        for query in &rows {
            let logit = |key: &Range<usize>| dot(&q[query.clone()], &k[key.clone()]) / (width as f64).sqrt();
            let (probabilities, log_sum) = softmax(&rows.iter().map(logit).collect::<Vec<_>>());
            visit(query.clone(), &rows, &probabilities, log_sum);
        }
    }
}

pub fn forward(store: &Store, op: &Attention) {
    let v = store.read(op.v);
    let (mut y, mut log_sums) = (vec![0.0; v.len()], Vec::new());
    for_each_query(store, op, |query, keys, probabilities, log_sum| {
        keys.iter()
            .zip(probabilities)
            .for_each(|(key, &p)| add_scaled(&mut y[query.clone()], p, &v[key.clone()]));
        log_sums.push(log_sum);
    });
    store.write(op.y, y);
    store.write(op.log_sums, log_sums);
}

pub fn backward(store: &Store, op: &AttentionGrad) {
    let [q, k, v, dy] = [op.forward.q, op.forward.k, op.forward.v, op.dy].map(|tensor| store.read(tensor));
    let [mut dq, mut dk, mut dv] = [(); 3].map(|()| vec![0.0; q.len()]);
    for_each_query(store, &op.forward, |query, keys, probabilities, _| {
        let dprobabilities: Vec<f64> =
            keys.iter().map(|key| dot(&dy[query.clone()], &v[key.clone()])).collect();
        let expected = dot(probabilities, &dprobabilities);
        for ((key, &p), dp) in keys.iter().zip(probabilities).zip(dprobabilities) {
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
