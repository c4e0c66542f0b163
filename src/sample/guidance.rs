//! Classifier guidance: the score plus the gradient of a classifier's log-probability.

use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;

use super::field::Field;
use super::queue::Kind;
use super::step::{Score, Step};
use crate::config::Config;
use crate::models::Classifier;
use crate::runtime::Shape;
use crate::runtime::op::Combine;

/// A score, plus `scale` times the gradient of a log-likelihood.
pub struct Guided {
    pub prior: Rc<dyn Score>,
    pub likelihood: Rc<dyn Score>,
    pub scale: f64,
}

impl Score for Guided {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
        let prior = self.prior.evaluate(step, x, t)?;
        let likelihood = self.likelihood.evaluate(step, x, t)?;
        let scale = if step.guidance.acts_at(step.sde().noise_level(t)) { self.scale } else { 0.0 };
        Ok(step.sum(&[(1.0, &prior), (scale, &likelihood)]))
    }
}

/// `∇ₓ ln p(class | x)`.
pub struct ClassGradient {
    pub classifier: Classifier,
    pub class: usize,
    /// The configuration of the model that is guided, which tells the range of `x`.
    pub config: Config,
}

impl Score for ClassGradient {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
        let classifier = self.classifier.clone();
        let count = step.shape.n;
        let features = classifier.time_features(Classifier::noise_level(&self.config, step.sde(), t));
        let features = step.queue.scalars(Shape::vector(features.len()), features);
        // Each image's cross-entropy is of this class, and only its gradient is wanted.
        let coefficients =
            step.queue.scalars(Shape::rows(count, 3), [self.class as f32, 0.0, 1.0].repeat(count));
        let negate = step.queue.vector(&[-1.0]);
        let gradient = step.field();
        let identity = ("classifier", Arc::as_ptr(classifier.weights.buckets()[0].buffer()));
        step.queue.push(
            Kind::Network,
            identity,
            [x.array(), gradient.array()],
            move |recorder, [x, gradient]| {
                let features = recorder.scalars(features);
                let coefficients = recorder.scalars(coefficients);
                let negate = recorder.scalars(negate);
                let dloss = classifier.record_gradient(&mut recorder.graph, x, features, coefficients);
                recorder.graph.push(Combine::of(&[dloss], negate, gradient));
            },
        );
        Ok(gradient)
    }
}
