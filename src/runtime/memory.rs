//! Places temporaries so that those alive at the same time never overlap.
//!
//! A backend calls this itself, because only it knows its scratch needs and which ops it fuses.

use super::{Plan, Slot};

/// Satisfies every GPU's binding alignment, and keeps tensors on separate cache lines.
pub const ALIGNMENT: u64 = 256;

/// Memory needed from step `first` to step `last`, both included. One of 0 bytes takes no room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lifetime {
    pub bytes: u64,
    pub first: usize,
    pub last: usize,
}

impl Lifetime {
    /// Scratch memory of one step.
    pub fn during(step: usize, bytes: u64) -> Self {
        Self { bytes, first: step, last: step }
    }

    fn steps(&self) -> u64 {
        (self.last - self.first + 1) as u64
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Placement {
    pub arena: usize,
    /// In bytes.
    pub offset: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub arena_bytes: Vec<u64>,
    /// One for each lifetime, in order.
    pub placements: Vec<Placement>,
}

impl Layout {
    pub fn total_bytes(&self) -> u64 {
        self.arena_bytes.iter().sum()
    }
}

/// One lifetime for each slot, counted in ops. Persistent and unused slots have 0 bytes.
pub fn lifetimes(plan: &Plan) -> Vec<Lifetime> {
    let mut lifetimes = vec![Lifetime::default(); plan.slots().len()];
    for (step, op) in plan.ops().iter().enumerate() {
        for operand in op.operands() {
            if let Slot::Temporary { bytes } = plan.slots()[operand.tensor.slot] {
                let lifetime = &mut lifetimes[operand.tensor.slot];
                let first = if lifetime.bytes == 0 { step } else { lifetime.first };
                *lifetime = Lifetime { bytes, first, last: step };
            }
        }
    }
    lifetimes
}

/// The bytes that are alive at each step. No layout is smaller than the largest of them.
pub fn live_bytes(lifetimes: &[Lifetime]) -> Vec<u64> {
    let steps = lifetimes.iter().map(|lifetime| lifetime.last + 1).max().unwrap_or(0);
    let mut live = vec![0; steps];
    for lifetime in lifetimes {
        live[lifetime.first..=lifetime.last].iter_mut().for_each(|bytes| *bytes += lifetime.bytes);
    }
    live
}

/// A key by which lifetimes are placed, the largest first.
type Priority<'a> = &'a dyn Fn(&Lifetime) -> [u64; 2];

/// The smallest of the layouts that a few greedy orders give, since none is always the best.
///
/// A new arena is opened when none has room below `max_arena_bytes`, and a lifetime larger than that gets an arena of
/// its own size.
pub fn place(lifetimes: &[Lifetime], max_arena_bytes: u64) -> Layout {
    let live = live_bytes(lifetimes);
    let crowding =
        |lifetime: &Lifetime| live[lifetime.first..=lifetime.last].iter().copied().max().unwrap_or(0);
    let priorities: [Priority; 4] = [
        &|lifetime| [lifetime.bytes, 0],
        &|lifetime| [lifetime.bytes, lifetime.steps()],
        &|lifetime| [lifetime.bytes.saturating_mul(lifetime.steps()), 0],
        &|lifetime| [crowding(lifetime), lifetime.steps()],
    ];
    let layouts = priorities.map(|priority| {
        let mut order: Vec<usize> =
            (0..lifetimes.len()).filter(|&index| lifetimes[index].bytes > 0).collect();
        order.sort_by_cached_key(|&index| std::cmp::Reverse(priority(&lifetimes[index])));
        place_in_order(lifetimes, &order, max_arena_bytes)
    });
    layouts.into_iter().min_by_key(Layout::total_bytes).expect("there are orders")
}

/// Takes each lifetime to the lowest gap that is free for its whole life.
fn place_in_order(lifetimes: &[Lifetime], order: &[usize], max_arena_bytes: u64) -> Layout {
    let mut layout =
        Layout { arena_bytes: Vec::new(), placements: vec![Placement::default(); lifetimes.len()] };
    let mut arenas: Vec<Vec<(u64, Lifetime)>> = Vec::new();
    for &index in order {
        let lifetime =
            Lifetime { bytes: lifetimes[index].bytes.next_multiple_of(ALIGNMENT), ..lifetimes[index] };
        let gaps = arenas.iter().map(|tenants| lowest_gap(tenants, lifetime));
        let fitting = gaps.enumerate().find(|(_, offset)| offset + lifetime.bytes <= max_arena_bytes);
        let (arena, offset) = fitting.unwrap_or((arenas.len(), 0));
        if arena == arenas.len() {
            arenas.push(Vec::new());
            layout.arena_bytes.push(0);
        }
        let position = arenas[arena].partition_point(|&(start, _)| start < offset);
        arenas[arena].insert(position, (offset, lifetime));
        layout.arena_bytes[arena] = layout.arena_bytes[arena].max(offset + lifetime.bytes);
        layout.placements[index] = Placement { arena, offset };
    }
    layout
}

/// `tenants` is sorted by offset.
fn lowest_gap(tenants: &[(u64, Lifetime)], wanted: Lifetime) -> u64 {
    let mut offset = 0;
    for (start, tenant) in tenants.iter().filter(|(_, t)| t.first <= wanted.last && wanted.first <= t.last) {
        if offset + wanted.bytes <= *start {
            break;
        }
        offset = offset.max(start + tenant.bytes);
    }
    offset
}

#[cfg(test)]
mod tests {
    use rand_pcg::Pcg32;
    use rand_pcg::rand_core::Rng;

    use super::*;

    #[test]
    fn a_chain_needs_two_buffers() {
        let chain: Vec<_> =
            (0..10).map(|step| Lifetime { bytes: 1024, first: step, last: step + 1 }).collect();
        assert_eq!(place(&chain, u64::MAX).arena_bytes, [2048]);
    }

    #[test]
    fn offsets_pass_four_gibibytes() {
        let layout = place(&[Lifetime::during(0, 3 << 30); 3], u64::MAX);
        assert_eq!(layout.placements[2].offset, 6 << 30);
    }

    #[test]
    fn live_temporaries_never_overlap_and_arenas_keep_their_limit() {
        let mut random = Pcg32::new(1, 1);
        let mut below = |limit: u32| (random.next_u32() % limit) as usize;
        for limit in [u64::MAX, 8192] {
            let lifetimes: Vec<_> = (0..300)
                .map(|_| {
                    let first = below(100);
                    Lifetime { bytes: 1 + below(5000) as u64, first, last: first + below(20) }
                })
                .collect();
            let layout = place(&lifetimes, limit);
            assert!(layout.arena_bytes.iter().all(|&bytes| bytes <= limit));
            let placed: Vec<_> = lifetimes.iter().zip(&layout.placements).collect();
            for (index, (a, at)) in placed.iter().enumerate() {
                assert!(at.offset % ALIGNMENT == 0 && at.offset + a.bytes <= layout.arena_bytes[at.arena]);
                for (b, other) in &placed[..index] {
                    let together = a.first <= b.last && b.first <= a.last && at.arena == other.arena;
                    let overlap = at.offset < other.offset + b.bytes && other.offset < at.offset + a.bytes;
                    assert!(!(together && overlap));
                }
            }
        }
    }
}
