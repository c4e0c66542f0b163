//! The one way in which samplers see a score.

use std::sync::Arc;

use anyhow::{Result, bail};

use super::{Field, Step};
use crate::models::{Evaluation, Model, Pullback};
use crate::runtime::Shape;

/// The gradient of the log-density of noisy data. A closed form can use [`Step::read`] and [`Step::write`].
pub trait Score {
    /// The score of `x` at time `t`.
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field>;

    /// The score, and `probe` times its Jacobian. Only likelihoods need it.
    fn evaluate_with_product(
        &self,
        _step: &mut Step,
        _x: &Field,
        _t: f64,
        _probe: &Field,
    ) -> Result<[Field; 2]> {
        bail!("this score has no Jacobian, so it gives no likelihood")
    }
}

impl Model {
    fn queue(&self, step: &mut Step, x: &Field, t: f64, pullback: Option<[&Field; 2]>) -> Field {
        let scalars = self.scalars(t).map(|values| step.scalars(Shape::vector(values.len()), values));
        let (model, score, pulls) = (self.clone(), step.field(), pullback.is_some());
        let [probe, product] = pullback.unwrap_or([x, x]);
        step.has_network = true;
        let identity = ("network", Arc::as_ptr(self.weights.buckets()[0].buffer()), pulls);
        step.push(
            identity,
            [&x.0, &score.0, &probe.0, &product.0],
            move |recorder, [x, score, probe, product]| {
                let scalars = scalars.map(|scalars| recorder.scalars(scalars));
                let pullback = pulls.then_some(Pullback { probe, product });
                model.record(
                    &mut recorder.graph,
                    Evaluation { pullback, ..Evaluation::new(scalars, x, score) },
                );
            },
        );
        score
    }
}

impl Score for Model {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
        Ok(self.queue(step, x, t, None))
    }

    fn evaluate_with_product(&self, step: &mut Step, x: &Field, t: f64, probe: &Field) -> Result<[Field; 2]> {
        let product = step.field();
        Ok([self.queue(step, x, t, Some([probe, &product])), product])
    }
}
