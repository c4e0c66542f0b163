//! What the GPU backends share: ops become kernel launches, and temporaries and scratch get their places.
//!
//! A backend supplies the matrix products through [`Products`], and a kernel for every name launched here.
//! The comment on each lowering function defines its kernels. Unless it says otherwise, a workgroup has
//! [`THREADS`] threads. Arguments are the buffers in order, then the scalars in order, 32 bits each.

mod conv;
mod group;
mod image_affine;
mod launch;
mod norm;
mod pointwise;
mod rearrange;
mod reduce;
mod schedule;
mod spatial;
mod training;
mod variance;

pub use conv::BiasChunks;
pub use group::largest_member;
pub use image_affine::{fold_scale_shift, scale_shift_grad};
pub use launch::{Builder, Grid, Launch, THREADS};
pub use norm::{STAGED, WHOLE, affine_stride, describe_activation};
pub use schedule::{Home, Schedule};

use crate::runtime::op::{Attention, AttentionGrad, Conv, ConvInputGrad, ConvWeightGrad};
use crate::runtime::{Op, Plan};

/// The ops that are bound by arithmetic, whose tiling is a backend's own.
pub trait Products {
    fn conv(&self, b: &mut Builder, op: &Conv);

    fn conv_input_grad(&self, b: &mut Builder, op: &ConvInputGrad);

    fn conv_weight_grad(&self, b: &mut Builder, op: &ConvWeightGrad);

    fn attention(&self, b: &mut Builder, op: &Attention);

    fn attention_grad(&self, b: &mut Builder, op: &AttentionGrad);

    /// Whether `launch` can have [siblings](Launch::siblings).
    fn can_join(&self, launch: &Launch) -> bool;

    /// Lowers any other op for which the backend has a better method than the shared one, and says whether it did.
    fn take_over(&self, _b: &mut Builder, _op: &Op) -> bool {
        false
    }
}

/// The launches and scratch of each op. A backend may rework them before it makes the [`Schedule`].
pub fn lower(plan: &Plan, products: &impl Products) -> Vec<Builder> {
    let lower = |(index, op)| lower_alone(op, plan.variant(op), plan.slots().len() + index, products);
    plan.ops().iter().enumerate().map(lower).collect()
}

/// What `op` would become as `variant`, for a caller that only looks at the launches.
pub fn lower_detached(op: &Op, variant: Option<&str>, products: &impl Products) -> Builder {
    lower_alone(op, variant, usize::MAX, products)
}

fn lower_alone(op: &Op, variant: Option<&str>, scratch_slot: usize, products: &impl Products) -> Builder {
    let mut builder = Builder::new(scratch_slot, variant, group::size(op, variant));
    lower_op(&mut builder, op, products);
    builder
}

/// The variants of the ops that are lowered here. A backend adds those of its [`Products`].
pub fn variants(op: &Op) -> Vec<&'static str> {
    match op {
        Op::GroupNorm(op) => norm::variants(op),
        Op::GroupNormGrad(op) => norm::variants(&op.forward),
        Op::Group(_) => vec![group::APART],
        _ => Vec::new(),
    }
}

fn lower_op(b: &mut Builder, op: &Op, products: &impl Products) {
    if products.take_over(b, op) {
        return;
    }
    match op {
        Op::Conv(op) => products.conv(b, op),
        Op::ConvInputGrad(op) => products.conv_input_grad(b, op),
        Op::ConvWeightGrad(op) => products.conv_weight_grad(b, op),
        Op::BiasGrad(op) => conv::bias_grad(b, op),
        Op::GroupNorm(op) => norm::group_norm(b, op),
        Op::GroupNormGrad(op) => norm::group_norm_grad(b, op),
        Op::InstanceNorm(op) => norm::instance_norm(b, op),
        Op::InstanceNormGrad(op) => norm::instance_norm_grad(b, op),
        Op::Standardize(op) => reduce::standardize(b, op.x, None, op.y),
        Op::StandardizeGrad(op) => reduce::standardize(b, op.x, Some(op.dy), op.dx),
        Op::Attention(op) => products.attention(b, op),
        Op::AttentionGrad(op) => products.attention_grad(b, op),
        Op::Resample(op) => spatial::resample(b, op),
        Op::Pool(op) => spatial::pool(b, op),
        Op::MaxPoolGrad(op) => spatial::max_pool_grad(b, op),
        Op::Resize(op) => spatial::resize(b, op),
        Op::ResizeGrad(op) => spatial::resize_grad(b, op),
        Op::AxisMatmul(op) => spatial::axis_matmul(b, op),
        Op::CopyChannels(op) => spatial::copy_channels(b, op),
        Op::Rearrange(op) => rearrange::rearrange(b, op),
        Op::Cast(op) => pointwise::cast(b, op),
        Op::Fill(op) => pointwise::fill(b, op),
        Op::Add(op) => pointwise::add(b, [Some(op.a), op.b], op.y, op.scale, 0.0),
        Op::Multiply(op) => pointwise::multiply(b, op),
        Op::Activate(op) => pointwise::activate(b, op.x, None, None, op.y, op.activation),
        Op::ActivateGrad(op) => pointwise::activate(b, op.x, Some(op.dy), op.add, op.dx, op.activation),
        Op::Bend(op) => pointwise::bend(b, op.x, None, None, op.y, op.curve),
        Op::BendGrad(op) => pointwise::bend(b, op.x, Some(op.dy), op.add, op.dx, op.curve),
        Op::Combine(op) => pointwise::combine(b, op),
        Op::Blend(op) => pointwise::blend(b, op),
        Op::Map(op) => pointwise::map(b, op),
        Op::Dot(op) => reduce::dot(b, op),
        Op::ErrorNorm(op) => reduce::error_norm(b, op),
        Op::NormRatio(op) => reduce::norm_ratio(b, op),
        Op::SquaredLoss(op) => training::squared_loss(b, op, None),
        Op::HuberLoss(op) => training::squared_loss(b, &op.squared, Some(op.delta)),
        Op::VarianceLoss(op) => variance::loss(b, op),
        Op::CrossEntropy(op) => training::cross_entropy(b, op),
        Op::ClipGradient(op) => training::clip_gradient(b, op),
        Op::Adam(op) => training::adam(b, op),
        Op::Group(op) => {
            let lower_member = |b: &mut Builder, member: &Op| lower_op(b, member, products);
            group::lower(b, &op.members, lower_member, |launch| products.can_join(launch));
        }
    }
}
