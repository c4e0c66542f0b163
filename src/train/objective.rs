//! The losses: denoising score matching, and cross-entropy on noisy images.
//!
//! All that a micro-batch needs is packed into one upload, so the step itself has no constants.

use std::sync::Arc;

use anyhow::Result;

use crate::config::{Config, NoiseDistribution, Prediction};
use crate::io::checkpoint::Role;
use crate::models::{Classifier, Conditioner, UNet, WideResNet};
use crate::nn::{Features, Parameters, Pass, TimeFeatures};
use crate::runtime::op::{Combine, CrossEntropy, Noise, SquaredLoss};
use crate::runtime::philox::{Key, purpose, uniform};
use crate::runtime::{Shape, Tensor};
use crate::sde::Sde;

#[derive(Clone)]
pub enum Network {
    Score(Arc<UNet>),
    Classifier(Arc<WideResNet>, usize),
}

/// A network, and what it is trained to do.
#[derive(Clone)]
pub struct Objective {
    pub config: Arc<Config>,
    pub network: Network,
    conditioner: Arc<Conditioner>,
    /// Whether examples bring their own noise, after their pixels. Otherwise the device draws it.
    pub is_noise_given: bool,
}

pub struct Example<'a> {
    /// In the model's range.
    pub pixels: &'a [f32],
    pub t: f64,
    pub class: u32,
}

impl Objective {
    pub fn new(config: &Config, role: Role) -> Result<Self> {
        Ok(Self::of(
            config,
            match role {
                Role::Score => Network::Score(Arc::new(UNet::new(config)?)),
                Role::Classifier { classes } => {
                    Network::Classifier(Arc::new(WideResNet::new(config, classes)), classes)
                }
            },
        ))
    }

    pub fn of(config: &Config, network: Network) -> Self {
        Self {
            config: Arc::new(config.clone()),
            network,
            conditioner: Arc::new(Conditioner::new(config)),
            is_noise_given: false,
        }
    }

    pub fn role(&self) -> Role {
        match self.network {
            Network::Score(_) => Role::Score,
            Network::Classifier(_, classes) => Role::Classifier { classes },
        }
    }

    pub fn parameters(&self) -> &Parameters {
        match &self.network {
            Network::Score(network) => &network.parameters,
            Network::Classifier(network, _) => &network.parameters,
        }
    }

    pub fn features(&self) -> &Features {
        match &self.network {
            Network::Score(network) => &network.features,
            Network::Classifier(network, _) => &network.features,
        }
    }

    /// The time at which the batch's image `image` is perturbed.
    pub fn draw_time(&self, key: Key, image: usize) -> f64 {
        let (training, count) = (&self.config.training, self.config.model.num_scales as f64);
        let share = uniform(key.bits(purpose::TIME, image, 0)[0]);
        match training.noise_distribution {
            _ if !training.continuous => (share * count).floor() / (count - 1.0),
            NoiseDistribution::Uniform => Sde::EARLIEST + share * (1.0 - Sde::EARLIEST),
            NoiseDistribution::Lognormal => {
                let sigma = (training.noise_mean
                    + training.noise_std * key.normals(purpose::TIME, image, 0)[0])
                    .exp();
                self.conditioner.sde.time_of(sigma * f64::from(self.config.data_range().1) / 2.0)
            }
        }
    }

    /// The parts of an upload: data, given noise, time features, the noise key, and the coefficients of the
    /// input, the target and the loss.
    fn parts(&self, count: usize) -> [Shape; 7] {
        let (images, rows) = (self.config.image_shape().with_n(count), Shape::rows(count, 3));
        let noise = images.with_n(if self.is_noise_given { count } else { 0 });
        [images, noise, Shape::rows(count, self.features().width()), Shape::vector(4), rows, rows, rows]
    }

    pub fn upload_size(&self, count: usize) -> usize {
        self.parts(count).iter().map(|part| part.elements().next_multiple_of(4)).sum()
    }

    /// The upload for `count` images, of which those past `examples` weigh nothing. Each loss is multiplied by
    /// `share`, and its gradient by `gradient_scale` too.
    pub fn pack(
        &self,
        features: &TimeFeatures,
        examples: &[Example],
        count: usize,
        key: Key,
        [share, gradient_scale]: [f64; 2],
    ) -> Vec<f32> {
        let mut parts: [Vec<f32>; 7] = Default::default();
        parts[3].extend(key.to_words());
        for example in examples {
            let (pixels, noise) = example.pixels.split_at(self.config.image_shape().per_image());
            let (label, [input, target, [first, weight, slope]]) = self.coefficients(example);
            parts[0].extend(pixels);
            parts[1].extend(noise);
            parts[2].extend(features.of(label));
            let rows = [input, target, [first, weight * share, slope * share * gradient_scale]];
            parts[4..]
                .iter_mut()
                .zip(rows)
                .for_each(|(part, row)| part.extend(row.map(|value| value as f32)));
        }
        parts
            .iter_mut()
            .zip(self.parts(count))
            .for_each(|(part, shape)| part.resize(shape.elements().next_multiple_of(4), 0.0));
        parts.concat()
    }

    /// The embedding's label; the input's and the target's factors of data, noise and 1; and the loss's.
    fn coefficients(&self, example: &Example) -> (f64, [[f64; 3]; 3]) {
        let (config, sde, at) = (&self.config, &self.conditioner.sde, self.conditioner.at(example.t));
        let input = [at.input[0] * at.mean, at.input[0] * at.std, at.input[1]];
        if let Network::Classifier(..) = self.network {
            let label = Classifier::label(Classifier::noise_level(config, sde, example.t));
            return (
                label,
                [[1.0, sde.noise_level(example.t), 0.0], [0.0; 3], [example.class.into(), 1.0, 1.0]],
            );
        }
        // The residual is `score * std + z`. Dividing by the output's factor puts it in the output's units.
        let [output, skip, constant] = at.score.map(|factor| factor * at.std);
        let target = [skip * at.mean, skip * at.std + 1.0, constant].map(|factor| -factor / output);
        let weighting = match config.model.prediction {
            _ if config.training.likelihood_weighting => (output * sde.diffusion(example.t) / at.std).powi(2),
            Prediction::Published => output * output,
            _ => 1.0,
        };
        let weight = weighting
            * if config.training.reduce_mean {
                (config.image_shape().per_image() as f64).recip()
            } else {
                0.5
            };
        (at.label, [input, target, [1.0, weight, 2.0 * weight]])
    }

    /// Records each image's loss and, if the pass wants them, the weights' gradients.
    pub fn record(&self, pass: &mut Pass, upload: Tensor, losses: Tensor) {
        let mut start = 0;
        let [data, given, features, key, to_input, to_target, coefficients] =
            self.parts(losses.shape.n).map(|shape| {
                start += shape.elements().next_multiple_of(4);
                upload.slice(start - shape.elements().next_multiple_of(4), shape)
            });
        let perturb = |pass: &mut Pass, coefficients| {
            let y = pass.graph.like(data);
            let combine = match self.is_noise_given {
                true => Combine::of(&[data, given], coefficients, y),
                false => Combine {
                    noise: Some(Noise { key, purpose: purpose::PERTURBATION }),
                    ..Combine::of(&[data], coefficients, y)
                },
            };
            pass.graph.push(combine.plus_constant());
            y
        };
        let (input, trains) = (perturb(pass, to_input), pass.wants_weight_gradients());
        pass.dropout_key = trains.then_some(key);
        match &self.network {
            Network::Score(network) => {
                let (prediction, saved) = network.forward(pass, input, features);
                let (target, gradient) = (perturb(pass, to_target), pass.graph.like(data));
                pass.graph.push(SquaredLoss { prediction, target, coefficients, losses, gradient });
                trains.then(|| network.backward(pass, saved, gradient));
            }
            Network::Classifier(network, _) => {
                let (logits, saved) = network.forward(pass, input, features);
                let gradient = pass.graph.like(logits);
                pass.graph.push(CrossEntropy { logits, coefficients, losses, gradient });
                trains.then(|| network.backward(pass, saved, gradient));
            }
        }
    }
}
