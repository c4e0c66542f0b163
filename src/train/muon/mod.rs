//! Muon (Jordan et al., 2024): a kernel steps along its momentum's [`direction`], and all other tensors as under Adam.

mod direction;

use crate::models::ROW_BLOCKS;
use crate::nn::{Param, Spec};
use crate::runtime::op::{Adam, Combine, Kernel};
use crate::runtime::{Graph, Shape, Tensor};

/// Where each part of Muon's settings starts.
mod place {
    /// Those with which an [`Adam`](super::Adam) op changes its moments alone. They are zeros.
    pub const MOMENTS: usize = 0;
    /// Those with which it steps along a given direction.
    pub const DIRECTION: usize = 4;
    /// The weights of the first moment and of the gradient in Nesterov's momentum.
    pub const NESTEROV: usize = 8;
    pub const CONSTANTS: usize = 12;
}

pub const SETTINGS: usize = place::CONSTANTS + direction::CONSTANTS.len();

/// What [`record`] reads as its `settings`.
pub fn settings(rate: f64, beta1: f64, ema_weight: f64) -> [f64; SETTINGS] {
    let mut settings = [0.0; SETTINGS];
    settings[place::DIRECTION..][..3].copy_from_slice(&[rate, 0.0, ema_weight]);
    settings[place::NESTEROV..][..2].copy_from_slice(&[beta1, 1.0 - beta1]);
    settings[place::CONSTANTS..].copy_from_slice(&direction::CONSTANTS);
    settings
}

/// Whether Muon steps this tensor. A network's first and last convolutions have too few channels to gain, and its
/// linear layers too few weights, unless they are all that it has.
pub fn takes(spec: &Spec) -> bool {
    const FEWEST_CHANNELS: usize = 8;
    let [_, _, inputs, outputs] = spec.param.shape.into();
    let is_of_rows = spec.name.starts_with(ROW_BLOCKS) && spec.name.contains(".linear_");
    (Kernel::of(spec.param.shape).taps() > 1 || is_of_rows) && inputs.min(outputs) >= FEWEST_CHANNELS
}

/// Takes the place of `adam`, a whole bucket's step, where the bucket holds `kernels` that Muon steps.
///
/// Every write is still an [`Adam`] op's, which changes nothing once the run has halted. Both moments are kept up for
/// all tensors, so a run may resume with the other optimiser.
pub fn record(graph: &mut Graph, adam: &Adam, kernels: &[Param], settings: Tensor) {
    /// Kernels that start within this many elements share their products. More would save launches, but a small
    /// network's memory would then peak here.
    const STRETCH: usize = 1 << 17;
    let four_from = |start: usize| settings.slice(start, Shape::vector(4));
    graph.push(Adam { settings: four_from(place::MOMENTS), ..adam.clone() });
    let keeping_moments = Adam { first_rate: 0.0, second_rate: 0.0, ..adam.clone() };

    let constants = settings.slice(place::CONSTANTS, Shape::vector(direction::CONSTANTS.len()));
    for neighbours in kernels.chunk_by(|a, b| a.offset / STRETCH == b.offset / STRETCH) {
        let momenta = nesterov_momenta(graph, adam, neighbours, settings);
        for (kernel, direction) in neighbours.iter().zip(direction::of_each(graph, &momenta, constants)) {
            // With no second moment in it, the divisor is `eps`.
            graph.push(Adam {
                first: direction,
                settings: four_from(place::DIRECTION),
                eps: 1.0,
                ..keeping_moments.part(kernel.offset, kernel.shape)
            });
        }
    }

    let ends = kernels.iter().map(|kernel| (kernel.offset + kernel.shape.elements()).next_multiple_of(4));
    let starts = kernels.iter().map(|kernel| kernel.offset);
    for (start, end) in std::iter::once(0).chain(ends).zip(starts.chain([adam.weight.elements()])) {
        if start < end {
            graph.push(keeping_moments.part(start, Shape::vector(end - start)));
        }
    }
}

/// A temporary for each of `kernels`, with its first moment taken one step further along the clipped gradient.
fn nesterov_momenta(graph: &mut Graph, adam: &Adam, kernels: &[Param], settings: Tensor) -> Vec<Tensor> {
    let start = kernels[0].offset;
    let last = kernels[kernels.len() - 1];
    let stretch = adam.part(start, Shape::vector(last.offset + last.shape.elements() - start));
    let momentum = graph.like(stretch.first);
    let clip_factor = adam.status.slice(0, Shape::vector(1));
    graph.push(Combine::of(&[stretch.gradient], clip_factor, momentum));
    let nesterov = settings.slice(place::NESTEROV, Shape::vector(2));
    graph.push(Combine::of(&[stretch.first, momentum], nesterov, momentum));
    kernels.iter().map(|kernel| momentum.slice(kernel.offset - start, kernel.shape)).collect()
}
