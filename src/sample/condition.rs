//! What a conditional model is asked for in one batch, and classifier-free guidance (Ho and Salimans, 2022).

use std::ops::Range;

use anyhow::{Result, bail, ensure};

use crate::advice::{self, wrong_call};
use crate::config::{Config, Sampling};
use crate::io::Images;
use crate::models::{Condition, ConditionInput, network_condition};

/// The score `unconditional + weight * (conditional − unconditional)`, within an interval of noise levels.
#[derive(Clone, Copy)]
pub struct Guidance {
    pub weight: f64,
    sigma_min: f64,
    sigma_max: f64,
}

impl Guidance {
    pub fn of(settings: &Sampling) -> Self {
        let sigma_max = if settings.guidance_max == 0.0 { f64::INFINITY } else { settings.guidance_max };
        Self { weight: settings.guidance, sigma_min: settings.guidance_min, sigma_max }
    }

    /// Whether it acts where noise over signal is `sigma` (Kynkäänniemi et al., 2024).
    pub fn acts_at(self, sigma: f64) -> bool {
        (self.sigma_min..=self.sigma_max).contains(&sigma)
    }

    pub fn weight_at(self, sigma: f64) -> f64 {
        if self.acts_at(sigma) { self.weight } else { 1.0 }
    }

    /// Guidance whose every step costs what the dearest of this one does.
    pub fn everywhere(self) -> Self {
        let weight = if self.is_unconditional() || self.weight == 1.0 { self.weight } else { 2.0 };
        Self { weight, sigma_min: 0.0, sigma_max: f64::INFINITY }
    }

    /// Whether the conditional score is never needed.
    pub fn is_unconditional(self) -> bool {
        self.weight == 0.0 && self.acts_at(0.0) && self.acts_at(f64::INFINITY)
    }
}

/// What becomes of a model of classes that is not told one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unasked {
    /// Image `i` is of class `i` modulo their number.
    TakesTurns,
    IsRefused,
    /// Any values serve, since the batch is only planned.
    IsBlank,
}

/// What the network reads for the images with these `indices`: their conditions, and then as many dropped ones.
/// An unconditional model reads nothing. The `known` cells of rows are never dropped.
pub fn encode(
    config: &Config,
    condition: Option<&Condition>,
    known: Option<&Images>,
    indices: Range<usize>,
    unasked: Unasked,
) -> Result<Option<Images>> {
    let x = config.image_shape().with_n(2 * indices.len());
    let asked = encode_asked(config, condition, indices, unasked)?;
    let twice = known.map(|known| Images { shape: x, values: known.values.repeat(2) });
    Ok(network_condition(config, asked, twice.as_ref(), x))
}

fn encode_asked(
    config: &Config,
    condition: Option<&Condition>,
    indices: Range<usize>,
    unasked: Unasked,
) -> Result<Option<Images>> {
    let guidance = Guidance::of(&config.sampling);
    let Some(input) = ConditionInput::asked(config) else {
        let ways = advice::ways(&["give a <classifier>", "train it with a condition"]);
        ensure!(
            guidance.weight == 1.0,
            wrong_call(format!("the model has no condition to be guided by{ways}"))
        );
        return Ok(None);
    };
    ensure!(
        guidance.weight == 1.0 || config.training.condition_dropout > 0.0,
        wrong_call(format!(
            "the model never trained without its condition, so it has no unconditional score to guide with{}",
            advice::ways(&["use <sampling.guidance=1>"])
        ))
    );
    let x = config.image_shape().with_n(indices.len());
    let blank = Images { shape: input.shape(x), values: vec![0.0; input.shape(x).elements()] };
    let mut encoded = match (condition, input) {
        _ if unasked == Unasked::IsBlank || guidance.is_unconditional() => blank.clone(),
        (Some(condition), _) if condition.count() == 1 => {
            let one = input.encode(condition, x.with_n(1))?;
            Images { shape: blank.shape, values: one.values.repeat(x.n) }
        }
        (Some(condition), _) => input.encode(condition, x)?,
        (None, ConditionInput::Class { .. }) if unasked == Unasked::TakesTurns => {
            input.encode(&Condition::Classes(in_turn(config, indices)), x)?
        }
        (None, _) => bail!(missing(input)),
    };
    encoded.append(&blank);
    Ok(Some(encoded))
}

/// The classes of the images with these `indices`, where a model goes through its own.
pub fn in_turn(config: &Config, indices: Range<usize>) -> Vec<usize> {
    let classes = config.classes_in_turn();
    indices.map(|index| classes[index % classes.len()]).collect()
}

/// The error of a conditional model that was given no condition.
pub fn missing(input: ConditionInput) -> anyhow::Error {
    let ways = match input {
        ConditionInput::Class { .. } => {
            advice::ways(&["give a <class>", "give the examples their <data.labels>"])
        }
        _ => advice::ways(&["give a <condition>"]),
    };
    wrong_call(format!("the model is conditional, and needs {}{ways}", input.describe()))
}
