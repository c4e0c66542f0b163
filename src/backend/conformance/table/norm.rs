//! Cases of GroupNorm, InstanceNorm++, the standardisation of images, and their gradients.

use crate::backend::conformance::case::{Case, flag};
use crate::backend::conformance::setup::Setup;
use crate::runtime::op::{
    Activation, AffineGrads, Dropout, GroupNorm, GroupNormGrad, InstanceAffine, InstanceNorm,
    InstanceNormGrad, Joined, Standardize, StandardizeGrad,
};
use crate::runtime::{Shape, Tensor};

/// Whether an operand is there, and if so whether each image has its own entry.
#[derive(Clone, Copy, PartialEq)]
enum Given {
    No,
    ForAll,
    PerImage,
}

impl Given {
    fn rows(self, images: usize) -> Option<usize> {
        match self {
            Self::No => None,
            Self::ForAll => Some(1),
            Self::PerImage => Some(images),
        }
    }

    fn flags(self, name: &str) -> String {
        flag(self != Self::No, name) + &flag(self == Self::ForAll, "for_all")
    }
}

/// What becomes of the parameters' gradients.
#[derive(Clone, Copy, PartialEq)]
enum ParameterGrads {
    Skipped,
    Written,
    Accumulated,
}

impl ParameterGrads {
    /// Every kind, in the turns that the cases take.
    const TURNS: [Self; 4] = [Self::Written, Self::Accumulated, Self::Written, Self::Skipped];

    fn flags(self) -> String {
        flag(self != Self::Skipped, "affine") + &flag(self == Self::Accumulated, "accumulate")
    }
}

#[derive(Clone, Copy)]
struct Grouped {
    first: Shape,
    /// The channels of the second part, or 0.
    second: usize,
    groups: usize,
    activation: Activation,
    dropout: bool,
    scale_shift: Given,
    /// The inputs' mean. Far from 0, a variance taken as `E[x²] - mean²` fails.
    centre: f32,
}

impl Grouped {
    fn new(first: [usize; 4], groups: usize) -> Self {
        Self {
            first: first.into(),
            second: 0,
            groups,
            activation: Activation::Silu,
            dropout: false,
            scale_shift: Given::No,
            centre: 0.3,
        }
    }

    fn name(&self, op: &str) -> String {
        let Self { first, second, groups, activation, dropout, scale_shift, centre } = *self;
        let flags =
            flag(dropout, "dropout") + &flag(centre > 1.0, "off_centre") + &scale_shift.flags("scale_shift");
        format!("{op} {first:?}+{second} in {groups} {activation:?}{flags}").to_lowercase()
    }

    fn joined(&self, mut make: impl FnMut(Shape) -> Tensor) -> Joined {
        Joined {
            first: make(self.first),
            second: (self.second > 0).then(|| make(self.first.with_c(self.second))),
        }
    }

    fn op(&self, s: &mut Setup) -> GroupNorm {
        let x = self.joined(|shape| s.activations_around(shape, self.centre, 1.0));
        let shape = x.shape();
        GroupNorm {
            x,
            gamma: s.floats_around(Shape::vector(shape.c), 1.0, 0.5),
            beta: s.floats(Shape::vector(shape.c)),
            scale_shift: self
                .scale_shift
                .rows(shape.n)
                .map(|rows| s.activations(Shape::rows(rows, 2 * shape.c))),
            y: s.activation_output(shape),
            stats: s.float_output([shape.n, 1, self.groups, 2]),
            eps: 1e-3,
            activation: self.activation,
            dropout: self.dropout.then(|| Dropout::new(s.noise(), 0.3)),
        }
    }

    fn forward(self) -> Case {
        Case::new(self.name("group_norm"), move |s| self.op(s))
    }

    fn backward(self, add: bool, parameters: ParameterGrads) -> Case {
        Case::new(self.name("group_norm_grad") + &flag(add, "add") + &parameters.flags(), move |s| {
            let forward = self.op(s);
            let shape = forward.y.shape;
            let accumulate = parameters == ParameterGrads::Accumulated;
            s.graph().push(forward.clone());
            GroupNormGrad {
                forward,
                dy: s.activations(shape),
                dx: self.joined(|shape| s.activation_output(shape)),
                add: add.then(|| self.joined(|shape| s.activations(shape))),
                add_scale: 0.7,
                affine: (parameters != ParameterGrads::Skipped).then(|| AffineGrads {
                    dgamma: s.gradient_output(Shape::vector(shape.c), accumulate),
                    dbeta: s.gradient_output(Shape::vector(shape.c), accumulate),
                    accumulate,
                }),
                // One case has the parameters' gradients without this one, and one has this one without them.
                dscale_shift: (self.scale_shift != Given::No && !accumulate)
                    .then(|| s.activation_output(Shape::rows(shape.n, 2 * shape.c))),
            }
        })
    }
}

#[derive(Clone, Copy)]
struct Instances {
    shape: Shape,
    activation: Activation,
    labels: Given,
}

impl Instances {
    const TABLE_ROWS: usize = 4;
    /// One label comes twice, one is out of range, and one row has none.
    const LABELS: [f32; 4] = [2.0, 0.0, 2.0, 9.0];

    fn new(shape: [usize; 4], labels: Given) -> Self {
        Self { shape: shape.into(), activation: Activation::Elu, labels }
    }

    fn name(&self, op: &str) -> String {
        format!("{op} {:?} {:?}{}", self.shape, self.activation, self.labels.flags("labels")).to_lowercase()
    }

    fn affine(&self, mut make: impl FnMut(Shape) -> Tensor) -> InstanceAffine {
        let vector = Shape::vector(self.shape.c);
        match self.labels {
            Given::No => {
                InstanceAffine::Vectors { gamma: make(vector), alpha: make(vector), beta: make(vector) }
            }
            _ => InstanceAffine::Table(make(Shape::rows(Self::TABLE_ROWS, 3 * self.shape.c))),
        }
    }

    fn op(&self, s: &mut Setup) -> InstanceNorm {
        let shape = self.shape;
        // The channels' means differ, as they do in a network, so that `m` is well conditioned.
        let means = s.random(shape.n * shape.c, 0.3, 1.0);
        let mut x = s.random(shape.elements(), 0.0, 1.0);
        for (index, x) in x.iter_mut().enumerate() {
            *x += means[index / shape.per_image() * shape.c + index % shape.c];
        }
        InstanceNorm {
            x: s.given_activations(shape, &x),
            affine: self.affine(|shape| s.floats_around(shape, 0.6, 0.8)),
            labels: self.labels.rows(shape.n).map(|rows| {
                let labels: Vec<f32> = Self::LABELS.into_iter().cycle().take(rows).collect();
                s.given(Shape::rows(rows, 1), &labels)
            }),
            y: s.activation_output(shape),
            stats: s.float_output([shape.n, 1, shape.c, 2]),
            eps: 1e-2,
            activation: self.activation,
        }
    }

    fn forward(self) -> Case {
        Case::new(self.name("instance_norm"), move |s| self.op(s))
    }

    fn backward(self, add: bool, parameters: ParameterGrads) -> Case {
        Case::new(self.name("instance_norm_grad") + &flag(add, "add") + &parameters.flags(), move |s| {
            let forward = self.op(s);
            let accumulate = parameters == ParameterGrads::Accumulated;
            s.graph().push(forward.clone());
            InstanceNormGrad {
                forward,
                dy: s.activations(self.shape),
                dx: s.activation_output(self.shape),
                add: add.then(|| s.activations(self.shape)),
                daffine: (parameters != ParameterGrads::Skipped)
                    .then(|| self.affine(|shape| s.gradient_output(shape, accumulate))),
                accumulate,
            }
        })
    }
}

fn standardize(shape: Shape, spread: f32) -> [Case; 2] {
    [
        Case::new(format!("standardize {shape:?} spread {spread}"), move |s| Standardize {
            x: s.floats_around(shape, spread, spread),
            y: s.float_output(shape),
        }),
        Case::new(format!("standardize_grad {shape:?} spread {spread}"), move |s| StandardizeGrad {
            x: s.floats_around(shape, spread, spread),
            dy: s.floats(shape),
            dx: s.float_output(shape),
        }),
    ]
}

pub fn cases() -> Vec<Case> {
    let grouped = [
        Grouped::new([2, 8, 8, 32], 8),
        Grouped { dropout: true, ..Grouped::new([3, 7, 5, 20], 5) },
        Grouped { second: 128, ..Grouped::new([2, 5, 3, 256], 32) },
        Grouped { second: 32, dropout: true, ..Grouped::new([2, 3, 3, 64], 32) },
        Grouped { activation: Activation::Identity, ..Grouped::new([2, 4, 4, 32], 32) },
        Grouped { second: 4, activation: Activation::Relu, ..Grouped::new([2, 6, 5, 12], 1) },
        Grouped { centre: 20.0, ..Grouped::new([2, 47, 45, 8], 2) },
        Grouped { second: 512, ..Grouped::new([1, 2, 2, 1024], 32) },
        Grouped { scale_shift: Given::PerImage, dropout: true, ..Grouped::new([3, 7, 5, 20], 5) },
        Grouped { scale_shift: Given::PerImage, second: 12, ..Grouped::new([2, 5, 3, 24], 6) },
        Grouped { scale_shift: Given::ForAll, ..Grouped::new([3, 31, 29, 44], 4) },
        Grouped { scale_shift: Given::PerImage, ..Grouped::new([2, 4, 4, 32], 8) },
        // These are the rows of tables.
        Grouped { scale_shift: Given::PerImage, dropout: true, ..Grouped::new([70, 1, 1, 44], 1) },
        Grouped { second: 12, centre: 2.0, ..Grouped::new([37, 1, 1, 24], 6) },
        // A GPU's thread holds 8 and 16 pixels of these, as it does in the published networks.
        Grouped { second: 16, dropout: true, ..Grouped::new([2, 21, 19, 16], 2) },
        Grouped::new([2, 31, 29, 32], 2),
        // CUDA keeps the dropout bits of 1,024 pixels between its two sweeps, and draws the rest again.
        Grouped { dropout: true, ..Grouped::new([1, 33, 32, 64], 8) },
        // This is a LayerNorm, whose rows are pixels.
        Grouped { activation: Activation::Identity, ..Grouped::new([67, 1, 1, 24], 1) },
    ];
    let instances = [
        Instances::new([4, 7, 5, 20], Given::PerImage),
        Instances::new([3, 31, 29, 44], Given::No),
        Instances { activation: Activation::Identity, ..Instances::new([2, 3, 4, 264], Given::No) },
        Instances::new([2, 4, 4, 2], Given::No),
        Instances::new([2, 12, 13, 32], Given::ForAll),
        Instances::new([5, 2, 3, 8], Given::PerImage),
        Instances::new([3, 19, 17, 5], Given::PerImage),
    ];
    let mut cases = Vec::new();
    for (index, norm) in grouped.into_iter().enumerate() {
        cases.extend([norm.forward(), norm.backward(index % 3 != 2, ParameterGrads::TURNS[index % 4])]);
    }
    for (index, norm) in instances.into_iter().enumerate() {
        cases.extend([norm.forward(), norm.backward(index % 3 != 1, ParameterGrads::TURNS[index % 4])]);
    }
    cases.extend(standardize(Shape::new(3, 23, 19, 3), 1.0));
    cases.extend(standardize(Shape::new(2, 5, 5, 1), 0.01));
    cases
}

pub fn workloads(n: usize) -> Vec<Case> {
    let grouped = [
        Grouped::new([n, 32, 32, 128], 32),
        Grouped { scale_shift: Given::PerImage, ..Grouped::new([n, 32, 32, 128], 32) },
        Grouped { dropout: true, ..Grouped::new([n, 16, 16, 256], 32) },
        Grouped { second: 256, ..Grouped::new([n, 16, 16, 256], 32) },
        Grouped::new([4 * n, 28, 28, 32], 8),
        Grouped::new([64 * n, 1, 1, 256], 32),
        Grouped::new([64 * n, 1, 1, 256], 1),
    ];
    let mut cases = Vec::new();
    for norm in grouped {
        cases.extend([norm.forward(), norm.backward(true, ParameterGrads::Written)]);
    }
    let instances = Instances::new([n, 32, 32, 128], Given::No);
    cases.extend([instances.forward(), instances.backward(true, ParameterGrads::Written)]);
    cases
}
