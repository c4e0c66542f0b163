//! Matches a data set's classes with a model's.

use anyhow::{Result, bail, ensure};

use crate::config::Config;
use crate::io::data::Dataset;
use crate::report;

/// Each example's class as a model of `classes` classes numbers it, or `None` where the model lacks that class.
///
/// Classes are matched by name, since a folder that lacks one class numbers all later ones otherwise.
pub fn model_labels(data: &Dataset, config: &Config, classes: usize) -> Result<Vec<Option<u32>>> {
    let Some(labels) = data.labels() else { bail!("the data have no labels") };
    let names = data.class_names();
    let by_order =
        config.data.class_names.is_empty() && names.iter().any(|name| name.parse::<usize>().is_err());
    if by_order {
        ensure!(
            names.len() == classes,
            "the data name {} classes, and the model has {classes} with no names, so they cannot be matched",
            names.len()
        );
        report::warn("the model's classes have no names, so they are matched with the data's by their order");
    }
    let find = |class: usize| {
        let name = names.get(class).cloned().unwrap_or_else(|| class.to_string());
        let found = if by_order { Some(class) } else { config.class_index(&name).ok() };
        found.filter(|&found| found < classes).map(|found| found as u32)
    };
    let numbers: Vec<_> = (0..data.classes()).map(find).collect();
    Ok(labels.iter().map(|&label| numbers[label as usize]).collect())
}

/// The name of the first class of `data` that the model lacks, given its [`model_labels`].
pub fn first_unknown(data: &Dataset, labels: &[Option<u32>]) -> Option<String> {
    let class = data.labels()?[labels.iter().position(Option::is_none)?] as usize;
    Some(data.class_names().get(class).cloned().unwrap_or_else(|| class.to_string()))
}

/// The [`model_labels`] for the class-conditional model of `config`, which must know every class of `data`.
pub fn all_model_labels(data: &Dataset, config: &Config) -> Result<Vec<u32>> {
    let labels = model_labels(data, config, config.model.condition_size)?;
    if let Some(name) = first_unknown(data, &labels) {
        bail!("the data have the class `{name}`, which the model was not trained on");
    }
    Ok(labels.into_iter().flatten().collect())
}
