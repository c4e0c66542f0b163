//! A score network with its weights on a device.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use super::architecture::{Architecture, NetworkInput};
use super::condition::{Condition, ConditionInput, network_condition};
use super::preconditioning::{Preconditioner, Preconditioning};
use super::weights::{entry, load_weights};
use crate::config::Config;
use crate::io::Images;
use crate::io::checkpoint::{self, Checkpoint, Group, Header, Progress, Role};
use crate::nn::{Blueprint, Frequencies, Pass, Weights};
use crate::runtime::op::Combine;
use crate::runtime::{Array, Device, Graph, Shape, Tensor};

/// A trained score model. Clones share the weights.
#[derive(Clone)]
pub struct Model {
    pub(crate) config: Arc<Config>,
    pub(crate) network: Arc<Architecture>,
    pub(crate) weights: Weights,
    pub(crate) preconditioner: Arc<Preconditioner>,
    pub(crate) device: Device,
    frequencies: Arc<Frequencies>,
}

/// The numbers that change with the time. A plan reads them from memory, so it serves every time.
#[derive(Clone, Copy)]
pub struct Scalars<T> {
    /// The sinusoids of the noise level.
    pub features: T,
    /// The factors of `x` and 1 in the network's input.
    pub to_input: T,
    /// The factors of the network's output, `x` and 1 in the score.
    pub to_score: T,
    /// The factors of the network's input gradient and the probe in the vector-Jacobian product.
    pub to_product: T,
}

impl<T> Scalars<T> {
    pub fn map<U>(self, mut change: impl FnMut(T) -> U) -> Scalars<U> {
        Scalars {
            features: change(self.features),
            to_input: change(self.to_input),
            to_score: change(self.to_score),
            to_product: change(self.to_product),
        }
    }
}

/// Joins the values of several times, as a row for each.
impl FromIterator<Self> for Scalars<Vec<f32>> {
    fn from_iter<I: IntoIterator<Item = Self>>(rows: I) -> Self {
        let mut all =
            Self { features: Vec::new(), to_input: Vec::new(), to_score: Vec::new(), to_product: Vec::new() };
        for row in rows {
            all.features.extend(row.features);
            all.to_input.extend(row.to_input);
            all.to_score.extend(row.to_score);
            all.to_product.extend(row.to_product);
        }
        all
    }
}

impl Scalars<Vec<f32>> {
    /// Uploads the values, for a plan that runs at one time only.
    pub fn bind(self, graph: &mut Graph) -> Result<Scalars<Tensor>> {
        let mut bind = |values: Vec<f32>| {
            let array = Array::from_values(graph.device(), Shape::vector(values.len()), &values)?;
            anyhow::Ok(graph.bind(&array))
        };
        Ok(Scalars {
            features: bind(self.features)?,
            to_input: bind(self.to_input)?,
            to_score: bind(self.to_score)?,
            to_product: bind(self.to_product)?,
        })
    }
}

/// A vector-Jacobian product of the score.
#[derive(Clone, Copy)]
pub struct Pullback {
    pub probe: Tensor,
    /// An output.
    pub product: Tensor,
}

/// The `f32` tensors of one evaluation of the score.
#[derive(Clone, Copy)]
pub struct Evaluation {
    pub scalars: Scalars<Tensor>,
    pub x: Tensor,
    /// As [`ConditionInput::encode`] gives it. It is present exactly when the model is conditional.
    pub condition: Option<Tensor>,
    /// An output.
    pub score: Tensor,
    pub pullback: Option<Pullback>,
}

impl Evaluation {
    /// The score alone, with no condition.
    pub fn new(scalars: Scalars<Tensor>, x: Tensor, score: Tensor) -> Self {
        Self { scalars, x, condition: None, score, pullback: None }
    }
}

impl Model {
    /// Opens the averaged weights of a checkpoint file or a run folder.
    pub fn open(path: impl AsRef<Path>, device: &Device) -> Result<Self> {
        Self::from_checkpoint(&Checkpoint::open(path.as_ref())?, device, false)
    }

    /// The same, for a model of one's own [`Network`](crate::nn::Network).
    pub fn open_with(path: impl AsRef<Path>, blueprint: &Blueprint, device: &Device) -> Result<Self> {
        Self::load(&Checkpoint::open(path.as_ref())?, Some(blueprint), device, false)
    }

    /// A checkpoint file of these weights and settings, for [`from_bytes`](Self::from_bytes).
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let header =
            Header { role: Role::Score, config: (*self.config).clone(), progress: Progress::default() };
        let specs = self.network.parameters.specs();
        let entries: Vec<_> = specs.iter().map(|spec| entry(Group::Ema, spec)).collect();
        checkpoint::to_bytes(&header, &entries, |index| self.weights.array(specs[index].param).download())
    }

    /// Opens the contents of a checkpoint file.
    pub fn from_bytes(bytes: Vec<u8>, device: &Device) -> Result<Self> {
        Self::from_checkpoint(&Checkpoint::of_bytes(bytes, Path::new("in memory"))?, device, false)
    }

    /// The settings that it was trained with.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The score of `x` at time `t`, as one batch. Both are in the model's own range: [-1, 1] if its data
    /// were centred, and [0, 1] otherwise.
    pub fn score(&self, x: &Images, t: f64) -> Result<Images> {
        if let Some(input) = ConditionInput::asked(&self.config) {
            bail!("the model is conditional, and its score needs {}", input.describe());
        }
        self.evaluate(x, t, network_condition(&self.config, None, None, x.shape))
    }

    /// The same, for a conditional model.
    pub fn conditional_score(&self, x: &Images, t: f64, condition: &Condition) -> Result<Images> {
        let Some(input) = ConditionInput::asked(&self.config) else { bail!("the model takes no condition") };
        let asked = input.encode(condition, x.shape)?;
        self.evaluate(x, t, network_condition(&self.config, Some(asked), None, x.shape))
    }

    pub(crate) fn from_checkpoint(checkpoint: &Checkpoint, device: &Device, raw: bool) -> Result<Self> {
        Self::load(checkpoint, None, device, raw)
    }

    pub(crate) fn load(
        checkpoint: &Checkpoint,
        blueprint: Option<&Blueprint>,
        device: &Device,
        raw: bool,
    ) -> Result<Self> {
        let config = &checkpoint.header.config;
        ensure!(
            checkpoint.header.role != Role::GeneralScore,
            "{} is a model of a general SDE, which only `GeneralModel::open` can run",
            checkpoint.path.display()
        );
        ensure!(
            checkpoint.header.role == Role::Score,
            "{} is a classifier, not a score model",
            checkpoint.path.display()
        );
        let network = Architecture::new(config, blueprint)?;
        network.check(config, device)?;
        let weights = network.parameters.zeros(device);
        load_weights(checkpoint, checkpoint.weights_group(raw)?, &network.parameters, &weights)?;
        Self::new(config, Arc::new(network), weights, device)
    }

    pub(crate) fn new(
        config: &Config,
        network: Arc<Architecture>,
        weights: Weights,
        device: &Device,
    ) -> Result<Self> {
        Ok(Self {
            config: Arc::new(config.clone()),
            frequencies: Arc::new(network.features.resolve(&weights)?),
            preconditioner: Arc::new(Preconditioner::new(config)),
            device: device.clone(),
            network,
            weights,
        })
    }

    /// What [`record`](Self::record) reads at time `t`.
    pub(crate) fn scalars(&self, t: f64) -> Scalars<Vec<f32>> {
        self.scalars_of(self.preconditioner.at(t))
    }

    /// The same, for any preconditioning.
    pub(crate) fn scalars_of(&self, at: Preconditioning) -> Scalars<Vec<f32>> {
        let score = at.score_factors();
        let narrow = |values: &[f64]| values.iter().map(|&value| value as f32).collect();
        Scalars {
            features: self.frequencies.features(at.c_noise),
            to_input: narrow(&[at.input_gain(), at.input_shift]),
            to_score: narrow(&[score.output, score.x, score.constant]),
            // The network sees the probe as it is, which keeps half precision in range.
            to_product: narrow(&[score.output * at.input_gain(), score.x]),
        }
    }

    /// Records one evaluation. Under `model.learn_sigma`, it returns the network's other outputs as an `f32`
    /// temporary: the `v` of Nichol and Dhariwal (2021), which interpolates the step's log-variance.
    pub(crate) fn record(&self, graph: &mut Graph, evaluation: Evaluation) -> Option<Tensor> {
        self.record_with(&mut Pass::inference(graph, &self.weights), evaluation)
    }

    /// The same, in a pass that may want the gradients of the weights.
    pub(crate) fn record_with(&self, pass: &mut Pass, evaluation: Evaluation) -> Option<Tensor> {
        let Evaluation { scalars, x, condition, score, pullback } = evaluation;
        let input = pass.graph.like(x);
        pass.graph.push(Combine::of(&[x], scalars.to_input, input).plus_constant());
        if pullback.is_some() {
            pass.track(input);
        }
        let output =
            self.network.forward(pass, NetworkInput { x: input, noise_level: scalars.features, condition });
        let (prediction, variance) = split_output(pass, output, x.shape.c);
        pass.graph.push(Combine::of(&[prediction, x], scalars.to_score, score).plus_constant());
        if let Some(Pullback { probe, product }) = pullback {
            pass.backward(prediction, probe);
            let dinput = pass.gradient_of(input);
            pass.graph.push(Combine::of(&[dinput, probe], scalars.to_product, product));
        }
        variance
    }

    pub(crate) fn check_score_input(&self, shape: Shape, t: f64) -> Result<()> {
        let Shape { h, w, c, .. } = self.config.image_shape();
        ensure!(
            shape.with_n(1) == self.config.image_shape(),
            "the input has {} of {}x{} pixels, and the model takes {c} of {h}x{w}",
            crate::report::counted(shape.c, "channels"),
            shape.h,
            shape.w
        );
        let latest = self.preconditioner.sde.latest();
        let mut in_range = (0.0..=latest).contains(&t);
        if in_range {
            self.scalars(t).map(|values| in_range &= values.iter().all(|value| value.is_finite()));
        }
        ensure!(in_range, "the time is {t}, and must be above 0 and at most {latest}");
        Ok(())
    }

    fn evaluate(&self, x: &Images, t: f64, condition: Option<Images>) -> Result<Images> {
        self.check_score_input(x.shape, t)?;
        let mut graph = Graph::new(&self.device);
        let scalars = self.scalars(t).bind(&mut graph)?;
        let mut upload = |images: &Images| {
            Array::from_values(&self.device, images.shape, &images.values).map(|array| graph.bind(&array))
        };
        let input = upload(x)?;
        let condition = condition.as_ref().map(upload).transpose()?;
        let score = Array::zeros(&self.device, x.shape);
        let output = graph.bind(&score);
        self.record(&mut graph, Evaluation { condition, ..Evaluation::new(scalars, input, output) });
        graph.compile()?.run()?;
        Ok(Images { shape: x.shape, values: score.download()? })
    }
}

/// The first `channels` channels of a network's `f32` output, and the rest if there are more.
pub fn split_output(pass: &mut Pass, output: Tensor, channels: usize) -> (Tensor, Option<Tensor>) {
    if output.shape.c == channels {
        return (output, None);
    }
    let output = pass.narrow(output);
    let prediction = pass.channels(output, 0..channels);
    let variance = pass.channels(output, channels..output.shape.c);
    (pass.widen(prediction), Some(pass.widen(variance)))
}
