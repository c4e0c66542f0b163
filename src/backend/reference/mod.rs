//! Every op in plain `f64` loops: the definition that the real backends are checked against.

mod attention;
mod conv;
mod instance_norm;
mod moments;
mod norm;
mod pointwise;
mod rearrange;
mod reduce;
mod spatial;
mod store;
mod training;
mod variance;
mod vector;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use self::store::{Store, Values};
use crate::runtime::{
    Backend, Capabilities, Device, DeviceInfo, DeviceKind, Memory, Op, Plan, Precision, Program, memory,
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
        capabilities: Capabilities::default(),
    }))
}

struct Reference(DeviceInfo);

impl Backend for Reference {
    fn info(&self) -> &DeviceInfo {
        &self.0
    }

    fn allocate(&self, elements: usize) -> Result<Box<dyn Memory>> {
        Ok(Box::new(Values::filled(elements, 0.0)))
    }

    fn workspace_bytes(&self, plan: &Plan) -> Result<u64> {
        Ok(memory::lifetimes(plan).iter().map(|lifetime| lifetime.bytes).sum())
    }

    fn compile(&self, plan: &Plan) -> Result<Box<dyn Program>> {
        let store = Store::new(plan)?;
        Ok(Box::new(Interpreter { store, ops: plan.ops().to_vec(), stages: plan.stages().to_vec() }))
    }

    fn synchronize(&self) -> Result<()> {
        Ok(())
    }

    fn measure_peak_flops(&self) -> Result<f64> {
        bail!("the reference backend is not for timing")
    }
}

fn run(store: &Store, op: &Op) {
    match op {
        Op::Conv(op) => conv::forward(store, op),
        Op::ConvInputGrad(op) => conv::input_grad(store, op),
        Op::ConvWeightGrad(op) => conv::weight_grad(store, op),
        Op::BiasGrad(op) => conv::bias_grad(store, op),
        Op::GroupNorm(op) => norm::group_norm(store, op),
        Op::GroupNormGrad(op) => norm::group_norm_grad(store, op),
        Op::InstanceNorm(op) => instance_norm::forward(store, op),
        Op::InstanceNormGrad(op) => instance_norm::backward(store, op),
        Op::Standardize(op) => norm::standardize(store, op),
        Op::StandardizeGrad(op) => norm::standardize_grad(store, op),
        Op::Attention(op) => attention::forward(store, op),
        Op::AttentionGrad(op) => attention::backward(store, op),
        Op::Resample(op) => spatial::resample(store, op),
        Op::Pool(op) => spatial::pool(store, op),
        Op::MaxPoolGrad(op) => spatial::max_pool_grad(store, op),
        Op::Resize(op) => spatial::resize(store, op),
        Op::ResizeGrad(op) => spatial::resize_grad(store, op),
        Op::AxisMatmul(op) => spatial::axis_matmul(store, op),
        Op::CopyChannels(op) => spatial::copy_channels(store, op),
        Op::Rearrange(op) => rearrange::rearrange(store, op),
        Op::Cast(op) => store.write(op.y, store.read(op.x)),
        Op::Fill(op) => store.write(op.y, vec![op.value.into(); op.y.elements()]),
        Op::Add(op) => pointwise::add(store, op),
        Op::Multiply(op) => pointwise::multiply(store, op),
        Op::Bend(op) => pointwise::bend(store, op),
        Op::BendGrad(op) => pointwise::bend_grad(store, op),
        Op::Activate(op) => pointwise::activate(store, op),
        Op::ActivateGrad(op) => pointwise::activate_grad(store, op),
        Op::Combine(op) => pointwise::combine(store, op),
        Op::Blend(op) => pointwise::blend(store, op),
        Op::Map(op) => pointwise::map(store, op),
        Op::Dot(op) => reduce::dot(store, op),
        Op::ErrorNorm(op) => reduce::error_norm(store, op),
        Op::NormRatio(op) => reduce::norm_ratio(store, op),
        Op::SquaredLoss(op) => training::squared_loss(store, op, None),
        Op::HuberLoss(op) => training::squared_loss(store, &op.squared, Some(op.delta)),
        Op::VarianceLoss(op) => variance::loss(store, op),
        Op::CrossEntropy(op) => training::cross_entropy(store, op),
        Op::ClipGradient(op) => training::clip_gradient(store, op),
        Op::Adam(op) => training::adam(store, op),
        Op::Group(group) => group.members.iter().for_each(|member| run(store, member)),
    }
}

struct Interpreter {
    store: Store,
    ops: Vec<Op>,
    stages: Vec<Range<usize>>,
}

impl Program for Interpreter {
    fn run_stage(&mut self, stage: usize) -> Result<()> {
        self.ops[self.stages[stage].clone()].iter().for_each(|op| run(&self.store, op));
        Ok(())
    }

    fn profile(&mut self) -> Result<Vec<Duration>> {
        let time = |op| {
            let start = Instant::now();
            run(&self.store, op);
            start.elapsed()
        };
        Ok(self.ops.iter().map(time).collect())
    }
}
