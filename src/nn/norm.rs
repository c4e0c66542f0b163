//! GroupNorm, fused with the activation and dropout that follow it.

use super::{Init, Layout, Param, Parameters, Pass};
use crate::runtime::op::{Activation, AffineGrads, Dropout, GroupNorm, GroupNormGrad, Joined, Noise};
use crate::runtime::philox::purpose;
use crate::runtime::{Shape, Tensor};

#[derive(Clone, Copy)]
pub struct NormSettings {
    /// By default a quarter of the channels, and at most 32.
    pub groups: Option<usize>,
    pub eps: f32,
}

impl NormSettings {
    pub fn groups_of(&self, width: usize) -> usize {
        self.groups.unwrap_or((width / 4).clamp(1, 32))
    }
}

#[derive(Clone, Copy)]
pub struct Norm {
    gamma: Param,
    beta: Param,
    groups: usize,
    eps: f32,
    activation: Activation,
    dropout_rate: f64,
    /// Differs between layers, so that each drops its own elements.
    purpose: u32,
}

impl Norm {
    pub fn new(
        parameters: &mut Parameters,
        name: &str,
        width: usize,
        settings: NormSettings,
        activation: Activation,
    ) -> Self {
        let purpose = purpose::DROPOUT + parameters.specs().len() as u32;
        let mut vector = |part, value| {
            parameters.add(
                format!("{name}.{part}"),
                Shape::vector(width),
                Layout::Vector,
                Init::Constant(value),
            )
        };
        let (gamma, beta) = (vector("weight", 1.0), vector("bias", 0.0));
        let groups = settings.groups_of(width);
        Self { gamma, beta, groups, eps: settings.eps, activation, dropout_rate: 0.0, purpose }
    }

    pub fn with_groups(self, groups: usize) -> Self {
        Self { groups, ..self }
    }

    pub fn with_dropout(self, dropout_rate: f64) -> Self {
        Self { dropout_rate, ..self }
    }

    /// Returns the op. Its `y` is the result, and the backward needs the rest.
    pub fn forward(&self, pass: &mut Pass, x: impl Into<Joined>) -> GroupNorm {
        let x: Joined = x.into();
        let key = pass.dropout_key.filter(|_| self.dropout_rate > 0.0);
        let op = GroupNorm {
            x,
            gamma: pass.weight(self.gamma),
            beta: pass.weight(self.beta),
            y: pass.graph.activation(x.shape()),
            stats: pass.graph.temporary([x.shape().n, 1, self.groups, 2]),
            scale_shift: None,
            eps: self.eps,
            activation: self.activation,
            dropout: key.map(|key| Dropout::new(Noise { key, purpose: self.purpose }, self.dropout_rate)),
        };
        pass.graph.push(op.clone());
        op
    }

    /// The input's gradient, plus `add_scale * add`.
    pub fn backward(
        &self,
        pass: &mut Pass,
        forward: &GroupNorm,
        dy: Tensor,
        add: Option<Joined>,
        add_scale: f32,
    ) -> Joined {
        let dx = forward.x.map(|part| pass.graph.like(part));
        let op = |affine| GroupNormGrad {
            forward: forward.clone(),
            dy,
            dx,
            add,
            add_scale,
            affine,
            dscale_shift: None,
        };
        let recorded =
            pass.weight_gradients([self.gamma, self.beta], |graph, [dgamma, dbeta], accumulate| {
                graph.push(op(Some(AffineGrads { dgamma, dbeta, accumulate })));
            });
        if !recorded {
            pass.graph.push(op(None));
        }
        dx
    }
}
