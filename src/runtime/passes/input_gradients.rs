//! Makes one product of a long chain of 1×1 input gradients, in which each adds its result to the one before.
//!
//! The time embedding's gradient is such a chain, with a link for each residual block. The links become independent
//! products that write the rows of one matrix, and one sum over those rows gives what the last link did.

use std::collections::HashMap;
use std::ops::Range;

use super::motion::{Motion, is_pointwise};
use super::neighbours::Handovers;
use crate::runtime::op::{BiasGrad, ConvInputGrad, Group};
use crate::runtime::{Backend, DeviceKind, Dtype, Op, Plan, Shape, Tensor};

/// The product and the sum take up to four launches, so a shorter chain, such as Q, K and V's, gains nothing.
const MIN_LINKS: usize = 5;

/// An input gradient, and its index in the plan.
#[derive(Clone)]
struct Link {
    index: usize,
    op: ConvInputGrad,
}

pub fn run(plan: &mut Plan, backend: &dyn Backend) {
    let mut motion = Motion::new(plan, backend);
    let mut replacements: Vec<_> = plan.ops().iter().map(|op| vec![op.clone()]).collect();
    let chains: Vec<_> = plan.stages().iter().flat_map(|stage| chains(plan, stage.clone())).collect();
    for chain in chains.iter().filter(|chain| chain.len() >= MIN_LINKS) {
        let links = movable_tail(chain, &mut motion);
        let last = &links[links.len() - 1];
        // The sum may take as much again for its scratch.
        let matrix_bytes = 2 * links.len() as u64 * last.op.dx.bytes();
        if links.len() >= MIN_LINKS && motion.try_to_hold(last.index, matrix_bytes) {
            links.iter().for_each(|link| replacements[link.index].clear());
            replacements[last.index] = product_and_sum(plan, links, backend.info().kind);
        }
    }
    plan.replace_ops(replacements);
}

/// The chains of one stage. Only the next link reads what a link writes.
fn chains(plan: &Plan, stage: Range<usize>) -> Vec<Vec<Link>> {
    let handovers = Handovers::of(plan);
    let mut chains: Vec<Vec<Link>> = Vec::new();
    let mut chain_ending_in: HashMap<Tensor, usize> = HashMap::new();
    for index in stage {
        let Op::ConvInputGrad(op) = &plan.ops()[index] else { continue };
        // Every row of the matrix must start at a multiple of 16 bytes.
        if !is_pointwise(op.weight) || !op.dx.bytes().is_multiple_of(16) {
            continue;
        }
        let chain = op.add.and_then(|add| chain_ending_in.remove(&add)).unwrap_or_else(|| {
            chains.push(Vec::new());
            chains.len() - 1
        });
        chains[chain].push(Link { index, op: op.clone() });
        if handovers.contains(op.dx) {
            chain_ending_in.insert(op.dx, chain);
        }
    }
    chains
}

/// The links at the end of `chain` that can all wait for the last.
fn movable_tail<'a>(chain: &'a [Link], motion: &mut Motion) -> &'a [Link] {
    let mut first = chain.len() - 1;
    let end = chain[first].index;
    while first > 0 {
        // The chain's first `add` comes from outside it, so other ops may change it. They cannot change the rest.
        let Link { index, op } = &chain[first - 1];
        let inputs: Vec<_> = [op.dy, op.weight].into_iter().chain(op.add.filter(|_| first == 1)).collect();
        if !motion.try_to_delay_reads(&inputs, *index, end) {
            break;
        }
        first -= 1;
    }
    &chain[first..]
}

fn product_and_sum(plan: &mut Plan, links: &[Link], device: DeviceKind) -> Vec<Op> {
    let dx = links[links.len() - 1].op.dx;
    let row = Shape::vector(dx.elements());
    let matrix = plan.add_temporary(row.with_size(links.len(), 1), dx.dtype);
    let member = |(place, link): (usize, &Link)| {
        let dx = matrix.slice(place * row.c, dx.shape);
        ConvInputGrad { dx, add: link.op.add.filter(|_| place == 0), ..link.op.clone() }.into()
    };
    let members = links.iter().enumerate().map(member).collect();
    // A bias gradient is a sum over images and pixels. The CPU adds images one by one, as the chain did, so its bits
    // do not depend on where memory cuts a chain. A GPU is quicker to add the pixels of one image.
    let total = dx.reshape(row);
    let sum = BiasGrad { dy: matrix, dbias: total, dimage_bias: None, scale: 1.0, accumulate: false };
    let sum = if device == DeviceKind::Cpu && dx.dtype == Dtype::F32 {
        BiasGrad { dy: matrix.reshape(row.with_n(links.len())), ..sum }
    } else {
        BiasGrad { dbias: plan.add_temporary(row, Dtype::F32), dimage_bias: Some(total), ..sum }
    };
    vec![Group { members }.into(), sum.into()]
}
