//! Training.

use std::ops::ControlFlow;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use score_engine::{Dataset, Metrics, TrainingRun, WrongCall};

use crate::interpreter;
use crate::network::Network;
use crate::objective::Loss;
use crate::request::{Machine, Recipe, Source};

/// It reads the dataclass of its name in `score_engine/_request.py`.
#[derive(FromPyObject)]
pub struct Training {
    folder: PathBuf,
    /// Without them, the settings name the data.
    data: Option<Source>,
    labels: Option<Vec<u32>>,
    class_names: Option<Vec<String>>,
    condition: Option<Source>,
    init: Option<PathBuf>,
    raw_weights: bool,
    resume: bool,
    classifier: bool,
    loss: Option<Loss>,
    /// It takes a record, and returns whether to go on.
    callback: Option<Py<PyAny>>,
}

impl Training {
    fn dataset(&self, source: &Source) -> Result<Dataset> {
        let mut data = Dataset::from_source(source.open()?)?;
        if let Some(labels) = &self.labels {
            data = data.with_labels(labels.clone())?;
        }
        if let Some(names) = &self.class_names {
            data = data.with_class_names(names)?;
        }
        match &self.condition {
            Some(condition) => data.conditioned_on(condition.open()?),
            None => Ok(data),
        }
    }
}

fn record_of<'py>(py: Python<'py>, metrics: &Metrics) -> PyResult<Bound<'py, PyDict>> {
    let record = PyDict::new(py);
    record.set_item("step", metrics.step)?;
    record.set_item("loss", metrics.loss)?;
    record.set_item("grad_norm", metrics.grad_norm)?;
    record.set_item("lr", metrics.lr)?;
    record.set_item("images_per_second", metrics.images_per_second)?;
    if let Some(loss) = metrics.eval_loss {
        record.set_item("eval_loss", loss)?;
    }
    Ok(record)
}

/// Runs it to its end. An exception in the callback stops the run, which saves, and is then raised.
#[pyfunction]
pub fn train(
    py: Python<'_>,
    training: Training,
    recipe: Recipe,
    machine: Machine,
    network: Option<Network>,
) -> PyResult<()> {
    interpreter::run(py, || {
        let settings = recipe.settings()?;
        let workers = machine.workers()?;
        let mut run = TrainingRun::new(&settings, &training.folder, &machine.device()?)
            .workers(&workers)
            .resume(training.resume);
        if let Some(source) = &training.data {
            run = run.data(training.dataset(source)?);
        }
        if let Some(network) = network {
            run = run.network(&network.blueprint());
        }
        if let Some(path) = &training.init {
            run = run.init(path).raw_weights(training.raw_weights);
        }
        if training.classifier {
            ensure!(
                training.loss.is_none(),
                WrongCall::of("a classifier takes no `weighting` or `noise_levels`")
            );
            run = run.classifier();
        }
        if let Some(loss) = &training.loss {
            run = run.objective(loss.objective());
        }
        if let Some(callback) = &training.callback {
            run = run.on_metrics(|metrics| {
                let goes_on =
                    interpreter::call(|py| callback.call1(py, (record_of(py, metrics)?,))?.is_truthy(py));
                if goes_on == Some(true) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            });
        }
        run.train().map(drop)
    })
}
