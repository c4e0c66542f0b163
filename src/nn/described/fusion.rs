//! Joins calls that one op can do together, as the author of a network in Rust would by hand.
//!
//! A sum goes into the convolution before it, a scale into the sum before it, and an activation into the norm before it.
//! The earlier call moves to the place of the later, so it must have no other reader.

use super::step::{Step, Summand};
use crate::runtime::Shape;

/// A step, and the places of the calls whose results it reads.
#[derive(Clone)]
pub struct Call {
    pub step: Step,
    pub inputs: Vec<usize>,
}

/// `calls` has a gap where nothing is to be recorded, and `shapes` has the shape of each place's result.
pub fn fuse(calls: &mut [Option<Call>], shapes: &[Shape]) {
    let mut readers = vec![0; calls.len()];
    calls.iter().flatten().flat_map(|call| &call.inputs).for_each(|&input| readers[input] += 1);
    for place in 0..calls.len() {
        let Some(call) = &calls[place] else { continue };
        let mut only_read_here = call.inputs.iter().copied().filter(|&input| readers[input] == 1);
        let fused = only_read_here
            .find_map(|input| Some((input, joined(calls[input].as_ref()?, input, call, shapes)?)));
        if let Some((input, fused)) = fused {
            calls[input] = None;
            calls[place] = Some(fused);
        }
    }
}

/// One call that does both `first`, which is at `place`, and `second`, which reads it.
fn joined(first: &Call, place: usize, second: &Call, shapes: &[Shape]) -> Option<Call> {
    let mut inputs = first.inputs.clone();
    let step = match (&first.step, &second.step) {
        (Step::Product(product, None), &Step::Add { scale: 1.0 }) => {
            let other = second.inputs.iter().copied().find(|&input| input != place)?;
            let summand = match shapes[other] {
                shape if shape == shapes[place] => Summand::Residual { scale: 1.0 },
                shape if shape == shapes[place].with_size(1, 1) => Summand::Rows,
                _ => return None,
            };
            inputs.push(other);
            Step::Product(product.clone(), Some(summand))
        }
        (Step::Product(product, Some(Summand::Residual { scale: 1.0 })), &Step::Scale(scale)) => {
            Step::Product(product.clone(), Some(Summand::Residual { scale }))
        }
        (Step::Add { scale: 1.0 }, &Step::Scale(scale)) => Step::Add { scale },
        (Step::GroupNorm(norm), Step::Activate(function)) => {
            Step::GroupNorm(norm.followed_by(function.activation()?)?)
        }
        _ => return None,
    };
    Some(Call { step, inputs })
}
