//! Cases of the sums over images, and of the step sizes made from them.

use crate::backend::conformance::case::{Case, flag};
use crate::runtime::Shape;
use crate::runtime::op::{Dot, ErrorNorm, NormRatio};

fn dot(shape: Shape, square: bool) -> Case {
    Case::new(format!("dot {shape:?}{}", flag(square, "square")), move |s| {
        let a = s.floats_around(shape, 0.3, 1.0);
        let b = if square { a } else { s.floats_around(shape, 0.3, 1.0) };
        Dot { a, b, sums: s.float_output(Shape::rows(shape.n, 1)) }
    })
}

fn error_norm(shape: Shape) -> Case {
    Case::new(format!("error_norm {shape:?}"), move |s| ErrorNorm {
        error: s.floats(shape),
        before: s.floats(shape),
        after: s.floats(shape),
        sums: s.float_output(Shape::rows(shape.n, 1)),
        atol: 0.1,
        rtol: 0.3,
    })
}

/// The first denominator is 0.
fn norm_ratio(images: usize, batch_mean: bool) -> Case {
    Case::new(format!("norm_ratio {images}{}", flag(batch_mean, "batch_mean")), move |s| {
        let mut denominators = s.random(images, 2.0, 1.5);
        denominators[0] = 0.0;
        NormRatio {
            numerators: s.floats_around(Shape::rows(images, 1), 2.0, 1.5),
            denominators: s.given(Shape::rows(images, 1), &denominators),
            polynomials: s.floats([1, 1, 3, 3]),
            coefficients: s.float_output(Shape::rows(images, 3)),
            batch_mean,
        }
    })
}

pub fn cases() -> Vec<Case> {
    vec![
        dot(Shape::new(3, 7, 5, 3), false),
        dot(Shape::new(2, 24, 26, 4), true),
        dot(Shape::vector(300_007), true),
        dot(Shape::rows(301, 2), false),
        error_norm(Shape::new(3, 7, 5, 3)),
        error_norm(Shape::new(2, 70, 71, 3)),
        norm_ratio(5, false),
        norm_ratio(301, true),
    ]
}

pub fn workloads(n: usize) -> Vec<Case> {
    vec![dot(Shape::vector(n.min(32) << 20), true)]
}
