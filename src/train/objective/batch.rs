//! What an objective computes with.

use anyhow::{Result, anyhow, ensure};

use super::bound::{BoundObjective, Example, LossScale};
use super::program::{Node, Part, Program, Store, Teacher, Value};
use crate::models::{Model, Preconditioning};
use crate::nn::Frequencies;
use crate::runtime::Shape;
use crate::runtime::op::Combine;
use crate::runtime::philox::{Key, purpose, uniform};
use crate::sde::{Level, Sde};

/// Who denoises. Only [`Trained`](Self::Trained) has a gradient.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Denoiser<'a> {
    /// The network that is being trained.
    Trained,
    /// The same with no gradient. It drops out the same activations.
    Detached,
    /// The moving average of its weights.
    Average,
    /// A frozen model on the same device, of the same examples and of any SDE. It is told the batch's conditions if
    /// it takes any.
    Teacher(&'a Model),
}

/// `data * x₀ + noise * z + constant`, where `z` is the same in all such sums of a batch.
#[derive(Clone, Copy)]
pub(super) struct Mix {
    pub data: f64,
    pub noise: f64,
    pub constant: f64,
}

/// The examples of one pass. Its methods compute nothing: they describe the loss, and the device computes it later.
///
/// Numbers that differ between examples come from closures, which are called with each example's index.
pub struct Batch<'a> {
    pub(super) bound: &'a BoundObjective,
    pub(super) examples: &'a [Example<'a>],
    pub(super) key: Key,
    pub(super) scale: LossScale,
    frequencies: Option<&'a Frequencies>,
    /// The rows of each part. Those past `examples` are zeros, and weigh nothing.
    capacity: usize,
    program: Program,
    upload: Vec<f32>,
    given_noise: Option<Value>,
    condition: Option<Part>,
    known: Option<Part>,
    /// How often the objective has asked for something random.
    draws: u32,
    /// The first misuse of a method.
    fault: Option<anyhow::Error>,
}

impl Batch<'_> {
    /// The number of examples, which is never zero.
    #[expect(clippy::len_without_is_empty, reason = "a batch is never empty")]
    pub fn len(&self) -> usize {
        self.examples.len()
    }

    /// The steps taken before this one. For held-out examples it is `u32::MAX`.
    pub fn step(&self) -> u32 {
        self.key.step
    }

    /// The process that the run's settings describe.
    pub fn sde(&self) -> &Sde {
        &self.bound.preconditioner.sde
    }

    /// The clean examples, in the model's own range.
    pub fn data(&self) -> Value {
        Value(0)
    }

    /// Each example's noise level, from the distribution that the settings describe.
    pub fn levels(&self) -> Vec<Level> {
        self.examples.iter().map(|example| self.level(example.t)).collect()
    }

    /// The noise level at time `t`. A model of discrete time has that of one of its scales.
    pub fn level(&self, t: f64) -> Level {
        let Preconditioning { alpha, sigma, .. } = self.bound.preconditioner.at(t);
        Level { t, mean: alpha, std: alpha * sigma }
    }

    /// A fresh number between 0 and 1 for each example. It depends on the seed, the step and the example's place.
    pub fn uniform(&mut self) -> Vec<f64> {
        // Block 0 is taken by the times that the settings draw.
        self.draws += 1;
        let draw = |image| uniform(self.key.bits(purpose::TIME, image, self.draws as usize)[0]);
        (0..self.len()).map(draw).collect()
    }

    /// Fresh standard normal noise.
    pub fn noise(&mut self) -> Value {
        self.draws += 1;
        self.combine(&[], Some(purpose::PERTURBATION + self.draws), false, |_| [1.0])
    }

    /// The sum of one to four `terms`, each times its factor.
    pub fn sum<const N: usize>(&mut self, terms: [Value; N], factors: impl Fn(usize) -> [f64; N]) -> Value {
        const { assert!(N >= 1 && N <= Combine::MAX_TERMS, "a sum has one to four terms") };
        let factors: Vec<[f64; N]> = (0..self.len()).map(factors).collect();
        let is_finite = factors.as_flattened().iter().all(|&factor| (factor as f32).is_finite());
        self.expect(is_finite, "a factor of a sum is not finite");
        let terms = terms.map(|term| self.own(term));
        self.combine(&terms, None, false, |index| factors[index])
    }

    /// The estimate of the clean examples that `x` came from, given each one's noise level.
    ///
    /// No gradient flows back through `x`, so it must not depend on [`Denoiser::Trained`].
    pub fn denoise(&mut self, denoiser: Denoiser, x: Value, levels: &[Level]) -> Value {
        let x = self.own(x);
        let is_noisy = |level: &Level| level.sigma() > 0.0 && level.sigma().is_finite() && level.t <= 1.0;
        let is_sound = self.expect(levels.len() == self.len(), "`denoise` needs one level for each example")
            && self.expect(levels.iter().all(is_noisy), "`denoise` needs levels with both noise and signal")
            && self.expect(
                !self.has_gradient(x),
                "the input of a denoiser depends on `Denoiser::Trained`; make it with `Denoiser::Detached`",
            );
        if !is_sound {
            return x;
        }
        let precondition = |level: &Level| match denoiser {
            Denoiser::Teacher(model) => model.preconditioner.at_sigma(level.sigma()),
            _ => self.bound.preconditioner.at(level.t),
        };
        let at: Vec<Preconditioning> = levels.iter().map(precondition).collect();
        let input = self.combine(&[x], None, true, |i| [at[i].c_in / levels[i].mean, at[i].input_shift]);
        let output = match denoiser {
            Denoiser::Trained => self.network(Store::Trained, input, |i| at[i].c_noise),
            Denoiser::Detached => self.network(Store::Detached, input, |i| at[i].c_noise),
            Denoiser::Average => self.network(Store::Average, input, |i| at[i].c_noise),
            Denoiser::Teacher(model) => self.teacher(model, input, &at),
        };
        self.combine(&[x, output], None, true, |i| {
            [at[i].c_skip / levels[i].mean, at[i].c_out, at[i].output_shift]
        })
    }

    /// Adds the squared error of `prediction`, times its `weight`, to each example's loss.
    ///
    /// `training.reduce_mean` says whether that is the mean over the example or half the sum, and
    /// `training.huber_delta` makes it the pseudo-Huber loss. Gaps in the data count for nothing.
    pub fn compare(&mut self, prediction: Value, target: Value, weight: impl Fn(usize) -> f64) {
        let weights: Vec<f64> = (0..self.len()).map(weight).collect();
        if let Some(weight) = weights.iter().find(|&&weight| !(weight >= 0.0 && (weight as f32).is_finite()))
        {
            self.expect(false, &format!("a weight is {weight}, and must be finite and at least 0"));
        }
        let mut prediction = self.own(prediction);
        let mut target = self.own(target);
        // The op gives only the prediction a gradient.
        if self.has_gradient(target) {
            prediction = self.sum([prediction, target], |_| [1.0, -1.0]);
            target = self.sum([self.data()], |_| [0.0]);
        }
        let LossScale { share, gradient } = self.scale;
        let reduction = self.bound.spec.reduction;
        let coefficients = self.scalars(|index| {
            let weight = weights[index] * reduction * share;
            [1.0, weight, 2.0 * weight * gradient]
        });
        let huber_delta = self.bound.spec.huber_delta;
        self.push(Node::SquaredLoss { prediction, target, known: self.known, huber_delta, coefficients });
    }
}

impl<'a> Batch<'a> {
    /// Without `frequencies`, only the program is of use.
    pub(super) fn new(
        bound: &'a BoundObjective,
        frequencies: Option<&'a Frequencies>,
        examples: &'a [Example<'a>],
        capacity: usize,
        key: Key,
        scale: LossScale,
    ) -> Self {
        let mut batch = Self {
            bound,
            examples,
            key,
            scale,
            frequencies,
            capacity,
            program: Program::default(),
            upload: Vec::new(),
            given_noise: None,
            condition: None,
            known: None,
            draws: 0,
            fault: None,
        };
        let shape = bound.config.image_shape();
        batch.input(|index| examples[index].pixels);
        batch.given_noise = bound.is_noise_given.then(|| batch.input(|index| examples[index].noise));
        let condition = bound.condition_input().map(|input| input.shape(shape));
        batch.condition = condition.map(|shape| batch.part(shape, |index| examples[index].condition));
        batch.known = bound.has_gaps.then(|| batch.part(shape, |index| examples[index].known));
        batch
    }

    /// The program, and the parts of its upload.
    pub(super) fn finish(self) -> Result<(Program, Vec<f32>)> {
        if let Some(fault) = self.fault {
            return Err(fault);
        }
        ensure!(self.program.trains(), "it compares nothing that depends on `Denoiser::Trained`");
        Ok((self.program, self.upload))
    }

    /// A value that the host computes. What a row lacks is zeros.
    pub(super) fn input<Row: AsRef<[f32]>>(&mut self, row: impl Fn(usize) -> Row) -> Value {
        let part = self.part(self.bound.config.image_shape(), row);
        self.push(Node::Input(part))
    }

    /// The noise is drawn again in each of these, which is faster than keeping it.
    pub(super) fn mix(&mut self, mix: impl Fn(usize) -> Mix) -> Value {
        let row = |index| {
            let Mix { data, noise, constant } = mix(index);
            [data, noise, constant]
        };
        match self.given_noise {
            Some(noise) => self.combine(&[self.data(), noise], None, true, row),
            None => self.combine(&[self.data()], Some(purpose::PERTURBATION), true, row),
        }
    }

    /// The network's own output, with no preconditioning.
    pub(super) fn network(&mut self, store: Store, x: Value, label: impl Fn(usize) -> f64) -> Value {
        let features = self.features(label);
        self.push(Node::Network { store, x, features, condition: self.condition })
    }

    /// The sinusoids of each example's `label`.
    pub(super) fn features(&mut self, label: impl Fn(usize) -> f64) -> Part {
        let frequencies = self.frequencies;
        let row = |index| frequencies.map_or(Vec::new(), |frequencies| frequencies.features(label(index)));
        self.part(Shape::vector(self.bound.features().width()), row)
    }

    pub(super) fn scalars<const N: usize>(&mut self, row: impl Fn(usize) -> [f64; N]) -> Part {
        self.part(Shape::vector(N), |index| row(index).map(|value| value as f32))
    }

    pub(super) fn push(&mut self, node: Node) -> Value {
        self.program.nodes.push(node);
        Value(self.program.nodes.len() - 1)
    }

    fn teacher(&mut self, model: &Model, x: Value, at: &[Preconditioning]) -> Value {
        let ours = &self.bound.config;
        let theirs = model.config();
        let condition_of = |config: &crate::Config| {
            (
                config.model.condition,
                config.model.condition_size,
                config.model.class_gain,
                config.model.known_cells,
            )
        };
        let is_conditional = crate::models::ConditionInput::of(theirs).is_some();
        for (holds, what) in [
            (ours.image_shape() == theirs.image_shape(), "takes examples of another size"),
            (ours.data_range() == theirs.data_range(), "has another data.centered"),
            (!is_conditional || condition_of(ours) == condition_of(theirs), "takes another condition"),
        ] {
            self.expect(holds, &format!("the teacher {what} than the network that is trained"));
        }
        let shape = Shape::vector(model.network.features.width());
        let features = self.part(shape, |index| model.scalars_of(at[index]).features);
        let condition = self.condition.filter(|_| is_conditional);
        self.push(Node::Network { store: Store::Teacher(Teacher(model.clone())), x, features, condition })
    }

    fn combine<const N: usize>(
        &mut self,
        terms: &[Value],
        noise: Option<u32>,
        constant: bool,
        row: impl Fn(usize) -> [f64; N],
    ) -> Value {
        let coefficients = self.scalars(&row);
        let mut slopes = Vec::new();
        for (column, &term) in terms.iter().enumerate() {
            if self.has_gradient(term) {
                slopes.push((term, self.scalars(|index| [row(index)[column]])));
            }
        }
        self.push(Node::Combine { terms: terms.to_vec(), noise, constant, coefficients, slopes })
    }

    fn part<Row: AsRef<[f32]>>(&mut self, shape: Shape, row: impl Fn(usize) -> Row) -> Part {
        let start = self.upload.len();
        self.program.parts.push(shape);
        self.upload.resize(self.program.start(self.program.parts.len(), self.capacity), 0.0);
        let places = self.upload[start..].chunks_mut(shape.per_image());
        for (index, place) in places.take(self.examples.len()).enumerate() {
            let row = row(index);
            place[..row.as_ref().len()].copy_from_slice(row.as_ref());
        }
        Part(self.program.parts.len() - 1)
    }

    fn has_gradient(&self, value: Value) -> bool {
        self.program.nodes[value.0].has_gradient()
    }

    /// `value`, or with a fault the data, if this batch cannot have made it.
    fn own(&mut self, value: Value) -> Value {
        let node = self.program.nodes.get(value.0);
        let is_own = matches!(node, Some(Node::Input(_) | Node::Combine { .. } | Node::Network { .. }));
        if self.expect(is_own, "a value was kept from another batch") { value } else { self.data() }
    }

    /// Notes a misuse unless `holds`, which it returns.
    fn expect(&mut self, holds: bool, message: &str) -> bool {
        if !holds {
            self.fault.get_or_insert_with(|| anyhow!("{message}"));
        }
        holds
    }
}
