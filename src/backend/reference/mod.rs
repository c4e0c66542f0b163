//! Every op in plain `f64` loops: the definition that the real backends are checked against.

mod attention;
mod conv;
mod norm;
mod pointwise;
mod reduce;
mod spatial;
mod training;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use crate::runtime::op::Noise;
use crate::runtime::philox::Key;
use crate::runtime::{
    Backend, Device, DeviceInfo, DeviceKind, Memory, Op, Plan, Precision, Program, Slot, Tensor, memory,
};

pub fn open() -> Device {
    Device::new(Reference(DeviceInfo {
        id: "reference".into(),
        name: "f64 definitions".into(),
        driver: String::new(),
        kind: DeviceKind::Cpu,
        precision: Precision::F32,
        precisions: vec![Precision::F32],
        free_bytes: None,
        limits: BTreeMap::new(),
    }))
}

struct Reference(DeviceInfo);

impl Backend for Reference {
    fn info(&self) -> &DeviceInfo {
        &self.0
    }

    fn allocate(&self, elements: usize) -> Result<Box<dyn Memory>> {
        Ok(Box::new(Values(Mutex::new(vec![0.0; elements]))))
    }

    fn workspace_bytes(&self, plan: &Plan) -> Result<u64> {
        Ok(memory::lifetimes(plan).iter().map(|lifetime| lifetime.bytes).sum())
    }

    fn compile(&self, plan: &Plan) -> Result<Box<dyn Program>> {
        plan.buffers().try_for_each(|buffer| buffer.memory_as::<Values>().map(drop))?;
        let temporary = |slot: &Slot| match slot {
            Slot::Temporary { bytes } => vec![f32::NAN; *bytes as usize / 4],
            Slot::Persistent { .. } => Vec::new(),
        };
        let temporaries = plan.slots().iter().map(|slot| Values(Mutex::new(temporary(slot)))).collect();
        let store = Store { slots: plan.slots().to_vec(), temporaries };
        Ok(Box::new(Interpreter { store, ops: plan.ops().to_vec(), stages: plan.stages().to_vec() }))
    }

    fn synchronize(&self) -> Result<()> {
        Ok(())
    }

    fn measure_peak_flops(&self) -> Result<f64> {
        bail!("the reference backend is not for timing")
    }
}

struct Values(Mutex<Vec<f32>>);

impl Values {
    fn lock(&self) -> MutexGuard<'_, Vec<f32>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Memory for Values {
    fn upload(&self, offset: usize, values: &[f32]) -> Result<()> {
        self.lock()[offset..][..values.len()].copy_from_slice(values);
        Ok(())
    }

    fn download(&self, offset: usize, values: &mut [f32]) -> Result<()> {
        values.copy_from_slice(&self.lock()[offset..][..values.len()]);
        Ok(())
    }
}

/// Hands tensors to the definitions as `f64`.
struct Store {
    slots: Vec<Slot>,
    temporaries: Vec<Values>,
}

impl Store {
    fn values(&self, tensor: Tensor) -> MutexGuard<'_, Vec<f32>> {
        match &self.slots[tensor.slot] {
            Slot::Temporary { .. } => self.temporaries[tensor.slot].lock(),
            Slot::Persistent { buffer, .. } => {
                buffer.memory_as::<Values>().expect("checked by compile").lock()
            }
        }
    }

    fn read(&self, tensor: Tensor) -> Vec<f64> {
        self.values(tensor)[tensor.offset..][..tensor.elements()].iter().map(|&value| value.into()).collect()
    }

    /// The tensor's values, or `elements` zeros when there is none.
    fn read_or_zeros(&self, tensor: Option<Tensor>, elements: usize) -> Vec<f64> {
        tensor.map_or_else(|| vec![0.0; elements], |tensor| self.read(tensor))
    }

    fn write(&self, tensor: Tensor, values: impl IntoIterator<Item = f64>) {
        let values: Vec<f32> = values.into_iter().map(|value| value as f32).collect();
        self.values(tensor)[tensor.offset..][..tensor.elements()].copy_from_slice(&values);
    }

    fn write_gradient(&self, tensor: Tensor, accumulate: bool, values: impl IntoIterator<Item = f64>) {
        let before = self.read_or_zeros(accumulate.then_some(tensor), tensor.elements());
        self.write(tensor, before.iter().zip(values).map(|(before, value)| before + value));
    }

    fn key(&self, noise: Noise) -> Key {
        let values = self.values(noise.key);
        Key::from_words(std::array::from_fn(|index| values[noise.key.offset + index]))
    }

    fn run(&self, op: &Op) {
        match op {
            Op::Conv(op) => conv::forward(self, op),
            Op::ConvInputGrad(op) => conv::input_grad(self, op),
            Op::ConvWeightGrad(op) => conv::weight_grad(self, op),
            Op::BiasGrad(op) => conv::bias_grad(self, op),
            Op::GroupNorm(op) => norm::group_norm(self, op),
            Op::GroupNormGrad(op) => norm::group_norm_grad(self, op),
            Op::Standardize(op) => norm::standardize(self, op),
            Op::StandardizeGrad(op) => norm::standardize_grad(self, op),
            Op::Attention(op) => attention::forward(self, op),
            Op::AttentionGrad(op) => attention::backward(self, op),
            Op::Resample(op) => spatial::resample(self, op),
            Op::Pool(op) => spatial::pool(self, op),
            Op::AxisMatmul(op) => spatial::axis_matmul(self, op),
            Op::CopyChannels(op) => spatial::copy_channels(self, op),
            Op::Cast(op) => self.write(op.y, self.read(op.x)),
            Op::Fill(op) => self.write(op.y, vec![op.value.into(); op.y.elements()]),
            Op::Add(op) => pointwise::add(self, op),
            Op::Activate(op) => pointwise::activate(self, op),
            Op::ActivateGrad(op) => pointwise::activate_grad(self, op),
            Op::Combine(op) => pointwise::combine(self, op),
            Op::Blend(op) => pointwise::blend(self, op),
            Op::Dot(op) => reduce::dot(self, op),
            Op::ErrorNorm(op) => reduce::error_norm(self, op),
            Op::NormRatio(op) => reduce::norm_ratio(self, op),
            Op::SquaredLoss(op) => training::squared_loss(self, op),
            Op::CrossEntropy(op) => training::cross_entropy(self, op),
            Op::ClipGradient(op) => training::clip_gradient(self, op),
            Op::Adam(op) => training::adam(self, op),
            Op::Group(group) => group.members.iter().for_each(|member| self.run(member)),
        }
    }
}

struct Interpreter {
    store: Store,
    ops: Vec<Op>,
    stages: Vec<Range<usize>>,
}

impl Program for Interpreter {
    fn run_stage(&mut self, stage: usize) -> Result<()> {
        self.ops[self.stages[stage].clone()].iter().for_each(|op| self.store.run(op));
        Ok(())
    }

    fn profile(&mut self) -> Result<Vec<Duration>> {
        let time = |op| {
            let start = Instant::now();
            self.store.run(op);
            start.elapsed()
        };
        Ok(self.ops.iter().map(time).collect())
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn add_scaled(sum: &mut [f64], factor: f64, values: &[f64]) {
    sum.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value);
}

/// The softmax of `logits`, and the log of the sum of their exponentials.
fn softmax(logits: &[f64]) -> (Vec<f64>, f64) {
    let top = logits.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let log_sum = top + logits.iter().map(|logit| (logit - top).exp()).sum::<f64>().ln();
    (logits.iter().map(|logit| (logit - log_sum).exp()).collect(), log_sum)
}
