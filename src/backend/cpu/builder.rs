//! What a kernel is lowered with: the addresses of its tensors, scratch, and a list of steps to add to.
//!
//! Every `unsafe` block of a kernel rests on these guarantees, and states the rest of its invariant itself:
//! - The plan has checked the op's shapes, and that no output overlaps another operand.
//! - Every span stays allocated for as long as the steps can run, and nothing else runs on the device meanwhile.
//! - A step starts only when every task of the step before it has returned.

use std::marker::PhantomData;
use std::ops::Range;

use super::arithmetic::Arithmetic;
use super::memory::{PerImage, Span};
use super::partition::stretch;
use super::prefetch::LINE_FLOATS;
use super::simd::Simd;
use crate::runtime::Tensor;

/// Tasks that may run in any order. Steps run one after another.
pub struct Step {
    pub tasks: usize,
    /// Takes the task's index and its thread's scratch.
    pub work: Box<dyn Fn(usize, Span) + Send + Sync>,
}

impl Step {
    /// One step with the tasks of all of `steps`, which are independent.
    fn merged(steps: Vec<Self>) -> Self {
        let owners: Vec<(usize, usize)> = (steps.iter().enumerate())
            .flat_map(|(index, step)| (0..step.tasks).map(move |task| (index, task)))
            .collect();
        let tasks = owners.len();
        let work = move |task: usize, scratch| {
            let (index, own_task) = owners[task];
            (steps[index].work)(own_task, scratch);
        };
        Self { tasks, work: Box::new(work) }
    }
}

/// What one op became.
#[derive(Default)]
pub struct Lowered {
    pub steps: Vec<Step>,
    pub shared_floats: usize,
    pub private_floats: usize,
}

impl Lowered {
    pub fn shared_bytes(&self) -> u64 {
        4 * self.shared_floats as u64
    }
}

/// Where the plan's slots and one op's shared scratch lie.
#[derive(Clone, Copy)]
pub struct Addresses<'a> {
    pub slots: &'a [Span],
    pub shared: Span,
}

/// The setting in which one op is lowered.
pub struct Site<'a> {
    /// They are absent while the plan is only being sized, and the steps are then thrown away.
    pub addresses: Option<Addresses<'a>>,
    pub variant: Option<&'a str>,
    pub machine: Machine,
}

/// What the choice of kernels and tile sizes depends on. Results depend on the arithmetic alone.
#[derive(Clone, Copy)]
pub struct Machine {
    pub threads: usize,
    /// The size of one core's L2 cache.
    pub cache_floats: usize,
    /// It is `Integers` only where the instruction set [has fast pairs](Simd::has_fast_pairs), or is portable.
    pub arithmetic: Arithmetic,
}

pub struct Builder<'a, S> {
    site: Site<'a>,
    lowered: Lowered,
    simd: PhantomData<S>,
}

impl<'a, S: Simd> Builder<'a, S> {
    pub fn new(site: Site<'a>) -> Self {
        Self { site, lowered: Lowered::default(), simd: PhantomData }
    }

    pub fn finish(self) -> Lowered {
        self.lowered
    }

    pub fn machine(&self) -> Machine {
        self.site.machine
    }

    /// The variant that tuning chose.
    pub fn variant(&self) -> Option<&str> {
        self.site.variant
    }

    pub fn span(&self, tensor: Tensor) -> Span {
        let range = tensor.offset..tensor.offset + tensor.elements();
        self.site.addresses.map_or(Span::UNPLACED, |addresses| addresses.slots[tensor.slot].slice(range))
    }

    pub fn optional(&self, tensor: Option<Tensor>) -> Option<Span> {
        tensor.map(|tensor| self.span(tensor))
    }

    /// A tensor that has one entry for each image, or one for all.
    pub fn per_image(&self, tensor: Tensor) -> PerImage {
        PerImage::new(self.span(tensor), tensor.shape)
    }

    /// Scratch that all of this op's steps and tasks see. It starts with any contents.
    pub fn shared(&mut self, floats: usize) -> Span {
        let start = self.lowered.shared_floats;
        self.lowered.shared_floats += floats.next_multiple_of(LINE_FLOATS);
        self.site.addresses.map_or(Span::UNPLACED, |addresses| addresses.shared.slice(start..start + floats))
    }

    /// Adds a step. `work` takes a task's index and at least `private_floats` of scratch that are its alone.
    ///
    /// A `work` that does vector arithmetic must be `#[inline(always)]`, for the reason given in [`super::simd`].
    pub fn step(
        &mut self,
        tasks: usize,
        private_floats: usize,
        work: impl Fn(usize, Span) + Send + Sync + 'static,
    ) {
        self.lowered.private_floats =
            self.lowered.private_floats.max(private_floats.next_multiple_of(LINE_FLOATS));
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

    /// Lowers independent ops. Those that are one step and need no shared scratch become one step together, so the
    /// threads meet only once. The others run in turn, and so can all have the same scratch.
    pub fn independent<T>(&mut self, ops: &[T], lower: impl Fn(&mut Self, &T)) {
        let scratch_start = self.lowered.shared_floats;
        let mut scratch_end = scratch_start;
        let mut mergeable = Vec::new();
        for op in ops {
            let first_step = self.lowered.steps.len();
            self.lowered.shared_floats = scratch_start;
            lower(self, op);
            if self.lowered.steps.len() == first_step + 1 && self.lowered.shared_floats == scratch_start {
                mergeable.extend(self.lowered.steps.pop());
            }
            scratch_end = scratch_end.max(self.lowered.shared_floats);
        }
        self.lowered.shared_floats = scratch_end;
        if !mergeable.is_empty() {
            self.lowered.steps.push(Step::merged(mergeable));
        }
    }
}
