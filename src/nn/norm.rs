//! GroupNorm, fused with the activation and dropout that follow it.

use super::gradients::Gradient;
use super::parameters::{Param, Parameters};
use super::pass::Pass;
use crate::runtime::Tensor;
use crate::runtime::op::{self, Activation, AffineGrads, Dropout, GroupNormGrad, Joined, Noise};
use crate::runtime::philox::purpose;

/// How the norms of one network differ from another's.
#[derive(Clone, Copy, Debug)]
pub struct NormSettings {
    /// By default a quarter of the channels, and at most 32.
    pub groups: Option<usize>,
    pub eps: f32,
}

impl NormSettings {
    /// The published U-Nets'.
    pub const DEFAULT: Self = Self { groups: None, eps: 1e-6 };

    pub fn groups_of(&self, channels: usize) -> usize {
        self.groups.unwrap_or((channels / 4).clamp(1, 32))
    }
}

/// Group normalisation (Wu and He, 2018), then an activation, then dropout in training.
#[derive(Clone, Copy, Debug)]
pub struct GroupNorm {
    gamma: Param,
    beta: Param,
    groups: usize,
    eps: f32,
    activation: Activation,
    dropout_rate: f64,
    /// The noise stream of the dropout. It differs between layers, so that each drops its own elements.
    purpose: u32,
}

impl GroupNorm {
    /// Adds the tensors `NAME.weight` and `NAME.bias` to `parameters`.
    ///
    /// `channels` is a multiple of 4. There are a quarter as many groups, and at most 32.
    pub fn new(parameters: &mut Parameters, name: &str, channels: usize, activation: Activation) -> Self {
        let purpose = purpose::DROPOUT + parameters.specs().len() as u32;
        let gamma = parameters.add_vector(format!("{name}.weight"), channels, 1.0);
        let beta = parameters.add_vector(format!("{name}.bias"), channels, 0.0);
        let groups = NormSettings::DEFAULT.groups_of(channels);
        Self { gamma, beta, groups, eps: NormSettings::DEFAULT.eps, activation, dropout_rate: 0.0, purpose }
    }

    /// Sets the number of groups, which must divide the channels.
    #[must_use]
    pub fn with_groups(self, groups: usize) -> Self {
        Self { groups, ..self }
    }

    /// Sets the share of the outputs that training drops.
    #[must_use]
    pub fn with_dropout(self, dropout_rate: f64) -> Self {
        Self { dropout_rate, ..self }
    }

    pub(crate) fn with_settings(self, settings: NormSettings) -> Self {
        Self { groups: settings.groups_of(self.gamma.shape.c), eps: settings.eps, ..self }
    }

    /// The same layer with `activation` after it, if it has none yet, and no dropout that would come too late.
    pub(super) fn followed_by(self, activation: Activation) -> Option<Self> {
        let is_bare = self.activation == Activation::Identity && self.dropout_rate == 0.0;
        is_bare.then_some(Self { activation, ..self })
    }

    /// Records the layer.
    pub fn forward(&self, pass: &mut Pass, x: Tensor) -> Tensor {
        self.forward_joined(pass, x.into(), None)
    }

    /// Records the layer, with the normalised values times `1 + scale` plus `shift` before the activation.
    /// `scale_shift` has a row for each example: the channels' scales, then their shifts.
    pub fn forward_modulated(&self, pass: &mut Pass, x: Tensor, scale_shift: Tensor) -> Tensor {
        self.forward_joined(pass, x.into(), Some(scale_shift))
    }

    pub(super) fn forward_joined(&self, pass: &mut Pass, x: Joined, scale_shift: Option<Tensor>) -> Tensor {
        let channels = self.gamma.shape.c;
        pass.expect(x.shape().c == channels, || {
            format!("a GroupNorm takes {channels} channels, and was given {:?}", x.shape())
        });
        pass.expect((0.0..1.0).contains(&self.dropout_rate), || {
            format!("a dropout rate is {}, and must be at least 0 and below 1", self.dropout_rate)
        });
        let key = pass.dropout_key.filter(|_| self.dropout_rate > 0.0);
        let forward = op::GroupNorm {
            x,
            gamma: pass.weight(self.gamma),
            beta: pass.weight(self.beta),
            scale_shift,
            y: pass.graph.activation(x.shape()),
            stats: pass.graph.temporary([x.shape().n, 1, self.groups, 2]),
            eps: self.eps,
            activation: self.activation,
            dropout: key.map(|key| Dropout::new(Noise { key, purpose: self.purpose }, self.dropout_rate)),
        };
        pass.graph.push(forward.clone());

        let layer = *self;
        let y = forward.y;
        let inputs = x.parts().chain(scale_shift);
        pass.on_backward(y, inputs, [self.gamma, self.beta], move |pass, dy| {
            layer.backward(pass, forward, dy)
        });
        y
    }

    fn backward(&self, pass: &mut Pass, forward: op::GroupNorm, dy: Gradient) {
        let x = forward.x;
        let dy = dy.scaled(pass.graph);
        // The op adds to both parts of a joined input or to neither, so those are left to other ops.
        let addend = if x.second.is_none() { pass.gradients.take_scaled_addend(x.first) } else { None };
        let dgamma = pass.weight_gradient(self.gamma);
        let dbeta = pass.weight_gradient(self.beta);
        let affine = dgamma.zip(dbeta).map(|(dgamma, dbeta)| AffineGrads {
            dgamma: dgamma.tensor,
            dbeta: dbeta.tensor,
            accumulate: dgamma.accumulate,
        });
        let scale_shift = forward.scale_shift.filter(|&rows| pass.gradients.is_needed(rows));
        let dscale_shift = scale_shift.map(|rows| pass.graph.like(rows));
        let dx = x.map(|part| pass.graph.like(part));
        pass.graph.push(GroupNormGrad {
            forward,
            dy,
            dx,
            add: addend.map(|addend| addend.tensor.into()),
            add_scale: addend.map_or(1.0, |addend| addend.scale),
            affine,
            dscale_shift,
        });
        for (x, dx) in x.parts().zip(dx.parts()).chain(scale_shift.zip(dscale_shift)) {
            pass.gradients.add(x, dx);
        }
    }
}
