//! The pass that layers record with. It keeps their backward steps, and runs them in reverse.

use std::collections::HashSet;

use super::gradients::{Gradient, Gradients};
use super::parameters::{Param, Weights};
use crate::runtime::op::Fill;
use crate::runtime::{Graph, Tensor};

/// Records a layer's gradient ops, given the gradient of its output.
type Backward = Box<dyn FnOnce(&mut Pass, Gradient)>;

struct Step {
    output: Tensor,
    /// The parameters whose gradients this step records.
    params: Vec<Param>,
    backward: Backward,
}

/// Where the gradients of the weights go.
struct WeightGradients<'a> {
    store: &'a Weights,
    /// Whether the store holds the gradients of earlier micro-batches.
    accumulate: bool,
    /// A layer that runs twice must add its second gradient to its first.
    written: HashSet<Param>,
}

/// The place for one parameter's gradient.
#[derive(Clone, Copy)]
pub(crate) struct WeightGradient {
    pub tensor: Tensor,
    /// Whether the op must add to the tensor, and not overwrite it.
    pub accumulate: bool,
}

/// One recording of a network. Layers compute nothing when they are called: they append ops to the pass's
/// plan, which is compiled once and replayed at every step.
pub struct Pass<'a> {
    pub(crate) graph: &'a mut Graph,
    pub(super) gradients: Gradients,
    weights: &'a Weights,
    weight_gradients: Option<WeightGradients<'a>>,
    steps: Vec<Step>,
    /// The noise key of this training step. Without it, dropout is off.
    pub(crate) dropout_key: Option<Tensor>,
    /// Whether [`recomputable`](Self::recomputable) spans run again in the backward pass.
    pub(crate) recompute: bool,
    /// When present, a stage ends as each bucket's gradients are complete, and the buckets are listed here.
    pub(crate) finished_buckets: Option<Vec<usize>>,
    /// The first misuse of a layer, which says more than the failure of the op that it leads to.
    pub(crate) misuse: Option<String>,
}

impl<'a> Pass<'a> {
    /// A pass that gives no gradients of weights.
    pub(crate) fn inference(graph: &'a mut Graph, weights: &'a Weights) -> Self {
        Self {
            graph,
            gradients: Gradients::default(),
            weights,
            weight_gradients: None,
            steps: Vec::new(),
            dropout_key: None,
            recompute: false,
            finished_buckets: None,
            misuse: None,
        }
    }

    /// Makes the backward pass write the weights' gradients to `store`, or add to it under `accumulate`.
    pub(crate) fn with_gradients(self, store: &'a Weights, accumulate: bool) -> Self {
        let weight_gradients = WeightGradients { store, accumulate, written: HashSet::new() };
        Self { weight_gradients: Some(weight_gradients), ..self }
    }

    /// Records `span`, and marks it as one that may run twice.
    ///
    /// When training does not fit in memory, the pass keeps only the span's inputs, and records the span
    /// again before its backward steps. Layers are cheap to clone into the closure.
    pub fn recomputable(&mut self, span: impl Fn(&mut Pass) -> Tensor + 'static) -> Tensor {
        let start = self.steps.len();
        let output = span(self);
        if !self.recompute || self.steps.len() == start {
            return output;
        }
        let params = self.steps.drain(start..).flat_map(|step| step.params).collect();
        let backward = move |pass: &mut Pass, doutput: Gradient| {
            let start = pass.steps.len();
            // The ops that no backward step reads, such as the span's last, are dropped from the plan later.
            let output = span(pass);
            pass.gradients.add(output, doutput);
            for step in pass.steps.split_off(start).into_iter().rev() {
                pass.run(step);
            }
        };
        self.steps.push(Step { output, params, backward: Box::new(backward) });
        output
    }

    /// Asks for the gradient of `x`. Call it before any layer reads `x`.
    pub(crate) fn track(&mut self, x: Tensor) {
        self.gradients.track(x);
    }

    /// Gives the [backward pass](Self::backward) a second output to start from.
    pub(crate) fn add_gradient(&mut self, output: Tensor, doutput: Tensor) {
        self.gradients.add(output, doutput);
    }

    /// Records the backward pass, starting from `doutput` as the gradient of `output`.
    pub(crate) fn backward(&mut self, output: Tensor, doutput: Tensor) {
        self.add_gradient(output, doutput);
        // A bucket is complete after the step of the first layer that used it.
        let mut seen = HashSet::new();
        let mut steps = Vec::new();
        for step in std::mem::take(&mut self.steps) {
            let buckets = step.params.iter().map(|param| param.bucket);
            let completed: Vec<usize> = buckets.filter(|&bucket| seen.insert(bucket)).collect();
            steps.push((step, completed));
        }
        for (step, completed) in steps.into_iter().rev() {
            self.run(step);
            if let Some(finished) = &mut self.finished_buckets {
                for bucket in completed {
                    self.graph.end_stage();
                    finished.push(bucket);
                }
            }
        }
    }

    /// The gradient of a [tracked](Self::track) input, after the backward pass.
    pub(crate) fn gradient_of(&mut self, x: Tensor) -> Tensor {
        if let Some(gradient) = self.gradients.take(x, self.graph) {
            return gradient.scaled(self.graph);
        }
        let zeros = self.graph.like(x);
        self.graph.push(Fill { y: zeros, value: 0.0 });
        zeros
    }

    pub(crate) fn wants_weight_gradients(&self) -> bool {
        self.weight_gradients.is_some()
    }

    /// Leaves a layer's backward step, unless neither `inputs` nor `params` need a gradient.
    pub(super) fn on_backward(
        &mut self,
        output: Tensor,
        inputs: impl IntoIterator<Item = Tensor>,
        params: impl IntoIterator<Item = Param>,
        backward: impl FnOnce(&mut Pass, Gradient) + 'static,
    ) {
        let params: Vec<Param> = params.into_iter().filter(|_| self.wants_weight_gradients()).collect();
        if params.is_empty() && !inputs.into_iter().any(|x| self.gradients.is_needed(x)) {
            return;
        }
        self.gradients.track(output);
        self.steps.push(Step { output, params, backward: Box::new(backward) });
    }

    pub(super) fn weight(&mut self, param: Param) -> Tensor {
        self.graph.bind(&self.weights.array(param))
    }

    /// Where a backward step is to put the gradient of `param`, if this pass wants it.
    pub(super) fn weight_gradient(&mut self, param: Param) -> Option<WeightGradient> {
        let gradients = self.weight_gradients.as_mut()?;
        let is_first = gradients.written.insert(param);
        let tensor = self.graph.bind(&gradients.store.array(param));
        Some(WeightGradient { tensor, accumulate: gradients.accumulate || !is_first })
    }

    /// Notes a misuse unless `holds`, which it returns.
    pub(super) fn expect(&mut self, holds: bool, message: impl FnOnce() -> String) -> bool {
        if !holds {
            self.misuse.get_or_insert_with(message);
        }
        holds
    }

    fn run(&mut self, step: Step) {
        if let Some(doutput) = self.gradients.take(step.output, self.graph) {
            (step.backward)(self, doutput);
        }
    }
}
