//! The 16-bit copies of the `f32` master weights. One launch converts all that a plan uses of one buffer.

use std::collections::BTreeMap;

use crate::backend::gpu::{Grid, Launch};
use crate::runtime::op::Access;
use crate::runtime::{Dtype, Op, Plan, Shape, Slot, Tensor};

/// The elements in 16 bytes, which the products copy at a time.
pub fn chunk(dtype: Dtype) -> usize {
    16 / dtype.bytes()
}

pub struct Mirror {
    /// From the first weight that is used to the last.
    pub master: Tensor,
    /// Its slot is numbered after those of the plan and of its scratch.
    pub copy: Tensor,
    /// The first op that reads the copy.
    pub first_reader: usize,
}

impl Mirror {
    pub fn refresh(&self) -> Launch {
        let mut launch = Launch::new("narrow", Grid::quads(self.copy));
        launch.swept("x", self.master).swept("y", self.copy).uint("count", self.copy.elements());
        launch
    }

    /// The part of the copy that stands for `weight`, if a product can read it in whole chunks.
    pub fn part(&self, weight: Tensor) -> Option<Tensor> {
        let start =
            weight.offset.checked_sub(self.master.offset).filter(|_| weight.slot == self.master.slot)?;
        (start.is_multiple_of(chunk(self.copy.dtype)) && is_in_chunks(weight, self.copy.dtype))
            .then(|| self.copy.slice(start, weight.shape))
    }
}

fn is_in_chunks(weight: Tensor, dtype: Dtype) -> bool {
    (weight.shape.w | weight.shape.c).is_multiple_of(chunk(dtype))
}

/// A product that reads `weight` as `dtype`.
struct Use {
    op: usize,
    weight: Tensor,
    dtype: Dtype,
}

/// Weights that the plan changes before their last use get no mirror, and are converted op by op.
pub fn mirrors(plan: &Plan) -> Vec<Mirror> {
    let mut uses: BTreeMap<usize, Vec<Use>> = BTreeMap::new();
    let mut first_writes = BTreeMap::new();
    let ops = plan.ops().iter().enumerate();
    for (index, op) in ops.flat_map(|(index, op)| op.members().iter().map(move |member| (index, member))) {
        for operand in op.operands().iter().filter(|operand| operand.access != Access::Read) {
            first_writes.entry(operand.tensor.slot).or_insert(index);
        }
        let (weight, dtype) = match op {
            Op::Conv(op) => (op.weight, op.y.dtype),
            Op::ConvInputGrad(op) => (op.weight, op.dx.dtype),
            _ => continue,
        };
        if dtype != Dtype::F32
            && is_in_chunks(weight, dtype)
            && matches!(plan.slots()[weight.slot], Slot::Persistent { .. })
        {
            uses.entry(weight.slot).or_default().push(Use { op: index, weight, dtype });
        }
    }
    let mirror = |(slot, uses): (usize, Vec<Use>)| {
        let &Use { op: first_reader, dtype, .. } = uses.first()?;
        let last_reader = uses.last()?.op;
        let offset = uses.iter().map(|Use { weight, .. }| weight.offset).min()?;
        let end = uses.iter().map(|Use { weight, .. }| weight.offset + weight.elements()).max()?;
        let master = Tensor { slot, offset, shape: Shape::vector(end - offset), dtype: Dtype::F32 };
        let copy = Tensor { slot: plan.slots().len() + plan.ops().len() + slot, offset: 0, dtype, ..master };
        first_writes.get(&slot).is_none_or(|&write| write > last_reader).then_some(Mirror {
            master,
            copy,
            first_reader,
        })
    };
    uses.into_iter().filter_map(mirror).collect()
}
