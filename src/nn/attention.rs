//! Attention over pixels, and the layers around it.

use super::block::BlockSettings;
use super::conv::{Conv, Epilogue};
use super::norm::GroupNorm;
use super::parameters::Parameters;
use super::pass::Pass;
use crate::runtime::Tensor;
use crate::runtime::op::{Activation, Attention, AttentionGrad};

impl Pass<'_> {
    /// `softmax(q kᵀ / √d) v` over each example's pixels. Each head has `d` channels, a multiple of 4.
    ///
    /// `k` and `v` have one shape, with the channels of `q` and any number of pixels.
    pub fn attend(&mut self, q: Tensor, k: Tensor, v: Tensor, heads: usize) -> Tensor {
        let examples = q.shape.n.max(k.shape.n).max(v.shape.n);
        let [q, k, v] = [q, k, v].map(|x| self.for_each_example(x, examples));
        self.expect(k.shape == v.shape && k.shape.c == q.shape.c, || {
            format!(
                "queries of {:?} cannot attend to keys of {:?} and values of {:?}",
                q.shape, k.shape, v.shape
            )
        });
        let log_sums = self.graph.temporary([q.shape.n, 1, heads, q.shape.pixels()]);
        let y = self.graph.like(q);
        let forward = Attention { q, k, v, y, log_sums };
        self.graph.push(forward.clone());
        self.on_backward(y, [q, k, v], [], move |pass, dy| {
            let dq = pass.graph.like(q);
            let dk = pass.graph.like(k);
            let dv = pass.graph.like(v);
            pass.graph.push(AttentionGrad { forward, dy: dy.tensor, dq, dk, dv });
            pass.gradients.add(q, dy.with_tensor(dq));
            pass.gradients.add(k, dy.with_tensor(dk));
            pass.gradients.add(v, dy.with_tensor(dv));
        });
        y
    }
}

/// Attention from the pixels of one tensor to those of a context, between linear maps of the channels.
///
/// With the tensor as its own context, it is a transformer's self-attention.
#[derive(Clone, Copy, Debug)]
pub struct CrossAttention {
    query: Conv,
    key: Conv,
    value: Conv,
    output: Conv,
    heads: usize,
}

impl CrossAttention {
    /// Adds the linear layers `NAME.query`, `NAME.key`, `NAME.value` and `NAME.output` to `parameters`. Each head's
    /// share of `channels` is a multiple of 4.
    pub fn new(
        parameters: &mut Parameters,
        name: &str,
        channels: usize,
        context_channels: usize,
        heads: usize,
    ) -> Self {
        let part = |part: &str| format!("{name}.{part}");
        Self {
            query: Conv::linear(channels, channels).build(parameters, &part("query")),
            // A bias would move all of a query's logits together, which the softmax ignores.
            key: Conv::linear(context_channels, channels).without_bias().build(parameters, &part("key")),
            value: Conv::linear(context_channels, channels).build(parameters, &part("value")),
            output: Conv::linear(channels, channels).build(parameters, &part("output")),
            heads,
        }
    }

    /// Records the layer. The result has the shape of `x`.
    pub fn forward(&self, pass: &mut Pass, x: Tensor, context: Tensor) -> Tensor {
        self.forward_with(pass, x, context, Epilogue::NONE)
    }

    /// Records the layer, with `epilogue` fused into its last linear map.
    pub fn forward_with(&self, pass: &mut Pass, x: Tensor, context: Tensor, epilogue: Epilogue) -> Tensor {
        let q = self.query.forward(pass, x);
        let k = self.key.forward(pass, context);
        let v = self.value.forward(pass, context);
        let h = pass.attend(q, k, v, self.heads);
        self.output.forward_with(pass, h, epilogue)
    }
}

/// A norm, self-attention over pixels, a projection and a residual sum.
#[derive(Clone, Copy, Debug)]
pub struct AttentionBlock {
    norm: Option<GroupNorm>,
    query: Conv,
    key: Conv,
    value: Conv,
    output: Conv,
    heads: usize,
    sum_scale: f32,
}

impl AttentionBlock {
    /// Adds the block's tensors to `parameters`, under `name`. Each head's channels are a multiple of 4.
    pub fn new(
        parameters: &mut Parameters,
        name: &str,
        channels: usize,
        heads: usize,
        settings: &BlockSettings,
    ) -> Self {
        let norm = settings.normalizes_attention.then(|| {
            GroupNorm::new(parameters, &format!("{name}.GroupNorm_0"), channels, Activation::Identity)
                .with_settings(settings.norm)
        });
        let mut projection = |index: usize, init_scale: f64| {
            Conv::nin(channels, channels)
                .init_scale(init_scale)
                .build(parameters, &format!("{name}.NIN_{index}"))
        };
        Self {
            norm,
            query: projection(0, 0.1),
            key: projection(1, 0.1),
            value: projection(2, 0.1),
            output: projection(3, settings.init_scale),
            heads,
            sum_scale: settings.sum_scale,
        }
    }

    /// Records the block.
    pub fn forward(&self, pass: &mut Pass, x: Tensor) -> Tensor {
        let h = self.norm.map_or(x, |norm| norm.forward(pass, x));
        let q = self.query.forward(pass, h);
        let k = self.key.forward(pass, h);
        let v = self.value.forward(pass, h);
        let h = pass.attend(q, k, v, self.heads);
        self.output.forward_with(pass, h, Epilogue::residual(x, self.sum_scale))
    }
}
