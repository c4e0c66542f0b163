//! Clipping, Adam or Muon, and the moving average, with their schedules and a log of each step.

use anyhow::Result;

use super::state::State;
use super::{muon, squares};
use crate::config::Optim;
use crate::io::checkpoint::Progress;
use crate::nn::{Param, Parameters, Weights};
use crate::runtime::op::{Adam, ClipGradient};
use crate::runtime::{Array, Device, Graph, Shape, Tensor};

/// What the device logs of one step.
#[derive(Clone, Copy, Debug)]
pub struct StepLog {
    pub loss: f32,
    pub grad_norm: f32,
}

/// Where each part of a step's settings starts.
mod place {
    /// Those of [`ClipGradient`](super::ClipGradient).
    pub const CLIP: usize = 0;
    /// Those of [`Adam`](super::Adam).
    pub const ADAM: usize = 4;
    pub const MUON: usize = 8;
}

pub struct Optimizer {
    pub gradients: Weights,
    /// The buckets that are trained.
    pub buckets: Vec<usize>,
    /// The share of `training.max_minutes` that has passed, under `optim.decay_by_clock`.
    pub time_used: f64,
    /// The tensors that Muon steps, in the order in which they lie.
    kernels: Vec<Param>,
    optim: Optim,
    ema_rate: f64,
    status: Array,
    log: Array,
}

impl Optimizer {
    /// The device keeps the losses of this many steps before the host must read them.
    pub const LOG_ROWS: u64 = 1024;
    pub const SETTINGS: usize = place::MUON + muon::SETTINGS;

    pub fn new(parameters: &Parameters, device: &Device, optim: &Optim, ema_rate: f64) -> Self {
        let kernels = parameters.specs().iter().filter(|spec| optim.is_muon() && muon::takes(spec));
        Self {
            gradients: parameters.zeros(device),
            buckets: (0..parameters.buckets().len())
                .filter(|&bucket| parameters.buckets()[bucket].is_trainable)
                .collect(),
            time_used: 0.0,
            kernels: kernels.map(|spec| spec.param).collect(),
            optim: optim.clone(),
            ema_rate,
            status: Array::zeros(device, Shape::vector(2)),
            log: Array::zeros(device, Shape::rows(Self::LOG_ROWS as usize, 2)),
        }
    }

    /// The rate rises over the warm-up. A decay starts halfway to `decay_steps`, or when a third of the time is left.
    ///
    /// The clock's is the steeper, so it never touches a run that keeps up a pace at which it will finish.
    pub fn learning_rate(&self, step: u64) -> f64 {
        let Optim { lr, warmup, decay_steps, .. } = self.optim;
        let warmed = if warmup == 0 { 1.0 } else { (step as f64 / warmup as f64).min(1.0) };
        let decayed = if decay_steps == 0 {
            1.0
        } else {
            let by_steps = 2.0 - 2.0 * step as f64 / decay_steps as f64;
            let by_clock = 3.0 - 3.0 * self.time_used;
            by_steps.min(by_clock).clamp(0.05, 1.0)
        };
        lr * warmed * decayed
    }

    /// What [`record`](Self::record) reads in the next step.
    pub fn settings(&self, progress: &Progress, gradient_scale: f64) -> [f32; Self::SETTINGS] {
        let optim = &self.optim;
        let updates = (progress.step + 1) as f64;
        let adam_updates = (progress.step.saturating_sub(progress.adam_start) + 1) as f64;
        let max_norm = if optim.grad_clip < 0.0 { 1e30 } else { optim.grad_clip };
        let rate = self.learning_rate(progress.step);
        let step_size = rate / (1.0 - optim.beta1.powf(adam_updates));
        let second_correction = (1.0 - optim.beta2.powf(adam_updates)).sqrt().recip();
        let ema_weight = 1.0 - self.ema_rate.min((1.0 + updates) / (10.0 + updates));
        let shrinkage = if optim.has_decoupled_decay() { rate * optim.weight_decay } else { 0.0 };
        let row = (progress.step % Self::LOG_ROWS) as f64;

        let mut settings = [0.0; Self::SETTINGS];
        let mut write = |start: usize, values: &[f64]| {
            settings[start..].iter_mut().zip(values).for_each(|(setting, &value)| *setting = value as f32);
        };
        write(place::CLIP, &[max_norm, gradient_scale.recip(), row]);
        write(place::ADAM, &[step_size, second_correction, ema_weight, shrinkage]);
        write(place::MUON, &muon::settings(rate, optim.beta1, ema_weight));
        settings
    }

    pub fn record(&self, graph: &mut Graph, state: &State, settings: Tensor, losses: Tensor) {
        let gradients: Vec<Tensor> =
            self.buckets.iter().map(|&bucket| graph.bind(&self.gradients.buckets()[bucket])).collect();
        let squares = squares::record(graph, &gradients);
        let status = graph.bind(&self.status);
        let log = graph.bind(&self.log);
        graph.push(ClipGradient {
            squares: squares.reshape(Shape::vector(squares.elements())),
            losses,
            settings: settings.slice(place::CLIP, Shape::vector(4)),
            status,
            log,
        });
        for &bucket in &self.buckets {
            let stores = [
                &state.weights,
                &self.gradients,
                &state.first_moments,
                &state.second_moments,
                &state.average,
            ];
            let [weight, gradient, first, second, average] =
                stores.map(|store| graph.bind(&store.buckets()[bucket]));
            let adam = Adam {
                weight,
                gradient,
                first,
                second,
                average,
                settings: settings.slice(place::ADAM, Shape::vector(4)),
                status,
                first_rate: (1.0 - self.optim.beta1) as f32,
                second_rate: (1.0 - self.optim.beta2) as f32,
                eps: self.optim.eps as f32,
                weight_decay: if self.optim.has_decoupled_decay() {
                    0.0
                } else {
                    self.optim.weight_decay as f32
                },
            };
            let kernels: Vec<Param> =
                self.kernels.iter().copied().filter(|kernel| kernel.bucket == bucket).collect();
            if kernels.is_empty() {
                graph.push(adam);
            } else {
                muon::record(
                    graph,
                    &adam,
                    &kernels,
                    settings.slice(place::MUON, Shape::vector(muon::SETTINGS)),
                );
            }
        }
    }

    #[cfg(test)]
    pub fn has_halted(&self) -> Result<bool> {
        Ok(self.status.download()?[1] != 0.0)
    }

    /// Waits for the device, and returns the loss and the gradient's norm of each step from `first` on.
    ///
    /// From a step where either is not finite, the device changed nothing. That step is the last one
    /// returned, and `progress` goes back to it.
    pub fn read_log(&self, first: u64, progress: &mut Progress) -> Result<Vec<StepLog>> {
        let log = self.log.download()?;
        let mut rows = Vec::new();
        for step in first..progress.step {
            let [loss, grad_norm] = log.as_chunks().0[(step % Self::LOG_ROWS) as usize];
            rows.push(StepLog { loss, grad_norm });
            if !(loss.is_finite() && grad_norm.is_finite()) {
                progress.step = step;
                self.status.upload(&[0.0; 2])?;
                break;
            }
        }
        Ok(rows)
    }
}
