//! The losses: denoising score matching, and cross-entropy on noisy images.
//!
//! All that a micro-batch needs is packed into one upload, so the step itself has no constants.

use std::f64::consts::{GOLDEN_RATIO, PI};
use std::sync::Arc;

use anyhow::Result;

use super::variance;
use crate::config::{Config, NoiseDistribution, Prediction};
use crate::io::checkpoint::Role;
use crate::models::{Architecture, Classifier, ConditionInput, NetworkInput, Preconditioner, split_output};
use crate::nn::{Blueprint, Frequencies, NoiseFeatures, Parameters, Pass};
use crate::runtime::op::{Combine, CrossEntropy, Noise, SquaredLoss, VarianceLoss};
use crate::runtime::philox::{Key, purpose, uniform};
use crate::runtime::{Shape, Tensor};
use crate::sde::Sde;

/// A network, and what it is trained to do.
#[derive(Clone)]
pub struct Objective {
    pub config: Arc<Config>,
    pub network: Arc<Architecture>,
    role: Role,
    preconditioner: Arc<Preconditioner>,
    /// Whether examples bring their own noise. Otherwise the device draws it.
    pub is_noise_given: bool,
}

#[derive(Default)]
pub struct Example<'a> {
    /// In the model's range.
    pub pixels: &'a [f32],
    pub t: f64,
    /// What a classifier is to answer.
    pub class: u32,
    /// This example's part of [`ConditionInput::encode`]. It is empty where the condition is dropped.
    pub condition: &'a [f32],
    /// Read under [`Objective::is_noise_given`].
    pub noise: &'a [f32],
}

/// What each example's loss is multiplied by.
#[derive(Clone, Copy)]
pub struct LossScale {
    /// The example's share of the batch.
    pub share: f64,
    /// A further factor on the gradient alone, which keeps it in the range of half precision.
    pub gradient: f64,
}

/// `data * x₀ + noise * z + constant`.
#[derive(Clone, Copy, Default)]
struct Mix {
    data: f64,
    noise: f64,
    constant: f64,
}

impl Mix {
    fn row(self) -> [f32; 3] {
        [self.data as f32, self.noise as f32, self.constant as f32]
    }
}

/// One example's loss at its time.
struct Terms {
    c_noise: f64,
    input: Mix,
    /// What a score network's output is compared with.
    target: Mix,
    /// The factor on the sum of squares, or on the cross-entropy.
    weight: f64,
}

/// The parts of an upload. Each starts at a multiple of 16 bytes.
struct Upload<T> {
    data: T,
    noise: T,
    condition: T,
    features: T,
    key: T,
    to_input: T,
    to_target: T,
    /// The coefficients of [`SquaredLoss`] or [`CrossEntropy`].
    to_loss: T,
    to_variance_loss: T,
}

impl<T> Upload<T> {
    /// Visits the parts in the order in which they lie.
    fn map<U>(self, mut change: impl FnMut(T) -> U) -> Upload<U> {
        Upload {
            data: change(self.data),
            noise: change(self.noise),
            condition: change(self.condition),
            features: change(self.features),
            key: change(self.key),
            to_input: change(self.to_input),
            to_target: change(self.to_target),
            to_loss: change(self.to_loss),
            to_variance_loss: change(self.to_variance_loss),
        }
    }
}

/// Where a part of an upload lies.
#[derive(Clone, Copy)]
struct Part {
    start: usize,
    shape: Shape,
}

impl Part {
    fn end(self) -> usize {
        self.start + self.shape.elements().next_multiple_of(4)
    }

    /// Writes the start of one example's values.
    fn write(self, upload: &mut [f32], example: usize, values: &[f32]) {
        let size = self.shape.per_image();
        upload[self.start + example * size..][..size][..values.len()].copy_from_slice(values);
    }
}

impl Objective {
    /// A score network that `model.custom` names needs its `blueprint`.
    pub fn new(config: &Config, role: Role, blueprint: Option<&Blueprint>) -> Result<Self> {
        let network = match role {
            Role::Score => Architecture::new(config, blueprint)?,
            Role::Classifier { classes } => Architecture::classifier(config, classes),
        };
        Ok(Self::of(config, role, Arc::new(network)))
    }

    pub fn of(config: &Config, role: Role, network: Arc<Architecture>) -> Self {
        Self {
            config: Arc::new(config.clone()),
            network,
            role,
            preconditioner: Arc::new(Preconditioner::new(config)),
            is_noise_given: false,
        }
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn parameters(&self) -> &Parameters {
        &self.network.parameters
    }

    pub fn features(&self) -> &NoiseFeatures {
        &self.network.features
    }

    /// How the network reads its condition, if it has one.
    pub fn condition_input(&self) -> Option<ConditionInput> {
        ConditionInput::of(&self.config).filter(|_| self.role == Role::Score)
    }

    /// The time at which the batch's image `image` is perturbed.
    pub fn draw_time(&self, key: Key, image: usize) -> f64 {
        let training = &self.config.training;
        let share = uniform(key.bits(purpose::TIME, image, 0)[0]);
        if !training.continuous {
            let scales = self.config.model.num_scales as f64;
            return (share * scales).floor() / (scales - 1.0);
        }
        let z = match training.noise_distribution {
            NoiseDistribution::Uniform => return Sde::EARLIEST + share * (1.0 - Sde::EARLIEST),
            NoiseDistribution::Lognormal => key.normals(purpose::TIME, image, 0)[0],
            NoiseDistribution::Loglogistic => spread_logistic(key, image),
        };
        // The distribution's σ is for data in [-1, 1].
        let sigma = (training.noise_mean + training.noise_std * z).exp();
        let (_, span) = self.config.data_range();
        self.preconditioner.sde.time_of(sigma * f64::from(span) / 2.0)
    }

    pub fn upload_size(&self, count: usize) -> usize {
        self.parts(count).to_variance_loss.end()
    }

    /// The upload for `count` images, of which those past `examples` weigh nothing.
    pub fn pack(
        &self,
        frequencies: &Frequencies,
        examples: &[Example],
        count: usize,
        key: Key,
        scale: LossScale,
    ) -> Vec<f32> {
        let parts = self.parts(count);
        let mut upload = vec![0.0; parts.to_variance_loss.end()];
        parts.key.write(&mut upload, 0, &key.to_words());
        for (index, example) in examples.iter().enumerate() {
            let Terms { c_noise, input, target, weight } = self.terms(example.t);
            let weight = weight * scale.share;
            let to_loss = match self.role {
                Role::Score => [1.0, weight, 2.0 * weight * scale.gradient],
                Role::Classifier { .. } => [example.class.into(), weight, weight * scale.gradient],
            };
            let mut write = |part: Part, values: &[f32]| part.write(&mut upload, index, values);
            write(parts.data, example.pixels);
            write(parts.noise, example.noise);
            write(parts.condition, example.condition);
            write(parts.features, &frequencies.features(c_noise));
            write(parts.to_input, &input.row());
            write(parts.to_target, &target.row());
            write(parts.to_loss, &to_loss.map(|value| value as f32));
            if self.learns_variance() {
                let timesteps = self.config.model.num_scales;
                let weight = self.reduction() * scale.share;
                let row = variance::coefficients(
                    &self.preconditioner,
                    timesteps,
                    example.t,
                    weight,
                    scale.gradient,
                );
                write(parts.to_variance_loss, &row);
            }
        }
        upload
    }

    /// Records each image's loss and, if the pass wants them, the weights' gradients.
    pub fn record(&self, pass: &mut Pass, upload: Tensor, losses: Tensor) {
        let parts = self.parts(losses.shape.n).map(|part| upload.slice(part.start, part.shape));
        let mix = |pass: &mut Pass, coefficients: Tensor| {
            let y = pass.graph.like(parts.data);
            let combine = match self.is_noise_given {
                true => Combine::of(&[parts.data, parts.noise], coefficients, y),
                false => Combine {
                    noise: Some(Noise { key: parts.key, purpose: purpose::PERTURBATION }),
                    ..Combine::of(&[parts.data], coefficients, y)
                },
            };
            pass.graph.push(combine.plus_constant());
            y
        };
        pass.dropout_key = pass.wants_weight_gradients().then_some(parts.key);
        let x = mix(pass, parts.to_input);
        let input = NetworkInput {
            x: if self.role == Role::Score { x } else { pass.standardize(x) },
            noise_level: parts.features,
            condition: self.condition_input().map(|_| parts.condition),
        };
        let output = self.network.forward(pass, input);
        let coefficients = parts.to_loss;
        if self.role == Role::Score {
            let (prediction, v) = split_output(pass, output, x.shape.c);
            let target = mix(pass, parts.to_target);
            let gradient = pass.graph.like(prediction);
            pass.graph.push(SquaredLoss { prediction, target, coefficients, losses, gradient });
            if let Some(v) = v.filter(|_| self.learns_variance()) {
                let gradient = pass.graph.like(v);
                let coefficients = parts.to_variance_loss;
                pass.graph.push(VarianceLoss {
                    v,
                    prediction,
                    target,
                    data: parts.data,
                    coefficients,
                    losses,
                    gradient,
                });
                pass.add_gradient(v, gradient);
            }
            pass.backward(prediction, gradient);
        } else {
            let gradient = pass.graph.like(output);
            pass.graph.push(CrossEntropy { logits: output, coefficients, losses, gradient });
            pass.backward(output, gradient);
        }
    }

    fn learns_variance(&self) -> bool {
        self.role == Role::Score && variance::is_learned(&self.config)
    }

    /// The factor on an example's sum of squares.
    fn reduction(&self) -> f64 {
        let elements = self.config.image_shape().per_image() as f64;
        if self.config.training.reduce_mean { elements.recip() } else { 0.5 }
    }

    fn parts(&self, count: usize) -> Upload<Part> {
        let data = self.config.image_shape().with_n(count);
        let absent = Shape::rows(count, 0);
        let coefficients = Shape::rows(count, 3);
        let shapes = Upload {
            data,
            noise: if self.is_noise_given { data } else { absent },
            condition: self.condition_input().map_or(absent, |input| input.shape(data)),
            features: Shape::rows(count, self.features().width()),
            key: Shape::vector(4),
            to_input: coefficients,
            to_target: coefficients,
            to_loss: coefficients,
            to_variance_loss: if self.learns_variance() { Shape::rows(count, 8) } else { absent },
        };
        let mut end = 0;
        shapes.map(|shape| {
            let part = Part { start: end, shape };
            end = part.end();
            part
        })
    }

    fn terms(&self, t: f64) -> Terms {
        let config = &self.config;
        let sde = &self.preconditioner.sde;
        if self.role != Role::Score {
            return Terms {
                c_noise: Classifier::label(Classifier::noise_level(config, sde, t)),
                input: Mix { data: 1.0, noise: sde.noise_level(t), constant: 0.0 },
                target: Mix::default(),
                weight: 1.0,
            };
        }
        let at = self.preconditioner.at(t);
        // The target is the output for which the denoiser would give x₀ exactly.
        let target = Mix {
            data: (1.0 - at.c_skip) / at.c_out,
            noise: -at.c_skip * at.sigma / at.c_out,
            constant: -at.output_shift / at.c_out,
        };
        // An error in the output is this large as an error in the noise, which the paper's loss measures.
        let noise_per_output = at.c_out / at.sigma;
        let weighting = if config.training.likelihood_weighting {
            (noise_per_output * sde.diffusion(t) / (at.alpha * at.sigma)).powi(2)
        } else if self.preconditioner.prediction == Prediction::Published {
            noise_per_output.powi(2)
        } else {
            1.0
        };
        Terms {
            c_noise: at.c_noise,
            input: Mix { data: at.c_in, noise: at.c_in * at.sigma, constant: at.input_shift },
            target,
            weight: weighting * self.reduction(),
        }
    }
}

/// A logistic variable of variance 1, for the batch's image `image`.
///
/// Its quantile is a step's one random number plus a multiple of the golden ratio. So a batch of any size covers all
/// noise levels evenly, which takes their luck out of the gradient.
fn spread_logistic(key: Key, image: usize) -> f64 {
    let shift = uniform(Key { first_image: 0, ..key }.bits(purpose::TIME, 0, 0)[0]);
    let quantile = (shift + GOLDEN_RATIO * (f64::from(key.first_image) + image as f64)).fract();
    3_f64.sqrt() / PI * (quantile / (1.0 - quantile)).ln()
}
