//! Element-by-element ops.

use super::store::Store;
use crate::runtime::op::{Activate, ActivateGrad, Activation, Add, Blend, Combine, Function, Map};

pub fn sigmoid(x: f64) -> f64 {
    1.0 / (1.0 + (-x).exp())
}

pub fn activation_value(activation: Activation, x: f64) -> f64 {
    match activation {
        Activation::Identity => x,
        Activation::Silu => x * sigmoid(x),
        Activation::Relu => x.max(0.0),
        Activation::Elu if x > 0.0 => x,
        Activation::Elu => x.exp_m1(),
    }
}

pub fn activation_slope(activation: Activation, x: f64) -> f64 {
    match activation {
        Activation::Identity => 1.0,
        Activation::Silu => sigmoid(x) * (1.0 + x * sigmoid(-x)),
        Activation::Relu => f64::from(x > 0.0),
        Activation::Elu if x > 0.0 => 1.0,
        Activation::Elu => x.exp(),
    }
}

pub fn add(store: &Store, op: &Add) {
    let a = store.read(op.a);
    let b = store.read_or_zeros(op.b, a.len());
    store.write(op.y, a.iter().zip(b).map(|(a, b)| f64::from(op.scale) * (a + b)));
}

pub fn activate(store: &Store, op: &Activate) {
    store.write(op.y, store.read(op.x).into_iter().map(|x| activation_value(op.activation, x)));
}

pub fn activate_grad(store: &Store, op: &ActivateGrad) {
    let x = store.read(op.x);
    let dy = store.read(op.dy);
    let add = store.read_or_zeros(op.add, x.len());
    store.write(
        op.dx,
        (0..x.len()).map(|index| activation_slope(op.activation, x[index]) * dy[index] + add[index]),
    );
}

pub fn combine(store: &Store, op: &Combine) {
    let count = op.y.elements();
    let size = op.y.shape.per_image();
    let mut terms: Vec<_> = op.terms.iter().map(|&term| store.read(term)).collect();
    if let Some(noise) = op.noise {
        let key = store.key(noise);
        let normal =
            |index: usize| key.normals(noise.purpose, index / size, index % size / 4)[index % size % 4];
        terms.push((0..count).map(normal).collect());
    }
    if op.constant {
        terms.push(vec![1.0; count]);
    }
    let coefficients = store.read(op.coefficients);
    let sum = |index: usize| {
        let row = &coefficients[index / size * terms.len() % coefficients.len()..];
        terms.iter().zip(row).map(|(term, coefficient)| coefficient * term[index]).sum()
    };
    store.write(op.y, (0..count).map(sum));
}

pub fn blend(store: &Store, op: &Blend) {
    let mask = store.read(op.mask);
    let a = store.read(op.a);
    let b = store.read_or_zeros(op.b, a.len());
    store.write(op.y, mask.iter().cycle().zip(a).zip(b).map(|((mask, a), b)| mask * a + (1.0 - mask) * b));
}

pub fn map(store: &Store, op: &Map) {
    let function = |x: f64| match (op.function, store.read_array(op.coefficients)) {
        (Function::Clamp, _) if x.is_nan() => x,
        (Function::Clamp, [low, high]) => x.max(low).min(high),
        (Function::Exp, [gain, shift]) => (gain * x + shift).exp(),
    };
    store.write(op.y, store.read(op.x).into_iter().map(function));
}
