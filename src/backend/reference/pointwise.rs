//! Element-by-element ops.

use std::f64::consts::TAU;

use super::store::Store;
use crate::runtime::op::{
    Activate, ActivateGrad, Activation, Add, Bend, BendGrad, Blend, Combine, Curve, Function, Map, Multiply,
};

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

fn normal_density(x: f64) -> f64 {
    (-x * x / 2.0).exp() / TAU.sqrt()
}

/// `Φ(x) = 1/2 + φ(x) (x + x³/3 + x⁵/(3·5) + ..)`. Beyond ±9 it is 0 or 1 to within 1e-18.
fn normal_distribution(x: f64) -> f64 {
    if x.abs() > 9.0 {
        return f64::from(x > 0.0);
    }
    let mut term = x;
    let mut sum = x;
    for odd in (3..400).step_by(2) {
        term *= x * x / f64::from(odd);
        sum += term;
    }
    0.5 + normal_density(x) * sum
}

pub fn bend(store: &Store, op: &Bend) {
    let value = |x: f64| match op.curve {
        Curve::Gelu => x * normal_distribution(x),
        Curve::Sigmoid => sigmoid(x),
        Curve::Tanh => x.tanh(),
    };
    store.write(op.y, store.read(op.x).into_iter().map(value));
}

pub fn bend_grad(store: &Store, op: &BendGrad) {
    let slope = |x: f64| match op.curve {
        Curve::Gelu => normal_distribution(x) + x * normal_density(x),
        Curve::Sigmoid => sigmoid(x) * sigmoid(-x),
        Curve::Tanh => x.cosh().powi(-2),
    };
    let x = store.read(op.x);
    let dy = store.read(op.dy);
    let add = store.read_or_zeros(op.add, x.len());
    store.write(op.dx, (0..x.len()).map(|index| slope(x[index]) * dy[index] + add[index]));
}

pub fn multiply(store: &Store, op: &Multiply) {
    let a = store.read(op.a);
    let b = store.read(op.b);
    let add = store.read_or_zeros(op.add, a.len());
    store.write(op.y, (0..a.len()).map(|index| a[index] * b[index] + add[index]));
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
