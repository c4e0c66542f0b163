//! The jobs that work on a model's files, and need no model to be open.

use std::path::PathBuf;

use anyhow::Result;
use pyo3::prelude::*;
use score_engine::{Classifier, Dataset, ExportOptions, WrongCall};

use crate::interpreter;
use crate::request::{Machine, Recipe, Source};

fn named<T: serde::de::DeserializeOwned>(name: Option<String>) -> Result<Option<T>> {
    name.map(|name| serde_json::from_value(name.to_lowercase().into())).transpose().map_err(WrongCall::of)
}

#[pyfunction]
pub fn export(
    py: Python<'_>,
    checkpoint: PathBuf,
    out: PathBuf,
    format: Option<String>,
    dtype: Option<String>,
    raw_weights: bool,
) -> PyResult<()> {
    interpreter::run(py, || {
        let mut options = ExportOptions::default();
        options.format = named(format)?;
        options.dtype = named(dtype)?;
        options.raw_weights = raw_weights;
        score_engine::export(&checkpoint, &out, &options).map(drop)
    })
}

#[pyfunction]
pub fn convert(py: Python<'_>, source: PathBuf, out: PathBuf, recipe: Recipe) -> PyResult<()> {
    interpreter::run(py, || score_engine::import(&source, &recipe.settings()?, &out).map(drop))
}

/// Each example's class, the names of the classes, and the accuracy.
#[pyfunction]
pub fn classify(
    py: Python<'_>,
    checkpoint: PathBuf,
    data: Source,
    machine: Machine,
) -> PyResult<(Vec<usize>, Vec<String>, Option<f64>)> {
    interpreter::run(py, || {
        let classifier = Classifier::open(&checkpoint, &machine.device()?)?;
        let found =
            score_engine::classify(&classifier, &Dataset::for_model(data.open()?, classifier.config())?)?;
        Ok((found.classes, found.class_names, found.accuracy))
    })
}
