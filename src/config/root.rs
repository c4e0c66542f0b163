//! The whole configuration, and what follows from several of its sections.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use super::data::Data;
use super::eval::Eval;
use super::model::{ClassifierSize, EmbeddingType, Network, Prediction};
use super::sampling::{CorrectorKind, Method, PredictorKind, Sampling};
use super::training::{NoiseDistribution, Optim, SdeKind, Training};
use crate::runtime::Shape;

/// Everything that describes a model, its training and its sampling. [`Settings`](crate::Settings) makes one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub(crate) seed: u64,
    pub(crate) training: Training,
    pub(crate) sampling: Sampling,
    pub(crate) data: Data,
    pub(crate) model: Network,
    pub(crate) optim: Optim,
    pub(crate) classifier: ClassifierSize,
    pub(crate) eval: Eval,
}

/// A key on which two configurations differ, with each one's value as TOML.
#[derive(Debug, PartialEq)]
pub(crate) struct Difference {
    pub key: String,
    pub ours: String,
    pub theirs: String,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            seed: 42,
            training: Training::default(),
            sampling: Sampling::default(),
            data: Data::default(),
            model: Network::default(),
            optim: Optim::default(),
            classifier: ClassifierSize::default(),
            eval: Eval::default(),
        }
    }
}

impl Config {
    /// The number that decides all that is random.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The `training` section.
    pub fn training(&self) -> &Training {
        &self.training
    }

    /// The `sampling` section.
    pub fn sampling(&self) -> &Sampling {
        &self.sampling
    }

    /// The `data` section.
    pub fn data(&self) -> &Data {
        &self.data
    }

    /// The `model` section.
    pub fn model(&self) -> &Network {
        &self.model
    }

    /// The `optim` section.
    pub fn optim(&self) -> &Optim {
        &self.optim
    }

    /// The `classifier` section.
    pub fn classifier(&self) -> &ClassifierSize {
        &self.classifier
    }

    /// The `eval` section.
    pub fn eval(&self) -> &Eval {
        &self.eval
    }

    /// Whether each image's steps depend on the other images of its batch.
    pub(crate) fn has_batch_norms(&self) -> bool {
        let sampling = &self.sampling;
        sampling.method == Method::Pc
            && sampling.corrector == CorrectorKind::Langevin
            && !sampling.per_image_norms
    }

    /// The batch that the published figures were drawn with, where the samples depend on it.
    pub(crate) fn published_batch(&self) -> Option<usize> {
        Some(self.eval.batch_size).filter(|&batch| batch > 0 && self.has_batch_norms())
    }

    /// Every key with its value, as a config file.
    pub fn to_toml(&self) -> Result<String> {
        Ok(toml::to_string(self)?)
    }

    pub(crate) fn from_toml(text: &str) -> Result<Self> {
        toml::from_str(text).map_err(|error| anyhow!("{}", error.message().trim()))
    }

    /// Every `section.key` with its value.
    pub(crate) fn entries(&self) -> Vec<(String, Value)> {
        let mut entries = Vec::new();
        flatten("", Table::try_from(self).unwrap_or_default(), &mut entries);
        entries
    }

    /// The keys whose values differ.
    pub(crate) fn differences(&self, other: &Self) -> Vec<Difference> {
        let mut pairs = BTreeMap::<String, [Option<Value>; 2]>::new();
        for (side, config) in [self, other].into_iter().enumerate() {
            for (key, value) in config.entries() {
                pairs.entry(key).or_default()[side] = Some(value);
            }
        }
        let show = |value: Option<Value>| value.map_or("unset".into(), |value| value.to_string());
        let differing = pairs.into_iter().filter(|(_, [ours, theirs])| ours != theirs);
        differing
            .map(|(key, [ours, theirs])| Difference { key, ours: show(ours), theirs: show(theirs) })
            .collect()
    }

    /// The keys that `other` changes, with their new values, as a list for a message.
    pub(crate) fn changes_to(&self, other: &Self) -> Option<String> {
        let differences = self.differences(other);
        let changes: Vec<_> =
            differences.iter().map(|change| format!("{} = {}", change.key, change.theirs)).collect();
        (!changes.is_empty()).then(|| changes.join(", "))
    }

    pub(crate) fn image_shape(&self) -> Shape {
        self.data.image_shape()
    }

    /// The height, width and channels of one example. A signal has a height of 1, and a table's row one pixel.
    pub fn example_size(&self) -> [usize; 3] {
        let Shape { h, w, c, .. } = self.image_shape();
        [h, w, c]
    }

    /// The channels of a score network's output.
    pub(crate) fn output_channels(&self) -> usize {
        self.image_shape().c * if self.model.learn_sigma { 2 } else { 1 }
    }

    /// What a U-Net pads an image's sides to multiples of.
    pub(crate) fn stride(&self) -> usize {
        self.model.stride()
    }

    /// The model's values for black, and from black to white.
    pub fn data_range(&self) -> (f32, f32) {
        if self.data.centered { (-1.0, 2.0) } else { (0.0, 1.0) }
    }

    /// Sets the SDE with everything that depends on it, as the published presets do.
    pub(crate) fn use_sde(&mut self, sde: SdeKind) {
        let exploding = sde == SdeKind::Ve;
        self.training.sde = sde;
        self.training.reduce_mean = !exploding;
        self.training.continuous |= !matches!(sde, SdeKind::Ve | SdeKind::Vp);
        self.data.centered = !exploding;
        self.model.scale_by_sigma = exploding;
        let fourier = exploding && self.training.continuous;
        self.model.embedding_type = if fourier { EmbeddingType::Fourier } else { EmbeddingType::Positional };
        if exploding {
            self.sampling.predictor = PredictorKind::ReverseDiffusion;
            self.sampling.corrector = CorrectorKind::Langevin;
        } else {
            self.sampling.predictor = PredictorKind::EulerMaruyama;
            self.sampling.corrector = CorrectorKind::None;
        }
        if sde == SdeKind::Flow {
            self.use_flow_recipe();
        }
    }

    /// That of Esser et al. (2024), except where the settings have a preconditioning or noise levels of their own.
    fn use_flow_recipe(&mut self) {
        // VP ends at about this noise over signal, so both start from a prior that is equally near the truth.
        const SIGMA_MAX: f64 = 150.0;
        self.model.sigma_max = self.model.sigma_max.max(SIGMA_MAX);
        if self.model.prediction == Prediction::Published {
            self.model.prediction = Prediction::Velocity;
        }
        // The logit of the flow's time is ln σ, so a mean and a deviation of that keep their meaning.
        if self.training.noise_distribution == NoiseDistribution::Uniform {
            self.training.noise_mean = 0.0;
            self.training.noise_std = 1.0;
        }
        self.training.noise_distribution = NoiseDistribution::Logitnormal;
    }
}

/// Lists the values of nested tables under their dotted keys.
pub(super) fn flatten(prefix: &str, table: Table, into: &mut Vec<(String, Value)>) {
    for (name, value) in table {
        match value {
            Value::Table(inner) => flatten(&format!("{prefix}{name}."), inner, into),
            value => into.push((format!("{prefix}{name}"), value)),
        }
    }
}
