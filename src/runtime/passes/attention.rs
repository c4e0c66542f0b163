//! Folds the four projections around an attention of one head into two.
//!
//! With `q = h Wq + bq` and k and v alike, the logits `q kᵀ` are `(h Wq Wkᵀ + bq Wkᵀ) hᵀ` plus a constant in each row,
//! which the softmax ignores. Its rows P sum to 1, so `(P v) Wo + bo` is `(P h) Wv Wo + (bv Wo + bo)`. So h itself
//! serves as the keys and the values. The weights are multiplied on every replay, so that no copy is kept.

use super::neighbours::{Handovers, is_projection, maps_pixels, rewrite};
use crate::runtime::op::{Attention, Conv, ConvInputGrad, Group, Window};
use crate::runtime::{Backend, DeviceKind, Op, Plan, Tensor};

/// A GPU is left alone: there Q, K and V are one launch already, and the weights' products would be two more.
pub fn run(plan: &mut Plan, backend: &dyn Backend) {
    let info = backend.info();
    if info.kind == DeviceKind::Cpu && !info.imitates_a_gpu() {
        rewrite(plan, fold);
    }
}

fn fold(plan: &mut Plan, handovers: &Handovers, ops: &[Op; 5]) -> Option<Vec<Op>> {
    let [Op::Conv(query), Op::Conv(key), Op::Conv(value), Op::Attention(attention), Op::Conv(output)] = ops
    else {
        return None;
    };
    let h = query.x;
    let projects_h = |conv: &Conv| is_projection(conv) && conv.x == h && conv.y.shape == h.shape;
    let written = [query.y, key.y, value.y, attention.y];
    let is_foldable = attention.heads() == 1
        && [query, key, value].into_iter().all(projects_h)
        && maps_pixels(output)
        && written == [attention.q, attention.k, attention.v, output.x]
        && written.iter().all(|&tensor| handovers.contains(tensor));
    // The weights' products cost what an image of as many pixels as channels saves. The batch has no say, since an
    // image must not depend on it.
    if !is_foldable || h.shape.pixels() < h.shape.c {
        return None;
    }

    let mut logit_products = Vec::new();
    let mut times_keys = |dy: Tensor| {
        let dx = plan.add_temporary(dy.shape, dy.dtype);
        let product =
            ConvInputGrad { dy, weight: key.weight, dx, window: Window::POINTWISE, scale: 1.0, add: None };
        logit_products.push(product.into());
        dx
    };
    let query = Conv { weight: times_keys(query.weight), bias: query.bias.map(times_keys), ..query.clone() };

    let mut value_products = Vec::new();
    let mut times_output = |x: Tensor, bias: Option<Tensor>| {
        let y = plan.add_temporary(x.shape.with_c(output.y.shape.c), x.dtype);
        value_products.push(Conv { bias, ..Conv::plain(x, output.weight, y, Window::POINTWISE) }.into());
        y
    };
    let output = Conv {
        weight: times_output(value.weight, None),
        bias: value.bias.map(|bias| times_output(bias, output.bias)).or(output.bias),
        ..output.clone()
    };

    let attention = Attention { k: h, v: h, ..attention.clone() };
    let folded = vec![query.into(), attention.into(), output.into()];
    Some([Group::of(logit_products), Group::of(value_products), folded].concat())
}
