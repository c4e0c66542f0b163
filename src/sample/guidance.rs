//! Class-conditional sampling: the score plus the gradient of a classifier's log-probability.

use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;

use super::{Field, Score, Step};
use crate::config::Config;
use crate::models::Classifier;
use crate::runtime::Shape;
use crate::runtime::op::Combine;

/// A score, plus `scale` times the gradient of a log-likelihood.
pub struct Guided {
    pub prior: Rc<dyn Score>,
    pub likelihood: Box<dyn Score>,
    pub scale: f64,
}

impl Score for Guided {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
        let (prior, pull) = (self.prior.evaluate(step, x, t)?, self.likelihood.evaluate(step, x, t)?);
        Ok(step.sum(&[(1.0, &prior), (self.scale, &pull)]))
    }
}

/// `∇ₓ ln p(class | x)`.
pub struct ClassGradient {
    pub classifier: Classifier,
    pub class: usize,
    /// Of the model that is guided.
    pub config: Config,
}

impl Score for ClassGradient {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
        let (classifier, count) = (self.classifier.clone(), step.shape.n);
        let features = classifier.time_features(Classifier::noise_level(&self.config, &step.sde, t));
        let features = step.scalars(Shape::vector(features.len()), features);
        let coefficients = step.scalars(Shape::rows(count, 3), [self.class as f32, 0.0, 1.0].repeat(count));
        let (negate, gradient) = (step.scalars(Shape::vector(1), [-1.0]), step.field());
        step.has_network = true;
        let identity = ("classifier", Arc::as_ptr(classifier.weights.buckets()[0].buffer()));
        step.push(identity, [&x.0, &gradient.0], move |recorder, [x, gradient]| {
            let [features, coefficients, negate] =
                [features, coefficients, negate].map(|scalars| recorder.scalars(scalars));
            let dloss = classifier.record_gradient(&mut recorder.graph, x, features, coefficients);
            recorder.graph.push(Combine::of(&[dloss], negate, gradient));
        });
        Ok(gradient)
    }
}
