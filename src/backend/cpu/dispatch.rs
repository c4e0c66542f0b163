//! The kernel of each op.

use super::builder::{Builder, Lowered, Site};
use super::simd::Simd;
use super::{attention, conv, norm, pointwise, pooling, rearrange, reduce, spatial, training, variance};
use crate::runtime::Op;

pub fn lower<S: Simd>(op: &Op, site: Site) -> Lowered {
    let mut builder = Builder::<S>::new(site);
    dispatch(&mut builder, op);
    builder.finish()
}

fn dispatch<S: Simd>(b: &mut Builder<S>, op: &Op) {
    match op {
        Op::Conv(op) => conv::forward(b, op),
        Op::ConvInputGrad(op) => conv::input_grad(b, op),
        Op::ConvWeightGrad(op) => conv::weight_grad(b, op),
        Op::BiasGrad(op) => conv::bias_grad(b, op),
        Op::GroupNorm(op) => norm::group_norm(b, op),
        Op::GroupNormGrad(op) => norm::group_norm_grad(b, op),
        Op::InstanceNorm(op) => norm::instance_norm(b, op),
        Op::InstanceNormGrad(op) => norm::instance_norm_grad(b, op),
        Op::Standardize(op) => reduce::standardize(b, op.x, None, op.y),
        Op::StandardizeGrad(op) => reduce::standardize(b, op.x, Some(op.dy), op.dx),
        Op::Attention(op) => attention::forward(b, op),
        Op::AttentionGrad(op) => attention::backward(b, op),
        Op::Resample(op) => spatial::resample(b, op),
        Op::Pool(op) => pooling::pool(b, op),
        Op::MaxPoolGrad(op) => pooling::max_pool_grad(b, op),
        Op::Resize(op) => spatial::resize(b, op),
        Op::ResizeGrad(op) => spatial::resize_grad(b, op),
        Op::AxisMatmul(op) => spatial::axis_matmul(b, op),
        Op::CopyChannels(op) => spatial::copy_channels(b, op),
        Op::Rearrange(op) => rearrange::rearrange(b, op),
        Op::Cast(op) => pointwise::cast(b, op),
        Op::Fill(op) => pointwise::fill(b, op),
        Op::Add(op) => pointwise::add(b, op),
        Op::Multiply(op) => pointwise::multiply(b, op),
        Op::Activate(op) => pointwise::activate(b, op),
        Op::ActivateGrad(op) => pointwise::activate_grad(b, op),
        Op::Bend(op) => pointwise::bend(b, op),
        Op::BendGrad(op) => pointwise::bend_grad(b, op),
        Op::Combine(op) => pointwise::combine(b, op),
        Op::Blend(op) => pointwise::blend(b, op),
        Op::Map(op) => pointwise::apply(b, op),
        Op::Dot(op) => reduce::dot(b, op),
        Op::ErrorNorm(op) => reduce::error_norm(b, op),
        Op::NormRatio(op) => reduce::norm_ratio(b, op),
        Op::SquaredLoss(op) => training::squared_loss(b, op, None),
        Op::HuberLoss(op) => training::squared_loss(b, &op.squared, Some(op.delta)),
        Op::VarianceLoss(op) => variance::loss(b, op),
        Op::CrossEntropy(op) => training::cross_entropy(b, op),
        Op::ClipGradient(op) => training::clip_gradient(b, op),
        Op::Adam(op) => training::adam(b, op),
        Op::Group(group) => b.independent(&group.members, dispatch),
    }
}
