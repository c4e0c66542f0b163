//! The class that Python holds: each method hands its request to the file that does the work.

use std::path::PathBuf;

use anyhow::Result;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use score_engine::{Dataset, Device, LikelihoodOptions, Reporter, Sde, WrongCall};

use crate::draw::Outcome;
use crate::interpreter::{self, PythonReporter};
use crate::operator::PythonOperator;
use crate::points::{KeptSampler, Quantity};
use crate::request::{Drawing, Machine, Recipe, Source, Steering};
use crate::table;

#[pyclass(frozen, module = "score_engine._native")]
pub struct Model {
    pub model: score_engine::Model,
    /// The file that it was opened from, which no result may replace.
    pub path: Option<PathBuf>,
    pub device: Device,
    pub machine: Machine,
    pub kept: KeptSampler,
}

type Bytes<'py> = PyResult<Bound<'py, PyBytes>>;

fn bytes_of<'py>(py: Python<'py>, work: impl FnOnce() -> Result<Vec<u8>> + Send) -> Bytes<'py> {
    interpreter::run(py, work).map(|bytes| PyBytes::new(py, &bytes))
}

type Drawn<'py> = PyResult<Bound<'py, PyAny>>;

fn drawn_by<'py>(py: Python<'py>, work: impl FnOnce() -> Result<Outcome> + Send) -> Drawn<'py> {
    match interpreter::run(py, work)? {
        Outcome::Npy(bytes) => Ok(PyBytes::new(py, &bytes).into_any()),
        Outcome::Table(table) => table::to_python(py, &table),
        Outcome::Written => Ok(py.None().into_bound(py)),
    }
}

#[pymethods]
impl Model {
    /// Without a path it is a bundled model, and `with_classes` says which.
    #[new]
    fn new(
        py: Python<'_>,
        path: Option<PathBuf>,
        recipe: Recipe,
        machine: Machine,
        raw: bool,
        with_classes: bool,
    ) -> PyResult<Self> {
        interpreter::run(py, || {
            let device = machine.device()?;
            let settings = recipe.settings()?;
            let model = match &path {
                Some(path) if raw => score_engine::Model::import_raw(path, &settings, &device)?,
                Some(path) => score_engine::Model::import(path, &settings, &device)?,
                None if raw => return Err(WrongCall::of("the bundled model has only its averaged weights")),
                None => score_engine::Model::import_bundled(with_classes, &settings, &device)?,
            };
            machine.workers()?;
            Ok(Self { model, path, device, machine, kept: KeptSampler::default() })
        })
    }

    #[staticmethod]
    fn from_bytes(py: Python<'_>, checkpoint: &[u8], machine: Machine) -> PyResult<Self> {
        interpreter::run(py, || {
            let device = machine.device()?;
            let model = score_engine::Model::from_bytes(checkpoint.to_vec(), &device)?;
            Ok(Self { model, path: None, device, machine, kept: KeptSampler::default() })
        })
    }

    fn to_bytes<'py>(&self, py: Python<'py>) -> Bytes<'py> {
        bytes_of(py, || self.model.to_bytes())
    }

    /// The settings, the device and the form of an example, as JSON.
    fn describe(&self) -> String {
        let config = self.model.config();
        serde_json::json!({"config": config, "device": self.device.info(), "size": config.example_size()})
            .to_string()
    }

    fn marginal(&self, t: f64) -> (f64, f64) {
        let sde = Sde::new(self.model.config());
        (sde.mean(t), sde.std(t))
    }

    fn time_of(&self, sigma: f64) -> f64 {
        Sde::new(self.model.config()).time_of(sigma)
    }

    fn score<'py>(&self, py: Python<'py>, x: &[u8], times: Vec<f64>, steering: Steering) -> Bytes<'py> {
        bytes_of(py, || self.evaluate(x, Quantity::Score { times: &times }, &steering))
    }

    fn score_at_sigma<'py>(
        &self,
        py: Python<'py>,
        x: &[u8],
        sigmas: Vec<f64>,
        steering: Steering,
    ) -> Bytes<'py> {
        bytes_of(py, || self.evaluate(x, Quantity::ScoreAtSigma { sigmas: &sigmas }, &steering))
    }

    fn denoise<'py>(&self, py: Python<'py>, x: &[u8], times: Vec<f64>, steering: Steering) -> Bytes<'py> {
        bytes_of(py, || self.evaluate(x, Quantity::Denoised { times: &times }, &steering))
    }

    fn vjp<'py>(&self, py: Python<'py>, x: &[u8], t: f64, probes: &[u8], steering: Steering) -> Bytes<'py> {
        bytes_of(py, || self.evaluate(x, Quantity::Product { t, probes }, &steering))
    }

    fn normalize<'py>(&self, py: Python<'py>, data: Source) -> Bytes<'py> {
        bytes_of(py, || self.points_of(&data))
    }

    fn denormalize<'py>(&self, py: Python<'py>, x: &[u8], floats: bool) -> Bytes<'py> {
        bytes_of(py, || self.examples_of(x, floats))
    }

    fn sample<'py>(&self, py: Python<'py>, drawing: Drawing) -> Drawn<'py> {
        drawn_by(py, || self.draw(&drawing, |job| job.sample()))
    }

    fn vary<'py>(&self, py: Python<'py>, data: Source, strength: f64, drawing: Drawing) -> Drawn<'py> {
        drawn_by(py, || self.draw_from(&data, &drawing, |job, data| job.vary(data, strength)))
    }

    fn inpaint<'py>(
        &self,
        py: Python<'py>,
        data: Source,
        mask: Option<Source>,
        drawing: Drawing,
    ) -> Drawn<'py> {
        drawn_by(py, || self.complete(&data, mask.as_ref(), &drawing))
    }

    fn colorize<'py>(&self, py: Python<'py>, data: Source, drawing: Drawing) -> Drawn<'py> {
        drawn_by(py, || self.draw_from(&data, &drawing, |job, data| job.colorize(data)))
    }

    fn restore<'py>(
        &self,
        py: Python<'py>,
        data: Source,
        operator: Option<String>,
        mask: Option<Source>,
        is_measured: bool,
        drawing: Drawing,
    ) -> Drawn<'py> {
        drawn_by(py, || self.undo(&data, operator.as_deref(), mask.as_ref(), is_measured, &drawing))
    }

    fn restore_with<'py>(
        &self,
        py: Python<'py>,
        measurements: Vec<Vec<f64>>,
        operator: PythonOperator,
        drawing: Drawing,
    ) -> Drawn<'py> {
        drawn_by(py, || {
            self.draw(&drawing, |job| job.restore_with(&measurements, std::sync::Arc::new(operator)))
        })
    }

    fn encode<'py>(&self, py: Python<'py>, data: Source, drawing: Drawing) -> Bytes<'py> {
        bytes_of(py, || self.latents_of(&data, &drawing))
    }

    fn decode<'py>(&self, py: Python<'py>, latents: &[u8], temperature: f32, drawing: Drawing) -> Drawn<'py> {
        drawn_by(py, || self.draw(&drawing, |job| job.decode(&self.images_of(latents)?, temperature)))
    }

    fn interpolate<'py>(&self, py: Python<'py>, data: Source, frames: usize, drawing: Drawing) -> Drawn<'py> {
        drawn_by(py, || self.draw_from(&data, &drawing, |job, data| job.interpolate(data, frames)))
    }

    fn evaluate_on(
        &self,
        py: Python<'_>,
        data: Source,
        features: Option<PathBuf>,
        drawing: Drawing,
    ) -> PyResult<String> {
        interpreter::run(py, || self.figures(&data, features.as_deref(), &drawing))
    }

    /// The bits per dimension, and the log-densities.
    fn likelihood(
        &self,
        py: Python<'_>,
        data: Source,
        probes: Option<u32>,
        dequantizations: Option<u32>,
        drawing: Drawing,
    ) -> PyResult<(Vec<f64>, Vec<f64>)> {
        let mut options = LikelihoodOptions::default();
        options.probes = probes;
        options.dequantizations = dequantizations;
        interpreter::run(py, || {
            let workers = self.machine.workers()?;
            let (job, examples) = self.job_on(&workers, &data, Dataset::for_model, &drawing)?;
            if !data.names_a_split() && examples.held_out().is_some() {
                PythonReporter
                    .warn("this is the likelihood of the training split; split=\"test\" takes the other");
            }
            let found = job.likelihood(&examples, options)?;
            Ok((found.bits_per_dimension, found.log_densities))
        })
    }
}
