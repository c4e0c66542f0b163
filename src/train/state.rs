//! All that training changes, and its round trip through a checkpoint.

use std::path::Path;

use anyhow::Result;

use crate::io::checkpoint::{Checkpoint, Group, Header, Progress};
use crate::models::{load_weights, save_weights};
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
        let [weights, average, first_moments, second_moments] = [(); 4].map(|()| parameters.zeros(device));
        Self { weights, average, first_moments, second_moments, progress: Progress::default() }
    }

    pub fn initialize(&self, parameters: &Parameters, seed: u64) -> Result<()> {
        parameters.initialize(seed, &[&self.weights, &self.average])
    }

    /// Starts a new run from a checkpoint's averaged weights, or its raw ones.
    pub fn fine_tune(&self, parameters: &Parameters, checkpoint: &Checkpoint, raw: bool) -> Result<()> {
        let group = checkpoint.weights_group(raw)?;
        [&self.weights, &self.average]
            .into_iter()
            .try_for_each(|weights| load_weights(checkpoint, group, parameters, weights))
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
        self.groups()[2..]
            .iter()
            .try_for_each(|&(group, moments)| load_weights(checkpoint, group, parameters, moments))
    }

    pub fn save(&self, path: &Path, objective: &super::Objective) -> Result<()> {
        let header = Header {
            role: objective.role(),
            config: (*objective.config).clone(),
            progress: self.progress.clone(),
        };
        save_weights(path, &header, objective.parameters(), &self.groups())
    }

    /// Whether a weight is far beyond what any working network has.
    pub fn has_exploded(&self) -> Result<bool> {
        for bank in self.weights.banks() {
            if !bank.download()?.iter().all(|weight| weight.abs() < 1e8) {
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
