//! The `cuda` backend: the PTX of `kernels/ptx` through the driver alone, replayed as CUDA graphs.

mod attention;
mod bias;
mod conv;
mod driver;
mod kernels;
mod lowering;
mod memory;
mod mirror;
mod nccl;
mod nccl_library;
mod norm;
mod program;
mod target;
#[cfg(all(test, target_os = "linux"))]
mod tests;
mod tiling;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};

use self::driver::{Context, Driver};
use self::kernels::Kernels;
use self::memory::{Allocation, Queue};
use self::program::Replay;
use self::target::Target;
use super::DeviceOptions;
use super::gpu::{Grid, Launch, THREADS};
use super::survey::{PassedOver, Survey, check_precision};
use crate::advice;
use crate::runtime::{
    Backend, Capabilities, Collective, Device, DeviceInfo, DeviceKind, Memory, Op, OwnReducer, Peers, Plan,
    Precision, Program,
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
        "{name} is sm_{sm}, and the cuda backend needs sm_{OLDEST_SM} or later{}",
        advice::ways(&["use <device=wgpu>"])
    );
    let has_tf32 = sm >= TENSOR_SM;
    let precision = if has_tf32 { Precision::Tf32 } else { Precision::F32 };
    let mut precisions = vec![Precision::F32];
    if has_tf32 {
        precisions.extend([Precision::Tf32, Precision::Bf16]);
    }
    precisions.push(Precision::F16);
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
        capabilities: Capabilities {
            collective: Some(Collective { name: "NCCL" }),
            ..Capabilities::default()
        },
    })
}

pub fn survey() -> Survey {
    let mut survey = Survey::default();
    let mut pass_over = |device: String, error: anyhow::Error| {
        survey.passed_over.push(PassedOver {
            device,
            reason: format!("{error:#}"),
            is_installed: Driver::is_installed(),
        });
    };
    match Driver::load() {
        Err(error) => pass_over("cuda".into(), error),
        Ok(driver) => {
            for index in 0..driver.devices {
                match describe(&driver, index) {
                    Ok(info) => survey.devices.push(info),
                    Err(error) => pass_over(format!("cuda:{index}"), error),
                }
            }
        }
    }
    survey
}

pub fn open(index: usize, options: &DeviceOptions) -> Result<Device> {
    let driver = Driver::load()?;
    ensure!(
        index < driver.devices,
        "there is no cuda:{index}: the driver finds {} in all, counted from 0",
        driver.devices
    );
    let info = describe(&driver, index)?;
    // Where tensor cores have both, bf16 is as fast as f16 and cannot overflow.
    let sixteen_bits =
        [Precision::Bf16, Precision::F16].into_iter().find(|kind| info.precisions.contains(kind));
    let precision = options.precision_among(info.precision, sixteen_bits.unwrap_or(info.precision));
    check_precision(&info, precision)?;
    let queue = Queue::new(Context::retain(&driver, index)?)?;
    let info = DeviceInfo { precision, free_bytes: Some(queue.context.free_bytes()?), ..info };
    let target = Target::of(&info);
    Ok(Device::new(Cuda { target, info, kernels: Kernels::new(&queue, target), queue }))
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

    fn kernels(&self, op: &Op, variant: Option<&str>) -> Vec<String> {
        self.target.launches(op, variant).iter().map(Launch::path).collect()
    }

    /// Doubles the work until its time dwarfs the launch's.
    fn measure_peak_flops(&self) -> Result<f64> {
        const FLOPS_PER_ROUND: usize = 2048;
        let Queue { context, stream, .. } = &*self.queue;
        let blocks = 4 * self.target.multiprocessors;
        let start = context.timer()?;
        let end = context.timer()?;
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

    fn reducer(&self, peers: &dyn Peers) -> Result<OwnReducer> {
        nccl::connect(&self.queue, peers)
    }
}
