//! Recording ops, and the checked list that a backend compiles.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::op::{Access, Cast, Combine, CopyChannels};
use super::{Array, Buffer, Device, Dtype, Executable, Op, Shape, Tensor, Tuning};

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

/// A plan being recorded.
pub struct Graph {
    device: Device,
    slots: Vec<Slot>,
    slot_of_buffer: HashMap<*const Buffer, usize>,
    ops: Vec<Op>,
    stage_ends: Vec<usize>,
}

impl Graph {
    pub fn new(device: &Device) -> Self {
        Self {
            device: device.clone(),
            slots: Vec::new(),
            slot_of_buffer: HashMap::new(),
            ops: Vec::new(),
            stage_ends: Vec::new(),
        }
    }

    pub fn device(&self) -> &Device {
        &self.device
    }

    pub fn bind(&mut self, array: &Array) -> Tensor {
        let slot = *self.slot_of_buffer.entry(Arc::as_ptr(array.buffer())).or_insert_with(|| {
            self.slots.push(Slot::Persistent { buffer: array.buffer().clone(), written: false });
            self.slots.len() - 1
        });
        Tensor { slot, offset: array.offset(), shape: array.shape(), dtype: Dtype::F32 }
    }

    /// A new `f32` temporary.
    pub fn temporary(&mut self, shape: impl Into<Shape>) -> Tensor {
        self.temporary_of(shape.into(), Dtype::F32)
    }

    /// A new temporary in the type in which this device stores activations.
    pub fn activation(&mut self, shape: impl Into<Shape>) -> Tensor {
        self.temporary_of(shape.into(), self.activation_dtype())
    }

    /// A new temporary of the same shape and type.
    pub fn like(&mut self, tensor: Tensor) -> Tensor {
        self.temporary_of(tensor.shape, tensor.dtype)
    }

    /// `x` as an activation. Nothing is recorded when it is one already.
    pub fn narrow(&mut self, x: Tensor) -> Tensor {
        self.cast(x, self.activation_dtype())
    }

    /// `x` in `f32`. Nothing is recorded when it is that already.
    pub fn widen(&mut self, x: Tensor) -> Tensor {
        self.cast(x, Dtype::F32)
    }

    /// Copies `x` to a new array, which the host can read after a replay.
    pub fn export(&mut self, x: Tensor) -> Result<Array> {
        let (array, one) = (
            Array::zeros(&self.device, x.shape),
            Array::from_values(&self.device, Shape::vector(1), &[1.0])?,
        );
        let copy = Combine::of(&[self.widen(x)], self.bind(&one), self.bind(&array));
        self.push(copy);
        Ok(array)
    }

    /// A copy of `parts` side by side along channels.
    pub fn concatenate(&mut self, parts: &[Tensor]) -> Tensor {
        let y = self.activation(parts[0].shape.with_c(parts.iter().map(|part| part.shape.c).sum()));
        let mut to = 0;
        for &x in parts {
            self.push(CopyChannels { x, y, from: 0, to, count: x.shape.c });
            to += x.shape.c;
        }
        y
    }

    pub fn push(&mut self, op: impl Into<Op>) {
        self.ops.push(op.into());
    }

    /// Ends a stage here, so that the host can act before the rest is queued. Returns the stage's index.
    pub fn end_stage(&mut self) -> usize {
        self.stage_ends.push(self.ops.len());
        self.stage_ends.len() - 1
    }

    /// Removes the ops whose only results are temporaries that nothing reads, such as the input's gradient
    /// in training.
    pub fn drop_unused_ops(&mut self) {
        let mut needed: Vec<bool> =
            self.slots.iter().map(|slot| matches!(slot, Slot::Persistent { .. })).collect();
        let mut kept = vec![false; self.ops.len()];
        for (op, kept) in self.ops.iter().zip(&mut kept).rev() {
            let operands = op.operands();
            *kept =
                operands.iter().any(|operand| operand.access != Access::Read && needed[operand.tensor.slot]);
            operands.iter().for_each(|operand| needed[operand.tensor.slot] |= *kept);
        }
        self.stage_ends.iter_mut().for_each(|end| *end = kept[..*end].iter().filter(|&&kept| kept).count());
        let mut kept = kept.into_iter();
        self.ops.retain(|_| kept.next() == Some(true));
    }

    /// Checks every op, so that backends can trust shapes, types, alignment and the absence of aliasing.
    pub fn finish(mut self) -> Result<Plan> {
        if self.stage_ends.last() != Some(&self.ops.len()) {
            self.end_stage();
        }
        let mut filled = vec![false; self.slots.len()];
        let activation = self.activation_dtype();
        for op in &self.ops {
            check_operands(op, activation, &mut self.slots, &mut filled)
                .and_then(|()| op.check())
                .with_context(|| format!("cannot plan {}", op.signature()))?;
        }
        let starts = std::iter::once(0).chain(self.stage_ends.iter().copied());
        let stages = starts.zip(&self.stage_ends).map(|(start, &end)| start..end).collect();
        Ok(Plan { slots: self.slots, ops: self.ops, stages, tuning: self.device.tuning().clone() })
    }

    pub fn compile(self) -> Result<Executable> {
        self.device.clone().compile(&self.finish()?)
    }

    fn activation_dtype(&self) -> Dtype {
        self.device.info().precision.activation_dtype()
    }

    fn temporary_of(&mut self, shape: Shape, dtype: Dtype) -> Tensor {
        let tensor = Tensor { slot: self.slots.len(), offset: 0, shape, dtype };
        self.slots.push(Slot::Temporary { bytes: tensor.bytes() });
        tensor
    }

    fn cast(&mut self, x: Tensor, dtype: Dtype) -> Tensor {
        if x.dtype == dtype {
            return x;
        }
        let y = self.temporary_of(x.shape, dtype);
        self.push(Cast { x, y });
        y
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

/// A checked, flat list of ops over slots.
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
