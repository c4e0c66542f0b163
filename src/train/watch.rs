//! What a person sees of a run: the bar, the metrics, the held-out loss and the previews.

use std::ops::ControlFlow;
use std::time::Instant;

use anyhow::Result;

use super::class_preview::class_preview;
use super::folder::{Metrics, RunFolder};
use super::general::GeneralScore;
use super::held_out;
use super::objective::{BoundObjective, Goal};
use super::optimizer::StepLog;
use super::preview::preview;
use super::trainer::Trainer;
use crate::io::checkpoint::Role;
use crate::io::data::Dataset;
use crate::models::{Classifier, Model};
use crate::report::{self, Progress};
use crate::runtime::Device;

/// It is called with each record of a run, and may stop the run.
pub type Callback<'a> = Box<dyn FnMut(&Metrics) -> ControlFlow<()> + 'a>;

pub struct Watch<'a> {
    pub folder: RunFolder,
    progress: Progress,
    /// The steps since the last record.
    rows: Vec<StepLog>,
    since: Instant,
    data: Dataset,
    held_out: Option<Dataset>,
    callback: Option<Callback<'a>>,
    pub last_loss: Option<f64>,
}

impl<'a> Watch<'a> {
    pub fn new(folder: RunFolder, trainer: &Trainer, data: &Dataset, callback: Option<Callback<'a>>) -> Self {
        let total = trainer.objective.config.training.n_iters;
        Self {
            folder,
            progress: Progress::new("train", trainer.state.progress.step, total),
            rows: Vec::new(),
            since: Instant::now(),
            data: data.clone(),
            held_out: data.held_out(),
            callback,
            last_loss: None,
        }
    }

    pub fn observe(&mut self, trainer: &Trainer, rows: &[StepLog]) {
        self.rows.extend(rows);
        if !self.rows.is_empty() {
            let loss = self.mean(|row| row.loss);
            self.progress.set_message(format!(
                "loss {loss:.4}, {} {}/s,",
                report::rate(self.speed(trainer)),
                self.data.kind().plural()
            ));
        }
        self.progress.set(trainer.state.progress.step);
    }

    fn mean(&self, value: impl Fn(&StepLog) -> f32) -> f64 {
        self.rows.iter().map(|row| f64::from(value(row))).sum::<f64>() / self.rows.len() as f64
    }

    fn speed(&self, trainer: &Trainer) -> f64 {
        (self.rows.len() * trainer.objective.config.training.batch_size) as f64
            / self.since.elapsed().as_secs_f64()
    }

    /// Logs the means since the last record, and the moving average's held-out loss if `evaluates`.
    pub fn record(
        &mut self,
        trainer: &mut Trainer,
        device: &Device,
        evaluates: bool,
    ) -> Result<ControlFlow<()>> {
        if self.rows.is_empty() {
            return Ok(ControlFlow::Continue(()));
        }
        let metrics = Metrics {
            step: trainer.state.progress.step,
            loss: self.mean(|row| row.loss),
            grad_norm: self.mean(|row| row.grad_norm),
            lr: trainer.learning_rate(),
            images_per_second: self.speed(trainer),
            eval_loss: (evaluates && !report::interrupted())
                .then(|| self.held_out_loss(trainer, device))
                .flatten(),
        };
        self.last_loss = Some(metrics.loss);
        self.rows.clear();
        self.folder.log(&metrics)?;
        let flow = self.callback.as_mut().map_or(ControlFlow::Continue(()), |callback| callback(&metrics));
        self.since = Instant::now();
        Ok(flow)
    }

    fn held_out_loss(&self, trainer: &mut Trainer, device: &Device) -> Option<f64> {
        let data = self.held_out.as_ref()?;
        trainer.release();
        let objective = &trainer.objective;
        let indices = 0..data.len().min(objective.config.training.batch_size);
        let losses = held_out::losses(
            objective,
            &trainer.state.average,
            device,
            data,
            indices,
            trainer.split.micro_batch,
        );
        let losses = losses.inspect_err(|error| report::warn(format!("no held-out loss: {error:#}"))).ok()?;
        Some(losses.iter().sum::<f64>() / losses.len() as f64)
    }

    /// Draws from the moving average, within the memory that the step's workspace frees.
    pub fn preview(&mut self, trainer: &mut Trainer, device: &Device, budget: u64) -> Result<()> {
        trainer.release();
        let BoundObjective { config, network, goal, .. } = &trainer.objective;
        let average = trainer.state.average.clone();
        let png = match (goal, trainer.objective.role()) {
            (_, Role::Classifier { classes }) => {
                let classifier = Classifier::new(config, classes, device, |_| Ok(average))?;
                let data = self.held_out.as_ref().unwrap_or(&self.data);
                class_preview(&classifier, data, trainer.split.micro_batch)?
            }
            (Goal::GeneralScore(sliced), _) => {
                let Some(sde) = &sliced.sde else { return Ok(()) };
                GeneralScore::new(config, network.clone(), average, device)?.preview(&**sde, &self.data)?
            }
            _ => {
                let model = Model::new(config, network.clone(), average, device)?;
                // Besides the average, the device holds the weights, their gradients and two moments.
                let budget = budget.saturating_sub(16 * network.parameters.count() as u64);
                // Held-out conditions show whether the model has learnt more than its own examples.
                let unseen = self.held_out.as_ref().filter(|data| data.condition().is_some());
                preview(&model, unseen.unwrap_or(&self.data), budget)?
            }
        };
        self.since = Instant::now();
        self.folder.show_samples(trainer.state.progress.step, &png)
    }
}
