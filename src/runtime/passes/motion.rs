//! Moving ops within a plan: what the order of reads and writes allows, and what memory allows.

use std::collections::HashMap;
use std::ops::Range;

use crate::runtime::memory::{self, Lifetime};
use crate::runtime::op::{Access, Group, Operand};
use crate::runtime::{Backend, Op, Plan, Tensor};

/// A feature map is worth more than a launch, so no move makes one live longer by more ops than this.
const MAX_FEATURE_MAP_DELAY: usize = 8;

/// Whether a weight is that of a 1×1 convolution or a linear layer.
pub fn is_pointwise(weight: Tensor) -> bool {
    weight.shape.n == 1 && weight.shape.h == 1
}

/// Judges moves against the plan as it was, and keeps count of the memory that the accepted ones take.
pub struct Motion {
    operands: Vec<Vec<Operand>>,
    lifetimes: Vec<Lifetime>,
    /// The bytes of the temporaries and the scratch that are alive at each op.
    live_bytes: Vec<u64>,
    /// No move takes the live bytes past this.
    limit: u64,
}

impl Motion {
    pub fn new(plan: &Plan, backend: &dyn Backend) -> Self {
        let mut lifetimes = memory::lifetimes(plan);
        let scratch = backend.scratch_bytes(plan).into_iter().enumerate();
        lifetimes.extend(scratch.map(|(op, bytes)| Lifetime::during(op, bytes)));
        let live_bytes = memory::live_bytes(&lifetimes);
        let limit = live_bytes.iter().copied().max().unwrap_or(0);
        Self { operands: plan.ops().iter().map(Op::operands).collect(), lifetimes, live_bytes, limit }
    }

    /// Accepts the move of op `from` to beside op `to`, unless it depends on that op or one between them, or its
    /// tensors would raise the peak by living longer.
    fn try_to_move(&mut self, from: usize, to: usize) -> bool {
        let crossed = if to < from { to..from } else { from + 1..to + 1 };
        let operands = self.operands[from].clone();
        let is_free = operands.iter().all(|operand| {
            !self.is_touched(operand.tensor, crossed.clone(), |other| {
                operand.access != Access::Read || other != Access::Read
            })
        });
        is_free && self.try_to_extend(operands.iter().map(|operand| operand.tensor), to)
    }

    /// Accepts that op `to` reads `inputs` in place of the earlier op `from`, on the same terms.
    pub fn try_to_delay_reads(&mut self, inputs: &[Tensor], from: usize, to: usize) -> bool {
        let is_changed =
            |&input: &Tensor| self.is_touched(input, from + 1..to + 1, |other| other != Access::Read);
        !inputs.iter().any(is_changed) && self.try_to_extend(inputs.iter().copied(), to)
    }

    /// Accepts `bytes` more during op `at`, unless that would raise the peak.
    pub fn try_to_hold(&mut self, at: usize, bytes: u64) -> bool {
        let fits = self.live_bytes[at] + bytes <= self.limit;
        if fits {
            self.live_bytes[at] += bytes;
        }
        fits
    }

    fn is_touched(&self, tensor: Tensor, ops: Range<usize>, matters: impl Fn(Access) -> bool) -> bool {
        self.operands[ops]
            .iter()
            .flatten()
            .any(|other| other.tensor.overlaps(&tensor) && matters(other.access))
    }

    /// Keeps `tensors` alive at op `to`, if there is room all the way there.
    fn try_to_extend(&mut self, tensors: impl Iterator<Item = Tensor>, to: usize) -> bool {
        let mut live_bytes = self.live_bytes.clone();
        let mut extended = HashMap::new();
        for tensor in tensors {
            let Lifetime { bytes, first, last } = self.lifetimes[tensor.slot];
            let longer = Lifetime { bytes, first: first.min(to), last: last.max(to) };
            if bytes == 0 || extended.insert(tensor.slot, longer).is_some() {
                continue;
            }
            let gained = (longer.first..first).chain(last + 1..=longer.last);
            if tensor.shape.pixels() > 1 && gained.clone().count() > MAX_FEATURE_MAP_DELAY {
                return false;
            }
            gained.for_each(|op| live_bytes[op] += bytes);
        }
        let fits = live_bytes.iter().all(|&bytes| bytes <= self.limit);
        if fits {
            self.live_bytes = live_bytes;
            extended.into_iter().for_each(|(slot, lifetime)| self.lifetimes[slot] = lifetime);
        }
        fits
    }
}

/// Where siblings come together.
#[derive(Clone, Copy, PartialEq)]
pub enum Meeting {
    /// For ops whose inputs are ready early.
    AtFirst,
    /// For ops whose results are needed late.
    AtLast,
}

/// Makes a [`Group`] of the ops of a stage for which `parent` gives the same tensor. An op that cannot move to its
/// siblings starts a new group where it is.
pub fn group_siblings(
    plan: &mut Plan,
    backend: &dyn Backend,
    meeting: Meeting,
    mut parent: impl FnMut(&Op) -> Option<Tensor>,
) {
    let mut motion = Motion::new(plan, backend);
    let mut places: Vec<Vec<Op>> = vec![Vec::new(); plan.ops().len()];
    for stage in plan.stages() {
        let mut order: Vec<usize> = stage.clone().collect();
        if meeting == Meeting::AtLast {
            order.reverse();
        }
        let mut meeting_places = HashMap::new();
        for index in order {
            let op = &plan.ops()[index];
            let mut place = index;
            if let Some(parent) = parent(op) {
                let siblings = meeting_places.get(&parent).copied();
                place = siblings.filter(|&to| motion.try_to_move(index, to)).unwrap_or(index);
                meeting_places.insert(parent, place);
            }
            places[place].push(op.clone());
        }
    }
    plan.replace_ops(places.into_iter().map(Group::of).collect());
}
