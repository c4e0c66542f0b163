use std::sync::Arc;

use super::*;
use crate::models::{Architecture, Evaluation, Model, Pullback, Scalars};
use crate::nn::{Parameters, Pass, Spec, Weights};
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

/// What a case's network is given. Each image has its own time.
pub struct Case {
    pub x: Images,
    pub times: Vec<f64>,
    pub condition: Option<Images>,
    /// EDM's augmentation labels for each image, if any.
    pub augment: Vec<Vec<f32>>,
}

/// What a case's network gives.
pub struct Results {
    pub score: Vec<f32>,
    /// The gradient of `Σ score · cotangent` at the input.
    pub dx: Option<Vec<f32>>,
}

/// The gradients of the weights go to `gradients`.
pub fn differentiate(model: &Model, case: &Case, gradients: Option<&Weights>) -> Results {
    let Case { x, times, condition, augment } = case;
    let device = &model.device;
    let mut graph = Graph::new(device);
    let mut bind =
        |shape: Shape, values: &[f32]| graph.bind(&Array::from_values(device, shape, values).unwrap());
    let mut each: Vec<_> = times.iter().map(|&t| model.scalars(t)).collect();
    for (scalars, labels) in each.iter_mut().zip(augment) {
        scalars.features.splice(scalars.features.len() - labels.len().., labels.iter().copied());
    }
    // The weights' gradients need the cotangent of the network's output, so its factor goes into the probe.
    let mut probe = fill_images("cotangent", x.shape, 1.0).values;
    for (image, scalars) in probe.chunks_mut(x.shape.per_image()).zip(&each) {
        image.iter_mut().for_each(|value| *value *= scalars.to_score[0]);
    }
    let mut rows = |part: &dyn Fn(&Scalars<Vec<f32>>) -> Vec<f32>| {
        let values: Vec<f32> = each.iter().flat_map(part).collect();
        bind(Shape::rows(times.len(), values.len() / times.len()), &values)
    };
    let scalars = Scalars {
        features: rows(&|at| at.features.clone()),
        to_input: rows(&|at| at.to_input.clone()),
        to_score: rows(&|at| at.to_score.clone()),
        to_product: rows(&|at| at.to_product.iter().map(|factor| factor / at.to_score[0]).collect()),
    };
    let probe = bind(x.shape, &probe);
    let condition = condition.as_ref().map(|condition| bind(condition.shape, &condition.values));
    let x = bind(x.shape, &x.values);
    let score = graph.like(x);
    let pullback = gradients.map(|_| Pullback { probe, product: graph.like(x) });
    let mut pass = Pass::inference(&mut graph, &model.weights);
    if let Some(gradients) = gradients {
        pass = pass.with_gradients(gradients, false);
    }
    model.record_with(&mut pass, Evaluation { condition, pullback, ..Evaluation::new(scalars, x, score) });
    let score = graph.export(score).unwrap();
    let dx = pullback.map(|pullback| graph.export(pullback.product).unwrap());
    graph.compile().unwrap().run().unwrap();
    Results { score: score.download().unwrap(), dx: dx.map(|dx| dx.download().unwrap()) }
}

/// The two largest cases were made with no gradients. Every other case must have them.
const WITHOUT_GRADIENTS: [&str; 2] = ["celebahq1024_ncsnpp_ve", "church256_ncsnpp_ve"];

/// A case's network with its weights, and its input.
pub fn prepare(case: &Value, device: &Device) -> (Model, Case) {
    let config = config_of(&[&case["config"]]);
    let network = Arc::new(Architecture::new(&config, None).unwrap());
    let weights = network.parameters.zeros(device);
    fill_weights(case, &network.parameters, &weights);
    let times: Vec<f64> = serde_json::from_value(case["t"].clone()).unwrap();
    let x = fill_images("x", config.image_shape().with_n(times.len()), 1.0);
    let model = Model::new(&config, network, weights, device).unwrap();
    (model, Case { x, times, condition: None, augment: Vec::new() })
}

fn check(path: &Path, device: &Device, each_weight: bool) {
    let case = read_json(path);
    let expected = path.with_extension("safetensors");
    let name = path.file_stem().unwrap().to_str().unwrap();
    let (model, input) = prepare(&case, device);
    let network = &model.network;
    let gradients = (!WITHOUT_GRADIENTS.contains(&name)).then(|| network.parameters.zeros(device));
    let results = differentiate(&model, &input, gradients.as_ref());

    let stride = case["stride"].as_u64().unwrap() as usize;
    let Shape { h, w, c, .. } = input.x.shape;
    let error_against = |values: &[f32], tensor: &str| {
        let is_kept =
            |pixel: usize| (pixel % w).is_multiple_of(stride) && (pixel / w % h).is_multiple_of(stride);
        let pixels = values.chunks(c).enumerate().filter(|&(pixel, _)| is_kept(pixel));
        let kept: Vec<f32> = pixels.flat_map(|(_, values)| values).copied().collect();
        let expected = read_images(&expected, tensor).unwrap_or_else(|| panic!("{name} has no {tensor}"));
        relative_error(&kept, &expected.values)
    };
    let error = error_against(&results.score, "score");
    println!("{name}: score {error:.1e}");
    assert!(error < tolerance(device, 2e-4), "{name}: score {error:e}");
    let Some(gradients) = gradients else { return };
    let allowed = tolerance(device, 1e-3);
    let error = error_against(&results.dx.unwrap(), "grad_x");
    assert!(error < allowed, "{name}: grad_x {error:e}");
    if each_weight {
        let measure = |spec: &Spec| {
            let gradient =
                spec.layout.export(spec.param.shape, &gradients.array(spec.param).download().unwrap());
            let probe = fill(&format!("probe.{}", spec.name), gradient.len(), 0.0, 1.0);
            Measured { norm: dot(&gradient, &gradient).sqrt(), dot: dot(&gradient, &probe) }
        };
        let measured = network.parameters.specs().iter().map(measure);
        expect_gradients(name, case["tensors"].as_array().unwrap(), measured, allowed);
    }
}

/// A weight's gradient, as the cases describe one.
pub struct Measured {
    pub norm: f64,
    /// The dot product with the tensor's probe.
    pub dot: f64,
}

/// `measured` has an entry for each of the case's `tensors`.
pub fn expect_gradients(
    name: &str,
    tensors: &[Value],
    measured: impl Iterator<Item = Measured>,
    allowed: f64,
) {
    let largest = tensors.iter().filter_map(|tensor| tensor["grad_norm"].as_f64()).fold(0.0, f64::max);
    for (tensor, measured) in tensors.iter().zip(measured).filter(|(tensor, _)| tensor["trainable"] != false)
    {
        let expected = |key: &str| {
            tensor[key].as_f64().unwrap_or_else(|| panic!("{name}: {} has no {key}", tensor["name"]))
        };
        let norm = expected("grad_norm");
        let error = (measured.norm - norm).abs().max((measured.dot - expected("grad_dot")).abs());
        // Some gradients are zero in exact arithmetic, and are measured against the largest.
        let scale = if norm < 1e-10 * largest { 1e-3 * largest } else { norm };
        assert!(error < allowed * scale, "{name}: {} {:e}", tensor["name"], error / scale);
    }
}

pub fn case_files(folder: &Path, prefix: &str) -> Vec<PathBuf> {
    let mut paths: Vec<PathBuf> =
        std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| {
        path.extension().is_some_and(|suffix| suffix == "json")
            && path.file_name().unwrap().to_string_lossy().starts_with(prefix)
    });
    paths.sort();
    paths
}

fn check_all(folder: &Path, prefix: &str, device: &Device, each_weight: bool) -> usize {
    let paths = case_files(folder, prefix);
    paths.iter().for_each(|path| check(path, device, each_weight));
    paths.len()
}

#[test]
fn tiny_networks_match() {
    assert_eq!(check_all(&folder(), "tiny_", &device(), true), 10);
}

#[test]
#[ignore = "a part of `tiny_networks_match`, for 16 bits, whose weight gradients `rounding` bounds"]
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

#[test]
#[ignore = "takes a minute and 3 GB"]
fn published_networks_match_at_the_fastest_precision() {
    let options = DeviceOptions { precision: Some(Precision::Fast), ..Default::default() };
    let device = Device::open("cpu".parse().unwrap(), &options).unwrap();
    assert_eq!(check_all(&folder().join("large"), "", &device, false), 5);
}
