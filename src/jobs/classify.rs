//! Classifying a data set, and measuring a classifier under noise.

use std::path::Path;

use anyhow::Result;

use super::classes::{first_unknown, model_labels};
use super::workers::Workers;
use crate::io::data::{Dataset, Fit, spread};
use crate::io::output::{ResultColumn, write_results};
use crate::models::Classifier;
use crate::report;
use crate::runtime::philox::{Key, purpose};
use crate::train::UNSEEN_STEP;

/// The images that [`accuracy_under_noise`] reads.
const MOST_MEASURED: usize = 1000;

/// What a classifier makes of a data set.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Classification {
    /// Each example's name, as [`Dataset::name`] gives it.
    pub names: Vec<String>,
    /// Each example's likeliest class.
    pub classes: Vec<usize>,
    /// The name of each of the classifier's classes, or its number if it has none.
    pub class_names: Vec<String>,
    /// Each example's own label as the classifier numbers it, where it has one that the classifier knows.
    pub labels: Vec<Option<usize>>,
    /// The share of those labels that were found.
    pub accuracy: Option<f64>,
}

impl Classification {
    /// Writes a line for each example: its index, its name, its class's number and name, and its label's name.
    pub fn write_csv(&self, path: impl AsRef<Path>) -> Result<()> {
        let name = |class: &usize| self.class_names.get(*class).map_or("", String::as_str);
        let columns = [
            ResultColumn::new("class", &self.classes),
            ResultColumn::new("class_name", self.classes.iter().map(name)),
            ResultColumn::new("label", self.labels.iter().map(|label| label.as_ref().map_or("", name))),
        ];
        write_results(path.as_ref(), &self.names, &columns)
    }
}

/// Gives each example of `data` its likeliest class. The data's own labels are matched with the classes by name.
pub fn classify(classifier: &Classifier, data: &Dataset) -> Result<Classification> {
    classify_with(&Workers::default(), classifier, data, 32)
}

pub fn classify_with(
    workers: &Workers,
    classifier: &Classifier,
    data: &Dataset,
    batch: usize,
) -> Result<Classification> {
    let config = &classifier.config;
    let data = data.fitted(Fit::exactly(config.image_shape()))?;
    let mut classes = Vec::new();
    let classify = |indices, _| classifier.classify(&data.read_range(indices)?, 0.0);
    workers.in_batches("classify", 0..data.len(), batch, classify, |found| {
        classes.extend(found);
        Ok(())
    })?;
    let labels = known_labels(classifier, &data);
    let known = labels.iter().flatten().count();
    let right = labels.iter().zip(&classes).filter(|&(label, &class)| *label == Some(class)).count();
    let class_name =
        |class: usize| config.data.class_names.get(class).cloned().unwrap_or_else(|| class.to_string());
    Ok(Classification {
        names: (0..data.len()).map(|index| data.name(index)).collect(),
        classes,
        class_names: (0..classifier.classes).map(class_name).collect(),
        labels,
        accuracy: (known > 0).then(|| right as f64 / known as f64),
    })
}

fn known_labels(classifier: &Classifier, data: &Dataset) -> Vec<Option<usize>> {
    let matched = data.labels().and_then(|_| {
        let labels = model_labels(data, &classifier.config, classifier.classes);
        labels.inspect_err(|error| report::warn(format!("no accuracy: {error:#}"))).ok()
    });
    let Some(labels) = matched else { return vec![None; data.len()] };
    if let Some(name) = first_unknown(data, &labels) {
        let count = labels.iter().filter(|label| label.is_none()).count();
        report::warn(format!(
            "{count} examples are of classes that the classifier lacks, such as `{name}`; the accuracy leaves them out"
        ));
    }
    labels.into_iter().map(|label| label.map(|label| label as usize)).collect()
}

/// The share of up to a thousand of its own data's images that `classifier` gets right under noise of deviation
/// `level`.
pub fn accuracy_under_noise(
    classifier: &Classifier,
    data: &Dataset,
    level: f64,
    batch: usize,
) -> Result<f64> {
    let key = Key { seed: 0, step: UNSEEN_STEP, first_image: 0 };
    // Images of one class often lie together, so these are spread over the whole set.
    let indices: Vec<usize> = spread(data.len(), MOST_MEASURED).collect();
    let mut right = 0;
    for indices in indices.chunks(batch) {
        let mut images = data.read(indices)?;
        for (pixels, &image) in images.values.chunks_mut(data.shape().per_image()).zip(indices) {
            let noise = (0..).flat_map(|block| key.normals(purpose::PERTURBATION, image, block));
            pixels.iter_mut().zip(noise).for_each(|(pixel, z)| *pixel += (level * z) as f32);
        }
        let is_right = |&(class, &image): &(usize, &usize)| {
            data.labels().is_some_and(|labels| labels[image] as usize == class)
        };
        right += classifier.classify(&images, level)?.into_iter().zip(indices).filter(is_right).count();
    }
    Ok(right as f64 / indices.len() as f64)
}
