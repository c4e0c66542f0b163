//! A plan's launches, with a place for every tensor that they name.

use std::sync::Arc;

use super::{Builder, Launch};
use crate::runtime::memory::{self, Layout, Lifetime};
use crate::runtime::{Buffer, Launches, Plan, Slot, Tensor};

/// The allocation that holds a tensor.
pub enum Home<'a> {
    /// An index into [`Layout::arena_bytes`].
    Arena(usize),
    Persistent(&'a Arc<Buffer>),
}

pub struct Schedule {
    /// Each op's launches, in order.
    pub ops: Vec<Vec<Launch>>,
    /// The arenas for the backend to allocate.
    pub layout: Layout,
    slots: Vec<Slot>,
}

impl Schedule {
    /// `lowered` is what [`lower`](super::lower) made of `plan`.
    pub fn new(plan: &Plan, lowered: Vec<Builder>, max_arena_bytes: u64) -> Self {
        let mut lifetimes = memory::lifetimes(plan);
        let scratch = |(index, op): (usize, &Builder)| Lifetime::during(index, op.scratch_bytes());
        lifetimes.extend(lowered.iter().enumerate().map(scratch));
        Self {
            ops: lowered.into_iter().map(|op| op.launches).collect(),
            layout: memory::place(&lifetimes, max_arena_bytes),
            slots: plan.slots().to_vec(),
        }
    }

    pub fn launches(&self) -> Launches {
        let all = self.ops.iter().flatten();
        Launches { count: all.clone().count(), bytes: all.flat_map(Launch::members).map(Launch::bytes).sum() }
    }

    /// A tensor's allocation, and its offset there in bytes.
    pub fn locate(&self, tensor: Tensor) -> (Home<'_>, u64) {
        if let Some(Slot::Persistent { buffer, .. }) = self.slots.get(tensor.slot) {
            return (Home::Persistent(buffer), tensor.byte_offset());
        }
        let placement = self.layout.placements[tensor.slot];
        (Home::Arena(placement.arena), placement.offset + tensor.byte_offset())
    }
}
