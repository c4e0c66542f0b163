//! The `wgpu` backend: the WGSL kernels of `kernels/wgsl` on Vulkan, Metal and DirectX 12.
//!
//! [`gpu`] lowers a plan to launches, `dispatch` cuts those to the adapter's limits, and `program` binds them
//! once and replays them.

mod adapter;
mod attention;
mod binding;
mod conv;
mod dispatch;
mod kernels;
mod prelude;
mod program;
mod queue;
#[cfg(test)]
mod tests;
mod tiles;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use self::adapter::{Adapter, Limits};
use self::binding::Place;
use self::dispatch::Cut;
use self::kernels::Pipelines;
use self::program::{Dispatches, Replay};
use self::queue::{Allocation, Queue};
use super::DeviceOptions;
use super::gpu::{self, Grid, Launch, THREADS};
use crate::runtime::{
    Backend, Device, DeviceInfo, Dtype, Memory, Op, Plan, Precision, Program, Shape, Tensor,
};

/// The devices in index order, real GPUs first. It is empty when the driver is missing.
pub fn list() -> Vec<DeviceInfo> {
    adapter::all().iter().map(|adapter| adapter.info(Precision::F32)).collect()
}

pub fn open(index: usize, options: &DeviceOptions) -> Result<Device> {
    let adapter = adapter::find(index)?;
    Ok(Device::new(Wgpu::new(adapter, options.precision.unwrap_or(Precision::F32), adapter.limits)?))
}

#[derive(Clone)]
struct Wgpu {
    info: DeviceInfo,
    limits: Limits,
    queue: Arc<Queue>,
    pipelines: Arc<Pipelines>,
}

impl Wgpu {
    fn new(adapter: &Adapter, precision: Precision, limits: Limits) -> Result<Self> {
        let queue = Arc::new(adapter.open(precision)?);
        let pipelines = Arc::new(Pipelines::new(&queue, precision, limits.subgroups));
        Ok(Self { info: adapter.info(precision), limits, queue, pipelines })
    }

    /// The rate of `groups` workgroups of the `burn` kernel, and the time that they took.
    fn burn(&self, groups: usize) -> Result<(f64, Duration)> {
        const ROUNDS: usize = 256;
        const FLOPS_PER_ROUND: usize = 512;
        let y = Tensor { slot: 0, offset: 0, shape: Shape::rows(groups, 4 * THREADS), dtype: Dtype::F32 };
        let mut launch = Launch::new("burn", Grid::each(groups, 1));
        launch.swept("y", y).uint("rounds", ROUNDS).float("factor", 1e-4);
        let buffer = self.queue.storage(y.bytes())?;
        let pieces = dispatch::cut(&launch, 0, &self.limits, &|_| Place { allocation: 0, offset: 0 })
            .context("the adapter's bindings are too small")?;
        let dispatches =
            Dispatches::bind(self, &[Cut { op: 0, launch: &launch, pieces }], &|_| Ok(buffer.clone()))?;
        self.queue.wait()?;
        let start = Instant::now();
        dispatches.submit(0..1)?;
        self.queue.wait()?;
        let time = start.elapsed();
        Ok(((groups * THREADS * ROUNDS * FLOPS_PER_ROUND) as f64 / time.as_secs_f64(), time))
    }
}

impl Backend for Wgpu {
    fn info(&self) -> &DeviceInfo {
        &self.info
    }

    fn allocate(&self, elements: usize) -> Result<Box<dyn Memory>> {
        self.limits.check_buffer((elements as u64).saturating_mul(4))?;
        Ok(Box::new(Allocation::new(&self.queue, elements)?))
    }

    fn workspace_bytes(&self, plan: &Plan) -> Result<u64> {
        let schedule = dispatch::schedule(plan, &self.limits)?;
        dispatch::cut_all(plan, &schedule, &self.limits)?;
        Ok(schedule.layout.total_bytes())
    }

    fn scratch_bytes(&self, plan: &Plan) -> Vec<u64> {
        dispatch::scratch_bytes(plan)
    }

    fn compile(&self, plan: &Plan) -> Result<Box<dyn Program>> {
        Ok(Box::new(Replay::new(self, plan)?))
    }

    fn synchronize(&self) -> Result<()> {
        self.queue.wait()
    }

    fn variants(&self, op: &Op) -> Vec<&'static str> {
        [gpu::variants(op), conv::variants(op)].concat()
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
