//! The attention block: norm, self-attention over pixels, projection and residual.

use super::{BlockSettings, Conv, Epilogue, Norm, Parameters, Pass};
use crate::runtime::Tensor;
use crate::runtime::op::{Activation, Attention, AttentionGrad, GroupNorm};

pub struct AttentionBlock {
    norm: Norm,
    /// Query, key and value.
    inputs: [Conv; 3],
    output: Conv,
    heads: usize,
    scale: f32,
}

pub struct AttentionSaved {
    norm: GroupNorm,
    attention: Attention,
}

impl AttentionBlock {
    pub fn new(
        parameters: &mut Parameters,
        name: &str,
        width: usize,
        heads: usize,
        settings: &BlockSettings,
    ) -> Self {
        let norm =
            Norm::new(parameters, &format!("{name}.GroupNorm_0"), width, settings.norm, Activation::Identity);
        let mut nin =
            |index: usize, scale| Conv::nin(parameters, &format!("{name}.NIN_{index}"), [width; 2], scale);
        let inputs = [0, 1, 2].map(|index| nin(index, 0.1));
        Self { norm, inputs, output: nin(3, settings.init_scale), heads, scale: settings.sum_scale }
    }

    pub fn forward(&self, pass: &mut Pass, x: Tensor) -> (Tensor, AttentionSaved) {
        let norm = self.norm.forward(pass, x);
        let [q, k, v] = self.inputs.map(|projection| projection.forward(pass, norm.y, Epilogue::NONE));
        let log_sums = pass.graph.temporary([x.shape.n, 1, self.heads, x.shape.pixels()]);
        let attention = Attention { q, k, v, y: pass.graph.like(x), log_sums };
        pass.graph.push(attention.clone());
        let y = self.output.forward(pass, attention.y, Epilogue::residual(x, self.scale));
        (y, AttentionSaved { norm, attention })
    }

    pub fn backward(&self, pass: &mut Pass, saved: &AttentionSaved, dy: Tensor) -> Tensor {
        let dattended = self.output.backward(pass, saved.attention.y, dy, self.scale, None);
        let [dq, dk, dv] = [(); 3].map(|()| pass.graph.like(dy));
        pass.graph.push(AttentionGrad { forward: saved.attention.clone(), dy: dattended, dq, dk, dv });
        let [query, key, value] = &self.inputs;
        let mut dnormed = query.backward(pass, saved.norm.y, dq, 1.0, None);
        dnormed = key.backward(pass, saved.norm.y, dk, 1.0, Some(dnormed));
        dnormed = value.backward(pass, saved.norm.y, dv, 1.0, Some(dnormed));
        self.norm.backward(pass, &saved.norm, dnormed, Some(dy.into()), self.scale).first
    }
}
