//! The network that turns images into features and logits: Inception-v3, or one of our classifiers.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::rows::Outputs;
use crate::advice;
use crate::io::Images;
use crate::io::checkpoint::Group;
use crate::io::torch::StateDict;
use crate::models::{Classifier, Inception, InceptionProgram};
use crate::runtime::{Device, Shape};

pub struct Extractor {
    network: Network,
    pub widths: Outputs<usize>,
    /// It differs when the features would.
    pub stamp: String,
}

enum Network {
    Inception(Box<Inception>, Option<InceptionProgram>),
    Classifier(Classifier),
}

impl Extractor {
    /// Tells the two apart by the tensors' names.
    pub fn open(path: &Path, device: &Device) -> Result<Self> {
        let is_ours =
            |name: &String| Group::ALL.iter().any(|group| name.split('.').next() == Some(group.prefix()));
        let state = (!path.is_dir()).then(|| StateDict::open(path)).transpose()?;
        let (network, widths, checksum) = match state.filter(|state| !state.0.keys().any(is_ours)) {
            Some(state) => {
                let inception = Inception::new(state, device).with_context(|| {
                    format!("{} does not hold the Inception-v3 weights that pytorch-fid uses", path.display())
                })?;
                let checksum = inception.checksum.to_string();
                (
                    Network::Inception(Box::new(inception), None),
                    Outputs { features: Inception::FEATURES, logits: Inception::CLASSES },
                    checksum,
                )
            }
            None => {
                let classifier = Classifier::open(path, device)?;
                let shape = classifier.config.image_shape();
                let black = Images { shape, values: vec![0.0; shape.elements()] };
                let [features, logits] = classifier.features_and_logits(&black, 0.0)?.map(|row| row.len());
                let widths = Outputs { features, logits };
                let checksum = classifier.weights.checksum()?.to_string();
                (Network::Classifier(classifier), widths, checksum)
            }
        };
        Ok(Self { network, widths, stamp: format!("{checksum} {}", device.info().precision) })
    }

    /// Inception takes images of any size, and a classifier only its own.
    pub fn classifier(&self) -> Option<&Classifier> {
        let Network::Classifier(classifier) = &self.network else { return None };
        Some(classifier)
    }

    /// The memory that batches of `shape` take. Fails for images that the network cannot read.
    pub fn footprint(&self, shape: Shape) -> Result<u64> {
        match &self.network {
            Network::Inception(inception, _) => inception.footprint(shape),
            Network::Classifier(classifier) => classifier.footprint(shape),
        }
    }

    /// For each image, its features and then its logits. The network sees `batch` images at a time.
    pub fn rows(&mut self, images: &Images, batch: usize) -> Result<Vec<f32>> {
        let shape = images.shape.with_n(batch);
        let mut rows = Vec::new();
        for values in images.values.chunks(shape.elements()) {
            let part =
                Images { shape: shape.with_n(values.len() / shape.per_image()), values: values.to_vec() };
            let [features, logits] = match &mut self.network {
                Network::Classifier(classifier) => classifier.features_and_logits(&part, 0.0)?,
                Network::Inception(inception, compiled) => {
                    let program = compiled.take().filter(|program| program.shape == shape);
                    compiled.insert(program.map_or_else(|| inception.compile(shape), Ok)?).run(&part)?
                }
            };
            let pairs = features.chunks(self.widths.features).zip(logits.chunks(self.widths.logits));
            rows.extend(pairs.flat_map(|(features, logits)| features.iter().chain(logits)));
        }
        ensure!(
            rows.iter().all(|value: &f32| value.is_finite()),
            "the features are not finite{}",
            advice::ways(&["check the weights of <features>", "use <precision=f32>"])
        );
        Ok(rows)
    }
}
