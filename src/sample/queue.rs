//! Lets a sampler read like its formulas, and still replay each step as one plan.
//!
//! A call only queues a recording and appends its scalars to one buffer. When the queue is flushed, the
//! recordings run if no step has had this structure before. Otherwise the scalars are uploaded and the old plan
//! replays.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use anyhow::{Result, ensure};

use crate::runtime::{Array, Device, Executable, Graph, Shape, Tensor};

/// The most plans without a network that are kept. They take next to no memory.
const SMALL_PLANS: usize = 16;

/// A stretch of the queue's scalars.
#[derive(Clone, Copy, Hash)]
pub struct Scalars {
    start: usize,
    shape: Shape,
}

/// What a recording writes to.
pub struct Recorder {
    pub graph: Graph,
    scalars: Array,
}

impl Recorder {
    pub fn scalars(&mut self, Scalars { start, shape }: Scalars) -> Tensor {
        self.graph.bind(&self.scalars.slice(start, shape))
    }
}

/// What the queue must know of a recording.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// One op that writes its first array, and that may do so over any of the others.
    InPlace,
    /// It runs a network, whose workspace is most of the memory.
    Network,
    Other,
}

type Recording = Box<dyn FnOnce(&mut Recorder, &[Array])>;

struct Entry {
    kind: Kind,
    identity: u64,
    arrays: Vec<Array>,
    record: Recording,
}

struct Compiled {
    signature: u64,
    scalars: Array,
    executable: Executable,
    has_network: bool,
}

/// The memory that a plan takes, in bytes.
pub struct Footprint {
    pub total: u64,
    /// The part that it shares with no other plan.
    pub workspace: u64,
}

pub struct Queue {
    device: Device,
    entries: Vec<Entry>,
    scalars: Vec<f32>,
    /// The most recently used plan is last.
    compiled: Vec<Compiled>,
    /// The most plans with a network that are kept.
    network_plans: usize,
    /// How many plans with a network have been compiled.
    pub compilations: usize,
}

fn address(array: &Array) -> impl Hash + Eq + use<> {
    // A compiled plan keeps its buffers alive, so an address cannot come to mean another.
    (Arc::as_ptr(array.buffer()), array.offset())
}

impl Queue {
    pub fn new(device: &Device, network_plans: usize) -> Self {
        Self {
            device: device.clone(),
            entries: Vec::new(),
            scalars: Vec::new(),
            compiled: Vec::new(),
            network_plans,
            compilations: 0,
        }
    }

    pub fn scalars(&mut self, shape: Shape, values: impl IntoIterator<Item = f32>) -> Scalars {
        let start = self.scalars.len();
        self.scalars.extend(values);
        // A tensor starts at a multiple of 16 bytes.
        self.scalars.resize((start + shape.elements()).next_multiple_of(4), 0.0);
        Scalars { start, shape }
    }

    /// Scalars in a row, narrowed to `f32`.
    pub fn vector(&mut self, values: &[f64]) -> Scalars {
        self.scalars(Shape::vector(values.len()), values.iter().map(|&value| value as f32))
    }

    /// Queues `record`. `identity` stands for all that it depends on besides `arrays` and the scalars' values.
    pub fn push<const N: usize>(
        &mut self,
        kind: Kind,
        identity: impl Hash,
        arrays: [Array; N],
        record: impl FnOnce(&mut Recorder, [Tensor; N]) + 'static,
    ) {
        let mut hasher = DefaultHasher::new();
        identity.hash(&mut hasher);
        self.scalars.len().hash(&mut hasher);
        let record = Box::new(move |recorder: &mut Recorder, arrays: &[Array]| {
            let tensors = std::array::from_fn(|index| recorder.graph.bind(&arrays[index]));
            record(recorder, tensors);
        });
        self.entries.push(Entry { kind, identity: hasher.finish(), arrays: arrays.into(), record });
    }

    /// Has the last op write `to` in place of `from`, which saves a copy. Returns whether it could.
    pub fn redirect(&mut self, from: &Array, to: &Array) -> bool {
        let Some(last) = self.entries.last_mut() else { return false };
        let can = last.kind == Kind::InPlace && address(&last.arrays[0]) == address(from);
        if can {
            last.arrays[0] = to.clone();
        }
        can
    }

    /// Drops what is queued.
    pub fn clear(&mut self) {
        self.entries.clear();
        self.scalars.clear();
    }

    /// The memory that the queued work would take. It is then dropped.
    pub fn footprint(&mut self) -> Result<Footprint> {
        let plan = self.record().graph.finish();
        self.clear();
        let plan = plan?;
        let total = self.device.footprint(&plan)?;
        let arrays = plan.buffers().map(|buffer| buffer.bytes()).fold(0, u64::saturating_add);
        Ok(Footprint { total, workspace: total.saturating_sub(arrays) })
    }

    /// Starts what is queued, without waiting for it.
    pub fn flush(&mut self) -> Result<()> {
        if self.entries.is_empty() {
            return Ok(());
        }
        let result = self.run();
        self.clear();
        result
    }

    fn run(&mut self) -> Result<()> {
        let signature = self.signature();
        let mut plan = match self.compiled.iter().position(|plan| plan.signature == signature) {
            Some(index) => self.compiled.remove(index),
            None => self.compile(signature)?,
        };
        ensure!(plan.scalars.shape().c == self.scalars.len(), "two different steps were taken for one");
        if !self.scalars.is_empty() {
            plan.scalars.upload(&self.scalars)?;
        }
        plan.executable.run()?;
        self.compiled.push(plan);
        Ok(())
    }

    fn signature(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for entry in &self.entries {
            entry.identity.hash(&mut hasher);
            entry.arrays.iter().for_each(|array| address(array).hash(&mut hasher));
        }
        hasher.finish()
    }

    fn compile(&mut self, signature: u64) -> Result<Compiled> {
        let has_network = self.entries.iter().any(|entry| entry.kind == Kind::Network);
        let limit = if has_network { self.network_plans } else { SMALL_PLANS };
        let is_alike = |plan: &Compiled| plan.has_network == has_network;
        // The oldest plan goes first, so that its memory is free for the new one.
        if self.compiled.iter().filter(|plan| is_alike(plan)).count() >= limit
            && let Some(oldest) = self.compiled.iter().position(is_alike)
        {
            self.compiled.remove(oldest);
        }
        self.compilations += usize::from(has_network);
        let Recorder { graph, scalars } = self.record();
        Ok(Compiled { signature, scalars, executable: graph.compile()?, has_network })
    }

    fn record(&mut self) -> Recorder {
        let scalars = Array::zeros(&self.device, Shape::vector(self.scalars.len()));
        let mut recorder = Recorder { graph: Graph::new(&self.device), scalars };
        for entry in self.entries.drain(..) {
            (entry.record)(&mut recorder, &entry.arrays);
        }
        recorder
    }
}
