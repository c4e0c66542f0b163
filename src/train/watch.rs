//! What a person sees of a run: the bar, the metrics, the held-out loss and the previews.

use std::ops::ControlFlow;
use std::time::Instant;

use anyhow::Result;

use super::folder::{Metrics, RunFolder};
use super::held_out;
use super::optimizer::StepLog;
use super::trainer::Trainer;
use crate::config::Method;
use crate::io::checkpoint::Role;
use crate::io::data::Dataset;
use crate::io::output::grid_png;
use crate::models::Model;
use crate::report::{self, Progress};
use crate::runtime::{Device, DeviceKind, largest_batch};
use crate::sample::Sampler;

/// A preview is for a glance, so it gets fewer steps than the published samplers take.
const PREVIEW_STEPS: usize = 100;
/// A CPU gets 64 previews only of a network with fewer parameters times pixels than this.
const SMALL_NETWORK: usize = 1 << 32;

/// Is called with each record of a run, and may stop it.
pub type Callback<'a> = Box<dyn FnMut(&Metrics) -> ControlFlow<()> + 'a>;

pub struct Watch<'a> {
    pub folder: RunFolder,
    progress: Progress,
    /// The steps since the last record.
    rows: Vec<StepLog>,
    since: Instant,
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
            held_out: data.held_out(),
            callback,
            last_loss: None,
        }
    }

    pub fn observe(&mut self, trainer: &Trainer, rows: &[StepLog]) {
        self.rows.extend(rows);
        if !self.rows.is_empty() {
            let loss = self.mean(|row| row.loss);
            self.progress.set_message(format!("loss {loss:.4}, {:.0} images/s,", self.speed(trainer)));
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

    /// Draws a grid from the moving average, within the memory that the step's workspace frees.
    pub fn preview(&mut self, trainer: &mut Trainer, device: &Device, budget: u64) -> Result<()> {
        trainer.release();
        if trainer.objective.role() != Role::Score || trainer.objective.condition_input().is_some() {
            return Ok(());
        }
        let network = &trainer.objective.network;
        let mut config = (*trainer.objective.config).clone();
        let (pixels, parameters) = (config.image_shape().pixels(), network.parameters.count());
        let (count, steps) = match device.info().kind {
            DeviceKind::Software => (1, 4),
            DeviceKind::Cpu if pixels * parameters > SMALL_NETWORK => {
                (if pixels > 4096 { 1 } else { 4 }, PREVIEW_STEPS)
            }
            _ => (((1 << 20) / pixels).clamp(1, 64), PREVIEW_STEPS),
        };
        if config.sampling.method == Method::Ode {
            config.sampling.method = Method::Dpmpp;
        }
        let mut sampler =
            Sampler::new(&Model::new(&config, network.clone(), trainer.state.average.clone(), device)?);
        sampler.config.sampling.steps = sampler.steps().min(steps);
        // Besides the average, the device holds the weights, their gradients and two moments.
        let budget = budget.saturating_sub(16 * parameters as u64);
        let (batch, _) = largest_batch(count, count, budget, |batch| sampler.footprint(batch, false))?;
        let mut grid = sampler.sample(0..batch)?;
        while grid.shape.n < count {
            let more = sampler.sample(grid.shape.n..count.min(grid.shape.n + batch))?;
            grid.append(&more);
        }
        self.since = Instant::now();
        self.folder.show_samples(trainer.state.progress.step, &grid_png(&grid)?)
    }
}
