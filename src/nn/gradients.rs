//! The gradients that are on their way back through a network.
//!
//! A tensor that feeds several layers gets a term from each. The terms are kept apart, because most gradient
//! ops have an `add` operand that takes one in for free. Only what is left over costs a pass over memory.

use std::collections::{HashMap, HashSet};

use crate::runtime::op::Add;
use crate::runtime::{Graph, Tensor};

/// `scale * tensor`. Most gradient ops can apply the scale as they go.
#[derive(Clone, Copy)]
pub struct Gradient {
    pub tensor: Tensor,
    pub scale: f32,
}

impl Gradient {
    pub fn times(self, factor: f32) -> Self {
        Self { scale: self.scale * factor, ..self }
    }

    /// The same scale on another tensor, as after a linear map.
    pub fn with_tensor(self, tensor: Tensor) -> Self {
        Self { tensor, ..self }
    }

    /// Applies the scale, for an op that cannot.
    pub fn scaled(self, graph: &mut Graph) -> Tensor {
        if self.scale == 1.0 {
            return self.tensor;
        }
        record_sum(graph, self.tensor, None, self.scale)
    }

    fn plus(self, other: Self, graph: &mut Graph) -> Self {
        if self.scale == other.scale {
            return record_sum(graph, self.tensor, Some(other.tensor), self.scale).into();
        }
        let a = self.scaled(graph);
        let b = other.scaled(graph);
        record_sum(graph, a, Some(b), 1.0).into()
    }
}

impl From<Tensor> for Gradient {
    fn from(tensor: Tensor) -> Self {
        Self { tensor, scale: 1.0 }
    }
}

/// Records `scale * (a + b)`.
pub fn record_sum(graph: &mut Graph, a: Tensor, b: Option<Tensor>, scale: f32) -> Tensor {
    let y = graph.like(a);
    graph.push(Add { a, b, y, scale });
    y
}

#[derive(Default)]
pub struct Gradients {
    /// The tensors that depend on something whose gradient is wanted.
    tracked: HashSet<Tensor>,
    terms: HashMap<Tensor, Vec<Gradient>>,
}

impl Gradients {
    pub fn track(&mut self, x: Tensor) {
        self.tracked.insert(x);
    }

    pub fn is_needed(&self, x: Tensor) -> bool {
        self.tracked.contains(&x)
    }

    /// Adds a term to the gradient of `x`, if that is needed.
    pub fn add(&mut self, x: Tensor, term: impl Into<Gradient>) {
        if self.is_needed(x) {
            self.terms.entry(x).or_default().push(term.into());
        }
    }

    /// Removes a term for an `add` operand that has no scale.
    pub fn take_addend(&mut self, x: Tensor) -> Option<Tensor> {
        self.take_term(x, 1.0)
    }

    /// Removes a term for an op that leaves the scale of `dy` to be applied later, and so that of the term too.
    pub fn take_addend_beside(&mut self, x: Tensor, dy: Gradient) -> Option<Tensor> {
        self.take_term(x, dy.scale)
    }

    /// Removes a term for an `add` operand that has a scale. A scaled term goes first, as few ops can take it.
    pub fn take_scaled_addend(&mut self, x: Tensor) -> Option<Gradient> {
        let terms = self.terms.get_mut(&x)?;
        match terms.iter().rposition(|term| term.scale != 1.0) {
            Some(index) => Some(terms.remove(index)),
            None => terms.pop(),
        }
    }

    /// Removes the whole gradient of `x`. There is none where nothing that matters read `x`.
    pub fn take(&mut self, x: Tensor, graph: &mut Graph) -> Option<Gradient> {
        self.terms.remove(&x)?.into_iter().reduce(|sum, term| sum.plus(term, graph))
    }

    fn take_term(&mut self, x: Tensor, scale: f32) -> Option<Tensor> {
        let terms = self.terms.get_mut(&x)?;
        let index = terms.iter().rposition(|term| term.scale == scale)?;
        Some(terms.remove(index).tensor)
    }
}
