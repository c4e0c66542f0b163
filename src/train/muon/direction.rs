//! The direction of a step of Muon: the momentum, with its singular values brought close to 1.
//!
//! A kernel's gradient has a few large singular values, so under Adam its other directions learn slowly. The kernel is
//! taken as a matrix with a column for each output channel. Its products are then those of a 1×1 convolution, so Muon
//! needs no kernel of its own, and takes each device's fastest.

use crate::runtime::op::{Combine, Conv, ConvWeightGrad, Fill, Group, NormRatio, Window};
use crate::runtime::{Graph, Op, Shape, Tensor};
use crate::train::squares;

/// The root mean square of a step over the learning rate, where all singular values reach 1. With it, one rate suits
/// both Muon and Adam.
const GAIN: f32 = 0.5;
/// One Newton–Schulz iteration takes each singular value s to `A s + B s³ + C s⁵`. These are the authors' coefficients,
/// which raise small values quickly and leave the others between 0.7 and 1.2.
const A: f32 = 3.4445;
const B: f32 = -4.775;
const C: f32 = 2.0315;
/// Three raise a small singular value fortyfold. The authors' five train `quick` no better.
const ITERATIONS: usize = 3;

/// Added to a sum of squares, it outweighs all that were lost to underflow. A norm that came out too small would leave
/// singular values above 1.3, which the iteration drives to infinity.
const LEAST_SQUARES: f64 = 1e-30;

/// The values that [`of_each`] reads as its `constants`: a one, [`LEAST_SQUARES`], and from the fifth on the polynomial
/// that leaves a ratio as it is.
pub const CONSTANTS: [f64; 8] = [1.0, LEAST_SQUARES, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0];

/// The direction of each of `momenta`, which it overwrites. All go through each product together, since one is too
/// small to fill a device.
pub fn of_each(graph: &mut Graph, momenta: &[Tensor], constants: Tensor) -> Vec<Tensor> {
    let mut matrices = normalized_matrices(graph, momenta, constants);
    for _ in 1..ITERATIONS {
        matrices = newton_schulz(graph, &matrices, |_| 1.0);
    }
    // With r rows, c columns and singular values of 1, the mean square of the elements is 1 / max(r, c).
    matrices = newton_schulz(graph, &matrices, |shape| GAIN * (shape.w.max(shape.c) as f32).sqrt());
    matrices.into_iter().zip(momenta).map(|(x, momentum)| graph.widen(x).reshape(momentum.shape)).collect()
}

/// Each of `momenta` over its Frobenius norm, so that no singular value is above 1. Zeros stay zeros.
fn normalized_matrices(graph: &mut Graph, momenta: &[Tensor], constants: Tensor) -> Vec<Tensor> {
    let matrices: Vec<Tensor> = momenta.iter().copied().map(as_matrix).collect();
    let squares = squares::record(graph, &matrices);
    graph.push(Combine::of(&[squares], constants.slice(0, Shape::vector(2)), squares).plus_constant());
    let ones = graph.like(squares);
    graph.push(Fill { y: ones, value: 1.0 });
    let inverse_norms = graph.like(squares);
    graph.push(NormRatio {
        numerators: ones,
        denominators: squares,
        polynomials: constants.slice(4, Shape::vector(3)),
        coefficients: inverse_norms,
        batch_mean: false,
    });
    let normalized = |(index, matrix)| {
        graph.push(Combine::of(&[matrix], squares::row(inverse_norms, index), matrix));
        graph.narrow(matrix)
    };
    matrices.into_iter().enumerate().map(normalized).collect()
}

fn as_matrix(kernel: Tensor) -> Tensor {
    let columns = kernel.shape.c;
    kernel.reshape([1, 1, kernel.elements() / columns, columns])
}

/// `gain * (A X + B X XᵀX + C X (XᵀX)²)` of each X, in Horner's form, whose sums are the products' epilogues.
fn newton_schulz(graph: &mut Graph, matrices: &[Tensor], gain: impl Fn(Shape) -> f32) -> Vec<Tensor> {
    let grams = together(graph, matrices, |graph, &x| {
        let gram = graph.temporary([1, 1, x.shape.c, x.shape.c]);
        let product = ConvWeightGrad {
            x,
            dy: x,
            dweight: gram,
            window: Window::POINTWISE,
            scale: C / B,
            accumulate: false,
        };
        (product.into(), gram)
    });
    let polynomials = together(graph, grams, |graph, gram| {
        let x = graph.narrow(gram);
        product_plus_input(graph, x, gram, B * B / (A * C))
    });
    together(graph, matrices.iter().zip(polynomials), |graph, (&x, polynomial)| {
        let weight = graph.widen(polynomial);
        product_plus_input(graph, x, weight, A * gain(x.shape))
    })
}

/// The op for `scale * (x weight + x)`, and its result.
fn product_plus_input(graph: &mut Graph, x: Tensor, weight: Tensor, scale: f32) -> (Op, Tensor) {
    let y = graph.like(x);
    (Conv { residual: Some(x), scale, ..Conv::plain(x, weight, y, Window::POINTWISE) }.into(), y)
}

/// Records the op that `make` gives for each of `inputs` as one group, and returns their results.
fn together<T>(
    graph: &mut Graph,
    inputs: impl IntoIterator<Item = T>,
    make: impl Fn(&mut Graph, T) -> (Op, Tensor),
) -> Vec<Tensor> {
    let (members, results) = inputs.into_iter().map(|input| make(graph, input)).unzip();
    Group::of(members).into_iter().for_each(|op| graph.push(op));
    results
}
