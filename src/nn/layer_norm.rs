//! LayerNorm, which is a GroupNorm of one group that takes each pixel for an image.

use super::parameters::{Param, Parameters};
use super::pass::Pass;
use crate::runtime::op::{Activation, AffineGrads, Fill, GroupNorm, GroupNormGrad};
use crate::runtime::{Shape, Tensor};

/// Layer normalisation (Ba et al., 2016) over the channels of each pixel, token or row. They are a multiple of 4.
#[derive(Clone, Copy, Debug)]
pub struct LayerNorm {
    /// `gamma` and `beta`.
    affine: Option<[Param; 2]>,
    channels: usize,
    eps: f32,
}

impl LayerNorm {
    /// Adds the tensors `NAME.weight` and `NAME.bias` to `parameters`.
    pub fn new(parameters: &mut Parameters, name: &str, channels: usize) -> Self {
        let gamma = parameters.add_vector(format!("{name}.weight"), channels, 1.0);
        let beta = parameters.add_vector(format!("{name}.bias"), channels, 0.0);
        Self { affine: Some([gamma, beta]), ..Self::without_weights(channels) }
    }

    /// One with no gain and no bias, for a network that computes its own.
    pub fn without_weights(channels: usize) -> Self {
        Self { affine: None, channels, eps: 1e-5 }
    }

    /// Sets what is added to the variance. The default is 1e-5.
    #[must_use]
    pub fn with_eps(self, eps: f32) -> Self {
        Self { eps, ..self }
    }

    /// Records the layer.
    pub fn forward(&self, pass: &mut Pass, x: Tensor) -> Tensor {
        let channels = self.channels;
        let fits = x.shape.c == channels;
        if !pass
            .expect(fits, || format!("a LayerNorm takes {channels} channels, and was given {:?}", x.shape))
        {
            return x;
        }
        let [gamma, beta] = match self.affine {
            Some(affine) => affine.map(|param| pass.weight(param)),
            None => [1.0, 0.0].map(|value| {
                let y = pass.graph.temporary(Shape::vector(channels));
                pass.graph.push(Fill { y, value });
                y
            }),
        };
        let y = pass.graph.like(x);
        let forward = GroupNorm {
            x: as_rows(x).into(),
            gamma,
            beta,
            scale_shift: None,
            y: as_rows(y),
            stats: pass.graph.temporary(as_rows(x).shape.with_c(2)),
            eps: self.eps,
            activation: Activation::Identity,
            dropout: None,
        };
        pass.graph.push(forward.clone());

        let affine = self.affine;
        pass.on_backward(y, [x], affine.into_iter().flatten(), move |pass, dy| {
            let dy = dy.scaled(pass.graph);
            let addend = pass.gradients.take_scaled_addend(x);
            let affine = affine.and_then(|[gamma, beta]| {
                let dgamma = pass.weight_gradient(gamma)?;
                let dbeta = pass.weight_gradient(beta)?;
                Some(AffineGrads {
                    dgamma: dgamma.tensor,
                    dbeta: dbeta.tensor,
                    accumulate: dgamma.accumulate,
                })
            });
            let dx = pass.graph.like(x);
            pass.graph.push(GroupNormGrad {
                forward,
                dy: as_rows(dy),
                dx: as_rows(dx).into(),
                add: addend.map(|addend| as_rows(addend.tensor).into()),
                add_scale: addend.map_or(1.0, |addend| addend.scale),
                affine,
                dscale_shift: None,
            });
            pass.gradients.add(x, dx);
        });
        y
    }
}

/// `x` with each pixel as an image of its own.
fn as_rows(x: Tensor) -> Tensor {
    x.reshape(Shape::rows(x.shape.with_c(1).elements(), x.shape.c))
}
