//! Checks recorded gradients against central differences, on the backend that computes in `f64`.
//!
//! The loss is the output's dot product with a random cotangent. Each input and each weight is moved by itself
//! along a random direction, so a mistake in a small gradient cannot hide behind a large one.

use rand_pcg::Pcg32;
use rand_pcg::rand_core::Rng;

use super::parameters::{Parameters, Weights};
use super::pass::Pass;
use crate::backend::reference;
use crate::runtime::passes::Passes;
use crate::runtime::philox::Key;
use crate::runtime::{Array, Device, Executable, Graph, Shape, Tensor};

/// How a difference is taken. The backend stores `f32`, so a step cannot be much smaller than these.
#[derive(Clone, Copy)]
pub struct Differences {
    /// Relative to the size of the values that are moved.
    step: f32,
    /// The median error over this many directions counts.
    directions: usize,
    tolerance: f64,
}

impl Differences {
    pub const SMOOTH: Self = Self { step: 1e-2, directions: 1, tolerance: 2e-3 };
    /// A step that crosses the corner of a ReLU or a maximum measures neither slope. Few steps this small do.
    pub const WITH_CORNERS: Self = Self { step: 5e-4, directions: 5, tolerance: 1e-2 };
}

/// Something that the output depends on.
struct Variable {
    name: String,
    array: Array,
    values: Vec<f32>,
    /// The size of its values.
    scale: f32,
}

fn uniform(random: &mut Pcg32, count: usize, scale: f32) -> Vec<f32> {
    (0..count).map(|_| scale * (random.next_u32() as f32 / 2_f32.powi(31) - 1.0)).collect()
}

fn dot(a: &[f32], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum()
}

struct Checker<'a> {
    parameters: &'a Parameters,
    weights: Weights,
    inputs: Vec<Array>,
    key: Array,
    forward: &'a dyn Fn(&mut Pass, &[Tensor]) -> Tensor,
}

/// Checks the gradients of `forward` at all its inputs and weights, with and without recomputation.
pub fn check(
    name: &str,
    parameters: &Parameters,
    inputs: &[Shape],
    differences: Differences,
    forward: impl Fn(&mut Pass, &[Tensor]) -> Tensor,
) {
    let device = reference::open();
    let key = Key { seed: 1, step: 2, first_image: 0 };
    let checker = Checker {
        parameters,
        weights: parameters.zeros(&device),
        inputs: inputs.iter().map(|&shape| Array::zeros(&device, shape)).collect(),
        key: Array::from_values(&device, Shape::vector(4), &key.to_words()).unwrap(),
        forward: &forward,
    };
    let mut random = Pcg32::new(1, 1);
    let variables = checker.fill(&mut random);
    let (mut executable, output) = checker.compile_forward();
    let cotangent = uniform(&mut random, output.shape().elements(), 1.0);
    let gradients_on =
        |device: &Device, recompute| checker.gradients(device, output.shape(), &cotangent, recompute);
    let gradients = gradients_on(&device, false);
    // Plan passes may reorder sums. Without them, recomputation must change no bit.
    let as_recorded = device.with_passes(Passes::without("all").unwrap());
    assert!(
        gradients_on(&as_recorded, false) == gradients_on(&as_recorded, true),
        "{name}: recomputation differs"
    );

    // This is how much the loss usually changes along a random direction.
    let sensitivity =
        |variable: &Variable, gradient: &[f32]| f64::from(variable.scale) * dot(gradient, gradient).sqrt();
    let largest = variables.iter().zip(&gradients).map(|(v, g)| sensitivity(v, g)).fold(0.0, f64::max);
    assert!(largest > 0.0, "{name}: every gradient is zero");
    for (variable, gradient) in variables.iter().zip(&gradients) {
        let mut error_along = |direction: Vec<f32>| {
            let mut loss_at = |step: f32| {
                let moved: Vec<f32> =
                    variable.values.iter().zip(&direction).map(|(x, d)| x + step * d).collect();
                variable.array.upload(&moved).unwrap();
                executable.run().unwrap();
                dot(&output.download().unwrap(), &cotangent)
            };
            let slope =
                (loss_at(differences.step) - loss_at(-differences.step)) / f64::from(2.0 * differences.step);
            (slope - dot(gradient, &direction)).abs()
        };
        let mut errors: Vec<f64> = (0..differences.directions)
            .map(|_| error_along(uniform(&mut random, gradient.len(), variable.scale)))
            .collect();
        variable.array.upload(&variable.values).unwrap();
        errors.sort_by(f64::total_cmp);
        // Some gradients are zero in exact arithmetic, and rounding is all that their differences show.
        let error = errors[errors.len() / 2] / sensitivity(variable, gradient).max(0.03 * largest);
        assert!(
            error < differences.tolerance,
            "{name}: the gradient of {} is off by {error:e}",
            variable.name
        );
    }
}

impl Checker<'_> {
    /// Gives random values to the inputs, then to the weights that are trained.
    fn fill(&self, random: &mut Pcg32) -> Vec<Variable> {
        let mut variables = Vec::new();
        let mut add = |name: String, array: Array, scale: f32| {
            let values = uniform(random, array.shape().elements(), scale);
            array.upload(&values).unwrap();
            variables.push(Variable { name, array, values, scale });
        };
        for (index, input) in self.inputs.iter().enumerate() {
            add(format!("input {index}"), input.clone(), 1.0);
        }
        for spec in self.parameters.specs().iter().filter(|spec| spec.is_trainable()) {
            let fan_in = spec.param.shape.elements() / spec.param.shape.c;
            add(spec.name.clone(), self.weights.array(spec.param), (3.0 / fan_in as f32).sqrt().min(1.0));
        }
        variables
    }

    fn record(&self, pass: &mut Pass) -> (Vec<Tensor>, Tensor) {
        pass.dropout_key = Some(pass.graph.bind(&self.key));
        let inputs: Vec<Tensor> = self.inputs.iter().map(|input| pass.graph.bind(input)).collect();
        inputs.iter().for_each(|&input| pass.track(input));
        let output = (self.forward)(pass, &inputs);
        assert_eq!(pass.misuse, None);
        (inputs, output)
    }

    fn compile_forward(&self) -> (Executable, Array) {
        let mut graph = Graph::new(&reference::open());
        let (_, output) = self.record(&mut Pass::inference(&mut graph, &self.weights));
        let output = graph.export(output).unwrap();
        (graph.compile().unwrap(), output)
    }

    /// In the order of [`fill`](Self::fill).
    fn gradients(&self, device: &Device, output: Shape, cotangent: &[f32], recompute: bool) -> Vec<Vec<f32>> {
        let store = self.parameters.zeros(device);
        let mut graph = Graph::new(device);
        let doutput = graph.bind(&Array::from_values(device, output, cotangent).unwrap());
        let mut pass = Pass::inference(&mut graph, &self.weights).with_gradients(&store, false);
        pass.recompute = recompute;
        let (inputs, output) = self.record(&mut pass);
        pass.backward(output, doutput);
        let dinputs: Vec<Tensor> = inputs.iter().map(|&input| pass.gradient_of(input)).collect();
        let mut arrays: Vec<Array> = dinputs.iter().map(|&dinput| graph.export(dinput).unwrap()).collect();
        let trained = self.parameters.specs().iter().filter(|spec| spec.is_trainable());
        arrays.extend(trained.map(|spec| store.array(spec.param)));
        // A second replay shows a gradient that is added to where it should be overwritten.
        let mut executable = graph.compile().unwrap();
        executable.run().unwrap();
        executable.run().unwrap();
        arrays.iter().map(|array| array.download().unwrap()).collect()
    }
}
