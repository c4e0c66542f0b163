//! Binds every dispatch of a plan once, so that a replay only records and submits them.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use wgpu::BufferUsages;

use super::binding::Piece;
use super::create::{create_buffer, guarded};
use super::dispatch::{self, Cut};
use super::gpu::Home;
use super::kernels::Pipelines;
use super::limits::Limits;
use super::prelude::{ARGS_BYTES, BINDINGS, MAX_MEMBERS};
use super::queue::{Allocation, Queue};
use crate::runtime::{Launches, Plan, Program, Tensor};

/// A group's kernel declares this much, however few members it has.
const GROUP_ARGS_BYTES: u64 = (MAX_MEMBERS * ARGS_BYTES) as u64;
/// Short submissions let the GPU start while the host records the rest.
const MAX_SUBMISSION_DISPATCHES: usize = 128;

/// An open adapter: what programs are bound with, and run on.
#[derive(Clone)]
pub struct Gpu {
    pub limits: Limits,
    pub queue: Arc<Queue>,
    pub pipelines: Arc<Pipelines>,
}

struct Dispatch {
    op: usize,
    pipeline: wgpu::ComputePipeline,
    bindings: wgpu::BindGroup,
    groups: u32,
    rows: u32,
    work: u64,
}

impl Dispatch {
    fn record(&self, pass: &mut wgpu::ComputePass) {
        pass.set_pipeline(&self.pipeline);
        pass.set_bind_group(0, &self.bindings, &[]);
        pass.dispatch_workgroups(self.groups, self.rows, 1);
    }
}

/// Dispatches in order. Their bind groups keep their buffers alive.
pub struct Dispatches {
    all: Vec<Dispatch>,
    queue: Arc<Queue>,
    submission_work: u64,
}

impl Dispatches {
    pub fn bind(gpu: &Gpu, cuts: &[Cut], buffer_of: &dyn Fn(Tensor) -> Result<wgpu::Buffer>) -> Result<Self> {
        let queue = &gpu.queue;
        // No adapter asks a uniform for a wider alignment than the size of one `args`.
        let pieces = cuts.iter().flat_map(|cut| &cut.pieces);
        let words: Vec<u32> = pieces.flat_map(|piece| &piece.uniform).copied().collect();
        let usage = BufferUsages::UNIFORM | BufferUsages::COPY_DST;
        let uniforms = create_buffer(&queue.device, 4 * words.len() as u64 + GROUP_ARGS_BYTES, usage)?;
        queue.write(&uniforms, 0, bytemuck::cast_slice(&words))?;
        // Kernels do not check their bounds, so none may run with arguments whose upload was lost.
        queue.wait()?;
        // Writable bindings may not overlap even where a kernel does not use them, so each has its own spare stretch.
        let spare_bytes = gpu.limits.binding_alignment;
        let spare = queue.storage(BINDINGS as u64 * spare_bytes)?;

        let bind = |piece: &Piece, args_offset: u64| {
            let mut ranges = Vec::new();
            for (index, window) in (0..).zip(&piece.windows) {
                ranges.push(match window {
                    Some(window) => (buffer_of(window.tensor)?, window.bytes.clone()),
                    None => (spare.clone(), index * spare_bytes..(index + 1) * spare_bytes),
                });
            }
            let args_bytes = if piece.form.is_group { GROUP_ARGS_BYTES } else { ARGS_BYTES as u64 };
            ranges.push((uniforms.clone(), args_offset..args_offset + args_bytes));
            let entries: Vec<_> = (0..)
                .zip(&ranges)
                .map(|(binding, (buffer, bytes))| {
                    let size = wgpu::BufferSize::new(bytes.end - bytes.start);
                    let resource = wgpu::BindingResource::Buffer(wgpu::BufferBinding {
                        buffer,
                        offset: bytes.start,
                        size,
                    });
                    wgpu::BindGroupEntry { binding, resource }
                })
                .collect();
            let descriptor =
                wgpu::BindGroupDescriptor { label: None, layout: &gpu.pipelines.bindings, entries: &entries };
            guarded(&queue.device, || queue.device.create_bind_group(&descriptor))
        };
        let mut all = Vec::new();
        let mut args_offset = 0;
        for cut in cuts {
            for piece in &cut.pieces {
                all.push(Dispatch {
                    op: cut.op,
                    pipeline: gpu.pipelines.get(cut.launch, &piece.form)?,
                    bindings: bind(piece, args_offset)?,
                    groups: piece.groups as u32,
                    rows: piece.rows as u32,
                    work: piece.work,
                });
                args_offset += 4 * piece.uniform.len() as u64;
            }
        }
        Ok(Self { all, queue: queue.clone(), submission_work: gpu.limits.submission_work })
    }

    /// Queues the dispatches of a range of ops, in one pass for each submission.
    pub fn submit(&self, ops: Range<usize>) -> Result<()> {
        self.submissions(ops).try_for_each(|dispatches| {
            self.queue.submit_pass(|pass| dispatches.iter().for_each(|dispatch| dispatch.record(pass)))
        })
    }

    fn submissions(&self, ops: Range<usize>) -> impl Iterator<Item = &[Dispatch]> {
        let [start, end] =
            [ops.start, ops.end].map(|op| self.all.partition_point(|dispatch| dispatch.op < op));
        let mut rest = &self.all[start..end];
        std::iter::from_fn(move || {
            let mut work = 0;
            let fitting = rest.iter().take(MAX_SUBMISSION_DISPATCHES).take_while(|dispatch| {
                work += dispatch.work;
                work <= self.submission_work
            });
            rest.split_off(..fitting.count().max(1))
        })
    }

    /// Each op's time by the host's clock, less that of an empty submission.
    fn time_by_clock(&self, ops: usize) -> Result<Vec<Duration>> {
        let time = |work: &dyn Fn() -> Result<()>| -> Result<Duration> {
            let start = Instant::now();
            work()?;
            self.queue.wait()?;
            Ok(start.elapsed())
        };
        let mut overhead = Duration::MAX;
        for _ in 0..4 {
            overhead = overhead.min(time(&|| self.queue.submit_pass(|_| ()))?);
        }
        // An op that is lost in the overhead still took some time.
        let net = |gross: Duration| gross.saturating_sub(overhead).max(gross / 20);
        (0..ops).map(|op| time(&|| self.submit(op..op + 1)).map(net)).collect()
    }

    /// Each op's time by the device's clock, or `None` if it has none or that reads as zeros. Timestamps are portable
    /// only at the ends of a pass, so each dispatch gets its own.
    fn time_by_timestamps(&self, ops: usize) -> Result<Option<Vec<Duration>>> {
        let device = &self.queue.device;
        if !device.features().contains(wgpu::Features::TIMESTAMP_QUERY) {
            return Ok(None);
        }
        let mut are_sound = true;
        let count = 2 * MAX_SUBMISSION_DISPATCHES as u32;
        let descriptor = wgpu::QuerySetDescriptor { label: None, ty: wgpu::QueryType::Timestamp, count };
        let query_set = &guarded(device, || device.create_query_set(&descriptor))?;
        let resolved = create_buffer(
            device,
            8 * u64::from(count),
            BufferUsages::QUERY_RESOLVE | BufferUsages::COPY_SRC,
        )?;
        let mut times = vec![Duration::ZERO; ops];
        for dispatches in self.submissions(0..ops) {
            self.queue.submit(|encoder| {
                for (index, dispatch) in (0..).zip(dispatches) {
                    let timestamp_writes = Some(wgpu::ComputePassTimestampWrites {
                        query_set,
                        beginning_of_pass_write_index: Some(2 * index),
                        end_of_pass_write_index: Some(2 * index + 1),
                    });
                    dispatch.record(
                        &mut encoder.begin_compute_pass(&wgpu::ComputePassDescriptor {
                            label: None,
                            timestamp_writes,
                        }),
                    );
                }
            })?;
            // Some drivers resolve a timestamp before its pass has ended, unless the host waits between.
            self.queue.wait()?;
            let written = 0..2 * dispatches.len() as u32;
            self.queue.submit(|encoder| encoder.resolve_query_set(query_set, written, &resolved, 0))?;
            let mut ticks = vec![[0_u64; 2]; dispatches.len()];
            self.queue.read(&resolved, 0, bytemuck::cast_slice_mut(&mut ticks))?;
            for (dispatch, [start, end]) in dispatches.iter().zip(ticks) {
                are_sound &= 0 < start && start <= end;
                let nanoseconds = end.saturating_sub(start) as f64 * self.queue.nanoseconds_per_tick();
                times[dispatch.op] += Duration::from_nanos(nanoseconds as u64);
            }
        }
        Ok((are_sound && times.iter().any(|time| !time.is_zero())).then_some(times))
    }
}

pub struct Replay {
    dispatches: Dispatches,
    stages: Vec<Range<usize>>,
    ops: usize,
    launches: Launches,
    /// It turns false once the timestamps have been found wanting.
    trusts_timestamps: bool,
}

impl Replay {
    pub fn new(gpu: &Gpu, plan: &Plan) -> Result<Self> {
        let schedule = dispatch::schedule(plan, &gpu.limits)?;
        let cuts = dispatch::cut_all(plan, &schedule, &gpu.limits)?;
        let arenas = schedule.layout.arena_bytes.iter().map(|&bytes| gpu.queue.storage(bytes));
        let arenas = arenas.collect::<Result<Vec<_>>>()?;
        let buffer_of = |tensor| match schedule.locate(tensor).0 {
            Home::Arena(index) => Ok(arenas[index].clone()),
            Home::Persistent(buffer) => {
                let allocation = buffer.memory_as::<Allocation>()?;
                ensure!(Arc::ptr_eq(&allocation.queue, &gpu.queue), "an array of another device was used");
                Ok(allocation.buffer.clone())
            }
        };
        let dispatches = Dispatches::bind(gpu, &cuts, &buffer_of)?;
        let launches = Launches { count: dispatches.all.len(), ..schedule.launches() };
        Ok(Self {
            dispatches,
            stages: plan.stages().to_vec(),
            ops: plan.ops().len(),
            launches,
            trusts_timestamps: true,
        })
    }
}

impl Program for Replay {
    fn run_stage(&mut self, stage: usize) -> Result<()> {
        self.dispatches.submit(self.stages[stage].clone())
    }

    fn profile(&mut self) -> Result<Vec<Duration>> {
        if self.trusts_timestamps
            && let Some(times) = self.dispatches.time_by_timestamps(self.ops)?
        {
            return Ok(times);
        }
        self.trusts_timestamps = false;
        self.dispatches.time_by_clock(self.ops)
    }

    fn launches(&self) -> Option<Launches> {
        Some(self.launches)
    }
}
