//! The time of each op, by the device's own clock, and the peaks to hold it against.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::backend::conformance::{Case, workloads};
use crate::runtime::op::Combine;
use crate::runtime::{Array, Device, DeviceKind, Executable, Graph, Op, Shape};

/// The totals of all the ops of one signature.
#[derive(Clone, Default)]
pub struct Timing {
    pub name: String,
    pub calls: usize,
    pub seconds: f64,
    pub flops: f64,
    pub bytes: f64,
}

impl Timing {
    /// The share of the arithmetic peak for an op that has FLOPs, and of the memory's for the others.
    pub fn share_of(&self, peaks: &Peaks) -> f64 {
        let seconds_at_peak =
            if self.flops > 0.0 { self.flops / peaks.flops } else { self.bytes / peaks.bytes };
        seconds_at_peak / self.seconds
    }
}

/// The FLOPs that a device does in a second, and the bytes of main memory that it moves.
pub struct Peaks {
    pub flops: f64,
    pub bytes: f64,
}

impl Peaks {
    pub fn measure(device: &Device) -> Result<Self> {
        // On a real device the tensors are larger than any cache.
        let shape = Shape::vector(if device.info().kind == DeviceKind::Software { 1 << 16 } else { 1 << 24 });
        let mut graph = Graph::new(device);
        let ones = vec![1.0; shape.c];
        let mut bind = |shape: Shape| {
            Array::from_values(device, shape, &ones[..shape.c]).map(|array| graph.bind(&array))
        };
        let op = Op::from(Combine::of(&[bind(shape)?, bind(shape)?], bind(Shape::vector(2))?, bind(shape)?));
        graph.push(op.clone());
        let seconds = op_seconds(&mut graph.compile()?, Duration::from_millis(100))?[0];
        Ok(Self { flops: device.backend().measure_peak_flops()?, bytes: op.bytes() as f64 / seconds })
    }
}

/// Each op's median over the replays that `span` holds. A first replay that is short only warms up.
pub fn op_seconds(executable: &mut Executable, span: Duration) -> Result<Vec<f64>> {
    const MOST_REPLAYS: usize = 200;
    let started = Instant::now();
    let mut replays = vec![executable.profile()?];
    if started.elapsed() < 10 * span {
        replays.clear();
    }
    while replays.is_empty() || started.elapsed() < span && replays.len() < MOST_REPLAYS {
        replays.push(executable.profile()?);
    }
    let median = |op: usize| {
        let mut times: Vec<Duration> = replays.iter().map(|replay| replay[op]).collect();
        times.sort();
        times[(times.len() - 1) / 2].as_secs_f64().max(1e-9)
    };
    Ok((0..replays[0].len()).map(median).collect())
}

/// Sums over the ops of each signature, and puts the slowest first.
pub fn by_signature(ops: &[Op], seconds: &[f64]) -> Vec<Timing> {
    let mut groups = BTreeMap::<String, Timing>::new();
    for (op, seconds) in ops.iter().zip(seconds) {
        let group = groups
            .entry(op.signature())
            .or_insert_with(|| Timing { name: op.signature(), ..Timing::default() });
        group.calls += 1;
        group.seconds += seconds;
        group.flops += op.flops() as f64;
        group.bytes += op.bytes() as f64;
    }
    let mut timings: Vec<Timing> = groups.into_values().collect();
    timings.sort_by(|a, b| b.seconds.total_cmp(&a.seconds));
    timings
}

pub fn time_case(case: &Case, device: &Device) -> Result<Timing> {
    let recorded = case.record_aligned(device)?;
    let seconds =
        op_seconds(&mut device.compile(&recorded.plan)?, Duration::from_millis(200))?[recorded.subject];
    Ok(Timing {
        name: case.name.clone(),
        calls: 1,
        seconds,
        flops: recorded.op().flops() as f64,
        bytes: recorded.op().bytes() as f64,
    })
}

/// Each workload's name, and a function that runs it so many times and returns its time. It compiles on first use.
pub fn kernel_benchmarks(
    device: &Device,
) -> impl Iterator<Item = (String, impl FnMut(u64) -> Result<Duration>)> {
    workloads().into_iter().map(|case| {
        let name = case.name.clone();
        let device = device.clone();
        let mut compiled = None;
        let run = move |count: u64| {
            let (executable, subject) = match &mut compiled {
                Some(compiled) => compiled,
                None => {
                    let recorded = case.record_aligned(&device)?;
                    compiled.insert((device.compile(&recorded.plan)?, recorded.subject))
                }
            };
            (0..count).map(|_| Ok(executable.profile()?[*subject])).sum()
        };
        (name, run)
    })
}
