//! What predictors, correctors and scores compute with.

use std::fmt;
use std::rc::Rc;

use anyhow::{Result, ensure};

use super::clip::Clip;
use super::condition::Guidance;
use super::field::{Field, Move, Pool};
use super::queue::{Kind, Queue};
use super::timeline::Timeline;
use crate::config::Sampling;
use crate::report;
use crate::runtime::op::{Blend, Combine, Dot, Function, Map, Noise};
use crate::runtime::philox::{Key, purpose};
use crate::runtime::{Array, Device, Shape};
use crate::sde::Sde;

/// The gradient of the log-density of noisy data. A closed form can use [`Step::read`] and [`Step::write`].
pub trait Score {
    /// The score of `x` at time `t`.
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field>;

    /// The score, and `probe` times its Jacobian. Likelihoods need it, and inverse problems use it if it is there.
    fn evaluate_with_product(
        &self,
        _step: &mut Step,
        _x: &Field,
        _t: f64,
        _probe: &Field,
    ) -> Result<[Field; 2]> {
        Err(NoJacobian.into())
    }
}

/// The error of a score that has no vector-Jacobian product.
#[derive(Debug)]
pub struct NoJacobian;

impl fmt::Display for NoJacobian {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("this score has no Jacobian, so it gives no likelihood")
    }
}

impl std::error::Error for NoJacobian {}

/// A score that is known before it is asked for.
struct Known {
    x: Field,
    t: f64,
    score: Field,
}

/// The work of one sampler step. Its arithmetic stays on the device, and is launched as one plan when it ends.
pub struct Step {
    device: Device,
    pub(super) timeline: Timeline,
    pub(super) score: Rc<dyn Score>,
    pub(super) clip: Option<Clip>,
    /// What a conditional network reads, as [`condition::encode`](super::condition::encode) gives it.
    pub(super) condition: Option<Array>,
    pub(super) guidance: Guidance,
    /// A time for each image, which a model reads in place of the one that it is called with.
    pub(super) each_time: Option<Vec<f64>>,
    /// Whether a network that has learned its steps' variance is to leave its output in `variance`.
    pub(super) wants_variance: bool,
    pub(super) variance: Option<Field>,
    pub(super) shape: Shape,
    pub(super) key: Key,
    /// How often this step has drawn noise.
    draws: u32,
    /// It multiplies all noise, and is 0 where the last step is to give its mean.
    pub(super) noise_gain: f64,
    pub(super) evaluations: usize,
    known: Option<Known>,
    pool: Pool,
    /// Arrays that last for a batch. They are handed out in order, so that equal batches get equal arrays.
    arrays: Vec<Array>,
    arrays_used: usize,
    pub(super) queue: Queue,
    pub(super) on_progress: Box<dyn FnMut(f64)>,
}

impl Step {
    /// The SDE that is being reversed.
    pub fn sde(&self) -> &Sde {
        &self.timeline.sde
    }

    /// The count, the height, the width and the channels of every field.
    pub fn shape(&self) -> [usize; 4] {
        [self.shape.n, self.shape.h, self.shape.w, self.shape.c]
    }

    /// The score of `x` at time `t`. Where the settings clip, it is the score of the clipped denoised image.
    pub fn score(&mut self, x: &Field, t: f64) -> Result<Field> {
        let score = self.unclipped_score(x, t)?;
        self.clipped_score(x, t, score)
    }

    /// The mean of the clean data that `x` at time `t` came from, clipped if the settings say so.
    pub fn denoise(&mut self, x: &Field, t: f64) -> Result<Field> {
        let score = self.unclipped_score(x, t)?;
        self.denoised_by(x, t, &score)
    }

    /// The score of `x` at time `t`, and the vector-Jacobian product of `probe` with it. Neither is clipped.
    pub fn score_with_product(&mut self, x: &Field, t: f64, probe: &Field) -> Result<[Field; 2]> {
        let results = self.score.clone().evaluate_with_product(self, x, t, probe)?;
        self.evaluations += 1;
        Ok(results)
    }

    /// The sum of the fields, each times its factor.
    pub fn sum(&mut self, terms: &[(f64, &Field)]) -> Field {
        let y = self.field();
        self.combine(y.array(), terms, None);
        y
    }

    /// The same, plus fresh normal noise of this deviation.
    pub fn noisy_sum(&mut self, terms: &[(f64, &Field)], deviation: f64) -> Field {
        let y = self.field();
        self.combine(y.array(), terms, Some(deviation));
        y
    }

    /// `a` times `b`, element by element.
    pub fn product(&mut self, a: &Field, b: &Field) -> Field {
        let y = self.field();
        self.queue.push(
            Kind::Other,
            "product",
            [y.array(), a.array(), b.array()],
            |recorder, [y, mask, a]| {
                recorder.graph.push(Blend { mask, a, b: None, y });
            },
        );
        y
    }

    /// `x` with every element kept between `low` and `high`.
    pub fn clamp(&mut self, x: &Field, low: f64, high: f64) -> Result<Field> {
        ensure!(low <= high, "cannot clamp between {low} and {high}");
        Ok(self.map(x, Function::Clamp, [low, high]))
    }

    /// Each image's inner product of `a` and `b`. It waits for the device, as [`read`](Self::read) does.
    pub fn inner_products(&mut self, a: &Field, b: &Field) -> Result<Vec<f32>> {
        let sums = self.field().array().slice(0, Shape::rows(self.shape.n, 1));
        self.queue_inner_products(a, b, sums.clone());
        self.queue.flush()?;
        sums.download()
    }

    /// Waits for the device and reads `x` in NHWC order. A step that does so is no longer one launch.
    pub fn read(&mut self, x: &Field) -> Result<Vec<f32>> {
        self.queue.flush()?;
        x.array().download()
    }

    /// A field of these values, in NHWC order.
    pub fn write(&mut self, values: &[f32]) -> Result<Field> {
        let field = self.field();
        field.array().upload(values)?;
        Ok(field)
    }
}

impl Step {
    /// It keeps the last `network_plans` plans that run a network.
    pub(super) fn new(
        device: &Device,
        timeline: Timeline,
        score: Rc<dyn Score>,
        shape: Shape,
        network_plans: usize,
    ) -> Self {
        Self {
            device: device.clone(),
            timeline,
            score,
            clip: None,
            condition: None,
            guidance: Guidance::of(&Sampling::default()),
            each_time: None,
            wants_variance: false,
            variance: None,
            shape,
            key: Key { seed: 0, step: 0, first_image: 0 },
            draws: 0,
            noise_gain: 1.0,
            evaluations: 0,
            known: None,
            pool: Pool::new(device, shape),
            arrays: Vec::new(),
            arrays_used: 0,
            queue: Queue::new(device, network_plans),
            on_progress: Box::new(|_| ()),
        }
    }

    pub(super) fn device(&self) -> &Device {
        &self.device
    }

    /// Starts a batch. Compiled plans are kept.
    pub(super) fn restart(&mut self, shape: Shape, key: Key, timeline: Timeline, score: Rc<dyn Score>) {
        if shape != self.shape {
            self.pool = Pool::new(&self.device, shape);
        }
        self.shape = shape;
        self.key = key;
        self.timeline = timeline;
        self.score = score;
        self.clip = None;
        self.condition = None;
        self.each_time = None;
        self.wants_variance = false;
        self.variance = None;
        self.noise_gain = 1.0;
        self.evaluations = 0;
        self.arrays_used = 0;
        self.rewind();
    }

    /// Drops the work of the step so far.
    pub(super) fn rewind(&mut self) {
        self.draws = 0;
        self.known = None;
        self.queue.clear();
        self.pool.trim();
    }

    /// Ends the step with `x` as the state. `done` is the share of the batch's work that is then queued.
    pub(super) fn end(&mut self, x: &Field, done: f64) -> Result<()> {
        let to_state = self.pool.make_state(x);
        let is_redirected = matches!(&to_state[..], [Move { from, to }] if self.queue.redirect(from, to));
        let mut moves = if is_redirected { Vec::new() } else { to_state };
        moves.extend(self.pool.compact());
        for Move { from, to } in moves {
            self.combine(to, &[(1.0, &Field::new(from))], None);
        }
        self.queue.flush()?;
        self.draws = 0;
        self.key.step += 1;
        (self.on_progress)(done);
        report::check_interrupt()
    }

    /// A field that is yet to be written.
    pub(super) fn field(&mut self) -> Field {
        self.pool.field()
    }

    /// An array that lasts until the batch ends. Its values are left over from earlier batches.
    pub(super) fn array(&mut self, shape: Shape) -> Array {
        if self.arrays.get(self.arrays_used).is_none_or(|array| array.shape() != shape) {
            self.arrays.truncate(self.arrays_used);
            self.arrays.push(Array::zeros(&self.device, shape));
        }
        self.arrays_used += 1;
        self.arrays[self.arrays_used - 1].clone()
    }

    /// `exp(gain * x + shift)`, element by element.
    pub(super) fn exp(&mut self, x: &Field, gain: f64, shift: f64) -> Field {
        self.map(x, Function::Exp, [gain, shift])
    }

    fn map(&mut self, x: &Field, function: Function, coefficients: [f64; 2]) -> Field {
        let coefficients = self.queue.vector(&coefficients);
        let y = self.field();
        let identity = ("map", std::mem::discriminant(&function));
        self.queue.push(Kind::Other, identity, [x.array(), y.array()], move |recorder, [x, y]| {
            let coefficients = recorder.scalars(coefficients);
            recorder.graph.push(Map { x, y, function, coefficients });
        });
        y
    }

    /// Spares the next evaluation, if that is of `x` at `t`.
    pub(super) fn remember_score(&mut self, x: &Field, t: f64, score: Field) {
        self.known = Some(Known { x: x.clone(), t, score });
    }

    pub(super) fn unclipped_score(&mut self, x: &Field, t: f64) -> Result<Field> {
        if let Some(known) = self.known.take().filter(|known| known.x.is(x) && known.t == t) {
            return Ok(known.score);
        }
        ensure!(self.sde().std(t) > 0.0, "there is no noise at t = {t}, and so no score");
        self.evaluations += 1;
        self.score.clone().evaluate(self, x, t)
    }

    fn clip_at(&self, t: f64) -> Option<Clip> {
        self.clip.filter(|clip| self.sde().noise_level(t) >= clip.least_sigma)
    }

    /// The score that goes with the clipped denoised image.
    pub(super) fn clipped_score(&mut self, x: &Field, t: f64, score: Field) -> Result<Field> {
        if self.clip_at(t).is_none() {
            return Ok(score);
        }
        let denoised = self.denoised_by(x, t, &score)?;
        Ok(self.score_of(x, t, &denoised))
    }

    /// Tweedie's formula, and then the clipping.
    pub(super) fn denoised_by(&mut self, x: &Field, t: f64, score: &Field) -> Result<Field> {
        let tweedie = self.sde().level(t).tweedie();
        let denoised = self.sum(&[(tweedie.of_x, x), (tweedie.of_score, score)]);
        let Some(clip) = self.clip_at(t) else { return Ok(denoised) };
        let Some(quantile) = clip.quantile else {
            let reach = clip.limit * clip.half_span;
            return self.clamp(&denoised, clip.middle - reach, clip.middle + reach);
        };
        let mut images = self.read(&denoised)?;
        images.chunks_mut(self.shape.per_image()).for_each(|image| clip.threshold(image, quantile));
        self.write(&images)
    }

    /// Tweedie's formula solved for the score.
    pub(super) fn score_of(&mut self, x: &Field, t: f64, denoised: &Field) -> Field {
        let tweedie = self.sde().level(t).tweedie();
        self.sum(&[(1.0 / tweedie.of_score, denoised), (-tweedie.of_x / tweedie.of_score, x)])
    }

    pub(super) fn queue_inner_products(&mut self, a: &Field, b: &Field, sums: Array) {
        self.queue.push(Kind::Other, "dot", [a.array(), b.array(), sums], |recorder, [a, b, sums]| {
            recorder.graph.push(Dot { a, b, sums });
        });
    }

    fn combine(&mut self, y: Array, terms: &[(f64, &Field)], deviation: Option<f64>) {
        if terms.len() > Combine::MAX_TERMS {
            let (first, rest) = terms.split_at(Combine::MAX_TERMS);
            let partial = self.sum(first);
            return self.combine(y, &[&[(1.0, &partial)], rest].concat(), deviation);
        }
        // The op needs something to sum, so an empty sum is noise times 0.
        let deviation = deviation.or(terms.is_empty().then_some(0.0));
        let mut factors: Vec<f64> = terms.iter().map(|(factor, _)| *factor).collect();
        factors.extend(deviation.map(|deviation| deviation * self.noise_gain));
        let coefficients = self.queue.vector(&factors);
        let key = deviation.map(|_| self.queue.scalars(Shape::vector(4), self.key.to_words()));
        let purpose = purpose::SAMPLING + self.draws;
        self.draws += u32::from(key.is_some());

        let count = terms.len();
        // The places of missing terms are filled with an array that the op uses anyway.
        let filler = terms.first().map_or_else(|| y.clone(), |(_, field)| field.array());
        let term = |index: usize| terms.get(index).map_or_else(|| filler.clone(), |(_, field)| field.array());
        let arrays = [y, term(0), term(1), term(2), term(3)];
        let identity = ("combine", count, key, purpose);
        self.queue.push(Kind::InPlace, identity, arrays, move |recorder, [y, terms @ ..]| {
            let noise = key.map(|key| Noise { key: recorder.scalars(key), purpose });
            let coefficients = recorder.scalars(coefficients);
            recorder.graph.push(Combine { noise, ..Combine::of(&terms[..count], coefficients, y) });
        });
    }
}
