//! Fits launches to an adapter's limits, with no device at hand.
//!
//! A launch becomes one dispatch or several, each a range of its workgroups. A dispatch binds only the stretch
//! of each swept buffer that those workgroups meet, so one rule serves tensors that are too large to bind,
//! grids that are too long, and work that would outlast the watchdog. Sibling launches share a dispatch
//! for as long as their buffers can be bound together.

use anyhow::{Context, Result, ensure};

use super::binding::{Piece, Place, Share};
use super::gpu::{self, Home, Launch, Schedule, THREADS};
use super::limits::Limits;
use super::lowering;
use super::prelude::MAX_MEMBERS;
use crate::advice;
use crate::runtime::{Bytes, Op, Plan, Tensor};

/// A GPU does about this many FLOPs in the time that it moves a byte.
const FLOPS_PER_BYTE: u64 = 32;
/// Drivers find room for several arenas of this size more readily than for one of their total.
const ARENA_BYTES: u64 = 1 << 31;

/// One launch as dispatches.
pub struct Cut<'a> {
    /// The index of its op.
    pub op: usize,
    pub launch: &'a Launch,
    pub pieces: Vec<Piece>,
}

pub fn schedule(plan: &Plan, limits: &Limits) -> Result<Schedule> {
    let lowered = lowering::lower(plan, limits);
    let schedule = Schedule::new(plan, lowered, limits.buffer_bytes.min(ARENA_BYTES));
    let arrays = plan.buffers().map(|buffer| buffer.bytes());
    arrays
        .chain(schedule.layout.arena_bytes.iter().copied())
        .try_for_each(|bytes| limits.check_buffer(bytes))?;
    Ok(schedule)
}

pub fn cut_all<'a>(plan: &Plan, schedule: &'a Schedule, limits: &Limits) -> Result<Vec<Cut<'a>>> {
    let place_of = |tensor: Tensor| match schedule.locate(tensor) {
        (Home::Arena(arena), offset) => Place { allocation: arena, offset },
        (Home::Persistent(_), offset) => {
            Place { allocation: schedule.layout.arena_bytes.len() + tensor.slot, offset }
        }
    };
    let mut cuts = Vec::new();
    for (index, (op, launches)) in plan.ops().iter().zip(&schedule.ops).enumerate() {
        ensure!(
            op.members().iter().all(|member| loop_iterations(member) <= limits.loop_iterations),
            "{} is too large for a software adapter{}",
            op.signature(),
            advice::ways(&["use a smaller image size", "use <device=cpu>"])
        );
        for launch in launches {
            let too_large = || {
                format!(
                    "{} needs more at once than the {} that this wgpu adapter can bind; use a smaller batch or \
                     image size, or another device",
                    op.signature(),
                    Bytes(limits.binding_bytes)
                )
            };
            let flops = gpu::largest_member(op).flops();
            let pieces = cut(launch, flops, limits, &place_of).with_context(too_large)?;
            cuts.push(Cut { op: index, launch, pieces });
        }
    }
    Ok(cuts)
}

/// A thread's loop iterations, for the kernels that do not sum in stages.
fn loop_iterations(op: &Op) -> usize {
    match op {
        Op::Standardize(op) => 3 * op.x.shape.per_image() / THREADS,
        Op::StandardizeGrad(op) => 3 * op.x.shape.per_image() / THREADS,
        Op::AxisMatmul(op) => op.x.shape.w,
        Op::Pool(op) => (op.size + 2).pow(2) * if op.x.shape.c.is_multiple_of(4) { 1 } else { 4 },
        Op::CrossEntropy(op) => 3 * op.logits.shape.c / THREADS,
        _ => 0,
    }
}

/// The dispatches of a launch and its siblings, each of which does about `flops`. It fails if one workgroup alone
/// needs too large a binding.
pub fn cut(
    launch: &Launch,
    flops: u64,
    limits: &Limits,
    place_of: &dyn Fn(Tensor) -> Place,
) -> Option<Vec<Piece>> {
    let whole = |launch| {
        let work = flops + FLOPS_PER_BYTE * Launch::bytes(launch);
        Share { launch, groups: 0..launch.grid.groups(), work }
    };
    let mut shares: Vec<Share> = launch.members().map(whole).collect();
    // Members whose weights lie in one bucket, and so can be bound together, become neighbours.
    shares.sort_by_cached_key(|share| {
        let tensors = share.launch.buffers.iter().filter_map(|buffer| buffer.tensor);
        tensors.map(|tensor| place_of(tensor).allocation).collect::<Vec<_>>()
    });
    let is_short =
        |piece: &Piece| piece.groups <= limits.dispatch_groups && piece.work <= limits.submission_work;
    let mut pieces = Vec::new();
    let mut rest = &shares[..];
    while let Some(first) = rest.first() {
        let joined = |count: usize| Piece::bind(&rest[..count], limits, place_of).filter(is_short);
        match (2..=rest.len().min(MAX_MEMBERS)).map_while(joined).last() {
            Some(piece) => {
                rest = &rest[piece.rows..];
                pieces.push(piece);
            }
            None => {
                u32::try_from(first.groups.end).ok()?;
                halve(first, &|share| Piece::bind(share, limits, place_of), &is_short, &mut pieces)?;
                rest = &rest[1..];
            }
        }
    }
    Some(pieces)
}

/// Halves a share until every part can be bound and is short, or is one workgroup.
fn halve(
    share: &Share,
    bind: &dyn Fn(&[Share]) -> Option<Piece>,
    is_short: &dyn Fn(&Piece) -> bool,
    pieces: &mut Vec<Piece>,
) -> Option<()> {
    let piece = bind(std::slice::from_ref(share));
    if share.groups.len() == 1 || piece.as_ref().is_some_and(is_short) {
        pieces.push(piece?);
        return Some(());
    }
    let middle = share.groups.start.midpoint(share.groups.end);
    for groups in [share.groups.start..middle, middle..share.groups.end] {
        let work = share.work.div_ceil(share.groups.len() as u64) * groups.len() as u64;
        halve(&Share { launch: share.launch, groups, work }, bind, is_short, pieces)?;
    }
    Some(())
}
