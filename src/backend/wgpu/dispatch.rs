//! Fits launches to an adapter's limits, with no device at hand.
//!
//! A launch becomes one dispatch or several, each a range of its workgroups. A dispatch binds only the stretch
//! of each swept buffer that those workgroups meet, so one rule serves tensors that are too large to bind,
//! grids that are too long, and work that would outlast the watchdog.

use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::adapter::Limits;
use super::attention;
use super::conv::{self, Pixelwise};
use super::gpu::{self, Builder, Grid, Launch, Products, Schedule, THREADS};
use super::kernels::{BINDINGS, MAX_BUFFERS};
use crate::runtime::op::{Attention, AttentionGrad, Conv, ConvInputGrad, ConvWeightGrad};
use crate::runtime::{Bytes, Dtype, Op, Plan, Shape, Tensor};

/// A GPU does about this many FLOPs in the time that it moves a byte.
const FLOPS_PER_BYTE: u64 = 32;
/// Drivers find room for several arenas of this size more readily than for one of their total.
const ARENA_BYTES: u64 = 1 << 31;
/// The inputs of the `gather` kernel.
const GATHERED: [(&str, &str); 4] = [("x0", "count0"), ("x1", "count1"), ("x2", "count2"), ("x3", "count3")];

/// One dispatch.
pub struct Piece {
    pub groups: usize,
    pub work: u64,
    /// For each binding in use, a tensor in its allocation, and the bytes of that allocation to bind.
    pub windows: [Option<(Tensor, Range<u64>)>; BINDINGS],
    /// The kernel's `args`.
    pub uniform: Vec<u32>,
}

/// The index of an op, one of its launches, and that launch's dispatches.
pub type Cut<'a> = (usize, &'a Launch, Vec<Piece>);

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
    let mut cuts = Vec::new();
    for (index, (op, launches)) in plan.ops().iter().zip(&schedule.ops).enumerate() {
        ensure!(
            loop_iterations(op) <= limits.loop_iterations,
            "{} is too large for a software adapter; use a smaller image size or --device cpu",
            op.signature()
        );
        for launch in launches {
            let pieces = cut(launch, op.flops(), limits, &|tensor| schedule.locate(tensor).1);
            let pieces = pieces.with_context(|| {
                    format!(
                        "{} needs more at once than the {} that this wgpu adapter can bind; use a smaller batch or \
                         image size, or another device",
                        op.signature(),
                        Bytes(limits.binding_bytes)
                    )
                })?;
            cuts.push((index, launch, pieces));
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

/// Halves the launch until every part fits, or fails if one workgroup alone needs too large a binding.
/// `start_of` gives a tensor's offset in its allocation.
pub fn cut(
    launch: &Launch,
    flops: u64,
    limits: &Limits,
    start_of: &dyn Fn(Tensor) -> u64,
) -> Option<Vec<Piece>> {
    let total = u32::try_from(launch.grid.groups()).ok()? as usize;
    let work_per_group = (flops + FLOPS_PER_BYTE * launch.bytes()).div_ceil(total as u64);
    let (mut pieces, mut pending) = (Vec::new(), Vec::from_iter(std::iter::once(0..total)));
    while let Some(groups) = pending.pop() {
        let piece = piece(launch, &groups, work_per_group, limits, start_of);
        let binds =
            piece.windows.iter().flatten().all(|(_, bytes)| bytes.end - bytes.start <= limits.binding_bytes);
        let is_short = piece.groups <= limits.dispatch_groups && piece.work <= limits.submission_work;
        match (binds, piece.groups) {
            (true, count) if is_short || count == 1 => pieces.push(piece),
            (_, 1) => return None,
            _ => {
                let middle = groups.start.midpoint(groups.end);
                pending.extend([middle..groups.end, groups.start..middle]);
            }
        }
    }
    Some(pieces)
}

fn piece(
    launch: &Launch,
    groups: &Range<usize>,
    work_per_group: u64,
    limits: &Limits,
    start_of: &dyn Fn(Tensor) -> u64,
) -> Piece {
    let units = launch.grid.units_of(groups);
    let present = || {
        launch
            .buffers
            .iter()
            .enumerate()
            .filter_map(|(index, buffer)| Some((index, buffer.tensor?, buffer.swept)))
    };
    let binding = |index: usize| index.min(BINDINGS - 1);
    let mut windows: [Option<(Tensor, Range<u64>)>; BINDINGS] = Default::default();
    for (index, tensor, swept) in present() {
        let unit_bytes = tensor.bytes() / launch.grid.units as u64;
        let met = if swept {
            units.start as u64 * unit_bytes..units.end as u64 * unit_bytes
        } else {
            0..tensor.bytes()
        };
        let start = (start_of(tensor) + met.start) / limits.binding_alignment * limits.binding_alignment;
        let end = (start_of(tensor) + met.end).next_multiple_of(16);
        let (_, window) = windows[binding(index)].get_or_insert((tensor, start..end));
        *window = window.start.min(start)..window.end.max(end);
    }
    let (mut offsets, mut presence) = ([0; MAX_BUFFERS], 0);
    for (index, tensor, _) in present() {
        let bound_from = windows[binding(index)].as_ref().map_or(0, |(_, window)| window.start);
        // Negative when the window starts inside the tensor. The kernel's sum wraps round to match.
        offsets[index] = ((start_of(tensor) as i64 - bound_from as i64) / tensor.dtype.bytes() as i64) as u32;
        presence |= 1 << index;
    }
    let scalars = launch.scalars.iter().map(|&(_, bits)| bits);
    let uniform = offsets.into_iter().chain([presence, groups.start as u32]).chain(scalars).collect();
    Piece { groups: groups.len(), work: work_per_group * groups.len() as u64, windows, uniform }
}
