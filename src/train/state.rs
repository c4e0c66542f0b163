//! All that training changes, and its round trip through a checkpoint.

use std::path::Path;

use anyhow::Result;

use super::objective::BoundObjective;
use crate::io::checkpoint::{Checkpoint, Group, Header, Progress};
use crate::models::{load_for_fine_tuning, load_weights, save_weights};
use crate::nn::{Parameters, Weights};
use crate::runtime::Device;

#[derive(Clone)]
pub struct State {
    pub weights: Weights,
    pub average: Weights,
    pub first_moments: Weights,
    pub second_moments: Weights,
    pub progress: Progress,
}

impl State {
    pub fn zeros(parameters: &Parameters, device: &Device) -> Self {
        Self {
            weights: parameters.zeros(device),
            average: parameters.zeros(device),
            first_moments: parameters.zeros(device),
            second_moments: parameters.zeros(device),
            progress: Progress::default(),
        }
    }

    pub fn initialize(&self, parameters: &Parameters, seed: u64) -> Result<()> {
        parameters.initialize(seed, &[&self.weights, &self.average])
    }

    /// Starts a new run from a checkpoint's averaged weights, or its raw ones.
    pub fn fine_tune(&self, parameters: &Parameters, checkpoint: &Checkpoint, raw: bool) -> Result<()> {
        let group = checkpoint.weights_group(raw)?;
        load_for_fine_tuning(checkpoint, group, parameters, &self.weights)?;
        load_for_fine_tuning(checkpoint, group, parameters, &self.average)
    }

    /// Goes on from a checkpoint. Adam starts again if its moments were not kept.
    pub fn resume(&mut self, parameters: &Parameters, checkpoint: &Checkpoint) -> Result<()> {
        self.progress = checkpoint.header.progress.clone();
        load_weights(
            checkpoint,
            checkpoint.weights_group(checkpoint.has(Group::Raw))?,
            parameters,
            &self.weights,
        )?;
        load_weights(checkpoint, checkpoint.weights_group(false)?, parameters, &self.average)?;
        if !checkpoint.has(Group::AdamFirst) {
            self.progress.adam_start = self.progress.step;
            return Ok(());
        }
        load_weights(checkpoint, Group::AdamFirst, parameters, &self.first_moments)?;
        load_weights(checkpoint, Group::AdamSecond, parameters, &self.second_moments)
    }

    pub fn save(&self, path: &Path, objective: &BoundObjective) -> Result<()> {
        let header = Header {
            role: objective.role(),
            config: (*objective.config).clone(),
            progress: self.progress.clone(),
        };
        save_weights(path, &header, objective.parameters(), &self.groups())
    }

    /// Whether a weight is far beyond what any working network has.
    pub fn has_exploded(&self) -> Result<bool> {
        for bucket in self.weights.buckets() {
            if !bucket.download()?.iter().all(|weight| weight.abs() < 1e8) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn groups(&self) -> [(Group, &Weights); 4] {
        [
            (Group::Raw, &self.weights),
            (Group::Ema, &self.average),
            (Group::AdamFirst, &self.first_moments),
            (Group::AdamSecond, &self.second_moments),
        ]
    }
}
