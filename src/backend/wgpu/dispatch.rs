//! Fits launches to an adapter's limits, with no device at hand.
//!
//! A launch becomes one dispatch or several, each a range of its workgroups. A dispatch binds only the stretch
//! of each swept buffer that those workgroups meet, so one rule serves tensors that are too large to bind,
//! grids that are too long, and work that would outlast the watchdog. Sibling launches share a dispatch
//! for as long as their buffers can be bound together.

use anyhow::{Context, Result, ensure};

use super::adapter::Limits;
use super::attention;
use super::binding::{Piece, Place, Share};
use super::conv::{self, Pixelwise};
use super::gpu::{self, Builder, Grid, Home, Launch, Products, Schedule, THREADS};
use super::prelude::{BINDINGS, MAX_MEMBERS};
use crate::advice;
use crate::runtime::op::{Attention, AttentionGrad, Conv, ConvInputGrad, ConvWeightGrad};
use crate::runtime::{Bytes, Dtype, Op, Plan, Shape, Tensor};

/// A GPU does about this many FLOPs in the time that it moves a byte.
const FLOPS_PER_BYTE: u64 = 32;
/// Drivers find room for several arenas of this size more readily than for one of their total.
const ARENA_BYTES: u64 = 1 << 31;
/// The inputs of the `gather` kernel.
const GATHERED: [(&str, &str); 4] = [("x0", "count0"), ("x1", "count1"), ("x2", "count2"), ("x3", "count3")];

/// One launch as dispatches.
pub struct Cut<'a> {
    /// The index of its op.
    pub op: usize,
    pub launch: &'a Launch,
    pub pieces: Vec<Piece>,
}

pub fn launches(op: &Op, variant: Option<&str>) -> Vec<Launch> {
    let mut builder = gpu::lower_detached(op, variant, &Wgsl);
    gather_surplus_buffers(&mut builder);
    builder.launches
}

pub fn scratch_bytes(plan: &Plan) -> Vec<u64> {
    gpu::lower(plan, &Wgsl).iter().map(Builder::scratch_bytes).collect()
}

pub fn schedule(plan: &Plan, limits: &Limits) -> Result<Schedule> {
    let mut lowered = gpu::lower(plan, &Wgsl);
    lowered.iter_mut().for_each(gather_surplus_buffers);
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

struct Wgsl;

impl Products for Wgsl {
    fn conv(&self, b: &mut Builder, op: &Conv) {
        Pixelwise::forward(op).lower(b);
    }

    fn conv_input_grad(&self, b: &mut Builder, op: &ConvInputGrad) {
        Pixelwise::input_grad(op).lower(b);
    }

    fn conv_weight_grad(&self, b: &mut Builder, op: &ConvWeightGrad) {
        conv::weight_grad(b, op);
    }

    fn attention(&self, b: &mut Builder, op: &Attention) {
        attention::forward(b, op);
    }

    fn attention_grad(&self, b: &mut Builder, op: &AttentionGrad) {
        attention::backward(b, op);
    }

    fn can_join(&self, launch: &Launch) -> bool {
        launch.buffers.len() <= BINDINGS
    }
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

/// When a kernel has more buffers than bindings, the last binding serves the rest, so they must lie together.
/// They are scratch or small inputs, and one launch copies those inputs into scratch.
fn gather_surplus_buffers(b: &mut Builder) {
    let mut launches = std::mem::take(&mut b.launches);
    let mut surplus: Vec<&mut Tensor> =
        (launches.iter_mut().filter(|launch| launch.buffers.len() > BINDINGS))
            .flat_map(|launch| &mut launch.buffers[BINDINGS - 1..])
            .filter_map(|buffer| buffer.tensor.as_mut().filter(|tensor| !b.is_scratch(**tensor)))
            .collect();
    let mut inputs: Vec<Tensor> = Vec::new();
    for tensor in &surplus {
        if !inputs.contains(tensor) {
            inputs.push(**tensor);
        }
    }
    for inputs in inputs.chunks(GATHERED.len()) {
        let room = |tensor: &Tensor| tensor.elements().next_multiple_of(4);
        let copies = b.scratch(Shape::vector(inputs.iter().map(room).sum()), Dtype::F32);
        let gather = b.launch("gather", Grid::items(1, inputs.iter().map(room).max().unwrap_or(0), 4));
        for (index, (name, count)) in GATHERED.into_iter().enumerate() {
            gather
                .whole(name, inputs.get(index).copied())
                .uint(count, inputs.get(index).map_or(0, Tensor::elements));
        }
        gather.whole("y", copies);
        for tensor in &mut surplus {
            if let Some(index) = inputs.iter().position(|input| input == *tensor) {
                **tensor = copies.slice(inputs[..index].iter().map(room).sum(), tensor.shape);
            }
        }
    }
    b.launches.append(&mut launches);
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
