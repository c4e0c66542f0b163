//! The `cpu` backend: SIMD kernels chosen at run time, on all cores.
//!
//! [`dispatch`] hands each op to its kernel, which adds steps of tasks to a [`builder::Builder`], and [`program`]
//! replays them. Within a step, no task writes what another touches. No sum's order depends on the number of threads.
//!
//! The floating-point control register is left alone, since Rust's float code is undefined under other settings. Some
//! CPUs are slow on denormals, so the two places that would make many avoid them: [`Simd::exp`] and Adam.

mod activation;
mod arithmetic;
mod attention;
mod builder;
mod conv;
mod curve;
mod dispatch;
mod gemm;
mod integer;
mod memory;
mod noise;
mod norm;
mod partition;
mod pointwise;
mod pooling;
mod prefetch;
mod program;
mod rearrange;
mod reduce;
mod rounding;
mod separable;
mod simd;
mod spatial;
mod threads;
mod training;
mod variance;

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use self::arithmetic::Arithmetic;
use self::builder::Machine;
use self::memory::{Allocation, Queue};
use self::program::{Lower, Workspace};
pub use self::rounding::Rounding;
use self::simd::{Portable, Simd};
use self::threads::ThreadPool;
use super::DeviceOptions;
use super::host::{self, cores, free_bytes};
use crate::advice;
use crate::runtime::{
    Backend, Capabilities, Device, DeviceInfo, DeviceKind, Memory, Op, Plan, Precision, Program,
};

const MAX_THREADS: usize = 1024;
/// The environment variable that forces a narrower instruction set.
const SET_VARIABLE: &str = "ENGINE_CPU";

#[derive(Clone, Copy)]
struct InstructionSet {
    name: &'static str,
    lanes: usize,
    has_fast_pairs: bool,
    lower: Lower,
    /// Runs nothing but multiply-adds, and returns the FLOPs done.
    burn: fn() -> f64,
}

impl InstructionSet {
    fn of<S: Simd>(name: &'static str) -> Self {
        Self {
            name,
            lanes: S::LANES,
            has_fast_pairs: S::has_fast_pairs(),
            lower: dispatch::lower::<S>,
            burn: gemm::burn::<S>,
        }
    }

    /// What this CPU can run, best first.
    fn available() -> Vec<Self> {
        let mut sets = Vec::new();
        #[cfg(target_arch = "x86_64")]
        {
            if is_x86_feature_detected!("avx512f") {
                sets.push(Self::of::<simd::Avx512>("AVX-512"));
            }
            if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
                sets.push(Self::of::<simd::Avx2>("AVX2"));
            }
        }
        sets.push(Self::of::<Portable<4>>(if cfg!(target_arch = "aarch64") { "NEON" } else { "portable" }));
        sets
    }

    /// The one that `ENGINE_CPU` names, or else the best.
    fn chosen() -> Result<Self> {
        let sets = Self::available();
        let Some(asked) = std::env::var_os(SET_VARIABLE).filter(|name| !name.is_empty()) else {
            return Ok(sets[0]);
        };
        let names: Vec<_> = sets.iter().map(|set| set.name).collect();
        let found = sets.iter().find(|set| asked.eq_ignore_ascii_case(set.name)).copied();
        found.with_context(|| format!("{SET_VARIABLE} is {asked:?}, and this CPU has {}", names.join(", ")))
    }

    /// The fastest comes last.
    fn precisions(&self) -> Vec<Precision> {
        std::iter::once(Precision::F32).chain(self.has_fast_pairs.then_some(Precision::Int16)).collect()
    }

    fn info(&self, threads: usize) -> DeviceInfo {
        DeviceInfo {
            id: "cpu".into(),
            name: host::processor_name(),
            driver: self.name.into(),
            kind: DeviceKind::Cpu,
            precision: Precision::F32,
            precisions: self.precisions(),
            free_bytes: free_bytes(),
            limits: BTreeMap::from([("threads".into(), threads as u64), ("lanes".into(), self.lanes as u64)]),
            capabilities: Capabilities::default(),
        }
    }

    fn open(self, threads: usize, precision: Precision, rounding: Option<Rounding>) -> Result<Device> {
        let mut info = DeviceInfo { precision, ..self.info(threads) };
        info.capabilities.imitated = rounding.map(|rounding| rounding.dtype);
        let arithmetic =
            if precision == Precision::Int16 { Arithmetic::Integers } else { Arithmetic::Floats };
        let machine = Machine { threads, cache_floats: host::cache_bytes() / 4, arithmetic };
        Ok(Device::new(Cpu {
            info,
            rounding,
            set: self,
            machine,
            queue: Queue::new(ThreadPool::new(threads)?),
        }))
    }
}

pub fn list() -> Vec<DeviceInfo> {
    vec![InstructionSet::chosen().unwrap_or(InstructionSet::available()[0]).info(cores())]
}

pub fn open(options: &DeviceOptions) -> Result<Device> {
    let set = InstructionSet::chosen()?;
    let precisions = set.precisions();
    let precision = options.precision_among(Precision::F32, precisions[precisions.len() - 1]);
    let threads = options.threads.unwrap_or_else(cores);
    ensure!(
        precisions.contains(&precision),
        "the cpu device does not compute in {precision}{}",
        advice::ways(&["use <precision=fast>", "leave out <precision>"])
    );
    ensure!(
        (1..=MAX_THREADS).contains(&threads),
        "{} must be from 1 to {MAX_THREADS}",
        advice::word("<threads>")
    );
    let rounding = Rounding::from_environment()?;
    if let Some(Rounding { dtype, .. }) = rounding {
        crate::report::warn(format!(
            "the CPU rounds as {dtype:?} would, since ENGINE_IMITATE_PRECISION is set"
        ));
    }
    set.open(threads, precision, rounding)
}

#[cfg(test)]
pub fn open_rounding(rounding: Rounding) -> Result<Device> {
    InstructionSet::available()[0].open(1, Precision::F32, Some(rounding))
}

struct Cpu {
    info: DeviceInfo,
    rounding: Option<Rounding>,
    set: InstructionSet,
    machine: Machine,
    queue: Queue,
}

impl Backend for Cpu {
    fn info(&self) -> &DeviceInfo {
        &self.info
    }

    fn allocate(&self, elements: usize) -> Result<Box<dyn Memory>> {
        Ok(Box::new(Allocation::new(elements, &self.queue)?))
    }

    fn workspace_bytes(&self, plan: &Plan) -> Result<u64> {
        Ok(Workspace::of(plan, self.machine, self.set.lower).bytes())
    }

    fn scratch_bytes(&self, plan: &Plan) -> Vec<u64> {
        let needs = |op| program::needs(op, plan, self.machine, self.set.lower).shared_bytes();
        plan.ops().iter().map(needs).collect()
    }

    fn compile(&self, plan: &Plan) -> Result<Box<dyn Program>> {
        Ok(Box::new(Workspace::of(plan, self.machine, self.set.lower).compile(
            plan,
            &self.queue,
            self.rounding,
        )?))
    }

    fn synchronize(&self) -> Result<()> {
        Ok(())
    }

    fn variants(&self, op: &Op) -> Vec<&'static str> {
        conv::variants(op)
    }

    fn measure_peak_flops(&self) -> Result<f64> {
        let mut pool = self.queue.lock();
        let tasks = 8 * self.machine.threads;
        let flops = (self.set.burn)();
        let rate = |_| {
            let start = Instant::now();
            pool.run(tasks, &|_, _| _ = (self.set.burn)());
            flops * tasks as f64 / start.elapsed().as_secs_f64()
        };
        Ok((0..8).map(rate).fold(0.0, f64::max))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::conformance::assert_conforms;
    use crate::runtime::op::Adam;
    use crate::runtime::{Array, Graph, Shape};

    #[test]
    fn every_instruction_set_conforms_at_4_8_and_16_lanes() {
        let mut sets = InstructionSet::available();
        for stand_in in
            [InstructionSet::of::<Portable<8>>("portable"), InstructionSet::of::<Portable<16>>("portable")]
        {
            if sets.iter().all(|set| set.lanes != stand_in.lanes) {
                sets.push(stand_in);
            }
        }
        for (set, threads) in sets.into_iter().zip([2, 3, 1].into_iter().cycle()) {
            assert_conforms(&set.open(threads, Precision::F32, None).unwrap());
        }
    }

    #[test]
    fn adam_lets_no_moment_decay_into_denormals() {
        let device = open(&DeviceOptions { threads: Some(1), ..DeviceOptions::default() }).unwrap();
        let array =
            |values: &[f32]| Array::from_values(&device, Shape::vector(values.len()), values).unwrap();
        let weight = array(&[1.0; 3]);
        let first = array(&[1e-10; 3]);
        let second = array(&[1e-20; 3]);
        let mut graph = Graph::new(&device);
        let op = Adam {
            weight: graph.bind(&weight),
            gradient: graph.bind(&array(&[0.0, 1e-20, 1e-12])),
            first: graph.bind(&first),
            second: graph.bind(&second),
            average: graph.bind(&array(&[1.0; 3])),
            settings: graph.bind(&array(&[1e-3, 1.0, 0.1, 0.0])),
            status: graph.bind(&array(&[1.0, 0.0])),
            first_rate: 0.1,
            second_rate: 0.1,
            eps: 1e-8,
            weight_decay: 0.0,
        };
        graph.push(op);
        let mut executable = graph.compile().unwrap();
        (0..1000).for_each(|_| executable.run().unwrap());
        for (moment, expected) in [(first, 1e-12), (second, 1e-24)] {
            let values = moment.download().unwrap();
            assert_eq!(values[..2], [0.0; 2]);
            assert!((values[2] / expected - 1.0).abs() < 1e-5, "{values:?}");
        }
    }
}
