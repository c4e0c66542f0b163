//! Element-by-element ops. A thread takes four consecutive elements, or what is left of `count`.

use super::{Builder, Grid};
use crate::runtime::op::{Activation, Blend, Cast, Combine, Curve, Fill, Function, Map, Multiply};
use crate::runtime::{Dtype, Tensor};

pub fn activation_code(activation: Activation) -> usize {
    match activation {
        Activation::Identity => 0,
        Activation::Silu => 1,
        Activation::Relu => 2,
        Activation::Elu => 3,
    }
}

/// `narrow` goes from `f32` to the activation type, and `widen` back.
pub fn cast(b: &mut Builder, op: &Cast) {
    let kernel = match (op.x.dtype, op.y.dtype) {
        (Dtype::F32, Dtype::F32) => return copy(b, Some(op.x), op.y, 0.0),
        (Dtype::F32, _) => "narrow",
        (_, Dtype::F32) => "widen",
        _ => return add(b, [Some(op.x), None], op.y, 1.0, 0.0),
    };
    b.launch(kernel, Grid::quads(op.y)).swept("x", op.x).swept("y", op.y).uint("count", op.y.elements());
}

pub fn fill(b: &mut Builder, op: &Fill) {
    match op.y.dtype {
        Dtype::F32 => copy(b, None, op.y, op.value),
        _ => add(b, [None, None], op.y, 1.0, op.value),
    }
}

/// `copy`: `y = x` in `f32`, or `value` when there is no `x`.
fn copy(b: &mut Builder, x: Option<Tensor>, y: Tensor, value: f32) {
    b.launch("copy", Grid::quads(y))
        .swept("x", x)
        .swept("y", y)
        .uint("count", y.elements())
        .float("value", value);
}

/// `add`: `y = scale * (a + b) + shift` on activations. An absent term is 0.
pub fn add(b: &mut Builder, terms: [Option<Tensor>; 2], y: Tensor, scale: f32, shift: f32) {
    b.launch("add", Grid::quads(y))
        .swept("a", terms[0])
        .swept("b", terms[1])
        .swept("y", y)
        .uint("count", y.elements())
        .float("scale", scale)
        .float("shift", shift);
}

/// `product`: `y = a * b + add` on activations.
pub fn multiply(b: &mut Builder, op: &Multiply) {
    b.launch("product", Grid::quads(op.y))
        .swept("a", op.a)
        .swept("b", op.b)
        .swept("add", op.add)
        .swept("y", op.y)
        .uint("count", op.y.elements());
}

/// `bend`: `y = curve(x)`, or `curve'(x) * dy + add` when there is a `dy`.
pub fn bend(b: &mut Builder, x: Tensor, dy: Option<Tensor>, add: Option<Tensor>, y: Tensor, curve: Curve) {
    let code = match curve {
        Curve::Gelu => 0,
        Curve::Sigmoid => 1,
        Curve::Tanh => 2,
    };
    b.launch("bend", Grid::quads(y))
        .swept("x", x)
        .swept("dy", dy)
        .swept("add", add)
        .swept("y", y)
        .uint("count", y.elements())
        .uint("curve", code);
}

/// `activate`: `y = activation(x)`, or `activation'(x) * dy + add` when there is a `dy`.
pub fn activate(
    b: &mut Builder,
    x: Tensor,
    dy: Option<Tensor>,
    add: Option<Tensor>,
    y: Tensor,
    activation: Activation,
) {
    b.launch("activate", Grid::quads(y))
        .swept("x", x)
        .swept("dy", dy)
        .swept("add", add)
        .swept("y", y)
        .uint("count", y.elements())
        .uint("activation", activation_code(activation));
}

/// `combine`: threads count along `images * ⌈size / 4⌉` quads, which start afresh in each image as the noise's
/// blocks do. An image's coefficients start at `image * coefficient_stride`. There is noise when there is a `key`.
pub fn combine(b: &mut Builder, op: &Combine) {
    let shape = op.y.shape;
    let launch = b.launch("combine", Grid::items(shape.n, shape.per_image().div_ceil(4), 1));
    let names: [_; Combine::MAX_TERMS] = ["term0", "term1", "term2", "term3"];
    for (index, name) in names.into_iter().enumerate() {
        launch.swept(name, op.terms.get(index).copied());
    }
    launch
        .whole("coefficients", op.coefficients)
        .whole("key", op.noise.map(|noise| noise.key))
        .swept("y", op.y)
        .uint("images", shape.n)
        .uint("size", shape.per_image())
        .uint("terms", op.terms.len())
        .uint("coefficient_stride", if op.coefficients.shape.n == 1 { 0 } else { op.width() })
        .uint("purpose", op.noise.map_or(0, |noise| noise.purpose as usize))
        .flag("with_constant", op.constant);
}

/// `blend`: a thread takes one element, and the mask repeats every `mask_count`.
pub fn blend(b: &mut Builder, op: &Blend) {
    let count = op.y.elements();
    let launch = b.launch("blend", Grid::items(count, 1, 1));
    if op.mask.elements() == count { launch.swept("mask", op.mask) } else { launch.whole("mask", op.mask) }
        .swept("a", op.a)
        .swept("b", op.b)
        .swept("y", op.y)
        .uint("count", count)
        .uint("mask_count", op.mask.elements());
}

/// `map`: the exponential under `is_exp`, and otherwise the clamp.
pub fn map(b: &mut Builder, op: &Map) {
    b.launch("map", Grid::quads(op.y))
        .swept("x", op.x)
        .whole("coefficients", op.coefficients)
        .swept("y", op.y)
        .uint("count", op.y.elements())
        .flag("is_exp", op.function == Function::Exp);
}
