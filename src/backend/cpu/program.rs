//! Places a plan's memory, turns its ops into steps of parallel tasks, and replays them.
//!
//! Each op is lowered twice: once to learn its scratch needs, and again with real addresses.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::builder::{Addresses, Lowered, Machine, Site, Step};
use super::memory::{Allocation, Queue, Span};
use super::rounding::Rounding;
use super::threads::ThreadPool;
use crate::runtime::memory::{self, Layout, Lifetime};
use crate::runtime::{Op, Plan, Program, Slot};

/// Lowers an op for one instruction set.
pub type Lower = fn(&Op, Site) -> Lowered;

/// Lowers `op` with no addresses, to learn what scratch it needs.
pub fn needs(op: &Op, plan: &Plan, machine: Machine, lower: Lower) -> Lowered {
    lower(op, Site { addresses: None, variant: plan.variant(op), machine })
}

/// Where a plan's temporaries and scratch go. The slots and each op's shared scratch are placed by their lifetimes,
/// and each thread's private scratch follows them.
pub struct Workspace {
    /// One for each slot, and then one for each op.
    lifetimes: Vec<Lifetime>,
    layout: Layout,
    private_floats: usize,
    machine: Machine,
    lower: Lower,
}

impl Workspace {
    pub fn of(plan: &Plan, machine: Machine, lower: Lower) -> Self {
        let mut lifetimes = memory::lifetimes(plan);
        let mut private_floats = 0;
        for (index, op) in plan.ops().iter().enumerate() {
            let needs = needs(op, plan, machine, lower);
            lifetimes.push(Lifetime::during(index, needs.shared_bytes()));
            private_floats = private_floats.max(needs.private_floats);
        }
        Self { layout: memory::place(&lifetimes, u64::MAX), lifetimes, private_floats, machine, lower }
    }

    pub fn bytes(&self) -> u64 {
        self.layout.total_bytes() + 4 * (self.private_floats * self.machine.threads) as u64
    }

    pub fn compile(self, plan: &Plan, queue: &Queue, rounding: Option<Rounding>) -> Result<Replay> {
        let arena = Allocation::new(self.bytes() as usize / 4, queue)?;
        let placed = |index: usize| {
            let start = self.layout.placements[index].offset as usize / 4;
            arena.span().slice(start..start + self.lifetimes[index].bytes as usize / 4)
        };
        let span = |(index, slot): (usize, &Slot)| match slot {
            Slot::Temporary { .. } => Ok(placed(index)),
            Slot::Persistent { buffer, .. } => buffer.memory_as::<Allocation>().map(Allocation::span),
        };
        let slots = plan.slots().iter().enumerate().map(span).collect::<Result<Vec<_>>>()?;
        let steps = |(index, op): (usize, &Op)| {
            let addresses = Some(Addresses { slots: &slots, shared: placed(slots.len() + index) });
            (self.lower)(op, Site { addresses, variant: plan.variant(op), machine: self.machine }).steps
        };
        let private = |thread: usize| {
            let start = self.layout.total_bytes() as usize / 4 + thread * self.private_floats;
            arena.span().slice(start..start + self.private_floats)
        };
        let mut ops: Vec<_> = plan.ops().iter().enumerate().map(steps).collect();
        if let Some(rounding) = rounding {
            rounding.surround(plan, &slots, &mut ops);
        }
        Ok(Replay {
            ops,
            stages: plan.stages().to_vec(),
            private: (0..self.machine.threads).map(private).collect(),
            queue: queue.clone(),
            _arena: arena,
            _slots: plan.slots().to_vec(),
        })
    }
}

pub struct Replay {
    ops: Vec<Vec<Step>>,
    stages: Vec<Range<usize>>,
    /// Each thread's scratch.
    private: Vec<Span>,
    queue: Queue,
    /// The steps' spans point into this and into the slots' buffers, so both are kept alive.
    _arena: Allocation,
    _slots: Vec<Slot>,
}

impl Replay {
    fn run_op(&self, threads: &mut ThreadPool, steps: &[Step]) {
        for step in steps {
            threads.run(step.tasks, &|task, thread| (step.work)(task, self.private[thread]));
        }
    }
}

impl Program for Replay {
    fn run_stage(&mut self, stage: usize) -> Result<()> {
        let mut threads = self.queue.lock();
        for steps in &self.ops[self.stages[stage].clone()] {
            self.run_op(&mut threads, steps);
        }
        Ok(())
    }

    fn profile(&mut self) -> Result<Vec<Duration>> {
        let mut threads = self.queue.lock();
        let time = |steps: &Vec<Step>| {
            let start = Instant::now();
            self.run_op(&mut threads, steps);
            start.elapsed()
        };
        Ok(self.ops.iter().map(time).collect())
    }
}
