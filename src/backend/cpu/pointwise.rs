//! Ops in which an element depends only on the same element of the inputs.
//!
//! Tensors are taken as flat runs of floats, and a task takes a stretch of the output a vector at a time. All are
//! bound by memory, except that fresh noise is bound by its logarithms and sines.

use super::activation::{activation_slope, activation_value};
use super::builder::Builder;
use super::curve::value_and_slope;
use super::memory::Span;
use super::noise::read_key;
use super::partition::{TASK_ELEMENTS, stretch};
use super::simd::{Simd, vectors};
use crate::runtime::Tensor;
use crate::runtime::op::{
    Activate, ActivateGrad, Add, Bend, BendGrad, Blend, Cast, Combine, Fill, Function, Map, Multiply,
};

#[derive(Clone, Copy)]
struct Input {
    values: Span,
    /// Whether it has one image, which serves all of the output's.
    repeats: bool,
}

/// `y = function(inputs)`. An input with one image serves all, and an input may be `y` itself.
fn map<S: Simd, const N: usize>(
    b: &mut Builder<S>,
    inputs: [Tensor; N],
    y: Tensor,
    function: impl Fn([S; N]) -> S + Send + Sync + 'static,
) {
    let count = y.elements();
    // No task crosses a point at which the shortest input starts over.
    let period = inputs.iter().map(Tensor::elements).fold(count, usize::min);
    let tasks_per_period = period.div_ceil(TASK_ELEMENTS);
    let inputs = inputs.map(|input| Input { values: b.span(input), repeats: input.elements() == period });
    let y = b.span(y);
    b.step(
        count / period * tasks_per_period,
        0,
        #[inline(always)]
        // SAFETY: each task has its own stretch of `y`, and stays within that stretch of every input. Where an input
        // is `y`, an element is read before it is written.
        move |task, _| unsafe {
            let start = task / tasks_per_period * period;
            let range = stretch(task % tasks_per_period, TASK_ELEMENTS, period);
            for at in range.clone().step_by(S::LANES) {
                let left = range.end - at;
                let mut values = [S::zero(); N];
                for (value, input) in values.iter_mut().zip(inputs) {
                    *value =
                        S::load_up_to(input.values.at(if input.repeats { at } else { start + at }), left);
                }
                function(values).store_up_to(y.at(start + at), left);
            }
        },
    );
}

/// [`map`], with a closure that is inlined into the vector code.
macro_rules! map {
    ($b:expr, $inputs:expr, $y:expr, |$values:pat_param| $result:expr) => {
        map(
            $b,
            $inputs,
            $y,
            #[inline(always)]
            move |$values| $result,
        )
    };
}

/// Activations are `f32` on the CPU, so a cast is a copy.
pub fn cast<S: Simd>(b: &mut Builder<S>, &Cast { x, y }: &Cast) {
    map!(b, [x], y, |[x]| x);
}

pub fn fill<S: Simd>(b: &mut Builder<S>, &Fill { y, value }: &Fill) {
    map!(b, [], y, |[]| S::splat(value));
}

pub fn add<S: Simd>(builder: &mut Builder<S>, &Add { a, b, y, scale }: &Add) {
    match b {
        Some(b) => map!(builder, [a, b], y, |[a, b]| (a + b).times(scale)),
        None => map!(builder, [a], y, |[a]| a.times(scale)),
    }
}

pub fn multiply<S: Simd>(builder: &mut Builder<S>, &Multiply { a, b, y, add }: &Multiply) {
    match add {
        Some(add) => map!(builder, [a, b, add], y, |[a, b, add]| a.mul_add(b, add)),
        None => map!(builder, [a, b], y, |[a, b]| a * b),
    }
}

pub fn activate<S: Simd>(b: &mut Builder<S>, &Activate { x, y, activation }: &Activate) {
    map!(b, [x], y, |[x]| activation_value(activation, x));
}

pub fn activate_grad<S: Simd>(
    b: &mut Builder<S>,
    &ActivateGrad { x, dy, dx, activation, add }: &ActivateGrad,
) {
    match add {
        Some(add) => {
            map!(b, [x, dy, add], dx, |[x, dy, add]| activation_slope(activation, x).mul_add(dy, add))
        }
        None => map!(b, [x, dy], dx, |[x, dy]| activation_slope(activation, x) * dy),
    }
}

pub fn bend<S: Simd>(b: &mut Builder<S>, &Bend { x, y, curve }: &Bend) {
    map!(b, [x], y, |[x]| value_and_slope(curve, x).0);
}

pub fn bend_grad<S: Simd>(b: &mut Builder<S>, &BendGrad { x, dy, dx, curve, add }: &BendGrad) {
    match add {
        Some(add) => map!(b, [x, dy, add], dx, |[x, dy, add]| value_and_slope(curve, x).1.mul_add(dy, add)),
        None => map!(b, [x, dy], dx, |[x, dy]| value_and_slope(curve, x).1 * dy),
    }
}

pub fn blend<S: Simd>(builder: &mut Builder<S>, &Blend { mask, a, b, y }: &Blend) {
    match b {
        Some(b) => map!(builder, [mask, a, b], y, |[mask, a, b]| mask.mul_add(a, (S::splat(1.0) - mask) * b)),
        None => map!(builder, [mask, a], y, |[mask, a]| mask * a),
    }
}

/// These are plain loops, because [`Simd::exp`] covers only the range that activations need.
pub fn apply<S: Simd>(b: &mut Builder<S>, op: &Map) {
    let x = b.span(op.x);
    let y = b.span(op.y);
    let coefficients = b.span(op.coefficients);
    let function = op.function;
    // SAFETY: each task has its own stretch of `y`, and the rest is only read.
    b.stretches(op.y.elements(), TASK_ELEMENTS, move |range| unsafe {
        let elements = y.part_mut(range.clone()).iter_mut().zip(x.part(range));
        match (function, coefficients.to_array()) {
            (Function::Clamp, [low, high]) => {
                elements.for_each(|(y, &x)| *y = if x.is_nan() { x } else { x.max(low).min(high) });
            }
            (Function::Exp, [gain, shift]) => elements.for_each(|(y, x)| *y = (gain * x + shift).exp()),
        }
    });
}

pub fn combine<S: Simd>(b: &mut Builder<S>, op: &Combine) {
    // Noise is slow to make, so tasks are shorter than those of the other ops.
    const LENGTH: usize = 2048;
    let terms: Vec<Span> = op.terms.iter().map(|&term| b.span(term)).collect();
    let coefficients = b.per_image(op.coefficients);
    let noise = op.noise.map(|noise| (b.span(noise.key), noise.purpose));
    let has_constant = op.constant;
    let y = b.span(op.y);
    let images = op.y.shape.n;
    let size = op.y.shape.per_image();
    let tasks_per_image = size.div_ceil(LENGTH);
    let images_per_task = (LENGTH / size).max(1);
    b.step(
        images.div_ceil(images_per_task) * tasks_per_image,
        LENGTH,
        #[inline(always)]
        // SAFETY: each task has its own stretch of `y`, and stays within that stretch of every term. Where a term is
        // `y`, an element is read before it is written. The coefficients and the key are only read.
        move |task, scratch| unsafe {
            let range = stretch(task % tasks_per_image, LENGTH, size);
            let normals = scratch.part_mut(0..LENGTH);
            for image in stretch(task / tasks_per_image, images_per_task, images) {
                let coefficients = coefficients.of(image).all();
                let constant = if has_constant { coefficients[coefficients.len() - 1] } else { 0.0 };
                if let Some((key, purpose)) = noise {
                    let key = read_key(key);
                    let blocks = range.start / 4..range.end.div_ceil(4);
                    for (block, normals) in blocks.zip(normals.as_chunks_mut::<4>().0) {
                        *normals = key.normals(purpose, image, block).map(|normal| normal as f32);
                    }
                }
                for at in vectors::<S>(range.len()) {
                    let element = image * size + range.start + at;
                    let left = range.len() - at;
                    let mut sum = S::splat(constant);
                    for (term, &factor) in terms.iter().zip(coefficients) {
                        sum = sum.plus(factor, S::load_up_to(term.at(element), left));
                    }
                    if noise.is_some() {
                        sum = sum.plus(coefficients[terms.len()], S::read(normals, at));
                    }
                    sum.store_up_to(y.at(element), left);
                }
            }
        },
    );
}
