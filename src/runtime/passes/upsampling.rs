//! Moves a 1×1 convolution from after an upsampling to before it, where it has a quarter of the pixels.
//!
//! That is the shortcut of a BigGAN block on the way up. A filter mixes pixels and the convolution mixes channels, so
//! they commute. The bias is added last, since the filter's padding would dim it at the edges.

use super::neighbours::{Handovers, is_projection, rewrite};
use crate::runtime::op::{Conv, Resample};
use crate::runtime::{Backend, Op, Plan};

pub fn run(plan: &mut Plan, _: &dyn Backend) {
    rewrite(plan, swap);
}

fn swap(plan: &mut Plan, handovers: &Handovers, ops: &[Op; 2]) -> Option<Vec<Op>> {
    let [Op::Resample(resample), Op::Conv(conv)] = ops else { return None };
    let x = resample.x;
    let commutes = resample.bias.is_none() && is_projection(conv);
    let gains = x.shape.pixels() < conv.y.shape.pixels();
    if !(commutes && gains && conv.x == resample.y && handovers.contains(conv.x)) {
        return None;
    }
    let projected = plan.add_temporary(x.shape.with_c(conv.y.shape.c), x.dtype);
    Some(vec![
        Conv::plain(x, conv.weight, projected, conv.window).into(),
        Resample { x: projected, y: conv.y, bias: conv.bias, ..resample.clone() }.into(),
    ])
}
