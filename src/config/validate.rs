//! Refuses settings that cannot work together, and tells which have no effect. Each section checks its own keys.

use anyhow::{Result, ensure};

use super::model::{ConditionKind, EmbeddingType, NetworkName, Prediction};
use super::process_table::ProcessRow;
use super::root::Config;
use super::training::{NoiseDistribution, SdeKind};
use crate::advice;

impl Config {
    pub(crate) fn validate(&self) -> Result<()> {
        ensure!(i64::try_from(self.seed).is_ok(), "seed must be below 2^63");
        self.training.validate()?;
        self.sampling.validate()?;
        self.data.validate()?;
        self.model.validate(self.image_shape())?;
        let shape = self.image_shape();
        ensure!(
            !self.model.known_cells
                || self.model.name == NetworkName::Mlp
                    && self.model.custom.is_empty()
                    && shape.pixels() == 1
                    && self.model.condition != ConditionKind::Paired,
            "model.known_cells is only for the engine's own network of tables, which is model.name = mlp"
        );
        self.optim.validate()?;
        self.classifier.validate()?;
        self.eval.validate()?;
        self.validate_sde()
    }

    fn validate_sde(&self) -> Result<()> {
        let model = self.model.effective();
        let training = &self.training;
        ensure!(model.sigma_min < model.sigma_max, "model.sigma_min must be below model.sigma_max");
        ensure!(model.beta_min <= model.beta_max, "model.beta_min must not be above model.beta_max");
        ensure!(
            model.betas.is_empty()
                || model.betas.len() == model.num_scales
                    && model.betas.iter().all(|&beta| 0.0 < beta && beta < 1.0),
            "model.betas must be empty, or model.num_scales values between 0 and 1"
        );
        if let Some(last) = ProcessRow::all_of(&training.process_table).last() {
            ensure!(
                training.sde != SdeKind::Custom || model.sigma_min < last.sigma / last.alpha,
                "model.sigma_min must be below the most noise over signal that the process has"
            );
        }
        if model.name.is_ncsn() {
            let is_v1 = model.name == NetworkName::Ncsn;
            let preset = if is_v1 { "ve/ncsn/cifar10" } else { "ve/ncsnv2/cifar10" };
            for (holds, what) in [
                (training.sde == SdeKind::Ve, "training.sde = vesde"),
                (model.prediction == Prediction::Published, "model.prediction = published"),
                (!is_v1 || !training.continuous, "training.continuous = false"),
                (is_v1 || model.scale_by_sigma, "model.scale_by_sigma = true"),
            ] {
                let ways = advice::ways(&["set that", &format!("start from <preset={preset}>")]);
                ensure!(holds, "model.name = {} needs {what}{ways}", model.name);
            }
        }
        if training.continuous {
            return Ok(());
        }
        let distribution = format!("training.noise_distribution = {}", training.noise_distribution);
        for (holds, what) in [
            (training.sde == SdeKind::Subvp, "the sub-VP SDE"),
            (training.sde == SdeKind::Flow, "rectified flow"),
            (training.sde == SdeKind::Custom, "a custom process"),
            (training.likelihood_weighting, "training.likelihood_weighting"),
            (model.embedding_type == EmbeddingType::Fourier, "model.embedding_type = fourier"),
            (model.prediction == Prediction::Edm, "model.prediction = edm"),
            (training.noise_distribution != NoiseDistribution::Uniform, distribution.as_str()),
        ] {
            ensure!(!holds, "{what} needs training.continuous = true");
        }
        ensure!(
            training.sde == SdeKind::Ve
                || !model.tabulated_betas().is_empty()
                || model.beta_max < model.num_scales as f64,
            "discrete VP training needs model.num_scales above model.beta_max, or the last β reaches 1"
        );
        Ok(())
    }

    /// Why `key` changes nothing under these settings, if so.
    pub(super) fn why_idle(&self, key: &str) -> Option<String> {
        let reason = match key.split_once('.')? {
            ("training", "condition_dropout") if self.model.condition == ConditionKind::None => {
                Some("the model has no condition")
            }
            ("training", key) => self.training.why_idle(key),
            ("sampling", key) => self.sampling.why_idle(key),
            ("data", key) => self.data.why_idle(key),
            ("model", key) => self.model.why_idle(key, self.training.sde),
            ("eval", "batch_size") if !self.has_batch_norms() => {
                Some("only the langevin corrector depends on the batch, and <batch> sets any other's")
            }
            ("optim", "optimizer") if self.optim.is_muon() && self.model.name == NetworkName::Mlp => {
                Some("Muon steps convolutions' kernels, and this network has none")
            }
            ("optim", key) => self.optim.why_idle(key),
            _ => None,
        };
        reason.map(advice::word)
    }
}
