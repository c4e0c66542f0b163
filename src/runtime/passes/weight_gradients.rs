//! Makes one product of the weight gradients of 1×1 convolutions that read the same input, and one sum of their
//! bias gradients.
//!
//! Nothing reads these gradients before the optimiser does, so each can wait for the last of its siblings.

use std::collections::HashMap;

use super::motion::{Meeting, group_siblings, is_pointwise};
use crate::runtime::{Backend, Op, Plan};

pub fn run(plan: &mut Plan, backend: &dyn Backend) {
    // A bias gradient does not name its layer's input, but it shares `dy` with the weight's gradient, which does.
    let mut input_of_dy = HashMap::new();
    group_siblings(plan, backend, Meeting::AtLast, |op| match op {
        Op::ConvWeightGrad(gradient) if is_pointwise(gradient.dweight) => {
            input_of_dy.insert(gradient.dy, gradient.x);
            Some(gradient.x)
        }
        _ => None,
    });
    group_siblings(plan, backend, Meeting::AtLast, |op| match op {
        Op::BiasGrad(gradient) => input_of_dy.get(&gradient.dy).copied(),
        _ => None,
    });
}
