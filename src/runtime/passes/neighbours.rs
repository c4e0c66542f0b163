//! Rewriting a few consecutive ops, of which each hands its result to a later one.

use super::motion::is_pointwise;
use crate::runtime::op::{Conv, Window};
use crate::runtime::{Op, Plan, Slot, Tensor};

/// For each slot, whether it is a temporary that one op writes and one op reads. A rewrite may do without those.
pub struct Handovers(Vec<bool>);

impl Handovers {
    pub fn of(plan: &Plan) -> Self {
        let mut uses = vec![0; plan.slots().len()];
        plan.ops().iter().flat_map(Op::operands).for_each(|operand| uses[operand.tensor.slot] += 1);
        let is_handover = |(slot, uses)| matches!(slot, &Slot::Temporary { .. }) && uses == 2;
        Self(plan.slots().iter().zip(uses).map(is_handover).collect())
    }

    pub fn contains(&self, tensor: Tensor) -> bool {
        self.0[tensor.slot]
    }
}

/// Whether `conv` is a linear map of each pixel by itself.
pub fn maps_pixels(conv: &Conv) -> bool {
    is_pointwise(conv.weight)
        && conv.window == Window::POINTWISE
        && conv.y.shape.with_c(conv.x.shape.c) == conv.x.shape
}

/// Whether it is that, with at most a bias in its epilogue.
pub fn is_projection(conv: &Conv) -> bool {
    maps_pixels(conv) && conv.image_bias.or(conv.residual).is_none() && conv.scale == 1.0 && !conv.relu
}

/// Puts what `rule` gives in the place of each `N` consecutive ops of a stage that it accepts.
///
/// A training step is left alone. Only the spans that it recomputes would match, and recomputation must change no bit.
pub fn rewrite<const N: usize>(
    plan: &mut Plan,
    rule: impl Fn(&mut Plan, &Handovers, &[Op; N]) -> Option<Vec<Op>>,
) {
    if plan.ops().iter().any(|op| matches!(op, Op::ConvWeightGrad(_))) {
        return;
    }
    let handovers = Handovers::of(plan);
    let ops = plan.ops().to_vec();
    let mut replacements: Vec<_> = ops.iter().map(|op| vec![op.clone()]).collect();
    for stage in plan.stages().to_vec() {
        let mut start = stage.start;
        while let Some(neighbours) = ops[start..stage.end].first_chunk() {
            let Some(rewritten) = rule(plan, &handovers, neighbours) else {
                start += 1;
                continue;
            };
            replacements[start..start + N].fill(Vec::new());
            replacements[start] = rewritten;
            start += N;
        }
    }
    plan.replace_ops(replacements);
}
