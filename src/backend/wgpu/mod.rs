//! The `wgpu` backend: the WGSL kernels of `kernels/wgsl` on Vulkan, Metal and DirectX 12.
//!
//! `lowering` turns a plan into launches, `dispatch` cuts those to the adapter's limits, and `program` binds them
//! once and replays them.

mod adapter;
mod attention;
mod binding;
mod budget;
mod conv;
mod counter;
mod create;
mod dispatch;
mod kernels;
mod limits;
mod lowering;
mod pixelwise;
mod prelude;
mod profile;
mod program;
mod queue;
#[cfg(test)]
mod tests;
mod tiles;
mod winograd;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use self::adapter::Adapter;
pub use self::adapter::survey;
use self::binding::Place;
use self::dispatch::Cut;
use self::kernels::Pipelines;
use self::limits::Limits;
use self::profile::Winograd;
use self::program::{Dispatches, Gpu, Replay};
use self::queue::Allocation;
use super::DeviceOptions;
use super::gpu::{self, Builder, Grid, Launch, THREADS};
use crate::runtime::{
    Backend, Device, DeviceInfo, Dtype, Memory, Op, Plan, Precision, Program, Shape, Tensor,
};

pub fn open(index: usize, options: &DeviceOptions) -> Result<Device> {
    let adapter = adapter::find(index)?;
    let mut limits = adapter.limits;
    limits.profile.winograd = Winograd::from_environment()?;
    // f16 is surely faster only where matrix units multiply it.
    let has_matrix_units = adapter.info(Precision::F16).limits.get("cooperative_matrices") == Some(&1);
    let fastest = if has_matrix_units { Precision::F16 } else { Precision::F32 };
    Ok(Device::new(Wgpu::new(adapter, options.precision_among(Precision::F32, fastest), limits)?))
}

#[derive(Clone)]
struct Wgpu {
    info: DeviceInfo,
    gpu: Gpu,
}

impl Wgpu {
    fn new(adapter: &Adapter, precision: Precision, mut limits: Limits) -> Result<Self> {
        // Cooperative matrices round their factors to f16, and are shared out by subgroup.
        limits.profile.is_cooperative &= precision == Precision::F16 && limits.subgroups;
        let queue = Arc::new(adapter.open(precision)?);
        let pipelines = Arc::new(Pipelines::new(&queue, precision, limits.subgroups));
        Ok(Self { info: adapter.info(precision), gpu: Gpu { limits, queue, pipelines } })
    }

    /// The rate of `groups` workgroups of the `burn` kernel, and the time that they took.
    fn burn(&self, groups: usize) -> Result<(f64, Duration)> {
        const ROUNDS: usize = 256;
        const FLOPS_PER_ROUND: usize = 512;
        let y = Tensor { slot: 0, offset: 0, shape: Shape::rows(groups, 4 * THREADS), dtype: Dtype::F32 };
        let mut launch = Launch::new("burn", Grid::each(groups, 1));
        launch.swept("y", y).uint("rounds", ROUNDS).float("factor", 1e-4);
        let buffer = self.gpu.queue.storage(y.bytes())?;
        let pieces = dispatch::cut(&launch, 0, &self.gpu.limits, &|_| Place { allocation: 0, offset: 0 })
            .context("the adapter's bindings are too small")?;
        let dispatches =
            Dispatches::bind(&self.gpu, &[Cut { op: 0, launch: &launch, pieces }], &|_| Ok(buffer.clone()))?;
        self.gpu.queue.wait()?;
        let start = Instant::now();
        dispatches.submit(0..1)?;
        self.gpu.queue.wait()?;
        let time = start.elapsed();
        Ok(((groups * THREADS * ROUNDS * FLOPS_PER_ROUND) as f64 / time.as_secs_f64(), time))
    }
}

impl Backend for Wgpu {
    fn info(&self) -> &DeviceInfo {
        &self.info
    }

    fn allocate(&self, elements: usize) -> Result<Box<dyn Memory>> {
        self.gpu.limits.check_buffer((elements as u64).saturating_mul(4))?;
        Ok(Box::new(Allocation::new(&self.gpu.queue, elements)?))
    }

    fn workspace_bytes(&self, plan: &Plan) -> Result<u64> {
        let schedule = dispatch::schedule(plan, &self.gpu.limits)?;
        dispatch::cut_all(plan, &schedule, &self.gpu.limits)?;
        Ok(schedule.layout.total_bytes())
    }

    fn scratch_bytes(&self, plan: &Plan) -> Vec<u64> {
        lowering::lower(plan, &self.gpu.limits).iter().map(Builder::scratch_bytes).collect()
    }

    fn compile(&self, plan: &Plan) -> Result<Box<dyn Program>> {
        Ok(Box::new(Replay::new(&self.gpu, plan)?))
    }

    fn synchronize(&self) -> Result<()> {
        self.gpu.queue.wait()
    }

    fn variants(&self, op: &Op) -> Vec<&'static str> {
        lowering::variants(op, &self.gpu.limits)
    }

    /// Siblings that cannot be bound together run on their kernel's ordinary form, so that is named too.
    fn kernels(&self, op: &Op, variant: Option<&str>) -> Vec<String> {
        let launches = lowering::launches(op, variant, &self.gpu.limits);
        launches.iter().flat_map(|launch| launch.members().take(2)).map(Launch::path).collect()
    }

    /// The work grows until it takes long enough to time, so a slow adapter never meets its watchdog.
    fn measure_peak_flops(&self) -> Result<f64> {
        let mut groups = 1;
        while self.burn(groups)?.1 < Duration::from_millis(40) && groups < 1 << 15 {
            groups *= 2;
        }
        (0..4).try_fold(0.0, |best, _| Ok(self.burn(groups)?.0.max(best)))
    }
}
