//! Makes one product of the 1×1 convolutions that read the same input.
//!
//! These are attention's Q, K and V, and all of a network's time projections. Each is too small to fill a GPU, and
//! so costs little more than its launches. The weights stay where they are, so checkpoints keep their tensors.

use super::motion::{Meeting, group_siblings, is_pointwise};
use crate::runtime::{Backend, Op, Plan};

pub fn run(plan: &mut Plan, backend: &dyn Backend) {
    group_siblings(plan, backend, Meeting::AtFirst, |op| match op {
        Op::Conv(conv) if is_pointwise(conv.weight) => Some(conv.x),
        _ => None,
    });
}
