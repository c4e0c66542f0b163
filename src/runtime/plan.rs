//! The checked list of ops that a backend compiles.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::op::Access;
use super::{Buffer, Dtype, Op, Shape, Tensor, Tuning};

/// Kernels may index within a tensor in 32 bits, by element or by byte. Larger work is split by batch.
const MAX_TENSOR_ELEMENTS: usize = (1 << 30) - 1;

/// Where tensors live.
#[derive(Clone)]
pub enum Slot {
    /// Holds nothing from one replay to the next, so the memory planner may overlap it with others.
    Temporary { bytes: u64 },
    /// `written` tells whether any op of the plan changes it.
    Persistent { buffer: Arc<Buffer>, written: bool },
}

/// A checked, flat list of ops over slots.
#[derive(Clone)]
pub struct Plan {
    slots: Vec<Slot>,
    ops: Vec<Op>,
    stages: Vec<Range<usize>>,
    tuning: Arc<Tuning>,
}

impl Plan {
    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    pub fn ops(&self) -> &[Op] {
        &self.ops
    }

    /// Consecutive ranges of ops that cover the plan. Most plans have one, and a stage may be empty.
    pub fn stages(&self) -> &[Range<usize>] {
        &self.stages
    }

    pub fn tuning(&self) -> &Tuning {
        &self.tuning
    }

    pub(super) fn with_tuning(&self, tuning: Tuning) -> Self {
        Self { tuning: Arc::new(tuning), ..self.clone() }
    }

    /// The kernel variant that tuning chose for `op`.
    pub fn variant(&self, op: &Op) -> Option<&str> {
        if self.tuning.is_empty() {
            return None;
        }
        self.tuning.get(&op.signature()).map(String::as_str)
    }

    pub fn buffers(&self) -> impl Iterator<Item = &Arc<Buffer>> {
        self.slots.iter().filter_map(|slot| match slot {
            Slot::Persistent { buffer, .. } => Some(buffer),
            Slot::Temporary { .. } => None,
        })
    }

    pub fn written_buffers(&self) -> impl Iterator<Item = &Arc<Buffer>> {
        self.slots.iter().filter_map(|slot| match slot {
            Slot::Persistent { buffer, written: true } => Some(buffer),
            _ => None,
        })
    }
}

/// How a [`Graph`](super::Graph) and the passes build a plan. Nothing outside the runtime sees one unchecked.
impl Plan {
    pub(super) fn empty(tuning: Arc<Tuning>) -> Self {
        Self { slots: Vec::new(), ops: Vec::new(), stages: Vec::new(), tuning }
    }

    pub(super) fn add_slot(&mut self, slot: Slot) -> usize {
        self.slots.push(slot);
        self.slots.len() - 1
    }

    pub(super) fn add_temporary(&mut self, shape: Shape, dtype: Dtype) -> Tensor {
        let tensor = Tensor { slot: self.slots.len(), offset: 0, shape, dtype };
        self.add_slot(Slot::Temporary { bytes: tensor.bytes() });
        tensor
    }

    pub(super) fn push(&mut self, op: Op) {
        self.ops.push(op);
    }

    pub(super) fn end_stage(&mut self) -> usize {
        let start = self.stages.last().map_or(0, |stage| stage.end);
        self.stages.push(start..self.ops.len());
        self.stages.len() - 1
    }

    /// Makes the stages cover every op.
    pub(super) fn end_last_stage(&mut self) {
        if self.stages.last().is_none_or(|stage| stage.end < self.ops.len()) {
            self.end_stage();
        }
    }

    /// Puts `replacements[i]`, which may be any number of ops, in the place and the stage of op `i`.
    pub(super) fn replace_ops(&mut self, replacements: Vec<Vec<Op>>) {
        let new_index = |old: usize| replacements[..old].iter().map(Vec::len).sum::<usize>();
        for stage in &mut self.stages {
            *stage = new_index(stage.start)..new_index(stage.end);
        }
        self.ops = replacements.into_iter().flatten().collect();
    }

    /// Checks every op, and notes which buffers are written.
    pub(super) fn check(&mut self, activation: Dtype) -> Result<()> {
        let mut filled = vec![false; self.slots.len()];
        for op in &self.ops {
            check_operands(op, activation, &mut self.slots, &mut filled)
                .and_then(|()| op.check())
                .with_context(|| format!("cannot plan {}", op.signature()))?;
        }
        Ok(())
    }
}

fn check_operands(op: &Op, activation: Dtype, slots: &mut [Slot], filled: &mut [bool]) -> Result<()> {
    let operands = op.operands();
    for (index, operand) in operands.iter().enumerate() {
        let tensor = operand.tensor;
        ensure!(tensor.elements() > 0, "a tensor is empty");
        ensure!(
            tensor.elements() <= MAX_TENSOR_ELEMENTS,
            "a tensor of {:?} has over 2^30 elements; use a smaller batch or image size",
            tensor.shape
        );
        ensure!(tensor.byte_offset().is_multiple_of(16), "a tensor does not start at a multiple of 16 bytes");
        let dtype = if operand.is_activation { activation } else { Dtype::F32 };
        ensure!(tensor.dtype == dtype || matches!(op, Op::Cast(_)), "{:?} must be {dtype:?}", tensor.shape);
        let writes = operand.access != Access::Read;
        match &mut slots[tensor.slot] {
            Slot::Persistent { written, .. } => *written |= writes,
            Slot::Temporary { .. } => {
                ensure!(
                    filled[tensor.slot] || operand.access == Access::Write,
                    "a temporary is read unwritten"
                );
            }
        }
        for other in operands[..index].iter().filter(|other| writes || other.access != Access::Read) {
            let in_place = op.allows_in_place() && other.tensor == tensor;
            ensure!(in_place || !other.tensor.overlaps(&tensor), "an output overlaps another operand");
        }
    }
    operands.iter().for_each(|operand| filled[operand.tensor.slot] = true);
    Ok(())
}
