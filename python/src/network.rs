//! Networks that `score_engine.nn` describes.

use anyhow::Context;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use score_engine::nn::{self, Blueprint, Shape};

use crate::interpreter;

#[pyclass(module = "score_engine._native")]
#[derive(Default)]
pub struct Description(nn::Description);

#[pymethods]
impl Description {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    /// Appends a line, and returns the height, width and channels of its result.
    fn push(&mut self, line: &str) -> PyResult<[usize; 3]> {
        self.0.push(line).map(extents).map_err(|error| PyValueError::new_err(format!("{error:#}")))
    }
}

/// It reads the dataclass of its name in `score_engine/nn/_module.py`.
#[derive(FromPyObject)]
pub struct Network {
    name: String,
    /// It takes the name and the extents of each input, and returns a [`Description`].
    describe: Py<PyAny>,
}

impl Network {
    pub fn blueprint(self) -> Blueprint {
        Blueprint::described(self.name, move |shapes| {
            let all = [
                ("x", Some(shapes.x)),
                ("noise_level", Some(shapes.noise_level)),
                ("class", shapes.class),
                ("paired", shapes.paired),
                ("vector", shapes.vector),
            ];
            let inputs: Vec<_> =
                all.into_iter().filter_map(|(name, shape)| Some((name, extents(shape?)))).collect();
            let description = interpreter::call(|py| {
                let description: Py<Description> = self.describe.call1(py, (inputs,))?.extract(py)?;
                Ok(description.borrow(py).0.clone())
            });
            description.context("the network's `forward` raised an exception")
        })
    }
}

fn extents(shape: Shape) -> [usize; 3] {
    [shape.h, shape.w, shape.c]
}
