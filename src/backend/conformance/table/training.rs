//! Cases of the losses and the optimiser.

use crate::backend::conformance::case::{Case, flag};
use crate::backend::conformance::setup::Setup;
use crate::runtime::Shape;
use crate::runtime::op::{Adam, ClipGradient, CrossEntropy, HuberLoss, SquaredLoss, VarianceLoss};

fn squared(s: &mut Setup, shape: Shape) -> SquaredLoss {
    SquaredLoss {
        prediction: s.floats(shape),
        target: s.floats(shape),
        coefficients: s.floats(Shape::rows(shape.n, 3)),
        losses: s.float_output(Shape::rows(shape.n, 1)),
        gradient: s.float_output(shape),
    }
}

fn squared_loss(shape: Shape) -> Case {
    Case::new(format!("squared_loss {shape:?}"), move |s| squared(s, shape))
}

fn huber_loss(shape: Shape, delta: f32) -> Case {
    Case::new(format!("huber_loss {shape:?} delta {delta}"), move |s| HuberLoss {
        squared: squared(s, shape),
        delta,
    })
}

/// Every other image is at the first step. A third of the data lies in the outer bins, and some masses are at their floor.
fn variance_loss(shape: Shape, log_posterior: f32) -> Case {
    Case::new(format!("variance_loss {shape:?} from {log_posterior}"), move |s| {
        let mean_scale = 4.0 * (log_posterior / 2.0).exp();
        let row = |image: usize| {
            [log_posterior, log_posterior + 0.6, mean_scale, (image % 2) as f32, 0.01, -0.25, 0.0, 0.0]
        };
        let data: Vec<f32> =
            s.random(shape.elements(), 0.0, 1.5).iter().map(|value| value.clamp(-1.0, 1.0)).collect();
        VarianceLoss {
            v: s.floats_around(shape, 0.0, 1.5),
            prediction: s.floats(shape),
            target: s.floats(shape),
            data: s.given(shape, &data),
            coefficients: s.given(Shape::rows(shape.n, 8), &(0..shape.n).flat_map(row).collect::<Vec<_>>()),
            losses: s.state_around(Shape::rows(shape.n, 1), 1.0, 1.0),
            gradient: s.float_output(shape),
        }
    })
}

/// The logits overflow a softmax that keeps their maximum in, and a class may be one out of range.
fn cross_entropy(images: usize, classes: usize) -> Case {
    Case::new(format!("cross_entropy {images}x{classes}"), move |s| {
        let shape = Shape::rows(images, classes);
        let rows: Vec<f32> =
            (0..images).flat_map(|image| [(image * 7 % (classes + 1)) as f32, 0.5, -0.25]).collect();
        CrossEntropy {
            logits: s.floats_around(shape, 90.0, 5.0),
            coefficients: s.given(Shape::rows(images, 3), &rows),
            losses: s.float_output(Shape::rows(images, 1)),
            gradient: s.float_output(shape),
        }
    })
}

#[derive(Clone, Copy)]
struct Clipping {
    max_norm: f32,
    /// This and `last_loss` are each the last of many partial sums.
    last_square: f32,
    last_loss: f32,
    halted: bool,
}

fn clip_gradient(name: &str, clipping: Clipping) -> Case {
    Case::new(format!("clip_gradient {name}"), move |s| {
        let mut sums_ending_in = |count: usize, last: f32| {
            let values = [s.random(count - 1, 0.02, 0.02), vec![last]].concat();
            s.given(Shape::rows(count, 1), &values)
        };
        ClipGradient {
            squares: sums_ending_in(37, clipping.last_square),
            losses: sums_ending_in(301, clipping.last_loss),
            settings: s.given(Shape::vector(4), &[clipping.max_norm, 0.5, 3.0, 0.0]),
            status: s.state(Shape::vector(2), &[0.9, clipping.halted.into()]),
            log: s.state_around(Shape::rows(5, 2), 0.0, 1.0),
        }
    })
}

fn adam(count: usize, halted: bool) -> Case {
    let shape = Shape::vector(count);
    Case::new(format!("adam {count}{}", flag(halted, "halted")), move |s| Adam {
        weight: s.state_around(shape, 0.0, 1.0),
        gradient: s.floats_around(shape, if halted { f32::NAN } else { 0.0 }, 1.0),
        first: s.state_around(shape, 0.0, 1.0),
        second: s.state_around(shape, 0.5, 0.5),
        average: s.state_around(shape, 0.0, 1.0),
        settings: s.given(Shape::vector(4), &[0.1, 1.3, 0.2, 0.07]),
        status: s.given(Shape::vector(2), &[0.6, halted.into()]),
        first_rate: 0.1,
        second_rate: 0.05,
        eps: 0.01,
        weight_decay: 0.03,
    })
}

pub fn cases() -> Vec<Case> {
    let plain = Clipping { max_norm: 1.0, last_square: 1.0, last_loss: 1.0, halted: false };
    vec![
        squared_loss(Shape::new(3, 7, 5, 3)),
        squared_loss(Shape::new(2, 70, 72, 3)),
        huber_loss(Shape::new(3, 7, 5, 3), 0.3),
        huber_loss(Shape::new(2, 70, 72, 3), 0.001),
        huber_loss(Shape::new(2, 1, 1, 5), 1000.0),
        variance_loss(Shape::new(3, 11, 9, 3), -9.8),
        variance_loss(Shape::new(2, 5, 5, 1), -1.0),
        cross_entropy(11, 10),
        cross_entropy(3, 1008),
        clip_gradient("clips", Clipping { max_norm: 0.1, ..plain }),
        clip_gradient("leaves small gradients", Clipping { max_norm: f32::MAX, ..plain }),
        clip_gradient("halts on an infinite gradient", Clipping { last_square: f32::INFINITY, ..plain }),
        clip_gradient("halts on a NaN loss", Clipping { last_loss: f32::NAN, ..plain }),
        clip_gradient("stays halted", Clipping { halted: true, ..plain }),
        adam(10_007, false),
        adam(64, true),
    ]
}

pub fn workloads(n: usize) -> Vec<Case> {
    vec![squared_loss(Shape::new(16 * n, 32, 32, 3)), adam(n.min(32) << 20, false)]
}
