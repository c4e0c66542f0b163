//! Binds every dispatch of a plan once, so that a replay only records and submits them.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use wgpu::BufferUsages;

use super::Wgpu;
use super::dispatch::{self, Cut, Piece};
use super::gpu::Home;
use super::queue::{Allocation, Queue, create_buffer, guarded};
use crate::runtime::{Launches, Plan, Program, Tensor};

/// Room for the longest `args`.
const UNIFORM_BYTES: u64 = 256;
/// Short submissions let the GPU start while the host records the rest.
const MAX_SUBMISSION_DISPATCHES: usize = 128;

struct Dispatch {
    op: usize,
    pipeline: wgpu::ComputePipeline,
    bindings: wgpu::BindGroup,
    groups: u32,
    work: u64,
}

impl Dispatch {
    fn record(&self, pass: &mut wgpu::ComputePass) {
        pass.set_pipeline(&self.pipeline);
        pass.set_bind_group(0, &self.bindings, &[]);
        pass.dispatch_workgroups(self.groups, 1, 1);
    }
}

/// Dispatches in order. Their bind groups keep their buffers alive.
pub struct Dispatches {
    all: Vec<Dispatch>,
    queue: Arc<Queue>,
    submission_work: u64,
}

impl Dispatches {
    pub fn bind(
        backend: &Wgpu,
        cuts: &[Cut],
        buffer_of: &dyn Fn(Tensor) -> Result<wgpu::Buffer>,
    ) -> Result<Self> {
        let (queue, stride) =
            (&backend.queue, UNIFORM_BYTES.next_multiple_of(backend.limits.uniform_alignment));
        let mut words = Vec::new();
        for piece in cuts.iter().flat_map(|(_, _, pieces)| pieces) {
            words.extend(piece.uniform.iter().copied().chain(std::iter::repeat(0)).take(stride as usize / 4));
        }
        let usage = BufferUsages::UNIFORM | BufferUsages::COPY_DST;
        let uniforms = create_buffer(&queue.device, stride.max(4 * words.len() as u64), usage)?;
        queue.write(&uniforms, 0, bytemuck::cast_slice(&words))?;
        let unused = queue.storage(16)?;

        let bind = |piece: &Piece, index: u64| {
            let mut ranges = Vec::new();
            for window in &piece.windows {
                ranges.push(match window {
                    Some((tensor, bytes)) => (buffer_of(*tensor)?, bytes.clone()),
                    None => (unused.clone(), 0..unused.size()),
                });
            }
            ranges.push((uniforms.clone(), index * stride..index * stride + UNIFORM_BYTES));
            let entries: Vec<_> = (0..)
                .zip(&ranges)
                .map(|(binding, (buffer, bytes))| {
                    let (offset, size) = (bytes.start, wgpu::BufferSize::new(bytes.end - bytes.start));
                    let resource =
                        wgpu::BindingResource::Buffer(wgpu::BufferBinding { buffer, offset, size });
                    wgpu::BindGroupEntry { binding, resource }
                })
                .collect();
            let descriptor = wgpu::BindGroupDescriptor {
                label: None,
                layout: &backend.pipelines.bindings,
                entries: &entries,
            };
            guarded(&queue.device, || queue.device.create_bind_group(&descriptor))
        };
        let mut all = Vec::new();
        for (op, launch, pieces) in cuts {
            let pipeline = backend.pipelines.get(launch)?;
            for piece in pieces {
                let (pipeline, bindings) = (pipeline.clone(), bind(piece, all.len() as u64)?);
                all.push(Dispatch {
                    op: *op,
                    pipeline,
                    bindings,
                    groups: piece.groups as u32,
                    work: piece.work,
                });
            }
        }
        Ok(Self { all, queue: queue.clone(), submission_work: backend.limits.submission_work })
    }

    /// Queues the dispatches of a range of ops, in one pass for each submission.
    pub fn submit(&self, ops: Range<usize>) -> Result<()> {
        self.submissions(ops).try_for_each(|dispatches| {
            self.queue.submit(|encoder| {
                let mut pass = encoder.begin_compute_pass(&Default::default());
                dispatches.iter().for_each(|dispatch| dispatch.record(&mut pass));
            })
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

    /// Timestamps are portable only at the ends of a pass, so each dispatch gets its own.
    fn time(&self, ops: usize) -> Result<Vec<Duration>> {
        let device = &self.queue.device;
        ensure!(
            device.features().contains(wgpu::Features::TIMESTAMP_QUERY),
            "this wgpu adapter has no timestamps, so its kernels cannot be timed"
        );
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
                let nanoseconds = end.saturating_sub(start) as f64 * self.queue.nanoseconds_per_tick();
                times[dispatch.op] += Duration::from_nanos(nanoseconds as u64);
            }
        }
        Ok(times)
    }
}

pub struct Replay {
    dispatches: Dispatches,
    stages: Vec<Range<usize>>,
    ops: usize,
    launches: Launches,
}

impl Replay {
    pub fn new(backend: &Wgpu, plan: &Plan) -> Result<Self> {
        let schedule = dispatch::schedule(plan, &backend.limits)?;
        let cuts = dispatch::cut_all(plan, &schedule, &backend.limits)?;
        let arenas = schedule.layout.arena_bytes.iter().map(|&bytes| backend.queue.storage(bytes));
        let arenas = arenas.collect::<Result<Vec<_>>>()?;
        let buffer_of = |tensor| match schedule.locate(tensor).0 {
            Home::Arena(index) => Ok(arenas[index].clone()),
            Home::Persistent(buffer) => {
                let allocation = buffer.memory_as::<Allocation>()?;
                ensure!(
                    Arc::ptr_eq(&allocation.queue, &backend.queue),
                    "an array of another device was used"
                );
                Ok(allocation.buffer.clone())
            }
        };
        let dispatches = Dispatches::bind(backend, &cuts, &buffer_of)?;
        let launches = Launches { count: dispatches.all.len(), ..schedule.launches() };
        Ok(Self { dispatches, stages: plan.stages().to_vec(), ops: plan.ops().len(), launches })
    }
}

impl Program for Replay {
    fn run_stage(&mut self, stage: usize) -> Result<()> {
        self.dispatches.submit(self.stages[stage].clone())
    }

    fn profile(&mut self) -> Result<Vec<Duration>> {
        self.dispatches.time(self.ops)
    }

    fn launches(&self) -> Option<Launches> {
        Some(self.launches)
    }
}
