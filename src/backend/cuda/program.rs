//! A compiled plan: one CUDA graph for each stage.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use cudarc::driver::sys;

use super::driver::{Context, Event, Owned, Stream, call};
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
    /// It is made by the first profile.
    timed: Option<TimedGraph>,
    _memory: Referenced,
}

/// All the memory that a replay's calls point to.
struct Referenced {
    _arenas: Vec<Allocation>,
    _mirrors: HashMap<usize, Allocation>,
    _buffers: Vec<Arc<Buffer>>,
}

/// The whole plan as one graph, with a timer before its first op and after each. Launched one by one, small kernels
/// would be timed at the pace of the host.
struct TimedGraph {
    graph: Owned<sys::CUgraphExec>,
    timers: Vec<Event>,
}

impl TimedGraph {
    fn new(context: &Arc<Context>, ops: &[Vec<Call>]) -> Result<Self> {
        let timers: Vec<_> = (0..=ops.len()).map(|_| context.timer()).collect::<Result<_>>()?;
        let graph = capture(context, |stream| {
            stream.record_in_graph(&timers[0])?;
            for (calls, timer) in ops.iter().zip(&timers[1..]) {
                // SAFETY: the stream is capturing, so nothing runs until the replay, which owns the memory, launches it.
                calls.iter().try_for_each(|call| unsafe { call.launch(stream) })?;
                stream.record_in_graph(timer)?;
            }
            Ok(())
        })?;
        Ok(Self { graph, timers })
    }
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
        let graphs = plan.stages().iter().map(|stage| stage_graph(&queue.context, &ops[stage.clone()]));
        Ok(Self {
            queue: queue.clone(),
            graphs: graphs.collect::<Result<_>>()?,
            ops,
            refreshes,
            ends: (0..REPLAYS_IN_FLIGHT).map(|_| queue.context.event()).collect::<Result<_>>()?,
            launches: schedule.launches(),
            timed: None,
            _memory: Referenced {
                _arenas: arenas,
                _mirrors: copies,
                _buffers: plan.buffers().cloned().collect(),
            },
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

fn stage_graph(context: &Arc<Context>, ops: &[Vec<Call>]) -> Result<Option<Owned<sys::CUgraphExec>>> {
    if ops.iter().all(Vec::is_empty) {
        return Ok(None);
    }
    // SAFETY: the stream is capturing, so nothing runs until the replay, which owns the memory, launches it.
    capture(context, |stream| ops.iter().flatten().try_for_each(|call| unsafe { call.launch(stream) }))
        .map(Some)
}

/// The graph of what `record` queues. It has a stream of its own, so other threads may go on using the device.
fn capture(
    context: &Arc<Context>,
    record: impl FnOnce(&Stream) -> Result<()>,
) -> Result<Owned<sys::CUgraphExec>> {
    let stream = context.stream()?;
    let mode = sys::CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL;
    // SAFETY: the stream is live and is not capturing yet.
    unsafe { call!(cuStreamBeginCapture_v2(stream.raw, mode)) }?;
    let recorded = record(&stream);
    // SAFETY: this thread began the capture. It must end even if recording failed.
    let graph =
        context.own(sys::cuGraphDestroy, |graph| unsafe { call!(cuStreamEndCapture(stream.raw, graph)) });
    let graph = recorded.and(graph)?;
    // SAFETY: the graph is live, and `ready` is a place for the result.
    context.own(sys::cuGraphExecDestroy, |ready| unsafe {
        call!(cuGraphInstantiateWithFlags(ready, graph.raw, 0))
    })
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
        let TimedGraph { graph, timers } = match &mut self.timed {
            Some(timed) => timed,
            absent => absent.insert(TimedGraph::new(&self.queue.context, &self.ops)?),
        };
        // SAFETY: the handles are live, and `_memory` outlives the queued work.
        unsafe { call!(cuGraphLaunch(graph.raw, self.queue.stream.raw)) }?;
        self.queue.stream.synchronize()?;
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
