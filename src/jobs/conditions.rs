//! Which condition each image of a job has.

use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::classes::all_model_labels;
use crate::advice::{self, wrong_call};
use crate::config::{ConditionKind, Config};
use crate::io::data::Dataset;
use crate::models::Condition;

#[derive(Clone)]
enum Source {
    Classes(Vec<usize>),
    /// Paired images or vectors.
    Entries(Dataset),
    /// Examples that have those as their condition.
    Pairs(Dataset),
}

/// A list of conditions, which a job's images take in turn.
#[derive(Clone)]
pub struct Conditions {
    source: Source,
    /// The entry of each image, where it is not simply the image's own index.
    order: Option<Vec<usize>>,
    /// This many images in a row share an entry.
    draws: usize,
}

impl Conditions {
    /// Paired images or vectors, as [`Dataset::open_condition`] reads them.
    pub fn of_entries(entries: Dataset) -> Self {
        Self { source: Source::Entries(entries), order: None, draws: 1 }
    }

    pub fn of_classes(classes: Vec<usize>) -> Self {
        Self { source: Source::Classes(classes), order: None, draws: 1 }
    }

    /// What `data` bring for the model of `config`: their labels or their pairs, if they have those.
    pub fn of_examples(data: &Dataset, config: &Config) -> Result<Option<Self>> {
        let source = match (config.model.condition, data.labels()) {
            (ConditionKind::Class, Some(_)) => Source::Classes(classes_of(data, config)?),
            (ConditionKind::Paired | ConditionKind::Vector, _) if data.condition().is_some() => {
                Source::Pairs(data.clone())
            }
            _ => return Ok(None),
        };
        Ok(Some(Self { source, order: None, draws: 1 }))
    }

    pub fn len(&self) -> usize {
        match &self.source {
            Source::Classes(classes) => classes.len(),
            Source::Entries(data) | Source::Pairs(data) => data.len(),
        }
    }

    /// Fails unless there is one for all, or one for each of the `total` inputs or of the `count` that are taken.
    pub fn check_count(&self, count: usize, total: usize) -> Result<()> {
        let given = self.len();
        ensure!(
            [1, count, total].contains(&given),
            "there are {given} conditions for {count} inputs; give one for all, or one for each"
        );
        Ok(())
    }

    /// Gives image `i` the entry `order[i]`.
    pub fn in_order(self, order: Vec<usize>) -> Self {
        Self { order: Some(order), ..self }
    }

    /// Gives `draws` images in a row the same entry.
    pub fn for_draws(self, draws: usize) -> Self {
        Self { draws, ..self }
    }

    /// The conditions of these images, for the model of `config`.
    pub fn read(&self, config: &Config, images: Range<usize>) -> Result<Condition> {
        let entry =
            |image: usize| self.order.as_ref().map_or(image / self.draws, |order| order[image]) % self.len();
        let indices: Vec<usize> = images.map(entry).collect();
        let entries = match &self.source {
            Source::Classes(classes) => {
                return Ok(Condition::Classes(indices.into_iter().map(|index| classes[index]).collect()));
            }
            Source::Entries(entries) => entries.read(&indices)?,
            Source::Pairs(data) => data.read_pairs(&indices)?.1.context("the data have no condition")?,
        };
        Ok(if config.model.condition == ConditionKind::Vector {
            Condition::Vectors(entries)
        } else {
            Condition::Paired(entries)
        })
    }

    /// Differs when the conditions do.
    pub fn stamp(&self) -> String {
        match &self.source {
            Source::Classes(classes) => {
                let mut checksum = flate2::Crc::new();
                checksum.update(bytemuck::cast_slice(classes));
                format!("classes-{:08x}", checksum.sum())
            }
            Source::Entries(data) | Source::Pairs(data) => data.fingerprint(),
        }
    }
}

fn classes_of(data: &Dataset, config: &Config) -> Result<Vec<usize>> {
    let labels = all_model_labels(data, config).map_err(|error| {
        wrong_call(format!(
            "the data's labels are not the model's: {error:#}{}",
            advice::ways(&["give a <class>"])
        ))
    })?;
    Ok(labels.into_iter().map(|label| label as usize).collect())
}
