//! InstanceNorm++ (Song and Ermon, 2019), fused with the ELU that may follow it.
//!
//! An instance norm removes each channel's mean, and with it an image's colour. This one adds the means back,
//! standardised across the channels.

use super::gradients::Gradient;
use super::layout::Layout;
use super::parameters::{Init, Param, Parameters};
use super::pass::Pass;
use crate::runtime::op::{self, Activation, InstanceAffine, InstanceNormGrad};
use crate::runtime::{Shape, Tensor};

const EPS: f32 = 1e-5;

#[derive(Clone, Copy)]
enum Affine {
    Vectors {
        gamma: Param,
        alpha: Param,
        beta: Param,
    },
    /// A row of γ, α and β for each noise scale.
    Table(Param),
}

impl Affine {
    fn params(self) -> Vec<Param> {
        match self {
            Self::Vectors { gamma, alpha, beta } => vec![gamma, alpha, beta],
            Self::Table(table) => vec![table],
        }
    }

    /// The op's operands, with each parameter at the place that `locate` gives.
    fn operands(self, mut locate: impl FnMut(Param) -> Option<Tensor>) -> Option<InstanceAffine> {
        Some(match self {
            Self::Vectors { gamma, alpha, beta } => {
                InstanceAffine::Vectors { gamma: locate(gamma)?, alpha: locate(alpha)?, beta: locate(beta)? }
            }
            Self::Table(table) => {
                InstanceAffine::Table(locate(table)?.reshape(Shape::rows(table.shape.w, table.shape.c)))
            }
        })
    }
}

#[derive(Clone, Copy)]
pub struct InstanceNorm {
    affine: Affine,
    activation: Activation,
}

impl InstanceNorm {
    /// With a number of `scales`, each noise scale has parameters of its own.
    pub fn new(
        parameters: &mut Parameters,
        name: &str,
        channels: usize,
        scales: Option<usize>,
        activation: Activation,
    ) -> Self {
        let affine = if let Some(scales) = scales {
            let shape = Shape::new(1, 1, scales, 3 * channels);
            let init = Init::NearOne { columns: 2 * channels };
            Affine::Table(parameters.add(format!("{name}.embed.weight"), shape, Layout::Nin, init))
        } else {
            let mut near_one = |part: &str| {
                let init = Init::NearOne { columns: channels };
                parameters.add(format!("{name}.{part}"), Shape::vector(channels), Layout::Vector, init)
            };
            let alpha = near_one("alpha");
            let gamma = near_one("gamma");
            Affine::Vectors {
                gamma,
                alpha,
                beta: parameters.add_vector(format!("{name}.beta"), channels, 0.0),
            }
        };
        Self { affine, activation }
    }

    /// `labels` is `f32`, and holds each example's noise scale, or one for all.
    pub fn forward(&self, pass: &mut Pass, x: Tensor, labels: Tensor) -> Tensor {
        let forward = op::InstanceNorm {
            x,
            affine: self.affine.operands(|param| Some(pass.weight(param))).expect("a pass has every weight"),
            labels: matches!(self.affine, Affine::Table(_)).then_some(labels),
            y: pass.graph.like(x),
            stats: pass.graph.temporary([x.shape.n, 1, x.shape.c, 2]),
            eps: EPS,
            activation: self.activation,
        };
        pass.graph.push(forward.clone());

        let layer = *self;
        let y = forward.y;
        pass.on_backward(y, [x], self.affine.params(), move |pass, dy| layer.backward(pass, forward, dy));
        y
    }

    fn backward(&self, pass: &mut Pass, forward: op::InstanceNorm, dy: Gradient) {
        let x = forward.x;
        let dy = dy.scaled(pass.graph);
        let add = pass.gradients.take_addend(x);
        let mut accumulate = false;
        let daffine = self.affine.operands(|param| {
            let gradient = pass.weight_gradient(param)?;
            accumulate = gradient.accumulate;
            Some(gradient.tensor)
        });
        let dx = pass.graph.like(x);
        pass.graph.push(InstanceNormGrad { forward, dy, dx, add, daffine, accumulate });
        pass.gradients.add(x, dx);
    }
}
