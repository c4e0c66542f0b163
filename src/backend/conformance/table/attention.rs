//! Cases of attention and its gradients.

use crate::backend::conformance::case::{Case, flag};
use crate::backend::conformance::setup::Setup;
use crate::runtime::Shape;
use crate::runtime::op::{Attention, AttentionGrad};

#[derive(Clone, Copy)]
struct Layer {
    shape: Shape,
    /// The shape of the keys and the values.
    context: Shape,
    heads: usize,
    /// It moves all of a query's logits together, which overflows a softmax that keeps their maximum in.
    shift: f32,
}

impl Layer {
    fn new(shape: [usize; 4], heads: usize) -> Self {
        Self { shape: shape.into(), context: shape.into(), heads, shift: 0.0 }
    }

    fn over(self, keys: usize) -> Self {
        Self { context: self.shape.with_size(1, keys), ..self }
    }

    fn name(&self, op: &str) -> String {
        let context = flag(self.context != self.shape, &format!("over {}", self.context.pixels()));
        format!("{op} {:?}{context} heads {}{}", self.shape, self.heads, flag(self.shift > 0.0, "shifted"))
    }

    fn op(&self, s: &mut Setup) -> Attention {
        let Self { shape, context, heads, shift } = *self;
        Attention {
            q: s.activations_around(shape, shift, 2.0),
            k: s.activations_around(context, shift, 1.0 / (1.0 + shift)),
            v: s.activations(context),
            y: s.activation_output(shape),
            log_sums: s.float_output([shape.n, 1, heads, shape.pixels()]),
        }
    }

    fn forward(self) -> Case {
        Case::new(self.name("attention"), move |s| self.op(s))
    }

    fn backward(self) -> Case {
        Case::new(self.name("attention_grad"), move |s| {
            let forward = self.op(s);
            s.graph().push(forward.clone());
            AttentionGrad {
                forward,
                dy: s.activations(self.shape),
                dq: s.activation_output(self.shape),
                dk: s.activation_output(self.context),
                dv: s.activation_output(self.context),
            }
        })
    }
}

pub fn cases() -> Vec<Case> {
    let layers = [
        Layer::new([2, 8, 8, 32], 1),
        Layer::new([2, 7, 5, 24], 3),
        Layer::new([1, 13, 11, 68], 1),
        Layer::new([1, 4, 5, 512], 1),
        // The queries fill more blocks than the keys, on the CPU too, and then fewer.
        Layer::new([2, 20, 13, 8], 2).over(7),
        Layer::new([2, 1, 3, 24], 2).over(133),
        // This one is large enough for the CPU's integers.
        Layer::new([1, 11, 10, 48], 1).over(49),
    ];
    let mut cases: Vec<Case> =
        layers.into_iter().flat_map(|layer| [layer.forward(), layer.backward()]).collect();
    cases.push(Layer::new([2, 3, 3, 8], 1).over(1).forward());
    cases.push(Layer::new([3, 1, 1, 16], 1).forward());
    cases.push(Layer { shift: 2.5, ..Layer::new([1, 3, 6, 256], 1) }.forward());
    cases
}

pub fn workloads(n: usize) -> Vec<Case> {
    let layer = Layer::new([n, 16, 16, 256], 1);
    vec![layer.forward(), layer.backward()]
}
