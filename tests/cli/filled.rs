//! Weights files that are made from a fixture's list of tensors, as tools/harness.py fills them.

#[path = "../../src/oracle/fill.rs"]
mod filler;

use safetensors::Dtype;
use safetensors::tensor::TensorView;
use serde_json::Value;

pub use self::filler::fill;
use crate::support::fixture;

pub fn json_fixture(name: &str) -> Value {
    serde_json::from_slice(&fixture(name)).unwrap()
}

pub fn parsed<T: serde::de::DeserializeOwned>(value: &Value) -> T {
    T::deserialize(value).unwrap()
}

/// A safetensors file of the fixture's `tensors`, each under the name that `rename` gives.
pub fn weights_file(case: &Value, rename: impl Fn(&str) -> String) -> Vec<u8> {
    let recipes: Vec<(String, Vec<usize>, f64, f64)> = parsed(&case["tensors"]);
    let values: Vec<_> = recipes
        .iter()
        .map(|(name, shape, offset, scale)| fill(name, shape.iter().product(), *offset, *scale))
        .collect();
    let tensors = recipes.iter().zip(&values).map(|((name, shape, ..), values)| {
        (rename(name), TensorView::new(Dtype::F32, shape.clone(), bytemuck::cast_slice(values)).unwrap())
    });
    safetensors::serialize(tensors, None).unwrap()
}
