//! Cross-entropy on noisy images.

use anyhow::Result;

use super::Objective;
use super::batch::{Batch, Mix};
use super::bound::LossScale;
use super::program::Node;
use crate::models::Classifier;

pub struct Classification;

impl Objective for Classification {
    fn name(&self) -> &str {
        "classification"
    }

    fn loss(&self, batch: &mut Batch) -> Result<()> {
        let examples = batch.examples;
        let config = &batch.bound.config;
        let sde = &batch.bound.preconditioner.sde;
        let LossScale { share, gradient } = batch.scale;
        let x = batch.mix(|i| Mix { data: 1.0, noise: sde.noise_level(examples[i].t), constant: 0.0 });
        let features =
            batch.features(|i| Classifier::label(Classifier::noise_level(config, sde, examples[i].t)));
        let coefficients = batch.scalars(|i| [examples[i].class.into(), share, share * gradient]);
        batch.push(Node::CrossEntropy { x, features, coefficients });
        Ok(())
    }
}
