//! A compiled plan: one CUDA graph for each stage.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use cudarc::driver::sys;

use super::driver::{Context, Event, Owned, call};
use super::kernels::{Call, Kernels};
use super::lowering::Lowered;
use super::memory::{Allocation, Queue};
use crate::backend::gpu::{Home, Launch};
use crate::runtime::{Buffer, Launches, Plan, Program, Slot, Tensor};

/// The host runs at most this far ahead, so that progress is true and an interrupt takes effect soon.
const REPLAYS_IN_FLIGHT: usize = 3;

/// Converts weights again when something outside the plan has changed them.
struct Refresh {
    master: Arc<Buffer>,
    version: Option<u64>,
    call: Call,
}

pub struct Replay {
    queue: Arc<Queue>,
    /// A stage with no launches has no graph.
    graphs: Vec<Option<Owned<sys::CUgraphExec>>>,
    ops: Vec<Vec<Call>>,
    refreshes: Vec<Refresh>,
    /// The ends of the latest replays, oldest first.
    ends: VecDeque<Event>,
    launches: Launches,
    /// All that the calls point to.
    _memory: (Vec<Allocation>, HashMap<usize, Allocation>, Vec<Arc<Buffer>>),
}

impl Replay {
    pub fn new(plan: &Plan, lowered: &Lowered, queue: &Arc<Queue>, kernels: &Kernels) -> Result<Self> {
        let Lowered { schedule, mirrors } = lowered;
        let arenas = schedule.layout.arena_bytes.iter().map(|&bytes| Allocation::new(queue, bytes));
        let arenas: Vec<_> = arenas.collect::<Result<_>>()?;
        let copies =
            mirrors.iter().map(|mirror| Ok((mirror.copy.slot, Allocation::new(queue, mirror.copy.bytes())?)));
        let copies: HashMap<_, _> = copies.collect::<Result<_>>()?;
        let address = |tensor: Tensor| {
            if let Some(copy) = copies.get(&tensor.slot) {
                return Ok(copy.address() + tensor.byte_offset());
            }
            Ok(match schedule.locate(tensor) {
                (Home::Arena(index), offset) => arenas[index].address() + offset,
                (Home::Persistent(buffer), offset) => buffer.memory_as::<Allocation>()?.address() + offset,
            })
        };
        let prepare = |launch: &Launch| kernels.prepare(launch, address);
        let ops = schedule.ops.iter().map(|launches| launches.iter().map(prepare).collect());
        let ops: Vec<Vec<Call>> = ops.collect::<Result<_>>()?;
        let mut refreshes = Vec::new();
        for mirror in mirrors {
            if let Slot::Persistent { buffer, written: false } = &plan.slots()[mirror.master.slot] {
                refreshes.push(Refresh {
                    master: buffer.clone(),
                    version: None,
                    call: prepare(&mirror.refresh())?,
                });
            }
        }
        let graphs = plan.stages().iter().map(|stage| capture(&queue.context, &ops[stage.clone()]));
        Ok(Self {
            queue: queue.clone(),
            graphs: graphs.collect::<Result<_>>()?,
            ops,
            refreshes,
            ends: (0..REPLAYS_IN_FLIGHT).map(|_| queue.context.event()).collect::<Result<_>>()?,
            launches: schedule.launches(),
            _memory: (arenas, copies, plan.buffers().cloned().collect()),
        })
    }

    fn refresh_weights(&mut self) -> Result<()> {
        self.queue.context.enter()?;
        for Refresh { master, version, call } in &mut self.refreshes {
            if version.replace(master.version()) != *version {
                // SAFETY: `_memory` outlives the queued work.
                unsafe { call.launch(&self.queue.stream) }?;
            }
        }
        Ok(())
    }
}

/// It records on a stream of its own, so other threads may go on using the device.
fn capture(context: &Arc<Context>, ops: &[Vec<Call>]) -> Result<Option<Owned<sys::CUgraphExec>>> {
    if ops.iter().all(Vec::is_empty) {
        return Ok(None);
    }
    let stream = context.stream()?;
    // SAFETY: the handles are live, and captured launches do not run.
    unsafe {
        call!(cuStreamBeginCapture_v2(
            stream.raw,
            sys::CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL
        ))?;
        let recorded = ops.iter().flatten().try_for_each(|call| call.launch(&stream));
        let graph = context.own(sys::cuGraphDestroy, |graph| call!(cuStreamEndCapture(stream.raw, graph)));
        let graph = recorded.and(graph)?;
        context
            .own(sys::cuGraphExecDestroy, |ready| call!(cuGraphInstantiateWithFlags(ready, graph.raw, 0)))
            .map(Some)
    }
}

impl Program for Replay {
    fn run_stage(&mut self, stage: usize) -> Result<()> {
        self.refresh_weights()?;
        if let Some(graph) = &self.graphs[stage] {
            // SAFETY: the handles are live, and `_memory` outlives the queued work.
            unsafe { call!(cuGraphLaunch(graph.raw, self.queue.stream.raw)) }?;
        }
        if stage + 1 == self.graphs.len() {
            self.ends[0].wait()?;
            self.queue.stream.record(&self.ends[0])?;
            self.ends.rotate_left(1);
        }
        Ok(())
    }

    fn profile(&mut self) -> Result<Vec<Duration>> {
        self.refresh_weights()?;
        let Queue { context, stream, .. } = &*self.queue;
        let timers: Vec<_> = (0..=self.ops.len()).map(|_| context.timer()).collect::<Result<_>>()?;
        stream.record(&timers[0])?;
        for (calls, timer) in self.ops.iter().zip(&timers[1..]) {
            // SAFETY: `_memory` outlives the queued work.
            calls.iter().try_for_each(|call| unsafe { call.launch(stream) })?;
            stream.record(timer)?;
        }
        timers.windows(2).map(|pair| pair[1].since(&pair[0])).collect()
    }

    fn launches(&self) -> Option<Launches> {
        Some(self.launches)
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        // The last replay may still need its modules. If that has failed, so does every later call.
        let _ = self.queue.stream.synchronize();
    }
}
