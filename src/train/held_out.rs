//! The training loss on other images, with no gradient and no dropout.

use std::ops::Range;

use anyhow::Result;

use super::Objective;
use super::batches::Packer;
use super::objective::LossScale;
use crate::io::checkpoint::Role;
use crate::io::data::Dataset;
use crate::models::{Classifier, Model};
use crate::nn::{Pass, Weights};
use crate::report;
use crate::runtime::philox::{Key, purpose};
use crate::runtime::{Array, Device, Executable, Graph, Shape};

/// Apart from the steps of any run, so that no training noise is met again.
const STEP: u32 = u32::MAX;

/// The forward half of a training step.
pub struct Losses {
    executable: Executable,
    upload: Array,
    losses: Array,
}

impl Losses {
    pub fn new(objective: &Objective, weights: &Weights, device: &Device, count: usize) -> Result<Self> {
        let upload = Array::zeros(device, Shape::vector(objective.upload_size(count)));
        let (mut graph, losses) = (Graph::new(device), Array::zeros(device, Shape::rows(count, 1)));
        let (inputs, outputs) = (graph.bind(&upload), graph.bind(&losses));
        objective.record(&mut Pass::inference(&mut graph, weights), inputs, outputs);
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
    objective: &Objective,
    weights: &Weights,
    device: &Device,
    data: &Dataset,
    indices: Range<usize>,
    batch: usize,
) -> Result<Vec<f64>> {
    let (features, micro_batch) = (objective.features().resolve(weights)?, batch.min(indices.len()).max(1));
    let packer = Packer {
        objective: objective.clone(),
        features,
        data: data.clone(),
        is_training: false,
        micro_batch,
        scale: LossScale { share: 1.0, gradient: 1.0 },
    };
    let (mut losses, mut all) = (Losses::new(objective, weights, device, micro_batch)?, Vec::new());
    for chunk in indices.collect::<Vec<_>>().chunks(micro_batch) {
        let key = Key { seed: objective.config.seed, step: STEP, first_image: chunk[0] as u32 };
        all.extend(losses.of(&packer.pack(chunk, key)?)?[..chunk.len()].iter().map(|&loss| f64::from(loss)));
        report::check_interrupt()?;
    }
    Ok(all)
}

/// [`losses`] for a score model.
pub fn held_out_loss(
    model: &Model,
    data: &Dataset,
    indices: Range<usize>,
    batch: usize,
    seed: u64,
) -> Result<Vec<f64>> {
    let config = crate::config::Config { seed, ..model.config().clone() };
    losses(
        &Objective::of(&config, Role::Score, model.network.clone()),
        &model.weights,
        &model.device,
        data,
        indices,
        batch,
    )
}

/// The share of the first thousand images that `classifier` gets right under noise of deviation `level`.
pub fn accuracy(classifier: &Classifier, data: &Dataset, level: f64, batch: usize) -> Result<f64> {
    let (count, size, mut right) = (data.len().min(1000), data.shape().per_image(), 0);
    // Images of one class often lie together, so these are spread over the whole set.
    let indices: Vec<usize> = (0..count).map(|index| index * data.len() / count).collect();
    for indices in indices.chunks(batch) {
        let (mut images, key) = (data.read(indices)?, Key { seed: 0, step: STEP, first_image: 0 });
        for (pixels, &image) in images.values.chunks_mut(size).zip(indices) {
            let noise = (0..).flat_map(|block| key.normals(purpose::PERTURBATION, image, block));
            pixels.iter_mut().zip(noise).for_each(|(pixel, z)| *pixel += (level * z) as f32);
        }
        let is_right = |&(class, &image): &(usize, &usize)| {
            data.labels().is_some_and(|labels| labels[image] as usize == class)
        };
        right += classifier.classify(&images, level)?.into_iter().zip(indices).filter(is_right).count();
    }
    Ok(right as f64 / count as f64)
}
