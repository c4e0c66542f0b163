//! The activations and their slopes, on one vector.

use super::simd::Simd;
use crate::runtime::op::Activation;

#[inline(always)]
pub fn activation_value<S: Simd>(activation: Activation, x: S) -> S {
    let one = S::splat(1.0);
    match activation {
        Activation::Identity => x,
        Activation::Silu => x / (one + (S::zero() - x).exp()),
        Activation::Relu => S::zero().max(x),
        Activation::Elu => x.if_above(S::zero(), x, x.exp() - one),
    }
}

#[inline(always)]
pub fn activation_slope<S: Simd>(activation: Activation, x: S) -> S {
    let one = S::splat(1.0);
    match activation {
        Activation::Identity => one,
        Activation::Silu => {
            let sigmoid = one / (one + (S::zero() - x).exp());
            sigmoid * x.mul_add(one - sigmoid, one)
        }
        Activation::Relu => x.if_above(S::zero(), one, S::zero()),
        Activation::Elu => S::zero().min(x).exp(),
    }
}
