//! Cases of the element-by-element ops.

use crate::backend::conformance::case::{Case, flag};
use crate::runtime::Shape;
use crate::runtime::op::{
    Activate, ActivateGrad, Activation, Add, Bend, BendGrad, Blend, Cast, Combine, Curve, Fill, Function,
    Map, Multiply,
};

/// A cast each way, and each of `Fill`, `Add` and `Blend` in both of its forms.
fn simple_ops(shape: Shape) -> Vec<Case> {
    let cast = Case::new(format!("cast {shape:?}"), move |s| Cast {
        x: s.floats(shape),
        y: s.activation_output(shape),
    });
    let cast_back = Case::new(format!("cast back {shape:?}"), move |s| Cast {
        x: s.activations(shape),
        y: s.float_output(shape),
    });
    let fill = |is_activation: bool| {
        Case::new(format!("fill {shape:?}{}", flag(is_activation, "activation")), move |s| Fill {
            y: if is_activation { s.activation_output(shape) } else { s.float_output(shape) },
            value: -1.5,
        })
    };
    let add = |alone: bool| {
        Case::new(format!("add {shape:?}{}", flag(alone, "alone")), move |s| Add {
            a: s.activations(shape),
            b: (!alone).then(|| s.activations(shape)),
            y: s.activation_output(shape),
            scale: 0.7,
        })
    };
    let blend = |in_place: bool| {
        Case::new(format!("blend {shape:?}{}", flag(in_place, "in_place")), move |s| {
            let mask = s.floats(if in_place { shape.with_n(1) } else { shape });
            let a = s.floats(shape);
            let y = s.gradient_output(shape, in_place);
            Blend { mask, a, b: in_place.then_some(y), y }
        })
    };
    vec![cast, cast_back, fill(false), fill(true), add(false), add(true), blend(false), blend(true)]
}

fn activate(shape: Shape, activation: Activation, spread: f32, add: bool) -> [Case; 2] {
    let name = format!("{shape:?} {activation:?} spread {spread}").to_lowercase();
    [
        Case::new(format!("activate {name}"), move |s| Activate {
            x: s.activations_around(shape, 0.0, spread),
            y: s.activation_output(shape),
            activation,
        }),
        Case::new(format!("activate_grad {name}{}", flag(add, "add")), move |s| ActivateGrad {
            x: s.activations_around(shape, 0.0, spread),
            dy: s.activations(shape),
            dx: s.activation_output(shape),
            activation,
            add: add.then(|| s.activations(shape)),
        }),
    ]
}

fn bend(shape: Shape, curve: Curve, spread: f32, add: bool) -> [Case; 2] {
    let name = format!("{shape:?} {curve:?} spread {spread}").to_lowercase();
    [
        Case::new(format!("bend {name}"), move |s| Bend {
            x: s.activations_around(shape, 0.0, spread),
            y: s.activation_output(shape),
            curve,
        }),
        Case::new(format!("bend_grad {name}{}", flag(add, "add")), move |s| BendGrad {
            x: s.activations_around(shape, 0.0, spread),
            dy: s.activations(shape),
            dx: s.activation_output(shape),
            curve,
            add: add.then(|| s.activations(shape)),
        }),
    ]
}

fn multiply(shape: Shape, add: bool) -> Case {
    Case::new(format!("multiply {shape:?}{}", flag(add, "add")), move |s| Multiply {
        a: s.activations(shape),
        b: s.activations(shape),
        y: s.activation_output(shape),
        add: add.then(|| s.activations(shape)),
    })
}

/// One input is a NaN.
fn map(shape: Shape, function: Function, coefficients: [f32; 2]) -> Case {
    Case::new(format!("map {shape:?} {function:?}").to_lowercase(), move |s| {
        let mut x = s.random(shape.elements(), 0.0, 2.0);
        x[5] = f32::NAN;
        Map {
            x: s.given(shape, &x),
            y: s.float_output(shape),
            function,
            coefficients: s.given(Shape::vector(2), &coefficients),
        }
    })
}

#[derive(Clone, Copy, Default)]
struct Sum {
    terms: usize,
    noise: bool,
    constant: bool,
    /// The first term is also the output, and all images share their coefficients, as in a sampler's update.
    in_place: bool,
}

fn combine(shape: Shape, Sum { terms, noise, constant, in_place }: Sum) -> Case {
    let flags = flag(noise, "noise") + &flag(constant, "constant") + &flag(in_place, "in_place");
    Case::new(format!("combine {shape:?} terms {terms}{flags}"), move |s| {
        let y = s.gradient_output(shape, in_place);
        let width = terms + usize::from(noise) + usize::from(constant);
        Combine {
            coefficients: s.floats(Shape::rows(if in_place { 1 } else { shape.n }, width)),
            terms: (0..terms).map(|index| if in_place && index == 0 { y } else { s.floats(shape) }).collect(),
            noise: noise.then(|| s.noise()),
            constant,
            y,
        }
    })
}

pub fn cases() -> Vec<Case> {
    let odd = Shape::new(3, 7, 5, 3);
    let even = Shape::new(2, 24, 26, 4);
    let mut cases = vec![
        combine(odd, Sum { noise: true, ..Sum::default() }),
        combine(odd, Sum { terms: 1, noise: true, constant: true, in_place: false }),
        combine(even, Sum { terms: 2, noise: true, constant: false, in_place: true }),
        combine(even, Sum { terms: 4, constant: true, ..Sum::default() }),
        combine(odd, Sum { terms: 4, noise: true, constant: true, in_place: true }),
        combine(Shape::rows(301, 1), Sum { terms: 3, in_place: true, ..Sum::default() }),
        combine(Shape::rows(301, 2), Sum { terms: 1, noise: true, ..Sum::default() }),
    ];
    cases.extend([map(odd, Function::Clamp, [-0.7, 1.2]), map(even, Function::Exp, [1.5, -36.0])]);
    cases.extend([odd, even].into_iter().flat_map(simple_ops));
    cases.extend(activate(odd, Activation::Silu, 4.0, false));
    cases.extend(activate(even, Activation::Silu, 200.0, false));
    cases.extend(activate(odd, Activation::Relu, 1.0, false));
    cases.extend(activate(odd, Activation::Elu, 3.0, true));
    cases.extend(activate(even, Activation::Elu, 200.0, false));
    cases.extend([multiply(odd, true), multiply(even, false)]);
    for curve in [Curve::Gelu, Curve::Sigmoid, Curve::Tanh] {
        cases.extend(bend(odd, curve, 4.0, true));
        cases.extend(bend(even, curve, 200.0, false));
    }
    cases
}

pub fn workloads(n: usize) -> Vec<Case> {
    let features = Shape::new(n, 32, 32, 128);
    let mut cases = simple_ops(features);
    cases.extend(activate(features, Activation::Elu, 3.0, true));
    cases.extend(bend(features, Curve::Gelu, 3.0, true));
    cases.push(multiply(features, false));
    cases.push(combine(
        Shape::new(16 * n, 32, 32, 3),
        Sum { terms: 2, noise: true, constant: false, in_place: true },
    ));
    cases
}
