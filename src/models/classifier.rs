//! A noise-conditional classifier with its weights on a device.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use super::resnet::WideResNet;
use super::weights::load_weights;
use crate::config::Config;
use crate::io::Images;
use crate::io::checkpoint::{Checkpoint, Role};
use crate::nn::{Frequencies, Inputs, Parameters, Pass, Weights};
use crate::runtime::op::CrossEntropy;
use crate::runtime::{Array, Device, Graph, Shape, Tensor};
use crate::sde::Sde;

/// A classifier of noisy images. Clones share the weights.
///
/// It standardises its input and is told the noise relative to the data, so it guides a model of any SDE.
#[derive(Clone)]
pub struct Classifier {
    pub(crate) config: Arc<Config>,
    network: Arc<WideResNet>,
    pub(crate) weights: Weights,
    pub(crate) classes: usize,
    device: Device,
    frequencies: Arc<Frequencies>,
}

/// A row for each image.
struct Outputs<T> {
    /// What the last layer reads.
    pooled: T,
    logits: T,
}

impl Classifier {
    /// The usual scale of [`Sampler::guide`](crate::Sampler::guide). It gives up some variety to hit the class.
    pub const USUAL_GUIDANCE: f64 = 8.0;

    /// The settings that it was trained with.
    pub fn config(&self) -> &Config {
        &self.config
    }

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
        Self::new(&checkpoint.header.config, classes, device, |parameters| {
            let weights = parameters.zeros(device);
            load_weights(checkpoint, checkpoint.weights_group(false)?, parameters, &weights)?;
            Ok(weights)
        })
    }

    /// `weights` is told the network's tensors, and gives their values.
    pub(crate) fn new(
        config: &Config,
        classes: usize,
        device: &Device,
        weights: impl FnOnce(&Parameters) -> Result<Weights>,
    ) -> Result<Self> {
        let mut parameters = Parameters::empty();
        let (features, network) = WideResNet::new(&mut parameters, config, classes);
        let weights = weights(&parameters)?;
        Ok(Self {
            config: Arc::new(config.clone()),
            network: Arc::new(network),
            frequencies: Arc::new(features.resolve(&weights)?),
            weights,
            classes,
            device: device.clone(),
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
        self.frequencies.features(Self::label(level))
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
        pass.track(x);
        let logits = self.forward(&mut pass, x, features).logits;
        let losses = pass.graph.temporary(Shape::rows(x.shape.n, 1));
        let gradient = pass.graph.like(logits);
        pass.graph.push(CrossEntropy { logits, coefficients, losses, gradient });
        pass.backward(logits, gradient);
        pass.gradient_of(x)
    }

    /// For images that hold noise of deviation `level`: the last layer's input and the logits, a row an image.
    pub(crate) fn features_and_logits(&self, images: &Images, level: f64) -> Result<[Vec<f32>; 2]> {
        let input = Array::from_values(&self.device, images.shape, &images.values)?;
        let (graph, outputs) = self.record_forward(&input, level)?;
        graph.compile()?.run()?;
        Ok([outputs.pooled.download()?, outputs.logits.download()?])
    }

    /// The memory that [`features_and_logits`](Self::features_and_logits) takes for images of `shape`.
    pub(crate) fn footprint(&self, shape: Shape) -> Result<u64> {
        let (graph, _) = self.record_forward(&Array::zeros(&self.device, shape), 0.0)?;
        self.device.footprint(&graph.finish()?)
    }

    fn record_forward(&self, input: &Array, level: f64) -> Result<(Graph, Outputs<Array>)> {
        let own = self.config.image_shape();
        let given = input.shape().with_n(1);
        ensure!(given == own, "the classifier takes images of {own:?}, not {given:?}");
        let features = self.time_features(level);
        let features = Array::from_values(&self.device, Shape::vector(features.len()), &features)?;
        let mut graph = Graph::new(&self.device);
        let x = graph.bind(input);
        let features = graph.bind(&features);
        let outputs = self.forward(&mut Pass::inference(&mut graph, &self.weights), x, features);
        let outputs =
            Outputs { pooled: graph.export(outputs.pooled)?, logits: graph.export(outputs.logits)? };
        Ok((graph, outputs))
    }

    /// `x`, the `features` of the noise level and the logits are `f32`.
    fn forward(&self, pass: &mut Pass, x: Tensor, features: Tensor) -> Outputs<Tensor> {
        let x = pass.standardize(x);
        let x = pass.narrow(x);
        let inputs =
            Inputs { x, noise_level: pass.narrow(features), class: None, paired: None, vector: None };
        let pooled = self.network.pooled(pass, &inputs);
        let logits = self.network.logits(pass, pooled);
        Outputs { pooled, logits: pass.widen(logits) }
    }

    /// The likeliest class of each image, given that it holds noise of deviation `level`.
    pub fn classify(&self, images: &Images, level: f64) -> Result<Vec<usize>> {
        let [_, logits] = self.features_and_logits(images, level)?;
        let likeliest = |row: &[f32]| (0..row.len()).max_by(|&a, &b| row[a].total_cmp(&row[b])).unwrap_or(0);
        Ok(logits.chunks(self.classes).map(likeliest).collect())
    }
}
