//! What a conditional model is told about each example, and the settings that say so.

use anyhow::{Result, bail, ensure};

use crate::config::{ConditionKind, Config, Data, Settings};
use crate::io::Images;
use crate::io::data::{Dataset, Kind};
use crate::io::limits::MAX_CLASSES;
use crate::models::Condition;
use crate::{advice, report};

/// Ho and Salimans (2022) found a tenth enough for classifier-free guidance.
const USUAL_DROPOUT: f64 = 0.1;
/// A class embedding that fine-tuning adds starts at zero and must grow to about 1, while Adam moves a weight by at
/// most the learning rate in a step. Without a gain, a short run would end with a model that ignores its class.
const ADDED_CLASS_GAIN: f64 = 16.0;

/// Gives the model the condition that `data` come with.
pub fn settle_condition(
    config: &mut Config,
    settings: &Settings,
    data: &Dataset,
    is_new: bool,
) -> Result<()> {
    let before = config.model.condition;
    if data.condition().is_none() && config.data.condition.is_empty() && before == ConditionKind::Class {
        report::note("the model is conditioned on classes, so it is trained on the data's labels");
        config.data.condition = Data::LABELS.into();
    }
    let (kind, size) = if let Some(condition) = data.condition() {
        let kind =
            if condition.kind() == Kind::Table { ConditionKind::Vector } else { ConditionKind::Paired };
        (kind, condition.shape().c)
    } else if config.data.condition == Data::LABELS {
        // A model that is fine-tuned on fewer classes keeps a place for the others.
        let kept = if before == ConditionKind::Class { config.model.condition_size } else { 0 };
        (ConditionKind::Class, count_classes(data)?.max(kept))
    } else {
        ensure!(
            before == ConditionKind::None,
            "the model takes a {before} condition, and the data come with none{}",
            advice::ways(&["give it with <data.condition=PATH>"])
        );
        return Ok(());
    };
    ensure!(
        before == kind || before == ConditionKind::None && !settings.is_explicit("model.condition"),
        "model.condition is {before}, and the data come with a {kind} condition"
    );
    config.model.condition = kind;
    config.model.condition_size = size;
    let adds_classes = kind == ConditionKind::Class && before == ConditionKind::None && !is_new;
    if adds_classes && !settings.is_explicit("model.class_gain") {
        config.model.class_gain = ADDED_CLASS_GAIN;
    }
    if (before == ConditionKind::None || is_new) && !settings.is_explicit("training.condition_dropout") {
        config.training.condition_dropout = USUAL_DROPOUT;
    }
    Ok(())
}

/// Whether the examples may have gaps, which the loss must then leave out.
pub(crate) fn has_gaps(_config: &Config) -> bool {
    false
}

/// The number of the data's classes, of which there must be two or more.
pub fn count_classes(data: &Dataset) -> Result<usize> {
    let classes = data.classes();
    ensure!(
        classes >= 2,
        "the data have no labels of two or more classes{}",
        advice::ways(&["give <data.labels=FILE>", "a folder with a subfolder for each class"])
    );
    ensure!(classes <= MAX_CLASSES, "the labels go up to {}; number the classes from 0", classes - 1);
    Ok(classes)
}

/// The condition of the examples at `indices`, whose pairs or vectors are `pairs`.
pub fn condition_of(
    kind: ConditionKind,
    data: &Dataset,
    indices: &[usize],
    pairs: Option<Images>,
) -> Result<Condition> {
    Ok(match (kind, data.labels(), pairs) {
        (ConditionKind::Class, Some(labels), _) => {
            Condition::Classes(indices.iter().map(|&index| labels[index] as usize).collect())
        }
        (ConditionKind::Paired, _, Some(pairs)) => Condition::Paired(pairs),
        (ConditionKind::Vector, _, Some(vectors)) => Condition::Vectors(vectors),
        (ConditionKind::Class, None, _) => {
            bail!(
                "the model takes a class, and the data have no labels{}",
                advice::ways(&["give <data.labels=FILE>"])
            )
        }
        _ => bail!("the model takes a {kind} condition, and the data come with none"),
    })
}
