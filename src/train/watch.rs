//! What a person sees of a run: the bar, the metrics, the held-out loss and the previews.

use std::time::Instant;

use anyhow::Result;

use super::{RunFolder, Trainer, held_out};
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
/// A processor gets 64 previews only of a network with fewer parameters times pixels than this.
const SMALL_NETWORK: usize = 1 << 32;

pub struct Watch {
    pub folder: RunFolder,
    progress: Progress,
    /// The loss and the gradient's norm of each step since the last record.
    rows: Vec<[f32; 2]>,
    since: Instant,
    held_out: Option<Dataset>,
    pub last_loss: Option<f64>,
}

impl Watch {
    pub fn new(folder: RunFolder, trainer: &Trainer, held_out: Option<Dataset>) -> Self {
        let progress =
            Progress::new("train", trainer.state.progress.step, trainer.objective.config.training.n_iters);
        Self { folder, progress, rows: Vec::new(), since: Instant::now(), held_out, last_loss: None }
    }

    pub fn observe(&mut self, trainer: &Trainer, rows: &[[f32; 2]]) {
        self.rows.extend(rows);
        if !self.rows.is_empty() {
            self.progress.set_message(format!(
                "loss {:.4}, {:.0} images/s,",
                self.mean(0),
                self.speed(trainer)
            ));
        }
        self.progress.set(trainer.state.progress.step);
    }

    fn mean(&self, column: usize) -> f64 {
        self.rows.iter().map(|row| f64::from(row[column])).sum::<f64>() / self.rows.len() as f64
    }

    fn speed(&self, trainer: &Trainer) -> f64 {
        (self.rows.len() * trainer.objective.config.training.batch_size) as f64
            / self.since.elapsed().as_secs_f64()
    }

    /// Logs the means since the last record, and the moving average's held-out loss if `evaluates`.
    pub fn record(&mut self, trainer: &mut Trainer, device: &Device, evaluates: bool) -> Result<()> {
        if self.rows.is_empty() {
            return Ok(());
        }
        let mut values = vec![
            ("loss", self.mean(0)),
            ("grad_norm", self.mean(1)),
            ("lr", trainer.learning_rate()),
            ("images_per_second", self.speed(trainer)),
        ];
        if let Some(data) = self.held_out.as_ref().filter(|_| evaluates && !report::interrupted()) {
            trainer.release();
            let (objective, batch) = (&trainer.objective, trainer.split.micro_batch);
            let indices = 0..data.len().min(objective.config.training.batch_size);
            match held_out::losses(objective, &trainer.state.average, device, data, indices, batch) {
                Ok(losses) => values.push(("eval_loss", losses.iter().sum::<f64>() / losses.len() as f64)),
                Err(error) => report::warn(format!("no held-out loss: {error:#}")),
            }
        }
        (self.last_loss, self.since) = (Some(self.mean(0)), Instant::now());
        self.rows.clear();
        self.folder.log(trainer.state.progress.step, &values)
    }

    /// Draws a grid from the moving average, within the memory that the step's workspace frees.
    pub fn preview(&mut self, trainer: &mut Trainer, device: &Device, budget: u64) -> Result<()> {
        trainer.release();
        if trainer.objective.role() != Role::Score {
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
