//! Lets a sampler read like its formulas, and still replay each step as one plan.
//!
//! A call only queues a recording and appends its scalars to one buffer. When the step ends, the recordings
//! run if no step has had this shape before. Otherwise the scalars are uploaded and the old plan replays.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::Score;
use crate::report;
use crate::runtime::op::{Combine, Dot, Noise};
use crate::runtime::philox::{Key, purpose};
use crate::runtime::{Array, Device, Executable, Graph, Shape, Tensor};
use crate::sde::Sde;

const MAX_PLANS: usize = 16;

/// A batch of images on the device. One that a [`Step`] made is valid until that step ends.
#[derive(Clone)]
pub struct Field(pub(super) Array);

/// A stretch of the step's scalars.
#[derive(Clone, Copy, Hash)]
pub(super) struct Scalars {
    start: usize,
    shape: Shape,
}

pub(super) struct Recorder {
    pub graph: Graph,
    scalars: Array,
}

impl Recorder {
    pub fn scalars(&mut self, Scalars { start, shape }: Scalars) -> Tensor {
        self.graph.bind(&self.scalars.slice(start, shape))
    }
}

struct Compiled {
    signature: u64,
    scalars: Array,
    executable: Executable,
    has_network: bool,
}

/// Records one queued operation, should its step turn out to need a new plan.
type Recording = Box<dyn FnOnce(&mut Recorder)>;

/// The work of one sampler step.
pub struct Step {
    device: Device,
    pub(super) sde: Sde,
    pub(super) score: Rc<dyn Score>,
    pub(super) shape: Shape,
    key: Key,
    draws: u32,
    /// 0 where the last step is to give its mean.
    pub(super) noise_gain: f64,
    pub(super) evaluations: usize,
    /// Handed out in order, so that equal steps get equal arrays. Those below `held` outlive a step.
    arrays: Vec<Array>,
    used: usize,
    held: usize,
    queue: Vec<Recording>,
    signature: DefaultHasher,
    scalars: Vec<f32>,
    pub(super) has_network: bool,
    compiled: Vec<Compiled>,
    pub(super) on_progress: Box<dyn FnMut(f64)>,
}

impl Step {
    pub(super) fn new(device: &Device, sde: Sde, score: Rc<dyn Score>, shape: Shape) -> Self {
        Self {
            device: device.clone(),
            sde,
            score,
            shape,
            key: Key { seed: 0, step: 0, first_image: 0 },
            draws: 0,
            noise_gain: 1.0,
            evaluations: 0,
            arrays: Vec::new(),
            used: 0,
            held: 0,
            queue: Vec::new(),
            signature: DefaultHasher::new(),
            scalars: Vec::new(),
            has_network: false,
            compiled: Vec::new(),
            on_progress: Box::new(|_| ()),
        }
    }

    /// The SDE that is being reversed.
    pub fn sde(&self) -> &Sde {
        &self.sde
    }

    /// The score of `x` at time `t`.
    pub fn score(&mut self, x: &Field, t: f64) -> Result<Field> {
        self.evaluations += 1;
        self.score.clone().evaluate(self, x, t)
    }

    /// The sum of the fields, each times its factor.
    pub fn sum(&mut self, terms: &[(f64, &Field)]) -> Field {
        let y = self.field();
        self.combine(&y, terms, None);
        y
    }

    /// The same, plus fresh normal noise of this deviation.
    pub fn noisy_sum(&mut self, terms: &[(f64, &Field)], deviation: f64) -> Field {
        let y = self.field();
        self.combine(&y, terms, Some(deviation));
        y
    }

    /// Waits for the device and reads `x` in NHWC order. A step that does so is no longer one launch.
    pub fn read(&mut self, x: &Field) -> Result<Vec<f32>> {
        self.flush()?;
        x.0.download()
    }

    /// A field of these values, in NHWC order.
    pub fn write(&mut self, values: &[f32]) -> Result<Field> {
        let field = self.field();
        field.0.upload(values).map(|()| field)
    }

    /// Starts a batch. Compiled plans are kept.
    pub(super) fn restart(&mut self, count: usize, key: Key, score: Rc<dyn Score>) {
        (self.shape.n, self.key, self.score, self.noise_gain) = (count, key, score, 1.0);
        (self.used, self.held, self.draws, self.evaluations) = (0, 0, 0, 0);
        self.take_queue();
    }

    pub(super) fn array(&mut self, shape: Shape) -> Array {
        if self.arrays.get(self.used).is_none_or(|array| array.shape() != shape) {
            self.arrays.insert(self.used, Array::zeros(&self.device, shape));
            self.arrays.truncate(self.used + 1);
        }
        self.used += 1;
        self.arrays[self.used - 1].clone()
    }

    pub(super) fn field(&mut self) -> Field {
        Field(self.array(self.shape))
    }

    /// Runs what is queued, and keeps every field made so far until the batch ends.
    pub(super) fn hold(&mut self) -> Result<()> {
        self.held = self.used;
        self.flush()
    }

    pub(super) fn scalars(&mut self, shape: Shape, values: impl IntoIterator<Item = f32>) -> Scalars {
        let start = self.scalars.len();
        self.scalars.extend(values);
        self.scalars.resize((start + shape.elements()).next_multiple_of(4), 0.0);
        Scalars { start, shape }
    }

    /// Queues `record`. `identity` stands for all that it depends on besides `arrays` and the scalars' values.
    pub(super) fn push<const N: usize>(
        &mut self,
        identity: impl Hash,
        arrays: [&Array; N],
        record: impl FnOnce(&mut Recorder, [Tensor; N]) + 'static,
    ) {
        (identity, self.scalars.len()).hash(&mut self.signature);
        // A compiled plan keeps its buffers alive, so an address cannot come to mean another.
        arrays.map(|array| (Arc::as_ptr(array.buffer()), array.offset())).hash(&mut self.signature);
        let arrays = arrays.map(Array::clone);
        self.queue.push(Box::new(move |recorder| {
            let tensors = arrays.map(|array| recorder.graph.bind(&array));
            record(recorder, tensors);
        }));
    }

    /// `y` may be one of the terms.
    pub(super) fn combine(&mut self, y: &Field, terms: &[(f64, &Field)], noise: Option<f64>) {
        if terms.len() > Combine::MAX_TERMS {
            let (first, rest) = terms.split_at(Combine::MAX_TERMS);
            let partial = self.sum(first);
            return self.combine(y, &[&[(1.0, &partial)], rest].concat(), noise);
        }
        let noise = noise.or(terms.is_empty().then_some(0.0)).map(|deviation| deviation * self.noise_gain);
        let factors = terms.iter().map(|term| term.0).chain(noise).map(|factor| factor as f32);
        let coefficients = self.scalars(Shape::vector(terms.len() + usize::from(noise.is_some())), factors);
        let noise = noise
            .map(|_| (self.scalars(Shape::vector(4), self.key.to_words()), purpose::SAMPLING + self.draws));
        self.draws += u32::from(noise.is_some());
        let (count, term) = (terms.len(), |index: usize| &terms.get(index).map_or(y, |term| term.1).0);
        self.push(
            ("combine", count, noise),
            [&y.0, term(0), term(1), term(2), term(3)],
            move |recorder, [y, terms @ ..]| {
                let noise = noise.map(|(key, purpose)| Noise { key: recorder.scalars(key), purpose });
                let combine =
                    Combine { noise, ..Combine::of(&terms[..count], recorder.scalars(coefficients), y) };
                recorder.graph.push(combine);
            },
        );
    }

    pub(super) fn assign(&mut self, y: &Field, x: &Field) {
        self.combine(y, &[(1.0, x)], None);
    }

    pub(super) fn dot(&mut self, a: &Field, b: &Field, sums: &Array) {
        self.push("dot", [&a.0, &b.0, sums], |recorder, [a, b, sums]| {
            recorder.graph.push(Dot { a, b, sums })
        });
    }

    /// Tweedie's formula: the mean of the data that `x` came from.
    pub(super) fn denoise(&mut self, x: &Field, t: f64) -> Result<Field> {
        let (score, mean, std) = (self.score(x, t)?, self.sde.mean(t), self.sde.std(t));
        Ok(self.sum(&[(1.0 / mean, x), (std * std / mean, &score)]))
    }

    /// Ends the step. `done` is the share of the batch's work that is then queued.
    pub(super) fn end(&mut self, done: f64) -> Result<()> {
        self.flush()?;
        (self.used, self.draws, self.key.step) = (self.held, 0, self.key.step + 1);
        (self.on_progress)(done);
        report::check_interrupt()
    }

    /// The memory that the queued work would take. It is then dropped.
    pub(super) fn footprint(&mut self) -> Result<u64> {
        let plan = self.record().graph.finish();
        self.take_queue();
        self.device.footprint(&plan?)
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        if self.queue.is_empty() {
            return Ok(());
        }
        let signature = self.signature.finish();
        if self.compiled.iter().all(|plan| plan.signature != signature) {
            // A network's workspace is most of the memory, so there is never a second one.
            let (has_network, is_full) = (self.has_network, self.compiled.len() >= MAX_PLANS);
            self.compiled.retain(|plan| if plan.has_network { !has_network } else { !is_full });
            let Recorder { graph, scalars } = self.record();
            self.compiled.push(Compiled { signature, scalars, executable: graph.compile()?, has_network });
        }
        let scalars = self.take_queue();
        self.compiled.iter_mut().filter(|plan| plan.signature == signature).try_for_each(|plan| {
            ensure!(plan.scalars.shape().c == scalars.len(), "two different steps were taken for one");
            if !scalars.is_empty() {
                plan.scalars.upload(&scalars)?;
            }
            plan.executable.run()
        })
    }

    fn record(&mut self) -> Recorder {
        let scalars = Array::zeros(&self.device, Shape::vector(self.scalars.len()));
        let mut recorder = Recorder { graph: Graph::new(&self.device), scalars };
        self.queue.drain(..).for_each(|record| record(&mut recorder));
        recorder
    }

    fn take_queue(&mut self) -> Vec<f32> {
        self.queue.clear();
        (self.signature, self.has_network) = (DefaultHasher::new(), false);
        std::mem::take(&mut self.scalars)
    }
}
