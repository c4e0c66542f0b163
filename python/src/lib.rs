//! The native half of the `score_engine` package. It passes requests to the public library, and knows nothing of
//! NumPy: arrays cross as bytes. `score_engine/_native.pyi` has its interface.

#![cfg(feature = "extension")]

mod draw;
mod files;
mod interpreter;
mod model;
mod network;
mod objective;
mod operator;
mod points;
mod request;
mod table;
mod train;

use std::ffi::OsString;

use pyo3::prelude::*;

/// Runs the `engine` command, and returns its exit status.
#[pyfunction]
fn run_command_line(py: Python<'_>, words: Vec<OsString>) -> u8 {
    py.detach(|| score_engine::internals::run_command_line(&words))
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    score_engine::set_reporter(interpreter::PythonReporter);
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(files::classify, module)?)?;
    module.add_function(wrap_pyfunction!(files::convert, module)?)?;
    module.add_function(wrap_pyfunction!(files::export, module)?)?;
    module.add_class::<model::Model>()?;
    module.add_class::<network::Description>()?;
    module.add_function(wrap_pyfunction!(train::train, module)?)?;
    module.add_function(wrap_pyfunction!(run_command_line, module)?)
}
