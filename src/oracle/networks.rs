use std::sync::Arc;

use super::*;
use crate::models::{Model, UNet};
use crate::nn::{Parameters, Pass, Weights};
use crate::runtime::op::Combine;
use crate::runtime::{Array, Graph};

pub fn fill_weights(case: &Value, parameters: &Parameters, weights: &Weights) {
    let tensors = case["tensors"].as_array().unwrap();
    assert_eq!(tensors.len(), parameters.specs().len());
    for (tensor, spec) in tensors.iter().zip(parameters.specs()) {
        assert_eq!(
            serde_json::json!([spec.name, spec.published_shape()]),
            serde_json::json!([tensor["name"], tensor["shape"]])
        );
        let values = fill(
            &spec.name,
            spec.param.shape.elements(),
            tensor["offset"].as_f64().unwrap(),
            tensor["scale"].as_f64().unwrap(),
        );
        weights.array(spec.param).upload(&spec.layout.import(spec.param.shape, &values)).unwrap();
    }
}

/// The score of each image at its own time, and the input's gradient. The weights' go to `gradients`.
fn differentiate(model: &Model, x: &Images, times: &[f64], gradients: Option<&Weights>) -> [Vec<f32>; 2] {
    let (mut graph, device) = (Graph::new(&model.device), &model.device);
    let mut bind =
        |shape: Shape, values: &[f32]| graph.bind(&Array::from_values(device, shape, values).unwrap());
    let rows = |part: usize, kept: usize| {
        times.iter().flat_map(|&t| model.scalars(t)[part].clone().into_iter().take(kept)).collect::<Vec<_>>()
    };
    let [features, to_input, to_score, dscore, dinput] =
        [rows(0, usize::MAX), rows(1, 2), rows(2, 3), rows(2, 1), rows(1, 1)]
            .map(|values| bind(Shape::rows(times.len(), values.len() / times.len()), &values));
    let (x, cotangent) =
        (bind(x.shape, &x.values), bind(x.shape, &fill_images("cotangent", x.shape, 1.0).values));
    let [input, score, dy, dx] = [(); 4].map(|()| graph.like(x));
    graph.push(Combine::of(&[x], to_input, input).plus_constant());
    let mut pass = Pass::inference(&mut graph, &model.weights).with_gradients(
        &model.network.parameters,
        gradients.unwrap_or(&model.weights),
        false,
    );
    let (output, saved) = model.network.forward(&mut pass, input, features);
    pass.graph.push(Combine::of(&[output, x], to_score, score).plus_constant());
    if gradients.is_some() {
        pass.graph.push(Combine::of(&[cotangent], dscore, dy));
        let gradient = model.network.backward(&mut pass, saved, dy);
        graph.push(Combine::of(&[gradient], dinput, dx));
    }
    let results =
        [score, if gradients.is_some() { dx } else { score }].map(|tensor| graph.export(tensor).unwrap());
    graph.compile().unwrap().run().unwrap();
    results.map(|array| array.download().unwrap())
}

fn check(path: &Path, device: &Device, each_weight: bool) {
    let (case, expected) = (read_json(path), path.with_extension("safetensors"));
    let (config, name) = (config_of(&[&case["config"]]), path.file_stem().unwrap().display());
    let network = Arc::new(UNet::new(&config).unwrap());
    let (weights, gradients) = (network.parameters.zeros(device), network.parameters.zeros(device));
    fill_weights(&case, &network.parameters, &weights);
    let (model, times) = (
        Model::new(&config, network.clone(), weights, device).unwrap(),
        serde_json::from_value::<Vec<f64>>(case["t"].clone()).unwrap(),
    );
    let (x, grad_x) =
        (fill_images("x", config.image_shape().with_n(times.len()), 1.0), read_images(&expected, "grad_x"));
    let [score, dx] = differentiate(&model, &x, &times, grad_x.as_ref().map(|_| &gradients));
    let (stride, Shape { h, w, c, .. }) = (case["stride"].as_u64().unwrap() as usize, x.shape);
    let strided = |values: &[f32]| -> Vec<f32> {
        let pixels = values
            .chunks(c)
            .enumerate()
            .filter(|(pixel, _)| pixel % w % stride == 0 && pixel / w % h % stride == 0);
        pixels.flat_map(|(_, values)| values).copied().collect()
    };
    let error = relative_error(&strided(&score), &read_images(&expected, "score").unwrap().values);
    println!("{name}: score {error:.1e}");
    assert!(error < tolerance(device, 2e-4), "{name}: score {error:e}");
    let (Some(grad_x), allowed) = (grad_x, tolerance(device, 1e-3)) else { return };
    let error = relative_error(&strided(&dx), &grad_x.values);
    assert!(error < allowed, "{name}: grad_x {error:e}");
    if !each_weight {
        return;
    }
    let tensors = case["tensors"].as_array().unwrap();
    let largest = tensors.iter().filter_map(|tensor| tensor["grad_norm"].as_f64()).fold(0.0, f64::max);
    for (tensor, spec) in
        tensors.iter().zip(network.parameters.specs()).filter(|(_, spec)| spec.is_trainable())
    {
        let gradient = spec.layout.export(spec.param.shape, &gradients.array(spec.param).download().unwrap());
        let dot = |other: &[f32]| {
            gradient.iter().zip(other).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum::<f64>()
        };
        let [norm, along] = ["grad_norm", "grad_dot"].map(|key| tensor[key].as_f64().unwrap());
        let probe = fill(&format!("probe.{}", spec.name), gradient.len(), 0.0, 1.0);
        let error = (dot(&gradient).sqrt() - norm).abs().max((dot(&probe) - along).abs());
        // Some gradients are zero in exact arithmetic, and are measured against the largest.
        let scale = if norm < 1e-10 * largest { 1e-3 * largest } else { norm };
        assert!(error < allowed * scale, "{name}: {} {:e}", spec.name, error / scale);
    }
}

fn check_all(folder: &Path, prefix: &str, device: &Device, each_weight: bool) -> usize {
    let mut paths: Vec<PathBuf> =
        std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| {
        path.extension().is_some_and(|suffix| suffix == "json")
            && path.file_name().unwrap().to_string_lossy().starts_with(prefix)
    });
    paths.sort();
    paths.iter().for_each(|path| check(path, device, each_weight));
    paths.len()
}

#[test]
fn tiny_networks_match() {
    assert_eq!(check_all(&folder(), "tiny_", &device(), true), 10);
}

#[test]
#[ignore = "a part of `tiny_networks_match`, for bf16, which cannot pass the rest"]
fn tiny_scores_and_input_gradients_match() {
    assert_eq!(check_all(&folder(), "tiny_", &device(), false), 10);
}

#[test]
fn on_wgpu_tiny_networks_match() {
    wgpu_device().inspect(|device| assert_eq!(check_all(&folder(), "tiny_", device, true), 10));
}

#[test]
#[ignore = "takes a minute and 3 GB"]
fn published_networks_match() {
    assert_eq!(check_all(&folder().join("large"), "", &device(), true), 5);
}
