//! Lets an operator that is written for the data's own units act on the images that a sampler holds.

use std::sync::Arc;

use anyhow::{Result, ensure};

use crate::advice;
use crate::config::Config;
use crate::io::data::Form;
use crate::sample::LinearOperator;

/// One value of an example, as the data store it: `low + span * image[index]`.
struct Element {
    index: usize,
    low: f64,
    span: f64,
}

/// The linear part of `image ↦ A (stored example)`. [`offset`](Self::offset) is the rest.
pub(super) struct InOwnUnits {
    operator: Arc<dyn LinearOperator>,
    /// They are in the stored order.
    elements: Vec<Element>,
}

impl InOwnUnits {
    pub fn new(operator: Arc<dyn LinearOperator>, config: &Config) -> Result<Self> {
        let form = Form::of(&config.data);
        ensure!(
            form.table.as_ref().is_none_or(|codec| codec.is_affine()),
            "a linear operator on the table's columns is not linear in what this model draws; train on numbers with \
             no gaps{}",
            advice::ways(&["and use <data.encoding=linear>"]).replacen(';', ",", 1)
        );
        let shape = config.image_shape();
        let element = |index: usize| {
            let [low, high] = form.bounds(index % shape.c);
            Element { index, low, span: high - low }
        };
        let order = form.in_stored_order((0..shape.per_image()).collect(), shape);
        Ok(Self { operator, elements: order.into_iter().map(element).collect() })
    }

    /// What the operator measures of an image of zeros, after checking that its adjoint fits.
    pub fn offset(&self) -> Result<Vec<f64>> {
        let lows: Vec<f64> = self.elements.iter().map(|element| element.low).collect();
        let offset = self.operator.apply(&lows);
        let returned = self.operator.adjoint(&offset).len();
        ensure!(
            returned == lows.len(),
            "the operator's adjoint gives {returned} values, and an example has {}",
            lows.len()
        );
        Ok(offset)
    }
}

impl LinearOperator for InOwnUnits {
    fn apply(&self, image: &[f64]) -> Vec<f64> {
        let stored: Vec<f64> =
            self.elements.iter().map(|element| element.span * image[element.index]).collect();
        self.operator.apply(&stored)
    }

    fn adjoint(&self, measurement: &[f64]) -> Vec<f64> {
        let mut image = vec![0.0; self.elements.len()];
        for (element, value) in self.elements.iter().zip(self.operator.adjoint(measurement)) {
            image[element.index] = element.span * value;
        }
        image
    }

    fn noise(&self) -> f64 {
        self.operator.noise()
    }

    fn measures(&self, index: usize) -> bool {
        self.operator.measures(index)
    }
}
