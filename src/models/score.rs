//! A score network with its weights on a device.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::{Conditioner, UNet, load_weights};
use crate::config::Config;
use crate::io::Images;
use crate::io::checkpoint::{Checkpoint, Role};
use crate::nn::{Pass, TimeFeatures, Weights};
use crate::runtime::op::Combine;
use crate::runtime::{Array, Device, Graph, Shape, Tensor};

/// A trained score model. Clones share the weights.
#[derive(Clone)]
pub struct Model {
    pub(crate) config: Arc<Config>,
    pub(crate) network: Arc<UNet>,
    pub(crate) weights: Weights,
    pub(crate) conditioner: Arc<Conditioner>,
    pub(crate) device: Device,
    features: Arc<TimeFeatures>,
}

impl Model {
    /// Opens the averaged weights of a checkpoint file or a run folder.
    pub fn open(path: impl AsRef<Path>, device: &Device) -> Result<Self> {
        Self::from_checkpoint(&Checkpoint::open(path.as_ref())?, device, false)
    }

    /// The settings that it was trained with.
    pub fn config(&self) -> &Config {
        &self.config
    }

    pub(crate) fn from_checkpoint(checkpoint: &Checkpoint, device: &Device, raw: bool) -> Result<Self> {
        let header = &checkpoint.header;
        ensure!(
            header.role == Role::Score,
            "{} is a classifier, not a score model",
            checkpoint.path.display()
        );
        let network = UNet::new(&header.config)?;
        let weights = network.parameters.zeros(device);
        load_weights(checkpoint, checkpoint.weights_group(raw)?, &network.parameters, &weights)?;
        Self::new(&header.config, Arc::new(network), weights, device)
    }

    pub(crate) fn new(
        config: &Config,
        network: Arc<UNet>,
        weights: Weights,
        device: &Device,
    ) -> Result<Self> {
        Ok(Self {
            config: Arc::new(config.clone()),
            features: Arc::new(network.features.resolve(&weights)?),
            conditioner: Arc::new(Conditioner::new(config)),
            device: device.clone(),
            network,
            weights,
        })
    }

    /// What [`record`](Self::record) reads at time `t`.
    pub(crate) fn scalars(&self, t: f64) -> [Vec<f32>; 4] {
        let at = self.conditioner.at(t);
        let narrow = |values: &[f64]| values.iter().map(|&value| value as f32).collect();
        // The network sees the probe as it is, which keeps half precision in range.
        let pullback = [at.score[0] * at.input[0], at.score[1]];
        [self.features.of(at.label).collect(), narrow(&at.input), narrow(&at.score), narrow(&pullback)]
    }

    /// Records the score of `x`. With `[probe, product]`, also the probe's product with the score's Jacobian.
    pub(crate) fn record(
        &self,
        graph: &mut Graph,
        scalars: [Tensor; 4],
        x: Tensor,
        score: Tensor,
        pullback: Option<[Tensor; 2]>,
    ) {
        let [features, to_input, to_score, to_product] = scalars;
        let input = graph.like(x);
        graph.push(Combine::of(&[x], to_input, input).plus_constant());
        let mut pass = Pass::inference(graph, &self.weights);
        let (output, saved) = self.network.forward(&mut pass, input, features);
        pass.graph.push(Combine::of(&[output, x], to_score, score).plus_constant());
        if let Some([probe, product]) = pullback {
            let dinput = self.network.backward(&mut pass, saved, probe);
            graph.push(Combine::of(&[dinput, probe], to_product, product));
        }
    }

    /// The score of `x` at time `t`, as one batch. Both are in the model's own range: [-1, 1] if its data
    /// were centred, and [0, 1] otherwise.
    pub fn score(&self, x: &Images, t: f64) -> Result<Images> {
        self.check_score_input(x.shape, t)?;
        let mut graph = Graph::new(&self.device);
        let mut scalars = Vec::new();
        for values in self.scalars(t) {
            scalars.push(graph.bind(&Array::from_values(
                &self.device,
                Shape::vector(values.len()),
                &values,
            )?));
        }
        let (input, score) =
            (Array::from_values(&self.device, x.shape, &x.values)?, Array::zeros(&self.device, x.shape));
        let (input, output) = (graph.bind(&input), graph.bind(&score));
        self.record(&mut graph, std::array::from_fn(|index| scalars[index]), input, output, None);
        graph.compile()?.run()?;
        Ok(Images { shape: x.shape, values: score.download()? })
    }

    pub(crate) fn check_score_input(&self, shape: Shape, t: f64) -> Result<()> {
        let Shape { h, w, c, .. } = self.config.image_shape();
        ensure!(
            shape.with_n(1) == self.config.image_shape(),
            "the input has {} channels of {}x{} pixels, and the model takes {c} of {h}x{w}",
            shape.c,
            shape.h,
            shape.w
        );
        let in_range =
            (0.0..=1.0).contains(&t) && self.scalars(t).iter().flatten().all(|value| value.is_finite());
        ensure!(in_range, "the time is {t}, and must be above 0 and at most 1");
        Ok(())
    }
}
