//! Turns a plan into steps of parallel tasks, and replays them.
//!
//! Each op is lowered twice: once to learn its scratch needs, and again with real addresses.

use std::marker::PhantomData;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::memory::{Allocation, Queue, Span};
use super::pool::{FlushDenormals, Pool};
use super::simd::Simd;
use super::{attention, conv, norm, pointwise, reduce, spatial, training};
use crate::runtime::memory::{self, Layout, Lifetime};
use crate::runtime::{Op, Plan, Program, Slot, Tensor};

/// Tasks that may run in any order. Steps run one after another.
pub struct Step {
    tasks: usize,
    work: Box<dyn Fn(usize, Span) + Send + Sync>,
}

/// What one op became.
#[derive(Default)]
pub struct Lowered {
    steps: Vec<Step>,
    shared_floats: usize,
    private_floats: usize,
}

/// What an op is lowered with.
pub struct Site<'a> {
    /// Absent while sizing.
    slots: Option<&'a [Span]>,
    shared: Span,
    variant: Option<&'a str>,
    pub machine: Machine,
}

/// What tile sizes depend on. Results depend on neither.
#[derive(Clone, Copy)]
pub struct Machine {
    pub threads: usize,
    /// One core's second-level cache.
    pub cache_floats: usize,
}

pub struct Builder<'a, S> {
    site: Site<'a>,
    lowered: Lowered,
    simd: PhantomData<S>,
}

impl<S: Simd> Builder<'_, S> {
    pub fn machine(&self) -> Machine {
        self.site.machine
    }

    pub fn variant(&self) -> Option<&str> {
        self.site.variant
    }

    pub fn span(&self, tensor: Tensor) -> Span {
        let range = tensor.offset..tensor.offset + tensor.elements();
        self.site.slots.map_or(Span::UNPLACED, |slots| slots[tensor.slot].slice(range))
    }

    pub fn optional(&self, tensor: Option<Tensor>) -> Option<Span> {
        tensor.map(|tensor| self.span(tensor))
    }

    /// Scratch that all of this op's steps and tasks see.
    pub fn shared(&mut self, floats: usize) -> Span {
        let start = self.lowered.shared_floats;
        self.lowered.shared_floats += floats.next_multiple_of(16);
        self.site.slots.map_or(Span::UNPLACED, |_| self.site.shared.slice(start..start + floats))
    }

    /// Adds a step. `work` takes a task's index and `private_floats` of scratch that are its alone.
    pub fn step(
        &mut self,
        tasks: usize,
        private_floats: usize,
        work: impl Fn(usize, Span) + Send + Sync + 'static,
    ) {
        self.lowered.private_floats = self.lowered.private_floats.max(private_floats.next_multiple_of(16));
        let work = move |task, private| {
            S::vectorize(
                #[inline(always)]
                || work(task, private),
            );
        };
        self.lowered.steps.push(Step { tasks, work: Box::new(work) });
    }

    /// Adds a step whose tasks each take a stretch of `0..count`, `length` long.
    pub fn stretches(
        &mut self,
        count: usize,
        length: usize,
        work: impl Fn(Range<usize>) + Send + Sync + 'static,
    ) {
        self.step(
            count.div_ceil(length),
            0,
            #[inline(always)]
            move |task, _| work(stretch(task, length, count)),
        );
    }
}

/// Stretch `index` of `0..count`, cut into lengths of `length`.
#[inline(always)]
pub fn stretch(index: usize, length: usize, count: usize) -> Range<usize> {
    index * length..count.min((index + 1) * length)
}

/// `range`, cut into lengths of `length`.
#[inline(always)]
pub fn pieces(range: Range<usize>, length: usize) -> impl Iterator<Item = Range<usize>> {
    range.clone().step_by(length).map(move |start| start..range.end.min(start + length))
}

pub type Lower = fn(&Op, Site) -> Lowered;

pub fn lower<S: Simd>(op: &Op, site: Site) -> Lowered {
    let mut builder = Builder::<S> { site, lowered: Lowered::default(), simd: PhantomData };
    dispatch(&mut builder, op);
    builder.lowered
}

fn dispatch<S: Simd>(b: &mut Builder<S>, op: &Op) {
    match op {
        Op::Conv(op) => conv::forward(b, op),
        Op::ConvInputGrad(op) => conv::input_grad(b, op),
        Op::ConvWeightGrad(op) => conv::weight_grad(b, op),
        Op::BiasGrad(op) => conv::bias_grad(b, op),
        Op::GroupNorm(op) => norm::group_norm(b, op),
        Op::GroupNormGrad(op) => norm::group_norm_grad(b, op),
        Op::Standardize(op) => reduce::standardize(b, op.x, None, op.y),
        Op::StandardizeGrad(op) => reduce::standardize(b, op.x, Some(op.dy), op.dx),
        Op::Attention(op) => attention::forward(b, op),
        Op::AttentionGrad(op) => attention::backward(b, op),
        Op::Resample(op) => spatial::resample(b, op),
        Op::Pool(op) => spatial::pool(b, op),
        Op::AxisMatmul(op) => spatial::axis_matmul(b, op),
        Op::CopyChannels(op) => spatial::copy_channels(b, op),
        Op::Cast(op) => pointwise::map(b, [op.x], op.y, |[x]| x),
        Op::Fill(op) => pointwise::fill(b, op),
        Op::Add(op) => pointwise::add(b, op),
        Op::Activate(op) => pointwise::activate(b, op),
        Op::ActivateGrad(op) => pointwise::activate_grad(b, op),
        Op::Combine(op) => pointwise::combine(b, op),
        Op::Blend(op) => pointwise::blend(b, op),
        Op::Dot(op) => reduce::dot(b, op),
        Op::ErrorNorm(op) => reduce::error_norm(b, op),
        Op::NormRatio(op) => reduce::norm_ratio(b, op),
        Op::SquaredLoss(op) => training::squared_loss(b, op),
        Op::CrossEntropy(op) => training::cross_entropy(b, op),
        Op::ClipGradient(op) => training::clip_gradient(b, op),
        Op::Adam(op) => training::adam(b, op),
        Op::Group(group) => {
            // The members run in turn, so each can have the same scratch.
            let mut most_floats = 0;
            for member in &group.members {
                dispatch(b, member);
                most_floats = most_floats.max(std::mem::take(&mut b.lowered.shared_floats));
            }
            b.lowered.shared_floats = most_floats;
        }
    }
}

impl Lowered {
    pub fn shared_bytes(&self) -> u64 {
        4 * self.shared_floats as u64
    }
}

/// Lowers `op` with no addresses, to learn what scratch it needs.
pub fn needs(op: &Op, plan: &Plan, machine: Machine, lower: Lower) -> Lowered {
    lower(op, Site { slots: None, shared: Span::UNPLACED, variant: plan.variant(op), machine })
}

/// Where a plan's temporaries and scratch go: the slots, then each op's shared scratch, then the threads'.
pub struct Workspace {
    lifetimes: Vec<Lifetime>,
    layout: Layout,
    private_floats: usize,
    machine: Machine,
    lower: Lower,
}

impl Workspace {
    pub fn of(plan: &Plan, machine: Machine, lower: Lower) -> Self {
        let (mut lifetimes, mut private_floats) = (memory::lifetimes(plan), 0);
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

    pub fn compile(self, plan: &Plan, queue: &Queue) -> Result<Replay> {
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
            let shared = placed(slots.len() + index);
            (self.lower)(
                op,
                Site { slots: Some(&slots), shared, variant: plan.variant(op), machine: self.machine },
            )
            .steps
        };
        let private = |thread: usize| {
            let start = self.layout.total_bytes() as usize / 4 + thread * self.private_floats;
            arena.span().slice(start..start + self.private_floats)
        };
        Ok(Replay {
            ops: plan.ops().iter().enumerate().map(steps).collect(),
            stages: plan.stages().to_vec(),
            private: (0..self.machine.threads).map(private).collect(),
            queue: queue.clone(),
            _memory: (arena, plan.slots().to_vec()),
        })
    }
}

pub struct Replay {
    ops: Vec<Vec<Step>>,
    stages: Vec<Range<usize>>,
    private: Vec<Span>,
    queue: Queue,
    /// What the steps' spans point into.
    _memory: (Allocation, Vec<Slot>),
}

impl Replay {
    fn run_op(&self, pool: &mut Pool, steps: &[Step]) {
        for step in steps {
            pool.run(step.tasks, &|task, thread| (step.work)(task, self.private[thread]));
        }
    }
}

impl Program for Replay {
    fn run_stage(&mut self, stage: usize) -> Result<()> {
        let (mut pool, _denormals) = (self.queue.lock(), FlushDenormals::new());
        self.ops[self.stages[stage].clone()].iter().for_each(|steps| self.run_op(&mut pool, steps));
        Ok(())
    }

    fn profile(&mut self) -> Result<Vec<Duration>> {
        let (mut pool, _denormals) = (self.queue.lock(), FlushDenormals::new());
        let time = |steps: &Vec<Step>| {
            let start = Instant::now();
            self.run_op(&mut pool, steps);
            start.elapsed()
        };
        Ok(self.ops.iter().map(time).collect())
    }
}
