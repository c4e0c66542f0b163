//! What layers need while they record: the graph, the weights, and what to do about gradients.

use super::{Param, Parameters, Weights};
use crate::runtime::op::{Activate, ActivateGrad, Activation, Add, CopyChannels};
use crate::runtime::{Graph, Tensor};

struct Gradients<'a> {
    store: &'a Weights,
    accumulate: bool,
    /// For each bank, the tensors whose gradient is still to be recorded.
    missing: Vec<usize>,
}

pub struct Pass<'a> {
    pub graph: &'a mut Graph,
    weights: &'a Weights,
    gradients: Option<Gradients<'a>>,
    /// The noise key of this step. Without it, dropout is off.
    pub dropout_key: Option<Tensor>,
    /// Whether residual blocks keep only their input, and run again in the backward pass.
    pub recompute: bool,
    /// When present, a stage ends as each bank's gradients are complete, and the banks are listed here.
    pub finished_banks: Option<Vec<usize>>,
}

impl<'a> Pass<'a> {
    /// A pass whose backward gives input gradients only.
    pub fn inference(graph: &'a mut Graph, weights: &'a Weights) -> Self {
        Self { graph, weights, gradients: None, dropout_key: None, recompute: false, finished_banks: None }
    }

    /// Makes the backward write weight gradients to `store`, or add to it under `accumulate`.
    pub fn with_gradients(self, parameters: &Parameters, store: &'a Weights, accumulate: bool) -> Self {
        let missing = parameters.banks().iter().map(|bank| bank.tensors).collect();
        Self { gradients: Some(Gradients { store, accumulate, missing }), ..self }
    }

    pub fn weight(&mut self, param: Param) -> Tensor {
        self.graph.bind(&self.weights.array(param))
    }

    pub fn wants_weight_gradients(&self) -> bool {
        self.gradients.is_some()
    }

    /// Calls `record(graph, gradients, accumulate)`, unless this pass skips weight gradients. Returns whether
    /// it did.
    pub fn weight_gradients<const N: usize>(
        &mut self,
        params: [Param; N],
        record: impl FnOnce(&mut Graph, [Tensor; N], bool),
    ) -> bool {
        let Some(gradients) = &mut self.gradients else { return false };
        let tensors = params.map(|param| self.graph.bind(&gradients.store.array(param)));
        record(self.graph, tensors, gradients.accumulate);
        for Param { bank, .. } in params {
            gradients.missing[bank] -= 1;
            if let (0, Some(finished)) = (gradients.missing[bank], &mut self.finished_banks) {
                self.graph.end_stage();
                finished.push(bank);
            }
        }
        true
    }

    /// `scale * (a + b)`. Nothing is recorded when that is `a`.
    pub fn add(&mut self, a: Tensor, b: impl Into<Option<Tensor>>, scale: f32) -> Tensor {
        let b = b.into();
        if b.is_none() && scale == 1.0 {
            return a;
        }
        let y = self.graph.like(a);
        self.graph.push(Add { a, b, y, scale });
        y
    }

    pub fn activate(&mut self, x: Tensor, activation: Activation) -> Tensor {
        let y = self.graph.like(x);
        self.graph.push(Activate { x, y, activation });
        y
    }

    pub fn activate_backward(&mut self, x: Tensor, dy: Tensor, activation: Activation) -> Tensor {
        let dx = self.graph.like(x);
        self.graph.push(ActivateGrad { x, dy, dx, activation, add: None });
        dx
    }

    /// A copy of `count` channels of `x`.
    pub fn channels(&mut self, x: Tensor, from: usize, count: usize) -> Tensor {
        let y = self.graph.activation(x.shape.with_c(count));
        self.graph.push(CopyChannels { x, y, from, to: 0, count });
        y
    }
}
