//! Recording ops into a plan.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Result, bail};

use super::op::{Access, Cast, Combine, CopyChannels};
use super::{Array, Buffer, Device, Dtype, Executable, Op, Plan, Shape, Slot, Tensor};

/// A plan being recorded.
pub struct Graph {
    device: Device,
    /// It is unchecked until [`finish`](Self::finish).
    plan: Plan,
    slot_of_buffer: HashMap<*const Buffer, usize>,
    refusal: Option<String>,
}

impl Graph {
    pub fn new(device: &Device) -> Self {
        let plan = Plan::empty(device.tuning().clone());
        Self { device: device.clone(), plan, slot_of_buffer: HashMap::new(), refusal: None }
    }

    pub fn device(&self) -> &Device {
        &self.device
    }

    /// The tensor through which ops read or write `array`.
    pub fn bind(&mut self, array: &Array) -> Tensor {
        let buffer = array.buffer();
        let add = || self.plan.add_slot(Slot::Persistent { buffer: buffer.clone(), written: false });
        let slot = *self.slot_of_buffer.entry(Arc::as_ptr(buffer)).or_insert_with(add);
        Tensor { slot, offset: array.offset(), shape: array.shape(), dtype: Dtype::F32 }
    }

    /// A new `f32` temporary.
    pub fn temporary(&mut self, shape: impl Into<Shape>) -> Tensor {
        self.plan.add_temporary(shape.into(), Dtype::F32)
    }

    /// A new temporary in the type in which this device stores activations.
    pub fn activation(&mut self, shape: impl Into<Shape>) -> Tensor {
        self.plan.add_temporary(shape.into(), self.activation_dtype())
    }

    /// A new temporary of the same shape and type.
    pub fn like(&mut self, tensor: Tensor) -> Tensor {
        self.plan.add_temporary(tensor.shape, tensor.dtype)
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
        let array = Array::zeros(&self.device, x.shape);
        let one = Array::from_values(&self.device, Shape::vector(1), &[1.0])?;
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
        self.plan.push(op.into());
    }

    /// Makes [`finish`](Self::finish) fail with the first such `reason`, for a recorder that cannot return an error.
    pub fn refuse(&mut self, reason: String) {
        self.refusal.get_or_insert(reason);
    }

    /// Ends a stage here, so that the host can act before the rest is queued. Returns the stage's index.
    pub fn end_stage(&mut self) -> usize {
        self.plan.end_stage()
    }

    /// Removes the ops whose only results are temporaries that nothing reads, such as the input's gradient
    /// in training.
    pub fn drop_unused_ops(&mut self) {
        let is_persistent = |slot: &Slot| matches!(slot, Slot::Persistent { .. });
        let mut needed: Vec<bool> = self.plan.slots().iter().map(is_persistent).collect();
        let mut kept = vec![Vec::new(); self.plan.ops().len()];
        for (op, kept) in self.plan.ops().iter().zip(&mut kept).rev() {
            let operands = op.operands();
            if operands.iter().any(|operand| operand.access != Access::Read && needed[operand.tensor.slot]) {
                operands.iter().for_each(|operand| needed[operand.tensor.slot] = true);
                kept.push(op.clone());
            }
        }
        self.plan.replace_ops(kept);
    }

    /// Runs the device's [passes](super::passes) and checks every op, so that backends can trust shapes, types,
    /// alignment and the absence of aliasing.
    pub fn finish(mut self) -> Result<Plan> {
        if let Some(reason) = self.refusal {
            bail!(reason);
        }
        let activation = self.activation_dtype();
        self.plan.end_last_stage();
        // The passes rely on a sound plan, and a fault is best named as it was recorded.
        self.plan.check(activation)?;
        self.device.passes().run(&mut self.plan, self.device.backend());
        self.plan.check(activation)?;
        Ok(self.plan)
    }

    pub fn compile(self) -> Result<Executable> {
        self.device.clone().compile(&self.finish()?)
    }

    fn activation_dtype(&self) -> Dtype {
        self.device.info().precision.activation_dtype()
    }

    fn cast(&mut self, x: Tensor, dtype: Dtype) -> Tensor {
        if x.dtype == dtype {
            return x;
        }
        let y = self.plan.add_temporary(x.shape, dtype);
        self.push(Cast { x, y });
        y
    }
}
