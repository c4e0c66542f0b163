//! A measurement that is written in Python.

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use score_engine::LinearOperator;

use crate::interpreter;

/// It reads the `Operator` of `score_engine/_operator.py`, whose functions map the bytes of `f64`s to the same.
#[derive(FromPyObject)]
pub struct PythonOperator {
    apply: Py<PyAny>,
    adjoint: Py<PyAny>,
    example_length: usize,
    measurement_length: usize,
    noise: f64,
}

/// Once Python has raised, zeros stand in until the sampler's next chance to stop.
fn through(function: &Py<PyAny>, input: &[f64], length: usize) -> Vec<f64> {
    let call = |py: Python<'_>| {
        let bytes: Vec<u8> = input.iter().flat_map(|value| value.to_ne_bytes()).collect();
        let output = function.call1(py, (PyBytes::new(py, &bytes),))?;
        let output: &[u8] = output.extract(py)?;
        Ok(output.as_chunks().0.iter().map(|&value| f64::from_ne_bytes(value)).collect())
    };
    let output = if interpreter::has_raised() { None } else { interpreter::call(call) };
    output.unwrap_or_else(|| vec![0.0; length])
}

impl LinearOperator for PythonOperator {
    fn apply(&self, image: &[f64]) -> Vec<f64> {
        through(&self.apply, image, self.measurement_length)
    }

    fn adjoint(&self, measurement: &[f64]) -> Vec<f64> {
        through(&self.adjoint, measurement, self.example_length)
    }

    fn noise(&self) -> f64 {
        self.noise
    }
}
