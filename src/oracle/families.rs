//! NCSN, ADM and EDM against their authors' code. Each case's tensors go through the importer, as a file's do.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::networks::{Case, differentiate};
use super::*;
use crate::convert::families::{adm, edm, ncsn};
use crate::convert::{self, Imported};
use crate::io::torch::{Element, Module, Region, StateDict, StoredTensor};
use crate::models::{Architecture, Condition, ConditionInput, Model};
use crate::sde::Sde;

fn path(name: &str) -> PathBuf {
    folder().join("families").join(name)
}

fn dense_strides(shape: &[usize]) -> Vec<usize> {
    (1..=shape.len()).map(|axis| shape[axis..].iter().product()).collect()
}

fn stored(shape: Vec<usize>, values: &[f32]) -> StoredTensor {
    let bytes: Vec<u8> = values.iter().flat_map(|value| value.to_le_bytes()).collect();
    let strides = dense_strides(&shape);
    StoredTensor::new(Region::new(bytes), Element::F32, false, 0, shape, strides).unwrap()
}

/// The case's tensors, each with the values that `values` gives for its description and size.
fn state_of(case: &Value, values: impl Fn(&Value, usize) -> Vec<f32>) -> StateDict {
    let tensor = |tensor: &Value| {
        let shape: Vec<usize> = serde_json::from_value(tensor["shape"].clone()).unwrap();
        let values = values(tensor, shape.iter().product());
        (tensor["name"].as_str().unwrap().to_owned(), stored(shape, &values))
    };
    StateDict(case["tensors"].as_array().unwrap().iter().map(tensor).collect())
}

fn snapshot(tensors: StateDict, class: &str, network: &str, size: f64) -> Module {
    let classes = BTreeMap::from([(String::new(), class.into()), ("model".into(), network.into())]);
    Module { classes, numbers: BTreeMap::from([("img_resolution".into(), size)]), tensors }
}

/// Imports `state`, giving only the settings that no file reveals.
fn import(case: &Value, mut state: StateDict) -> Imported {
    let given = &case["settings"];
    let mut settings = Settings::default();
    let mut set = |key: &str, value: &Value| settings.set(key, &value.to_string()).unwrap();
    let file = Path::new("case");
    match case["family"].as_str().unwrap() {
        "adm" => {
            set("data.image_size", &given["image_size"]);
            for key in [
                "num_heads",
                "num_head_channels",
                "use_new_attention_order",
                "noise_schedule",
                "diffusion_steps",
            ] {
                set(&format!("model.{key}"), &given[key]);
            }
            adm::import(state, &settings, file)
        }
        "ncsn" => {
            set("data.image_size", &given["data"]["image_size"]);
            set("model.sigma_max", &given["model"]["sigma_begin"]);
            set("model.num_scales", &given["model"]["num_classes"]);
            ncsn::import(ncsn::Saved { weights: state, average: None, step: 0 }, &settings, file)
        }
        _ => {
            if let Ok(taps) = serde_json::from_value::<Vec<f32>>(given["resample_filter"].clone()) {
                let sum: f32 = taps.iter().sum();
                let outer: Vec<f32> =
                    taps.iter().flat_map(|a| taps.iter().map(move |b| a * b / (sum * sum))).collect();
                let filter = stored(vec![1, 1, taps.len(), taps.len()], &outer);
                state.0.insert("model.enc.8x8_down.conv0.resample_filter".into(), filter);
            }
            let text = |value: &Value| value.as_str().unwrap().to_owned();
            let size = given["img_resolution"].as_f64().unwrap();
            edm::import(
                snapshot(state, &text(&case["network"]), &text(&given["model_type"]), size),
                &settings,
                file,
            )
        }
    }
    .unwrap()
}

fn inputs(case: &Value, config: &Config) -> Case {
    let sde = Sde::new(config);
    let numbers = |key: &str| serde_json::from_value::<Vec<f64>>(case[key].clone()).ok();
    let times_of = |sigmas: Vec<f64>| sigmas.into_iter().map(|sigma| sde.time_of(sigma)).collect();
    let times: Vec<f64> = numbers("t").or(numbers("sigma").map(times_of)).unwrap();
    let shape = config.image_shape().with_n(times.len());
    let condition = ConditionInput::of(config).map(|input| {
        let classes = Condition::Classes(serde_json::from_value(case["class"].clone()).unwrap());
        input.encode(&classes, shape).unwrap()
    });
    let augment = serde_json::from_value(case["augment"].clone()).unwrap_or_default();
    Case { x: fill_images("x", shape, 1.0), times, condition, augment }
}

fn check(name: &str, device: &Device) {
    let case = read_json(&path(&format!("{name}.json")));
    let expected = |tensor: &str| read_images(&path(&format!("{name}.safetensors")), tensor).unwrap().values;
    let filled = |tensor: &Value, count: usize| {
        let number = |key: &str| tensor[key].as_f64().unwrap();
        fill(tensor["name"].as_str().unwrap(), count, number("offset"), number("scale"))
    };
    let imported = import(&case, state_of(&case, filled));
    let config = &imported.header.config;
    let network = Arc::new(Architecture::new(config, None).unwrap());
    let weights = network.parameters.zeros(device);
    for source in &imported.sources {
        weights.array(source.spec.param).upload(&source.read().unwrap()).unwrap();
    }
    let model = Model::new(config, network.clone(), weights, device).unwrap();
    let gradients = network.parameters.zeros(device);
    let results = differentiate(&model, &inputs(&case, config), Some(&gradients));
    let error = relative_error(&results.score, &expected("score"));
    println!("{name}: score {error:.1e}");
    assert!(error < tolerance(device, 2e-4), "{name}: score {error:e}");
    let allowed = tolerance(device, 1e-3);
    let error = relative_error(&results.dx.unwrap(), &expected("grad_x"));
    assert!(error < allowed, "{name}: grad_x {error:e}");

    // An import only moves values about. So importing their probes puts each beside our gradient, and importing
    // tensors that hold their own index tells which of ours make up each of theirs.
    let tensors = case["tensors"].as_array().unwrap();
    let probe =
        |tensor: &Value, count| fill(&format!("probe.{}", tensor["name"].as_str().unwrap()), count, 0.0, 1.0);
    let index =
        |tensor: &Value, count| vec![tensors.iter().position(|known| known == tensor).unwrap() as f32; count];
    let probes = import(&case, state_of(&case, probe)).sources;
    let indices = import(&case, state_of(&case, index)).sources;
    let mut squares = vec![0.0; tensors.len()];
    let mut dots = vec![0.0; tensors.len()];
    for (probe, index) in probes.iter().zip(&indices) {
        let theirs = index.read().unwrap()[0] as usize;
        let gradient = gradients.array(probe.spec.param).download().unwrap();
        squares[theirs] += dot(&gradient, &gradient);
        dots[theirs] += dot(&gradient, &probe.read().unwrap());
    }
    let measured =
        squares.iter().zip(dots).map(|(squares, dot)| networks::Measured { norm: squares.sqrt(), dot });
    networks::expect_gradients(name, tensors, measured, allowed);
}

const CASES: [&str; 10] = [
    "adm_additive_conv",
    "adm_legacy_linear",
    "adm_new_cosine_class",
    "edm_adm_class",
    "edm_ddpmpp_class",
    "edm_ncsnpp_augment",
    "ncsn_v1_gray28",
    "ncsn_v2",
    "ncsn_v2_deeper",
    "ncsn_v2_deepest",
];
/// Between them, these reach every op that the families added.
const FOR_GPUS: [&str; 4] = ["adm_new_cosine_class", "edm_ddpmpp_class", "ncsn_v1_gray28", "ncsn_v2"];

#[test]
fn every_family_matches() {
    CASES.iter().for_each(|name| check(name, &device()));
}

#[test]
#[ignore = "a part of `every_family_matches`, for the simulated GPU"]
fn one_of_each_family_matches() {
    FOR_GPUS.iter().for_each(|name| check(name, &device()));
}

#[test]
fn on_wgpu_one_of_each_family_matches() {
    wgpu_device().inspect(|device| FOR_GPUS.iter().for_each(|name| check(name, device)));
}

#[test]
fn files_that_the_authors_code_wrote_give_their_cases_scores() {
    for (file, name, size) in
        [("edm_ddpmpp_class.pkl", "edm_ddpmpp_class", None), ("ncsn_v2.pth", "ncsn_v2", Some(16))]
    {
        let mut settings = Settings::default();
        settings.data().image_size(size);
        let checkpoint = convert::open(&path(file), &settings).unwrap().into_weights().unwrap();
        let model = Model::from_checkpoint(&checkpoint, &device(), false).unwrap();
        let case = read_json(&path(&format!("{name}.json")));
        let score = differentiate(&model, &inputs(&case, model.config()), None).score;
        let expected = read_images(&path(&format!("{name}.safetensors")), "score").unwrap();
        assert!(relative_error(&score, &expected.values) < tolerance(&device(), 2e-4), "{file}");
    }
}

#[test]
fn the_published_models_tensors_import() {
    let zeros = Region::new(vec![0_u8; 1 << 25]);
    let listed = |name: &str| {
        let text = std::fs::read_to_string(path(&format!("full/{name}.txt"))).unwrap();
        // Buffers are left out, since zeros are no noise scales and no filter.
        let lines =
            text.lines().filter(|line| !line.starts_with("sigmas") && !line.contains("resample_filter"));
        let tensor = |line: &str| {
            let (name, shape) = line.split_once(' ').unwrap();
            let shape: Vec<usize> = shape.split('x').map(|extent| extent.parse().unwrap()).collect();
            let strides = dense_strides(&shape);
            (
                name.to_owned(),
                StoredTensor::new(zeros.clone(), Element::U8, false, 0, shape, strides).unwrap(),
            )
        };
        StateDict(lines.map(tensor).collect())
    };
    let settings = Settings::default();
    let file = Path::new("list");
    let ncsn =
        |name| ncsn::import(ncsn::Saved { weights: listed(name), average: None, step: 0 }, &settings, file);
    assert_eq!(ncsn("ncsn_cifar10").unwrap().parameter_count(), 30_117_635);
    assert_eq!(ncsn("ncsnv2_cifar10").unwrap().parameter_count(), 29_694_083);
    let adm = adm::import(listed("adm_256x256_diffusion_uncond"), &settings, file).unwrap();
    assert_eq!((adm.preset, adm.parameter_count()), (Some("adm/256"), 552_814_086));
    let tensors = listed("edm-cifar10-32x32-cond-vp");
    let count: usize = tensors.0.values().map(|tensor| tensor.shape().iter().product::<usize>()).sum();
    let edm = edm::import(snapshot(tensors, "EDMPrecond", "SongUNet", 32.0), &settings, file).unwrap();
    assert_eq!((edm.parameter_count(), edm.header.config.sampling.steps), (count, 18));
}

#[test]
fn the_presets_of_adm_have_the_published_sizes() {
    for (name, parameters) in [
        ("adm/64", 295_904_454),
        ("adm/128", 421_529_606),
        ("adm/256", 553_838_086),
        ("adm/512", 558_997_638),
    ] {
        let mut settings = Settings::preset(name).unwrap();
        settings.set_all([("model.condition", "class"), ("model.condition_size", "1000")]).unwrap();
        assert_eq!(
            Architecture::new(&settings.finish().unwrap(), None).unwrap().parameters.count(),
            parameters,
            "{name}"
        );
    }
}
