//! The training loss on other images, with no gradient and no dropout.

use std::ops::Range;

use anyhow::Result;

use super::batches::Packer;
use super::objective::{BoundObjective, LossScale, Stores};
use crate::io::checkpoint::Role;
use crate::io::data::Dataset;
use crate::models::Model;
use crate::nn::{Pass, Weights};
use crate::report;
use crate::runtime::philox::Key;
use crate::runtime::{Array, Device, Executable, Graph, Shape};

/// No run reaches this step, so no training noise is met again.
pub const UNSEEN_STEP: u32 = u32::MAX;

/// The forward half of a training step.
pub struct Losses {
    executable: Executable,
    upload: Array,
    losses: Array,
}

impl Losses {
    pub fn new(objective: &BoundObjective, weights: &Weights, device: &Device, count: usize) -> Result<Self> {
        let upload = Array::zeros(device, Shape::vector(objective.upload_size(count)?));
        let losses = Array::zeros(device, Shape::rows(count, 1));
        let mut graph = Graph::new(device);
        let inputs = graph.bind(&upload);
        let outputs = graph.bind(&losses);
        let stores = Stores { weights, average: weights };
        objective.record(&mut Pass::inference(&mut graph, weights), stores, inputs, outputs)?;
        Ok(Self { executable: graph.compile()?, upload, losses })
    }

    pub fn of(&mut self, upload: &[f32]) -> Result<Vec<f32>> {
        self.upload.upload(upload)?;
        self.executable.run()?;
        self.losses.download()
    }
}

/// The loss of each of the images `indices`. Its time and noise depend on the seed and its index alone.
pub fn losses(
    objective: &BoundObjective,
    weights: &Weights,
    device: &Device,
    data: &Dataset,
    indices: Range<usize>,
    batch: usize,
) -> Result<Vec<f64>> {
    let features = objective.features().resolve(weights)?;
    let micro_batch = batch.min(indices.len()).max(1);
    let packer = Packer {
        objective: objective.clone(),
        features,
        data: data.clone(),
        is_training: false,
        micro_batch,
        scale: LossScale { share: 1.0, gradient: 1.0 },
    };
    let mut losses = Losses::new(objective, weights, device, micro_batch)?;
    let mut all = Vec::new();
    for chunk in indices.collect::<Vec<_>>().chunks(micro_batch) {
        let key = Key { seed: objective.config.seed, step: UNSEEN_STEP, first_image: chunk[0] as u32 };
        all.extend(losses.of(&packer.pack(chunk, key)?)?[..chunk.len()].iter().map(|&loss| f64::from(loss)));
        report::check_interrupt()?;
    }
    Ok(all)
}

/// [`losses`] for a score model.
pub fn held_out_loss(model: &Model, data: &Dataset, indices: Range<usize>, batch: usize) -> Result<Vec<f64>> {
    let objective = BoundObjective::of(model.config(), Role::Score, model.network.clone());
    losses(&objective, &model.weights, &model.device, data, indices, batch)
}
