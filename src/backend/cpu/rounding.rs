//! Imitates a GPU's 16-bit precision, to learn on any machine whether a model trains in it.
//!
//! Values stay `f32`. Every activation is rounded after the op that writes it, and a convolution's weights are rounded
//! while it runs. Sums stay wide, as on a GPU. Only the rounding inside a fused attention is not imitated.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Result, bail};
use half::f16;
use half::slice::HalfFloatSliceExt;

use super::builder::Step;
use super::memory::Span;
use crate::runtime::op::Access;
use crate::runtime::{Dtype, Op, Plan, Tensor};

const VARIABLE: &str = "ENGINE_IMITATE_PRECISION";

#[derive(Clone, Copy)]
pub struct Rounding {
    pub dtype: Dtype,
    /// Values are rounded as if they were this many times as large. It is 1 for a true imitation. Each other factor
    /// between 1 and 2 gives errors of the same size that are independent of those.
    pub dither: f32,
}

impl Rounding {
    pub fn from_environment() -> Result<Option<Self>> {
        let dtype = match &*std::env::var_os(VARIABLE).unwrap_or_default().to_string_lossy() {
            "" => return Ok(None),
            "bf16" => Dtype::Bf16,
            "f16" => Dtype::F16,
            other => bail!("{VARIABLE} is `{other}`; use bf16 or f16, or unset it"),
        };
        Ok(Some(Self { dtype, dither: 1.0 }))
    }

    fn apply(self, values: &mut [f32]) {
        let mut halves = [f16::ZERO; 1024];
        for values in values.chunks_mut(halves.len()) {
            values.iter_mut().for_each(|value| *value *= self.dither);
            if self.dtype == Dtype::F16 {
                // Whole slices convert in vector instructions.
                let halves = &mut halves[..values.len()];
                halves.convert_from_f32_slice(values);
                halves.convert_to_f32_slice(values);
            } else {
                values.iter_mut().for_each(|value| *value = Dtype::Bf16.round(*value));
            }
            values.iter_mut().for_each(|value| *value /= self.dither);
        }
    }

    /// Puts steps that round before and after each op's own. `slots` has the memory of the plan's slots.
    pub fn surround(self, plan: &Plan, slots: &[Span], ops: &mut [Vec<Step>]) {
        let span =
            |tensor: Tensor| slots[tensor.slot].slice(tensor.offset..tensor.offset + tensor.elements());
        let mut rounded_slots = HashSet::new();
        for (op, steps) in plan.ops().iter().zip(ops) {
            let mut inputs: Vec<Tensor> = op.members().iter().filter_map(weight_of).collect();
            for operand in op.operands().into_iter().filter(|operand| operand.is_activation) {
                if operand.access != Access::Read {
                    rounded_slots.insert(operand.tensor.slot);
                    steps.push(edit(span(operand.tensor), move |values| self.apply(values)));
                } else if !rounded_slots.contains(&operand.tensor.slot) {
                    // A GPU would read a narrow copy of this `f32` tensor.
                    inputs.push(operand.tensor);
                }
            }
            // The pairs nest, so a tensor that is listed twice still gets its first values back.
            for input in inputs.into_iter().map(span) {
                let saved = Arc::new(Mutex::new(Vec::new()));
                let original = saved.clone();
                let round = move |values: &mut [f32]| {
                    values.clone_into(&mut saved.lock().unwrap_or_else(PoisonError::into_inner));
                    self.apply(values);
                };
                steps.insert(0, edit(input, round));
                steps.push(edit(input, move |values| {
                    values.copy_from_slice(&original.lock().unwrap_or_else(PoisonError::into_inner));
                }));
            }
        }
    }
}

fn weight_of(op: &Op) -> Option<Tensor> {
    match op {
        Op::Conv(op) => Some(op.weight),
        Op::ConvInputGrad(op) => Some(op.weight),
        _ => None,
    }
}

fn edit(span: Span, change: impl Fn(&mut [f32]) + Send + Sync + 'static) -> Step {
    // SAFETY: the replay keeps the span allocated, and a step of one task runs with nothing else on the device.
    Step { tasks: 1, work: Box::new(move |_, _| change(unsafe { span.all_mut() })) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::op::{Conv, Window};
    use crate::runtime::{Array, Graph, Shape};

    #[test]
    fn factors_and_results_are_rounded_and_weights_are_kept() {
        for dtype in [Dtype::Bf16, Dtype::F16] {
            let device = crate::backend::cpu::open_rounding(Rounding { dtype, dither: 1.0 }).unwrap();
            let [x, weight, y] = [1.2345, 0.7771, 0.0]
                .map(|value| Array::from_values(&device, Shape::vector(1), &[value]).unwrap());
            let mut graph = Graph::new(&device);
            let conv = Conv::plain(graph.bind(&x), graph.bind(&weight), graph.bind(&y), Window::POINTWISE);
            graph.push(conv);
            graph.compile().unwrap().run().unwrap();
            assert_eq!(y.download().unwrap(), [dtype.round(dtype.round(1.2345) * dtype.round(0.7771))]);
            assert_eq!([x.download().unwrap(), weight.download().unwrap()], [[1.2345], [0.7771]]);
        }
    }
}
