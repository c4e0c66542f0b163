//! Tests against values from the authors' PyTorch code, which `tests/oracle` holds.
//!
//! They run on the device that `ENGINE_TEST_DEVICE` and `ENGINE_TEST_PRECISION` name, by default the CPU.

mod families;
mod fashion;
mod fill;
mod muon;
mod networks;
mod plans;
mod rounding;
mod settings;
mod training;

use std::path::{Path, PathBuf};

use serde_json::Value;

use self::fill::fill;
use crate::backend::DeviceOptions;
use crate::config::{Config, Settings};
use crate::io::Images;
use crate::runtime::{Device, Precision, Shape};

pub fn device() -> Device {
    let precision =
        std::env::var("ENGINE_TEST_PRECISION").ok().map(|name| serde_json::from_value(name.into()).unwrap());
    let selector = std::env::var("ENGINE_TEST_DEVICE").unwrap_or("cpu".into()).parse().unwrap();
    Device::open(selector, &DeviceOptions { precision, threads: Some(1), local_rank: 0 }).unwrap()
}

/// A wgpu adapter. Without one a test says so and passes, except in CI.
pub fn wgpu_device() -> Option<Device> {
    Device::open("wgpu".parse().unwrap(), &DeviceOptions::default()).map_err(crate::skip::skip).ok()
}

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/oracle")
}

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn read_tensor(path: &Path, name: &str) -> Option<(Vec<usize>, Vec<f32>)> {
    let bytes = std::fs::read(path).unwrap();
    let tensor = safetensors::SafeTensors::deserialize(&bytes).unwrap().tensor(name).ok()?;
    let values = match tensor.dtype() {
        safetensors::Dtype::F64 => {
            tensor.data().as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes) as f32).collect()
        }
        _ => bytemuck::pod_collect_to_vec(tensor.data()),
    };
    Some((tensor.shape().to_vec(), values))
}

fn from_nchw(shape: &[usize], values: &[f32]) -> Images {
    let shape = Shape::new(shape[0], shape[2], shape[3], shape[1]);
    let value = |index: usize| {
        values[(index / shape.per_image() * shape.c + index % shape.c) * shape.pixels()
            + index / shape.c % shape.pixels()]
    };
    Images { shape, values: (0..values.len()).map(value).collect() }
}

fn read_images(path: &Path, name: &str) -> Option<Images> {
    read_tensor(path, name).map(|(shape, values)| from_nchw(&shape, &values))
}

fn fill_images(name: &str, shape: Shape, scale: f64) -> Images {
    from_nchw(&[shape.n, shape.c, shape.h, shape.w], &fill(name, shape.elements(), 0.0, scale))
}

fn dot(a: &[f32], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum()
}

fn relative_error(actual: &[f32], expected: &[f32]) -> f64 {
    assert_eq!(actual.len(), expected.len());
    let difference: f64 = actual.iter().zip(expected).map(|(a, b)| f64::from(a - b).powi(2)).sum();
    (difference / expected.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>()).sqrt()
}

/// `f32` on this device's precision, and the wider bounds of the narrower ones.
fn tolerance(device: &Device, in_f32: f64) -> f64 {
    match device.info().precision {
        Precision::F32 => in_f32,
        Precision::Tf32 | Precision::F16 | Precision::Int16 => 1e-2,
        Precision::Bf16 | Precision::Fast => 5e-2,
    }
}

fn apply(settings: &mut Settings, prefix: &str, values: &Value) {
    for (key, value) in values.as_object().unwrap() {
        match value {
            Value::Object(_) => apply(settings, &format!("{key}."), value),
            _ => settings.set(&format!("{prefix}{key}"), &value.to_string()).unwrap(),
        }
    }
}

fn config_of(layers: &[&Value]) -> Config {
    let mut settings = Settings::from(Config::default());
    layers.iter().for_each(|layer| apply(&mut settings, "", layer));
    settings.finish().unwrap()
}
