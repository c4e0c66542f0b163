//! A network with the list of its tensors: all that training and sampling know of it.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::cells;
use super::condition::{ConditionInput, input_shapes, named_inputs};
use super::mlp::ResidualMlp;
use super::ncsn::RefineNet;
use super::resnet::WideResNet;
use super::row_network::{self, RowNetwork};
use super::unet;
use crate::advice::{self, wrong_call};
use crate::config::{ConditionKind, Config, EmbeddingType, NetworkName};
use crate::nn::{Blueprint, DescribedNetwork, Description, Inputs, Network, NoiseFeatures, Parameters, Pass};
use crate::runtime::{Array, Device, Graph, Shape, Tensor};

/// What [`Architecture::forward`] reads. All are `f32`.
#[derive(Clone, Copy)]
pub struct NetworkInput {
    pub x: Tensor,
    /// A row for each example or, where no gradients of weights are wanted, one for all.
    pub noise_level: Tensor,
    /// As [`ConditionInput::encode`] gives it. It is present exactly when the network is conditional.
    pub condition: Option<Tensor>,
}

/// A network that holds no weights.
pub struct Architecture {
    pub parameters: Parameters,
    pub features: NoiseFeatures,
    network: Arc<dyn Network>,
    condition: ConditionKind,
    is_custom: bool,
    is_told_cells: bool,
}

impl Architecture {
    /// The score network that `config` describes. One that `model.custom` names needs its `blueprint`, unless
    /// `model.layers` describes it.
    pub fn new(config: &Config, blueprint: Option<&Blueprint>) -> Result<Self> {
        let custom = &config.model.custom;
        let layers = &config.model.layers;
        match blueprint {
            None => ensure!(
                custom.is_empty() || !layers.is_empty(),
                "the network is `{custom}`, which is not one of the engine's; only the program that defines it can \
                 run it, by giving its Blueprint"
            ),
            Some(blueprint) => {
                let name = blueprint.name();
                ensure!(!name.is_empty(), "a Blueprint needs a name");
                ensure!(
                    !custom.is_empty(),
                    "the network is one of the engine's own, not the Blueprint `{name}`"
                );
                ensure!(custom == name, "the network is `{custom}`, not the Blueprint `{name}`");
            }
        }
        let mut parameters = Parameters::empty();
        let (features, network): (_, Arc<dyn Network>) = match blueprint {
            _ if !layers.is_empty() => {
                let features = usual_features(&mut parameters, config, "noise_level");
                let shapes = input_shapes(config, &features);
                let network = Description::parse(layers)
                    .and_then(|description| DescribedNetwork::new(&mut parameters, description, &shapes))
                    .with_context(|| format!("the network `{custom}` cannot be built"))?;
                (features, Arc::new(network))
            }
            Some(blueprint) => {
                let features = usual_features(&mut parameters, config, "noise_level");
                let network = blueprint.build(&mut parameters, &input_shapes(config, &features))?;
                (features, network.into())
            }
            None if config.model.known_cells => {
                let width = row_network::feature_width(config);
                let features = features_of_width(&mut parameters, config, "noise_level", width);
                let network = RowNetwork::new(&mut parameters, config, &input_shapes(config, &features));
                (features, Arc::new(network))
            }
            None if config.model.name == NetworkName::Mlp => {
                let features = usual_features(&mut parameters, config, "noise_level");
                let network = ResidualMlp::new(&mut parameters, config, &input_shapes(config, &features));
                (features, Arc::new(network))
            }
            None if config.model.name.is_ncsn() => {
                let features = NoiseFeatures::label();
                let network = RefineNet::new(&mut parameters, config, &input_shapes(config, &features));
                (features, Arc::new(network))
            }
            None => {
                let (features, network) = unet::build(&mut parameters, config)?;
                (features, Arc::new(network))
            }
        };
        let mut names = HashSet::new();
        if let Some(spec) = parameters.specs().iter().find(|spec| !names.insert(&spec.name)) {
            bail!(
                "two of the network's tensors are named `{}`; give each layer a name of its own",
                spec.name
            );
        }
        ensure!(
            parameters.specs().iter().any(|spec| spec.is_trainable()),
            "the network has no weights to train"
        );
        Ok(Self {
            parameters,
            features,
            network,
            condition: config.model.condition,
            is_custom: !custom.is_empty(),
            is_told_cells: config.model.known_cells,
        })
    }

    /// `config`, with `model.layers` as `blueprint` describes them for its data. A run that `resumes` must find its own.
    pub fn describe(mut config: Config, blueprint: Option<&Blueprint>, resumes: bool) -> Result<Config> {
        let Some(blueprint) = blueprint else { return Ok(config) };
        let name = blueprint.name();
        let shapes = input_shapes(&config, &usual_features(&mut Parameters::empty(), &config, "noise_level"));
        let mut layers = Vec::new();
        if let Some(description) = blueprint.describe(&shapes).transpose()? {
            layers = description.lines().to_vec();
            let check = || {
                let Shape { h, w, c, .. } = description.output_shape()?;
                let expected = shapes.x.with_c(config.output_channels());
                ensure!(
                    Shape::new(1, h, w, c) == expected,
                    "it gives {h}x{w} pixels of {c} channels, and must give {}x{} of {}",
                    expected.h,
                    expected.w,
                    expected.c
                );
                DescribedNetwork::new(&mut Parameters::empty(), description, &shapes)
            };
            check().with_context(|| format!("the network `{name}` does not fit")).map_err(wrong_call)?;
        }
        let saved = &config.model.layers;
        if resumes && *saved != layers {
            let same = saved.iter().zip(&layers).take_while(|(saved, now)| saved == now).count();
            let line = |lines: &[String]| lines.get(same).cloned().unwrap_or("nothing".into());
            return Err(wrong_call(format!(
                "the network `{name}` is not the run's, which has {} where this has {}{}",
                line(saved),
                line(&layers),
                advice::ways(&["start a new run in another <out>"])
            )));
        }
        config.model.layers = layers;
        Ok(config)
    }

    /// The noise-conditional classifier.
    pub fn classifier(config: &Config, classes: usize) -> Self {
        let mut parameters = Parameters::empty();
        let (features, network) = WideResNet::new(&mut parameters, config, classes);
        Self {
            parameters,
            features,
            network: Arc::new(network),
            condition: ConditionKind::None,
            is_custom: false,
            is_told_cells: false,
        }
    }

    /// Records the network. Its output is `f32`.
    pub fn forward(&self, pass: &mut Pass, input: NetworkInput) -> Tensor {
        let inputs = self.activations(pass, input);
        let output = self.network.forward(pass, &inputs);
        // A user's network is checked at one size, and a sampler may ask for another.
        if let Some(misuse) = pass.misuse.as_ref().filter(|_| self.is_custom) {
            pass.graph.refuse(format!("the network cannot run: {misuse}"));
        }
        pass.widen(output)
    }

    /// Records a user's network once, forward and backward, so that a mistake in it is reported as that.
    pub fn check(&self, config: &Config, device: &Device) -> Result<()> {
        if !self.is_custom {
            return Ok(());
        }
        let trial = || {
            let shape = config.image_shape().with_n(2);
            let mut graph = Graph::new(device);
            let mut zeros = |shape: Shape| graph.bind(&Array::zeros(device, shape));
            let input = NetworkInput {
                x: zeros(shape),
                noise_level: zeros(Shape::rows(shape.n, self.features.width())),
                condition: ConditionInput::of(config).map(|condition| zeros(condition.shape(shape))),
            };
            let weights = self.parameters.zeros(device);
            let gradients = self.parameters.zeros(device);
            let mut pass = Pass::inference(&mut graph, &weights).with_gradients(&gradients, false);
            pass.track(input.x);
            let output = self.forward(&mut pass, input);
            if let Some(misuse) = pass.misuse.take() {
                bail!(misuse);
            }
            let expected = shape.with_c(config.output_channels());
            ensure!(
                output.shape == expected,
                "for two examples it gives {:?}, not {expected:?}",
                output.shape
            );
            pass.backward(output, output);
            graph.finish().map(drop)
        };
        trial().with_context(|| format!("the network `{}` cannot run", config.model.custom))
    }

    /// The network's inputs as activations.
    fn activations(&self, pass: &mut Pass, input: NetworkInput) -> Inputs {
        let told = input.condition.filter(|_| self.is_told_cells).map(|all| cells::split(pass, input.x, all));
        let x = told.as_ref().map_or_else(|| pass.narrow(input.x), |told| told.x);
        let noise_level = if self.features.is_label() {
            // Half precision could not tell one label from the next.
            input.noise_level
        } else if self.is_custom && input.noise_level.shape.n < x.shape.n {
            // The engine's networks make do with one row for the batch. Others need not know of that case.
            pass.repeat_row(input.noise_level, x.shape.n)
        } else {
            pass.narrow(input.noise_level)
        };
        if let Some(told) = told {
            return Inputs {
                paired: Some(told.cells),
                ..named_inputs(x, noise_level, self.condition, told.asked)
            };
        }
        let condition = input.condition.map(|condition| pass.narrow(condition));
        named_inputs(x, noise_level, self.condition, condition)
    }
}

/// score_sde's sinusoids, which suit the label that the preconditioning gives under the same settings.
fn usual_features(parameters: &mut Parameters, config: &Config, name: &str) -> NoiseFeatures {
    features_of_width(parameters, config, name, config.model.effective().nf)
}

fn features_of_width(
    parameters: &mut Parameters,
    config: &Config,
    name: &str,
    width: usize,
) -> NoiseFeatures {
    let model = config.model.effective();
    match model.embedding_type {
        EmbeddingType::Positional => NoiseFeatures::positional(width, 1.0),
        EmbeddingType::Fourier => NoiseFeatures::fourier(parameters, name, width, model.fourier_scale),
    }
}
