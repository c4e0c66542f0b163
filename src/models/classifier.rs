//! A noise-conditional classifier with its weights on a device.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use super::{WideResNet, load_weights};
use crate::config::Config;
use crate::io::Images;
use crate::io::checkpoint::{Checkpoint, Role};
use crate::nn::{Pass, TimeFeatures, Weights};
use crate::runtime::op::CrossEntropy;
use crate::runtime::{Array, Device, Graph, Shape, Tensor};
use crate::sde::Sde;

/// A classifier of noisy images. Clones share the weights.
///
/// It standardises its input and is told the noise relative to the data, so it guides a model of any SDE.
#[derive(Clone)]
pub struct Classifier {
    pub(crate) config: Arc<Config>,
    pub(crate) network: Arc<WideResNet>,
    pub(crate) weights: Weights,
    pub(crate) classes: usize,
    device: Device,
    features: Arc<TimeFeatures>,
}

impl Classifier {
    /// Opens the averaged weights of a checkpoint file or a run folder.
    pub fn open(path: impl AsRef<Path>, device: &Device) -> Result<Self> {
        Self::from_checkpoint(&Checkpoint::open(path.as_ref())?, device)
    }

    pub(crate) fn from_checkpoint(checkpoint: &Checkpoint, device: &Device) -> Result<Self> {
        let Role::Classifier { classes } = checkpoint.header.role else {
            bail!(
                "{} is a score model, not a classifier; `engine train-classifier` makes one",
                checkpoint.path.display()
            );
        };
        ensure!((1..=1 << 20).contains(&classes), "{} claims {classes} classes", checkpoint.path.display());
        let network = WideResNet::new(&checkpoint.header.config, classes);
        let weights = network.parameters.zeros(device);
        load_weights(checkpoint, checkpoint.weights_group(false)?, &network.parameters, &weights)?;
        Self::new(&checkpoint.header.config, Arc::new(network), classes, weights, device)
    }

    pub(crate) fn new(
        config: &Config,
        network: Arc<WideResNet>,
        classes: usize,
        weights: Weights,
        device: &Device,
    ) -> Result<Self> {
        let features = Arc::new(network.features.resolve(&weights)?);
        Ok(Self {
            config: Arc::new(config.clone()),
            network,
            weights,
            classes,
            device: device.clone(),
            features,
        })
    }

    /// What the time embedding reads for noise of deviation `level`, where black to white is 1.
    pub(crate) fn label(level: f64) -> f64 {
        0.25 * level.max(1e-3).ln()
    }

    /// The deviation of `sde`'s noise at `t`, where black to white is 1 under `config`.
    pub(crate) fn noise_level(config: &Config, sde: &Sde, t: f64) -> f64 {
        sde.noise_level(t) / f64::from(config.data_range().1)
    }

    pub(crate) fn time_features(&self, level: f64) -> Vec<f32> {
        self.features.of(Self::label(level)).collect()
    }

    /// Records the gradient at `x` of [`CrossEntropy`] with `coefficients`.
    pub(crate) fn record_gradient(
        &self,
        graph: &mut Graph,
        x: Tensor,
        features: Tensor,
        coefficients: Tensor,
    ) -> Tensor {
        let mut pass = Pass::inference(graph, &self.weights);
        let (logits, saved) = self.network.forward(&mut pass, x, features);
        let (losses, gradient) = (pass.graph.temporary(Shape::rows(x.shape.n, 1)), pass.graph.like(logits));
        pass.graph.push(CrossEntropy { logits, coefficients, losses, gradient });
        self.network.backward(&mut pass, saved, gradient)
    }

    /// For images that hold noise of deviation `level`: the last layer's input and the logits, a row an image.
    pub(crate) fn features_and_logits(&self, images: &Images, level: f64) -> Result<[Vec<f32>; 2]> {
        let (graph, input, [pooled, logits]) = self.record_forward(images.shape, level)?;
        input.upload(&images.values)?;
        graph.compile()?.run()?;
        Ok([pooled.download()?, logits.download()?])
    }

    /// The memory that [`features_and_logits`](Self::features_and_logits) takes for images of `shape`.
    pub(crate) fn footprint(&self, shape: Shape) -> Result<u64> {
        self.device.footprint(&self.record_forward(shape, 0.0)?.0.finish()?)
    }

    fn record_forward(&self, shape: Shape, level: f64) -> Result<(Graph, Array, [Array; 2])> {
        let (own, given) = (self.config.image_shape(), shape.with_n(1));
        ensure!(given == own, "the classifier takes images of {own:?}, not {given:?}");
        let (mut graph, features) = (Graph::new(&self.device), self.time_features(level));
        let input = Array::zeros(&self.device, shape);
        let x = graph.bind(&input);
        let features =
            graph.bind(&Array::from_values(&self.device, Shape::vector(features.len()), &features)?);
        let (logits, saved) =
            self.network.forward(&mut Pass::inference(&mut graph, &self.weights), x, features);
        let outputs = [graph.export(saved.pooled)?, graph.export(logits)?];
        Ok((graph, input, outputs))
    }

    /// The likeliest class of each image, given that it holds noise of deviation `level`.
    pub fn classify(&self, images: &Images, level: f64) -> Result<Vec<usize>> {
        let [_, logits] = self.features_and_logits(images, level)?;
        let likeliest = |row: &[f32]| (0..row.len()).max_by(|&a, &b| row[a].total_cmp(&row[b])).unwrap_or(0);
        Ok(logits.chunks(self.classes).map(likeliest).collect())
    }
}
