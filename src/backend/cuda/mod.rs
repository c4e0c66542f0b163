//! The `cuda` backend: the PTX of `kernels/ptx` through the driver alone, replayed as CUDA graphs.

mod attention;
mod conv;
mod driver;
mod kernels;
mod lowering;
mod memory;
mod mirror;
mod nccl;
mod program;
#[cfg(all(test, target_os = "linux"))]
mod tests;
mod tiling;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};

use self::driver::{Context, Driver};
use self::kernels::Kernels;
use self::lowering::Target;
use self::memory::{Allocation, Queue};
use self::nccl::Nccl;
use self::program::Replay;
use super::DeviceOptions;
use super::gpu::{Grid, Launch, THREADS};
use crate::runtime::{
    Backend, Device, DeviceInfo, DeviceKind, Memory, Op, Peers, Plan, Precision, Program, Reducer,
};

const OLDEST_SM: u64 = 75;
/// The first with `cp.async`, and with tf32 and bf16 on its tensor cores.
const TENSOR_SM: u64 = 80;
/// How the names of the devices of `tools/cudasim` start.
const SIMULATOR: &str = "cudasim";

fn describe(driver: &Driver, index: usize) -> Result<DeviceInfo> {
    let (name, limits) = driver.describe(index)?;
    let sm = limits["sm"];
    ensure!(
        sm >= OLDEST_SM,
        "{name} is sm_{sm}, and the cuda backend needs sm_{OLDEST_SM} or later; use --device wgpu"
    );
    let (precision, precisions) = match sm >= TENSOR_SM {
        true => (Precision::Tf32, vec![Precision::F32, Precision::Tf32, Precision::Bf16]),
        false => (Precision::F32, vec![Precision::F32]),
    };
    Ok(DeviceInfo {
        id: format!("cuda:{index}"),
        kind: if name.starts_with(SIMULATOR) { DeviceKind::Software } else { DeviceKind::Gpu },
        name,
        driver: driver.version.clone(),
        precision,
        precisions,
        // Asking would make a context, which takes memory on every GPU of the machine.
        free_bytes: None,
        limits,
    })
}

/// The devices that can be opened, in index order. It is empty when the driver is missing or too old.
pub fn list() -> Vec<DeviceInfo> {
    let Ok(driver) = Driver::load() else { return Vec::new() };
    (0..driver.devices).filter_map(|index| describe(&driver, index).ok()).collect()
}

pub fn open(index: usize, options: &DeviceOptions) -> Result<Device> {
    let driver = Driver::load()?;
    ensure!(
        index < driver.devices,
        "there is no cuda:{index}: the driver finds {} GPU(s), counted from 0; `engine devices` lists them",
        driver.devices
    );
    let info = describe(&driver, index)?;
    let precision = options.precision.unwrap_or(info.precision);
    ensure!(
        info.precisions.contains(&precision),
        "{} (sm_{}) does not compute in {precision}; use --precision {}",
        info.name,
        info.limits["sm"],
        info.precisions.iter().map(Precision::to_string).collect::<Vec<_>>().join(" or ")
    );
    let queue = Queue::new(Context::retain(&driver, index)?)?;
    Ok(Device::new(Cuda {
        target: Target { precision, multiprocessors: info.limits["multiprocessors"] as usize },
        info: DeviceInfo { precision, free_bytes: Some(queue.context.free_bytes()?), ..info },
        kernels: Kernels::new(&queue, precision),
        queue,
    }))
}

struct Cuda {
    info: DeviceInfo,
    target: Target,
    kernels: Kernels,
    queue: Arc<Queue>,
}

impl Backend for Cuda {
    fn info(&self) -> &DeviceInfo {
        &self.info
    }

    fn allocate(&self, elements: usize) -> Result<Box<dyn Memory>> {
        Ok(Box::new(Allocation::zeroed(&self.queue, elements)?))
    }

    fn workspace_bytes(&self, plan: &Plan) -> Result<u64> {
        Ok(self.target.lower(plan)?.bytes())
    }

    fn scratch_bytes(&self, plan: &Plan) -> Vec<u64> {
        self.target.scratch_bytes(plan)
    }

    fn compile(&self, plan: &Plan) -> Result<Box<dyn Program>> {
        Ok(Box::new(Replay::new(plan, &self.target.lower(plan)?, &self.queue, &self.kernels)?))
    }

    fn synchronize(&self) -> Result<()> {
        self.queue.stream.synchronize()
    }

    fn variants(&self, op: &Op) -> Vec<&'static str> {
        self.target.variants(op)
    }

    /// Doubles the work until its time dwarfs the launch's.
    fn measure_peak_flops(&self) -> Result<f64> {
        const FLOPS_PER_ROUND: usize = 2048;
        let Queue { context, stream, .. } = &*self.queue;
        let (blocks, start, end) = (4 * self.target.multiprocessors, context.timer()?, context.timer()?);
        let mut best = 0.0;
        for rounds in (0..24).map(|power| 1 << power) {
            let mut launch = Launch::new("peak", Grid::each(blocks, 1));
            launch.whole("y", None).uint("rounds", rounds).uint("zero", 0);
            let call = self.kernels.prepare(&launch, |_| Ok(0))?;
            stream.record(&start)?;
            // SAFETY: with factors of zero, the kernel touches no memory.
            unsafe { call.launch(stream) }?;
            stream.record(&end)?;
            let time = end.since(&start)?.max(Duration::from_micros(1));
            best = f64::max(best, (blocks * THREADS * FLOPS_PER_ROUND * rounds) as f64 / time.as_secs_f64());
            if time > Duration::from_millis(50) {
                break;
            }
        }
        Ok(best)
    }

    fn reducer(&self, peers: &dyn Peers) -> Result<Option<Box<dyn Reducer>>> {
        Ok(Nccl::connect(&self.queue, peers)?.map(|nccl| Box::new(nccl) as _))
    }
}
