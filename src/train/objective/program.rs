//! The structure of a loss without its numbers, and how it is recorded with its gradient.

use std::sync::Arc;

use crate::models::{Architecture, Model, NetworkInput, split_output};
use crate::nn::{Pass, Weights};
use crate::runtime::op::{Blend, Combine, CrossEntropy, HuberLoss, Noise, SquaredLoss, VarianceLoss};
use crate::runtime::philox::Key;
use crate::runtime::{Shape, Tensor};

/// An upload ends with the noise's key, and four ones with which to add.
const TAIL: usize = 8;

/// A tensor with the shape of the examples, which the device computes. It belongs to one [`Batch`](super::Batch).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value(pub(super) usize);

/// A stretch of the upload, with a row for each example.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Part(pub usize);

/// The weights that a network runs with.
#[derive(Clone, PartialEq)]
pub enum Store {
    Trained,
    Detached,
    Average,
    Teacher(Teacher),
}

#[derive(Clone)]
pub struct Teacher(pub Model);

impl PartialEq for Teacher {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(self.0.weights.buckets()[0].buffer(), other.0.weights.buckets()[0].buffer())
    }
}

/// One call of an objective. Each `coefficients` is that of the op of the same name.
#[derive(Clone, PartialEq)]
pub enum Node {
    Input(Part),
    Combine {
        terms: Vec<Value>,
        /// The purpose of its noise.
        noise: Option<u32>,
        constant: bool,
        coefficients: Part,
        /// The terms that depend on the trained weights, each with its factor once more, for the backward pass.
        slopes: Vec<(Value, Part)>,
    },
    Network {
        store: Store,
        x: Value,
        features: Part,
        condition: Option<Part>,
    },
    SquaredLoss {
        prediction: Value,
        target: Value,
        known: Option<Part>,
        huber_delta: Option<f32>,
        coefficients: Part,
    },
    /// It follows the squared loss of the same prediction.
    VarianceLoss {
        prediction: Value,
        target: Value,
        data: Value,
        coefficients: Part,
    },
    /// The trained network as a classifier of `x`, with its cross-entropy.
    CrossEntropy {
        x: Value,
        features: Part,
        coefficients: Part,
    },
}

impl Node {
    /// Whether its result depends on the trained weights.
    pub fn has_gradient(&self) -> bool {
        match self {
            Self::Combine { slopes, .. } => !slopes.is_empty(),
            Self::Network { store, .. } => *store == Store::Trained,
            _ => false,
        }
    }

    /// Whether it is a loss that the trained weights can lower.
    fn trains(&self, nodes: &[Node]) -> bool {
        match self {
            Self::SquaredLoss { prediction, .. } => nodes[prediction.0].has_gradient(),
            Self::CrossEntropy { .. } => true,
            _ => false,
        }
    }
}

/// The weights of a run.
#[derive(Clone, Copy)]
pub struct Stores<'a> {
    pub weights: &'a Weights,
    pub average: &'a Weights,
}

/// A [`Value`] is the result of the node at its index.
#[derive(Clone, Default, PartialEq)]
pub struct Program {
    pub nodes: Vec<Node>,
    /// The shape of one example's row in each part. They lie in this order, each from a multiple of 16 bytes.
    pub parts: Vec<Shape>,
}

impl Program {
    pub fn trains(&self) -> bool {
        self.nodes.iter().any(|node| node.trains(&self.nodes))
    }

    pub fn teachers(&self) -> impl Iterator<Item = &Model> {
        self.nodes.iter().filter_map(|node| match node {
            Node::Network { store: Store::Teacher(Teacher(model)), .. } => Some(model),
            _ => None,
        })
    }

    /// Where part `index` starts in an upload for `count` examples. The tail starts after the last.
    pub fn start(&self, index: usize, count: usize) -> usize {
        self.parts[..index].iter().map(|shape| shape.with_n(count).elements().next_multiple_of(4)).sum()
    }

    pub fn upload_size(&self, count: usize) -> usize {
        self.start(self.parts.len(), count) + TAIL
    }

    /// Completes an upload. The parts that it lacks are zeros.
    pub fn finish(&self, mut upload: Vec<f32>, count: usize, key: Key) -> Vec<f32> {
        upload.resize(self.start(self.parts.len(), count), 0.0);
        upload.extend(key.to_words());
        upload.extend([1.0; 4]);
        upload
    }

    /// Records each example's loss and, if the pass wants them, the weights' gradients.
    pub fn record(
        &self,
        pass: &mut Pass,
        network: &Architecture,
        stores: Stores,
        upload: Tensor,
        losses: Tensor,
    ) {
        let count = losses.shape.n;
        let slice =
            |(index, shape): (usize, &Shape)| upload.slice(self.start(index, count), shape.with_n(count));
        let tail = self.start(self.parts.len(), count);
        let key = upload.slice(tail, Shape::vector(4));
        pass.dropout_key = pass.wants_weight_gradients().then_some(key);
        let mut recorder = Recorder {
            pass,
            network,
            stores,
            parts: self.parts.iter().enumerate().map(slice).collect(),
            key,
            ones: upload.slice(tail + 4, Shape::vector(2)),
            losses,
            has_losses: false,
            results: Vec::new(),
        };
        for node in &self.nodes {
            let result = recorder.forward(node);
            recorder.results.push(result);
        }
        if recorder.pass.wants_weight_gradients() {
            recorder.backward(&self.nodes);
        }
    }
}

/// What a node has given.
#[derive(Clone, Copy)]
struct Recorded {
    tensor: Tensor,
    /// The other half of a network's output, where it learns its variance.
    v: Option<Tensor>,
    /// The sum of the terms of its gradient so far.
    gradient: Option<Tensor>,
}

impl From<Tensor> for Recorded {
    fn from(tensor: Tensor) -> Self {
        Self { tensor, v: None, gradient: None }
    }
}

struct Recorder<'a, 'pass> {
    pass: &'a mut Pass<'pass>,
    network: &'a Architecture,
    stores: Stores<'a>,
    parts: Vec<Tensor>,
    key: Tensor,
    ones: Tensor,
    losses: Tensor,
    /// Whether an earlier loss has written `losses`.
    has_losses: bool,
    results: Vec<Recorded>,
}

impl Recorder<'_, '_> {
    fn tensor(&self, value: Value) -> Tensor {
        self.results[value.0].tensor
    }

    fn forward(&mut self, node: &Node) -> Recorded {
        match *node {
            Node::Input(part) => self.parts[part.0].into(),
            Node::Combine { ref terms, noise, constant, coefficients, .. } => {
                // The first part is the data.
                let y = self.pass.graph.like(self.parts[0]);
                let combine = Combine {
                    terms: terms.iter().map(|&term| self.tensor(term)).collect(),
                    noise: noise.map(|purpose| Noise { key: self.key, purpose }),
                    constant,
                    coefficients: self.parts[coefficients.0],
                    y,
                };
                self.pass.graph.push(combine);
                y.into()
            }
            Node::Network { ref store, x, features, condition } => {
                let condition = condition.map(|part| self.parts[part.0]);
                let noise_level = self.parts[features.0];
                self.run_network(store, NetworkInput { x: self.tensor(x), noise_level, condition })
            }
            Node::SquaredLoss { prediction, target, known, huber_delta, coefficients } => {
                let gradient = self.squared_loss(prediction, target, known, huber_delta, coefficients);
                self.add_gradient(prediction, gradient);
                self.losses.into()
            }
            Node::VarianceLoss { prediction, target, data, coefficients } => {
                if let Some(v) = self.results[prediction.0].v {
                    let gradient = self.pass.graph.like(v);
                    let loss = VarianceLoss {
                        v,
                        prediction: self.tensor(prediction),
                        target: self.tensor(target),
                        data: self.tensor(data),
                        coefficients: self.parts[coefficients.0],
                        losses: self.losses,
                        gradient,
                    };
                    self.pass.graph.push(loss);
                    self.pass.add_gradient(v, gradient);
                }
                self.losses.into()
            }
            Node::CrossEntropy { x, features, coefficients } => {
                let x = self.pass.standardize(self.tensor(x));
                let input = NetworkInput { x, noise_level: self.parts[features.0], condition: None };
                let logits = self.network.forward(self.pass, input);
                let gradient = self.pass.graph.like(logits);
                let coefficients = self.parts[coefficients.0];
                self.add_loss(|pass, losses| {
                    pass.graph.push(CrossEntropy { logits, coefficients, losses, gradient });
                });
                Recorded { gradient: Some(gradient), ..logits.into() }
            }
        }
    }

    fn run_network(&mut self, store: &Store, input: NetworkInput) -> Recorded {
        let run = |network: &Architecture, pass: &mut Pass| {
            let output = network.forward(pass, input);
            let (tensor, v) = split_output(pass, output, input.x.shape.c);
            Recorded { tensor, v, gradient: None }
        };
        let (network, weights, dropout_key) = match store {
            Store::Trained => return run(self.network, self.pass),
            Store::Detached => (self.network, self.stores.weights, self.pass.dropout_key),
            Store::Average => (self.network, self.stores.average, None),
            Store::Teacher(Teacher(model)) => (&*model.network, &model.weights, None),
        };
        let mut frozen = Pass::inference(self.pass.graph, weights);
        frozen.dropout_key = dropout_key;
        run(network, &mut frozen)
    }

    /// Returns the gradient of the prediction.
    fn squared_loss(
        &mut self,
        prediction: Value,
        target: Value,
        known: Option<Part>,
        huber_delta: Option<f32>,
        coefficients: Part,
    ) -> Tensor {
        let prediction = self.tensor(prediction);
        let mut target = self.tensor(target);
        if let Some(known) = known {
            // In a gap the target is the prediction itself, which leaves neither a loss nor a gradient.
            let y = self.pass.graph.like(target);
            self.pass.graph.push(Blend { mask: self.parts[known.0], a: target, b: Some(prediction), y });
            target = y;
        }
        let gradient = self.pass.graph.like(prediction);
        let coefficients = self.parts[coefficients.0];
        self.add_loss(|pass, losses| {
            let squared = SquaredLoss { prediction, target, coefficients, losses, gradient };
            match huber_delta {
                Some(delta) => pass.graph.push(HuberLoss { squared, delta }),
                None => pass.graph.push(squared),
            }
        });
        gradient
    }

    /// Adds what `write` writes to the examples' losses.
    fn add_loss(&mut self, write: impl FnOnce(&mut Pass, Tensor)) {
        if !std::mem::replace(&mut self.has_losses, true) {
            return write(self.pass, self.losses);
        }
        let term = self.pass.graph.like(self.losses);
        write(self.pass, term);
        self.pass.graph.push(Combine::of(&[self.losses, term], self.ones, self.losses));
    }

    fn add_gradient(&mut self, value: Value, mut term: Tensor) {
        if let Some(earlier) = self.results[value.0].gradient {
            let sum = self.pass.graph.like(term);
            self.pass.graph.push(Combine::of(&[earlier, term], self.ones, sum));
            term = sum;
        }
        self.results[value.0].gradient = Some(term);
    }

    /// Takes the gradients back through the sums to the network's outputs, from where the pass goes on.
    fn backward(&mut self, nodes: &[Node]) {
        let mut outputs = Vec::new();
        for (index, node) in nodes.iter().enumerate().rev() {
            let Recorded { tensor, gradient: Some(gradient), .. } = self.results[index] else { continue };
            match node {
                Node::Combine { slopes, .. } => {
                    for &(value, slope) in slopes {
                        let term = self.pass.graph.like(gradient);
                        self.pass.graph.push(Combine::of(&[gradient], self.parts[slope.0], term));
                        self.add_gradient(value, term);
                    }
                }
                Node::Network { store: Store::Trained, .. } | Node::CrossEntropy { .. } => {
                    outputs.push((tensor, gradient));
                }
                _ => (),
            }
        }
        let Some((output, gradient)) = outputs.pop() else { return };
        outputs.into_iter().for_each(|(output, gradient)| self.pass.add_gradient(output, gradient));
        self.pass.backward(output, gradient);
    }
}
