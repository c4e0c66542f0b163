//! A model as a score: the one place where samplers meet a score network.

use std::sync::Arc;

use anyhow::{Result, bail};

use super::condition::missing;
use super::field::Field;
use super::queue::Kind;
use super::step::{Score, Step};
use super::timeline::Timing;
use crate::models::{ConditionInput, Evaluation, Model, Pullback, Scalars};
use crate::runtime::op::{AxisMatmul, Combine};
use crate::runtime::{Graph, Shape, Tensor};
use crate::sde::Sde;

/// The tensors of one evaluation. Those that are not [`Wanted`] stand for nothing.
struct Operands {
    x: Tensor,
    score: Tensor,
    probe: Tensor,
    product: Tensor,
    variance: Tensor,
}

/// Which of its operands an evaluation has.
#[derive(Clone, Copy, Hash)]
struct Wanted {
    product: bool,
    variance: bool,
}

impl Model {
    /// What the network reads at time `t` of the step's SDE.
    fn scalars_for(&self, step: &Step, t: f64) -> Scalars<Vec<f32>> {
        let last_scale = (self.config.model.num_scales - 1) as f64;
        let scale = t * last_scale;
        let level = step.sde().level(t);
        let between = |scale| self.scalars_of(self.preconditioner.between(scale, level.mean, level.std));
        match step.timeline.timing {
            Timing::Published | Timing::SameNoise => self.scalars(t),
            Timing::BetweenScales => between(scale),
            Timing::NearestScale => between(scale.round_ties_even()),
            // A time that was meant to lie on a scale is not rounded off it.
            Timing::ScaleBelow => self.scalars((scale + 1e-9).floor() / last_scale),
        }
    }

    /// Queues the score of `x` at time `t` of the step's SDE. Without a `probe`, the second field is not written.
    fn queue(&self, step: &mut Step, x: &Field, t: f64, probe: Option<&Field>) -> Result<[Field; 2]> {
        let level = step.sde().level(t);
        let weight = step.guidance.weight_at(level.sigma());
        if step.timeline.timing != Timing::SameNoise {
            return self.queue_network(step, x, t, probe, weight);
        }
        // Two linear SDEs at the same noise over signal differ only by a factor.
        let own = Sde::new(&self.config);
        let own_level = own.level(own.time_of(level.sigma()));
        let gain = own_level.mean / level.mean;
        let x = step.sum(&[(gain, x)]);
        let probe = probe.map(|probe| step.sum(&[(gain * gain, probe)]));
        let [score, product] = self.queue_network(step, &x, own_level.t, probe.as_ref(), weight)?;
        Ok([step.sum(&[(gain, &score)]), product])
    }

    /// `weight` is that of classifier-free guidance.
    fn queue_network(
        &self,
        step: &mut Step,
        x: &Field,
        t: f64,
        probe: Option<&Field>,
        weight: f64,
    ) -> Result<[Field; 2]> {
        let count = step.shape.n;
        // The step holds the conditions and then as many dropped ones, so both halves are one array.
        let condition = match (ConditionInput::of(&self.config), &step.condition) {
            (None, _) => None,
            (Some(input), None) => bail!(missing(input)),
            (Some(_), Some(both)) if weight == 1.0 || step.guidance.is_unconditional() => {
                Some(both.slice(0, both.shape().with_n(count)))
            }
            (Some(_), Some(both)) => Some(both.clone()),
        };
        let is_guided = condition.as_ref().is_some_and(|condition| condition.shape().n > count);
        let times = step.each_time.as_ref().map_or(vec![t], |times| times.repeat(1 + usize::from(is_guided)));
        let rows: Scalars<Vec<f32>> = times.iter().map(|&t| self.scalars_for(step, t)).collect();
        let scalars = rows
            .map(|values| step.queue.scalars(Shape::rows(times.len(), values.len() / times.len()), values));
        let wanted = Wanted {
            product: probe.is_some(),
            variance: step.wants_variance && self.config.model.learn_sigma,
        };
        let halves = is_guided.then(|| {
            [[weight, 1.0 - weight], [1.0, 1.0], [1.0, 0.0]].map(|factors| step.queue.vector(&factors))
        });
        let one = wanted.variance.then(|| step.queue.vector(&[1.0]));

        let score = step.field();
        let product = if wanted.product { step.field() } else { score.clone() };
        let variance = if wanted.variance { step.field() } else { score.clone() };
        step.variance = wanted.variance.then(|| variance.clone());
        let is_conditional = condition.is_some();
        let condition = condition.unwrap_or_else(|| x.array());
        let probe = probe.unwrap_or(x);
        let arrays = [x.array(), score.array(), probe.array(), product.array(), variance.array(), condition];
        let model = self.clone();
        let identity =
            ("network", Arc::as_ptr(self.weights.buckets()[0].buffer()), wanted, is_guided, times.len());
        step.queue.push(Kind::Network, identity, arrays, move |recorder, tensors| {
            let [x, score, probe, product, variance, condition] = tensors;
            let operands = Operands { x, score, probe, product, variance };
            let scalars = scalars.map(|scalars| recorder.scalars(scalars));
            let condition = is_conditional.then_some(condition);
            if let Some(halves) = halves {
                let [weights, both, first] = halves.map(|factors| recorder.scalars(factors));
                let halves = Halves { weights, both, first };
                return model.record_guided(
                    &mut recorder.graph,
                    scalars,
                    condition,
                    operands,
                    wanted,
                    halves,
                );
            }
            let pullback = wanted.product.then_some(Pullback { probe, product });
            let v = model.record(&mut recorder.graph, Evaluation { scalars, x, condition, score, pullback });
            if let Some((v, one)) = v.zip(one) {
                let one = recorder.scalars(one);
                recorder.graph.push(Combine::of(&[v], one, variance));
            }
        });
        Ok([score, product])
    }

    /// Records the conditional and the unconditional score as one batch of twice the size, and their blend.
    fn record_guided(
        &self,
        graph: &mut Graph,
        scalars: Scalars<Tensor>,
        condition: Option<Tensor>,
        operands: Operands,
        wanted: Wanted,
        halves: Halves,
    ) {
        let x = spread(graph, operands.x, halves.both);
        let score = graph.like(x);
        let pullback = wanted.product.then(|| Pullback {
            probe: spread(graph, operands.probe, halves.weights),
            product: graph.like(x),
        });
        let v = self.record(graph, Evaluation { scalars, x, condition, score, pullback });
        gather(graph, score, halves.weights, operands.score);
        if let Some(pullback) = pullback {
            gather(graph, pullback.product, halves.both, operands.product);
        }
        if let Some(v) = v.filter(|_| wanted.variance) {
            gather(graph, v, halves.first, operands.variance);
        }
    }
}

/// Pairs of factors, for the conditional and the unconditional half of a batch.
struct Halves {
    weights: Tensor,
    both: Tensor,
    first: Tensor,
}

/// A batch of two copies of `x`, each times its factor.
fn spread(graph: &mut Graph, x: Tensor, factors: Tensor) -> Tensor {
    let length = x.elements();
    let y = graph.temporary(x.shape.with_n(2 * x.shape.n));
    let matrix = factors.reshape([1, 1, 2, 1]);
    graph.push(AxisMatmul { x: x.reshape([1, 1, 1, length]), matrix, y: y.reshape([1, 1, 2, length]) });
    y
}

/// Writes the sum of the two halves of `x`, each times its factor, to `y`.
fn gather(graph: &mut Graph, x: Tensor, factors: Tensor, y: Tensor) {
    let length = y.elements();
    let matrix = factors.reshape([1, 1, 1, 2]);
    graph.push(AxisMatmul { x: x.reshape([1, 1, 2, length]), matrix, y: y.reshape([1, 1, 1, length]) });
}

impl Score for Model {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
        self.queue(step, x, t, None).map(|[score, _]| score)
    }

    fn evaluate_with_product(&self, step: &mut Step, x: &Field, t: f64, probe: &Field) -> Result<[Field; 2]> {
        self.queue(step, x, t, Some(probe))
    }
}
