//! Muon's steps against its definition, which is worked out here from a singular value decomposition in `f64`.

use nalgebra::{DMatrix, DVector};

use super::*;
use crate::nn::{Axes, Conv, Param, Parameters, Weights};
use crate::runtime::{Array, Executable, Graph};
use crate::train::{Optimizer, State};

const RATE: f64 = 0.01;
const BETA1: f64 = 0.9;
const BETA2: f64 = 0.99;
/// The gradients arrive multiplied by this, as under half precision.
const LOSS_SCALE: f64 = 512.0;
/// Muon steps these. The last never gets a gradient.
const KERNELS: [&str; 4] = ["odd", "tall", "wide", "unused"];

fn layers() -> Parameters {
    let mut parameters = Parameters::empty();
    Conv::spatial(Axes::Two, 3, 9, 13).without_bias().build(&mut parameters, "odd");
    Conv::spatial(Axes::Two, 3, 16, 8).build(&mut parameters, "tall");
    Conv::spatial(Axes::Two, 3, 3, 16).build(&mut parameters, "stem");
    // This is large enough that the kernels on its two sides go through the products apart.
    Conv::linear(256, 512).build(&mut parameters, "linear");
    Conv::spatial(Axes::One, 3, 8, 40).build(&mut parameters, "wide");
    Conv::spatial(Axes::Two, 3, 8, 8).without_bias().build(&mut parameters, "unused");
    parameters
}

fn orthogonalized(momentum: &DVector<f64>, columns: usize) -> DVector<f64> {
    let rows = momentum.len() / columns;
    let mut svd = DMatrix::from_column_slice(columns, rows, momentum.as_slice()).svd(true, true);
    svd.singular_values /= momentum.norm().max(f64::MIN_POSITIVE);
    for _ in 0..3 {
        svd.singular_values.apply(|s| *s = 3.4445 * *s - 4.775 * s.powi(3) + 2.0315 * s.powi(5));
    }
    DVector::from_column_slice(svd.recompose().unwrap().as_slice()) * 0.5 * (rows.max(columns) as f64).sqrt()
}

/// One tensor, as the definition moves it from zero.
struct Expected {
    name: String,
    param: Param,
    weight: DVector<f64>,
    average: DVector<f64>,
    first: DVector<f64>,
    second: DVector<f64>,
}

impl Expected {
    fn new(name: &str, param: Param) -> Self {
        let zeros = || DVector::zeros(param.shape.elements());
        Self { name: name.into(), param, weight: zeros(), average: zeros(), first: zeros(), second: zeros() }
    }

    /// Its columns differ in size, as a real gradient's singular values do.
    fn gradient(&self, step: i32) -> DVector<f64> {
        let shape = self.param.shape;
        let size = if self.name.starts_with("unused") { 0.0 } else { 1.0 };
        let values = fill(&format!("{}.{step}", self.name), shape.elements(), 0.0, size);
        DVector::from_fn(values.len(), |index, _| f64::from(values[index]) / (1 + index % shape.c) as f64)
    }

    fn step(&mut self, gradient: &DVector<f64>, step: i32) {
        self.first = BETA1 * &self.first + (1.0 - BETA1) * gradient;
        self.second = BETA2 * &self.second + (1.0 - BETA2) * gradient.component_mul(gradient);
        let direction = if KERNELS.iter().any(|layer| self.name == format!("{layer}.weight")) {
            orthogonalized(&(BETA1 * &self.first + (1.0 - BETA1) * gradient), self.param.shape.c)
        } else {
            let divisor = self.second.map(|second| (second / (1.0 - BETA2.powi(step))).sqrt() + 1e-8);
            self.first.component_div(&divisor) / (1.0 - BETA1.powi(step))
        };
        self.weight -= RATE * direction;
        let decay = f64::from(1 + step) / f64::from(10 + step);
        self.average = decay * &self.average + (1.0 - decay) * &self.weight;
    }
}

fn floats(values: &DVector<f64>) -> Vec<f32> {
    values.iter().map(|&value| value as f32).collect()
}

/// The optimiser by itself, with all weights at zero.
struct Rig {
    state: State,
    optimizer: Optimizer,
    upload: Array,
    executable: Executable,
}

impl Rig {
    fn new(parameters: &Parameters, device: &Device) -> Self {
        let mut settings = Settings::from(Config::default());
        settings.optim().optimizer("muon".to_owned()).lr(RATE).warmup(0).beta1(BETA1).beta2(BETA2);
        let state = State::zeros(parameters, device);
        let optimizer = Optimizer::new(parameters, device, &settings.finish().unwrap().optim, 0.999);
        let upload = Array::zeros(device, Shape::vector(Optimizer::SETTINGS));
        let mut graph = Graph::new(device);
        let bound = graph.bind(&upload);
        let losses = graph.bind(&Array::zeros(device, Shape::vector(1)));
        optimizer.record(&mut graph, &state, bound, losses);
        Self { state, optimizer, upload, executable: graph.compile().unwrap() }
    }

    fn set_gradient(&self, param: Param, gradient: &DVector<f64>) {
        self.optimizer.gradients.array(param).upload(&floats(&(LOSS_SCALE * gradient))).unwrap();
    }

    fn step(&mut self) {
        self.upload.upload(&self.optimizer.settings(&self.state.progress, LOSS_SCALE)).unwrap();
        self.executable.run().unwrap();
        self.state.progress.step += 1;
    }
}

fn check(device: &Device) {
    let parameters = layers();
    let mut rig = Rig::new(&parameters, device);
    let mut tensors: Vec<_> =
        parameters.specs().iter().map(|spec| Expected::new(&spec.name, spec.param)).collect();
    for step in 1..=3 {
        let norm = tensors.iter().map(|tensor| tensor.gradient(step).norm_squared()).sum::<f64>().sqrt();
        assert!(norm > 2.0, "the gradient is to be clipped");
        for tensor in &mut tensors {
            let gradient = tensor.gradient(step);
            rig.set_gradient(tensor.param, &gradient);
            tensor.step(&(gradient / norm), step);
        }
        rig.step();
    }
    let Rig { state, optimizer, mut executable, .. } = rig;
    let stores = [&state.weights, &state.average, &state.first_moments, &state.second_moments];
    for tensor in &tensors {
        for (store, expected) in
            stores.iter().zip([&tensor.weight, &tensor.average, &tensor.first, &tensor.second])
        {
            let actual = store.array(tensor.param).download().unwrap();
            let expected = floats(expected);
            let error = relative_error(&actual, &expected);
            assert!(actual == expected || error < tolerance(device, 1e-4), "{}: {error}", tensor.name);
        }
    }

    let checksums = || stores.map(|store| Weights::checksum(store).unwrap());
    let before = checksums();
    optimizer.gradients.buckets()[0].slice(0, Shape::vector(1)).upload(&[f32::INFINITY]).unwrap();
    executable.run().unwrap();
    assert!(optimizer.has_halted().unwrap());
    assert_eq!(checksums(), before, "a step whose gradient is not finite changes nothing");
}

/// Layers behind those that start at zero get gradients whose squares underflow.
fn check_faint_gradients(device: &Device) {
    let mut parameters = Parameters::empty();
    Conv::spatial(Axes::Two, 3, 16, 16).without_bias().build(&mut parameters, "faint");
    let param = parameters.specs()[0].param;
    let mut rig = Rig::new(&parameters, device);
    for exponent in -90..-30 {
        let mut gradient = DVector::repeat(param.shape.elements(), 2_f64.powi(exponent));
        gradient[0] *= 4.0;
        rig.set_gradient(param, &gradient);
        let weight = rig.state.weights.array(param);
        weight.upload(&vec![0.0; gradient.len()]).unwrap();
        rig.step();
        let squares: f64 = weight.download().unwrap().into_iter().map(|w| f64::from(w).powi(2)).sum();
        let root_mean_square = (squares / gradient.len() as f64).sqrt();
        assert!(root_mean_square < RATE / 2.0, "a gradient of 2^{exponent} steps by {root_mean_square:e}");
    }
}

#[test]
fn a_faint_gradient_takes_no_long_step() {
    check_faint_gradients(&device());
}

#[test]
fn on_wgpu_a_faint_gradient_takes_no_long_step() {
    wgpu_device().inspect(check_faint_gradients);
}

#[test]
fn steps_follow_the_definition() {
    check(&device());
}

#[test]
fn on_wgpu_steps_follow_the_definition() {
    wgpu_device().inspect(check);
}
