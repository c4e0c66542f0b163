//! Opening the training data, and the settings that follow from it.

use std::path::Path;

use anyhow::{Result, ensure};

use super::condition::settle_condition;
use super::kinds::suit_kind;
use super::noise::fit_noise;
use crate::config::{Config, Prediction, SdeKind, Settings};
use crate::io::data::{Dataset, Fit};
use crate::{advice, report};

/// The size and the channels of `settings`, except where they leave those to the data.
pub fn fit_for(settings: &Settings) -> Result<Fit> {
    let config = settings.settled();
    let is_fixed = |key: &str| !settings.follows_data() || settings.is_explicit(key);
    let shape = config.image_shape();
    let size = (is_fixed("data.image_size") || is_fixed("data.image_width")).then_some([shape.h, shape.w]);
    // Wrong settings are refused before a large folder is read. The data's shape is not known yet, and every network
    // takes one pixel.
    let mut trial = config.clone();
    if size.is_none() {
        trial.data.image_size = 1;
    }
    trial.validate()?;
    Ok(Fit { size, channels: is_fixed("data.num_channels").then_some(shape.c) })
}

/// `fingerprint` is that of the data of a run that is resumed.
pub fn open_dataset(settings: &Settings, fingerprint: Option<&str>) -> Result<Dataset> {
    let data = settings.settled().data;
    let fit = fit_for(settings)?;
    match fingerprint {
        Some(fingerprint) => Dataset::reopen(&data, fit, fingerprint),
        None => Dataset::open(&data, fit),
    }
}

/// The configuration for training on `data`. `is_new` is false when an earlier run has settled it already.
pub fn settle(settings: &Settings, data: &Dataset, is_new: bool) -> Result<Config> {
    let implied = settings.implied();
    implied.report();
    let mut config = implied.config;
    data.check_asked_kinds()?;
    data.record(&mut config.data)?;
    if settings.follows_data() && !settings.is_explicit("data.dataset") && !data.is_embedded() {
        let name = Path::new(&config.data.path).file_name().map(|name| name.to_string_lossy().into_owned());
        config.data.dataset = name.unwrap_or_default();
    }
    if is_new {
        let before = config.clone();
        suit_kind(&mut config, settings, data.len());
        if let Some(changes) = before.changes_to(&config) {
            report::note(format!("the data are {}, so {changes}", data.kind().plural()));
        }
    }
    settle_condition(&mut config, settings, data, is_new)?;
    if is_new {
        fit_noise(&mut config, settings, data)?;
    }
    config.validate()?;
    Ok(config)
}

/// Refuses settings under which a score model would learn nothing. Trained models keep whatever they have.
pub fn check_learnable(config: &Config) -> Result<()> {
    if config.model.prediction != Prediction::Published {
        return Ok(());
    }
    let is_exploding = config.training.sde == SdeKind::Ve;
    ensure!(
        is_exploding || !config.model.scale_by_sigma,
        "model.scale_by_sigma belongs to the VE SDE: under {} the output would be divided by the noise twice, and \
         the samples would be noise{}",
        config.training.sde,
        advice::ways(&["use <model.scale_by_sigma=false>"])
    );
    if is_exploding && !config.model.scale_by_sigma {
        report::warn(format!(
            "without model.scale_by_sigma, a VE network must itself give scores as large as 1/σ, which it learns poorly{}",
            advice::ways(&["use <model.scale_by_sigma=true>"])
        ));
    }
    Ok(())
}
