//! How to make a case of each op, at any shape.

use super::Case;
use super::setup::Setup;
use crate::runtime::op::*;
use crate::runtime::{Shape, Tensor};

fn case(name: String, record: impl Fn(&mut Setup) + Send + Sync + 'static) -> Case {
    Case { name, record: Box::new(record) }
}

fn flag(on: bool, name: &str) -> String {
    if on { format!(" {name}") } else { String::new() }
}

#[derive(Clone, Copy)]
pub struct ConvShapes {
    x: Shape,
    weight: Shape,
    y: Shape,
    window: Window,
}

impl ConvShapes {
    /// Stride 1, with an output of the input's size.
    pub fn same(x: [usize; 4], kernel: [usize; 2], outputs: usize) -> Self {
        let window = Window { pad_left: kernel[1] / 2, ..Window::new(1, kernel[0] / 2) };
        let x = Shape::from(x);
        Self { x, weight: Shape::new(kernel[0], kernel[1], x.c, outputs), y: x.with_c(outputs), window }
    }

    /// A 3×3 kernel with `pad` rows and columns before and after.
    pub fn padded(x: [usize; 4], outputs: usize, stride: usize, pad: [usize; 2]) -> Self {
        let side = |inputs: usize| (inputs + pad[0] + pad[1] - 3) / stride + 1;
        let y = Shape::new(x[0], side(x[1]), side(x[2]), outputs);
        Self { y, window: Window::new(stride, pad[0]), ..Self::same(x, [3, 3], outputs) }
    }

    fn name(&self, op: &str) -> String {
        format!("{op} {:?} by {:?} to {:?}", self.x, self.weight, self.y)
    }

    /// Scaled so that the product is about as large as the epilogue's terms.
    fn weight(&self, setup: &mut Setup) -> Tensor {
        setup.floats_around(self.weight, 0.0, 2.0 / ((self.weight.elements() / self.y.c) as f32).sqrt())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Epilogue {
    None,
    /// A bias, a bias for each image, a residual and a scale.
    Full,
    /// A bias, one more for all images, and ReLU.
    Relu,
}

pub fn conv(shapes: ConvShapes, epilogue: Epilogue) -> Case {
    case(format!("{} epilogue {epilogue:?}", shapes.name("conv")).to_lowercase(), move |s| {
        let y = shapes.y;
        let mut op =
            Conv::plain(s.activations(shapes.x), shapes.weight(s), s.activation_output(y), shapes.window);
        if epilogue != Epilogue::None {
            let full = epilogue == Epilogue::Full;
            op.bias = Some(s.floats(Shape::vector(y.c)));
            op.image_bias = Some(s.activations(Shape::rows(if full { y.n } else { 1 }, y.c)));
            op.residual = full.then(|| s.activations(y));
            (op.scale, op.relu) = if full { (0.7, false) } else { (1.0, true) };
        }
        s.test(op);
    })
}

pub fn conv_input_grad(shapes: ConvShapes, add: bool) -> Case {
    case(shapes.name("conv_input_grad") + &flag(add, "add"), move |s| {
        let (dy, weight, dx) = (s.activations(shapes.y), shapes.weight(s), s.activation_output(shapes.x));
        let add = add.then(|| s.activations(shapes.x));
        s.test(ConvInputGrad { dy, weight, dx, window: shapes.window, scale: 0.7, add });
    })
}

pub fn conv_weight_grad(shapes: ConvShapes, accumulate: bool) -> Case {
    case(shapes.name("conv_weight_grad") + &flag(accumulate, "accumulate"), move |s| {
        let (x, dy) = (s.activations(shapes.x), s.activations(shapes.y));
        let dweight = s.gradient_output(shapes.weight, accumulate);
        s.test(ConvWeightGrad { x, dy, dweight, window: shapes.window, scale: 0.7, accumulate });
    })
}

/// One [`Group`] of the ops of `members`, which are all of one kind.
pub fn group(members: Vec<Case>) -> Case {
    case(format!("group of {} {}", members.len(), members[0].name), move |s| {
        s.share_one_allocation();
        members.iter().for_each(|member| (member.record)(s));
    })
}

pub fn bias_grad(shape: Shape, per_image: bool, accumulate: bool) -> Case {
    case(
        format!("bias_grad {shape:?}{}{}", flag(per_image, "per_image"), flag(accumulate, "accumulate")),
        move |s| {
            let (dy, dbias) = (s.activations(shape), s.gradient_output(Shape::vector(shape.c), accumulate));
            let dimage_bias = per_image.then(|| s.activation_output(shape.with_size(1, 1)));
            s.test(BiasGrad { dy, dbias, dimage_bias, scale: 0.7, accumulate });
        },
    )
}

#[derive(Clone, Copy)]
pub struct NormSetting {
    pub first: Shape,
    /// The channels of the second part, or 0.
    pub second: usize,
    pub groups: usize,
    pub activation: Activation,
    pub dropout: bool,
    /// The inputs' mean. Far from 0, a variance taken as `E[x²] - mean²` fails.
    pub centre: f32,
}

impl NormSetting {
    pub fn new(first: [usize; 4], second: usize, groups: usize) -> Self {
        Self {
            first: first.into(),
            second,
            groups,
            activation: Activation::Silu,
            dropout: false,
            centre: 0.3,
        }
    }

    fn name(&self, op: &str) -> String {
        let Self { first, second, groups, activation, dropout, centre } = *self;
        let flags = flag(dropout, "dropout") + &flag(centre > 1.0, "off_centre");
        format!("{op} {first:?}+{second} in {groups} {activation:?}{flags}").to_lowercase()
    }

    fn joined(&self, mut make: impl FnMut(Shape) -> Tensor) -> Joined {
        Joined {
            first: make(self.first),
            second: (self.second > 0).then(|| make(self.first.with_c(self.second))),
        }
    }

    fn forward(&self, s: &mut Setup) -> GroupNorm {
        let x = self.joined(|shape| s.activations_around(shape, self.centre, 1.0));
        let shape = x.shape();
        GroupNorm {
            x,
            gamma: s.floats_around(Shape::vector(shape.c), 1.0, 0.5),
            beta: s.floats(Shape::vector(shape.c)),
            y: s.activation_output(shape),
            stats: s.float_output([shape.n, 1, self.groups, 2]),
            scale_shift: None,
            eps: 1e-3,
            activation: self.activation,
            dropout: self.dropout.then(|| Dropout::new(s.noise(), 0.3)),
        }
    }
}

pub fn group_norm(setting: NormSetting) -> Case {
    case(setting.name("group_norm"), move |s| {
        let op = setting.forward(s);
        s.test(op);
    })
}

/// `affine` tells whether `gamma` and `beta` get gradients, and if so whether those accumulate.
pub fn group_norm_grad(setting: NormSetting, add: bool, affine: Option<bool>) -> Case {
    let flags =
        flag(add, "add") + &flag(affine.is_some(), "affine") + &flag(affine == Some(true), "accumulate");
    case(setting.name("group_norm_grad") + &flags, move |s| {
        let forward = setting.forward(s);
        s.graph().push(forward.clone());
        let (dy, dx) = (s.activations(forward.y.shape), setting.joined(|shape| s.activation_output(shape)));
        let add = add.then(|| setting.joined(|shape| s.activations(shape)));
        let affine = affine.map(|accumulate| {
            let [dgamma, dbeta] = [(); 2].map(|()| s.gradient_output(forward.gamma.shape, accumulate));
            AffineGrads { dgamma, dbeta, accumulate }
        });
        s.test(GroupNormGrad { forward, dy, dx, add, add_scale: 0.7, affine, dscale_shift: None });
    })
}

pub fn standardize(shape: Shape, spread: f32) -> [Case; 2] {
    [
        case(format!("standardize {shape:?} spread {spread}"), move |s| {
            let op = Standardize { x: s.floats_around(shape, spread, spread), y: s.float_output(shape) };
            s.test(op);
        }),
        case(format!("standardize_grad {shape:?} spread {spread}"), move |s| {
            let x = s.floats_around(shape, spread, spread);
            let op = StandardizeGrad { x, dy: s.floats(shape), dx: s.float_output(shape) };
            s.test(op);
        }),
    ]
}

/// `shift` moves all of a query's logits together, which overflows a softmax that keeps their maximum in.
pub fn attention(shape: Shape, heads: usize, shift: f32) -> [Case; 2] {
    let forward = move |s: &mut Setup| Attention {
        q: s.activations_around(shape, shift, 2.0),
        k: s.activations_around(shape, shift, 1.0 / (1.0 + shift)),
        v: s.activations(shape),
        y: s.activation_output(shape),
        log_sums: s.float_output([shape.n, 1, heads, shape.pixels()]),
    };
    let name = format!("{shape:?} heads {heads}{}", flag(shift > 0.0, "shifted"));
    [
        case(format!("attention {name}"), move |s| {
            let op = forward(s);
            s.test(op);
        }),
        case(format!("attention_grad {name}"), move |s| {
            let forward = forward(s);
            s.graph().push(forward.clone());
            let (dy, [dq, dk, dv]) = (s.activations(shape), [(); 3].map(|()| s.activation_output(shape)));
            s.test(AttentionGrad { forward, dy, dq, dk, dv });
        }),
    ]
}

pub fn resample(x: Shape, size: [usize; 2], filter: Filter, bias: bool) -> Case {
    let Filter { up, down, pad, .. } = filter;
    case(format!("resample {x:?} up {up} down {down} taps {} pad {pad}", filter.taps.len()), move |s| {
        let (y, bias) =
            (s.activation_output(x.with_size(size[0], size[1])), bias.then(|| s.floats(Shape::vector(x.c))));
        let op = Resample { x: s.activations(x), y, filter: filter.clone(), bias };
        s.test(op);
    })
}

pub fn pool(x: Shape, kind: PoolKind, stride: usize, pad: usize) -> Case {
    case(format!("pool {x:?} {kind:?} stride {stride} pad {pad}").to_lowercase(), move |s| {
        let side = |inputs: usize| (inputs + 2 * pad - 3) / stride + 1;
        let (y, window) = (s.activation_output(x.with_size(side(x.h), side(x.w))), Window::new(stride, pad));
        let op = Pool { x: s.activations_around(x, -0.7, 1.0), y, kind, size: 3, window };
        s.test(op);
    })
}

pub fn axis_matmul(x: Shape, rows: usize) -> Case {
    case(format!("axis_matmul {x:?} to {rows}"), move |s| {
        let op = AxisMatmul {
            x: s.floats(x),
            matrix: s.floats([1, 1, rows, x.w]),
            y: s.float_output(x.with_size(1, rows)),
        };
        s.test(op);
    })
}

pub fn copy_channels(x: Shape, width: usize, from: usize, to: usize, count: usize) -> Case {
    case(format!("copy_channels {x:?} {count} from {from} to {to} of {width}"), move |s| {
        let op = CopyChannels {
            x: s.activations(x),
            y: s.activation_state(x.with_c(width), 0.0, 1.0),
            from,
            to,
            count,
        };
        s.test(op);
    })
}

pub fn pointwise(shape: Shape) -> Vec<Case> {
    let mut cases = vec![case(format!("cast {shape:?}"), move |s| {
        let op = Cast { x: s.floats(shape), y: s.activation_output(shape) };
        s.test(op);
    })];
    for both in [false, true] {
        cases.push(case(format!("fill {shape:?}{}", flag(both, "activation")), move |s| {
            let y = if both { s.activation_output(shape) } else { s.float_output(shape) };
            s.test(Fill { y, value: -1.5 });
        }));
        cases.push(case(format!("add {shape:?}{}", flag(!both, "alone")), move |s| {
            let op = Add {
                a: s.activations(shape),
                b: both.then(|| s.activations(shape)),
                y: s.activation_output(shape),
                scale: 0.7,
            };
            s.test(op);
        }));
        cases.push(case(format!("blend {shape:?}{}", flag(both, "in_place")), move |s| {
            let (mask, a) = (s.floats(if both { shape.with_n(1) } else { shape }), s.floats(shape));
            let y = s.gradient_output(shape, both);
            s.test(Blend { mask, a, b: both.then_some(y), y });
        }));
    }
    cases
}

pub fn activate(shape: Shape, activation: Activation, spread: f32) -> [Case; 2] {
    let name = format!("{shape:?} {activation:?} spread {spread}").to_lowercase();
    [
        case(format!("activate {name}"), move |s| {
            let op = Activate {
                x: s.activations_around(shape, 0.0, spread),
                y: s.activation_output(shape),
                activation,
            };
            s.test(op);
        }),
        case(format!("activate_grad {name}"), move |s| {
            let x = s.activations_around(shape, 0.0, spread);
            let op = ActivateGrad {
                x,
                dy: s.activations(shape),
                dx: s.activation_output(shape),
                activation,
                add: None,
            };
            s.test(op);
        }),
    ]
}

/// With `shared` coefficients the first term is also the output, as in a sampler's update.
pub fn combine(shape: Shape, terms: usize, noise: bool, constant: bool, shared: bool) -> Case {
    let flags = flag(noise, "noise") + &flag(constant, "constant") + &flag(shared, "in_place");
    case(format!("combine {shape:?} terms {terms}{flags}"), move |s| {
        let y = s.gradient_output(shape, shared);
        let width = terms + usize::from(noise) + usize::from(constant);
        let coefficients = s.floats(Shape::rows(if shared { 1 } else { shape.n }, width));
        let terms = (0..terms).map(|index| if shared && index == 0 { y } else { s.floats(shape) }).collect();
        let noise = noise.then(|| s.noise());
        s.test(Combine { terms, noise, constant, coefficients, y });
    })
}

pub fn dot(shape: Shape, square: bool) -> Case {
    case(format!("dot {shape:?}{}", flag(square, "square")), move |s| {
        let a = s.floats_around(shape, 0.3, 1.0);
        let b = if square { a } else { s.floats_around(shape, 0.3, 1.0) };
        let sums = s.float_output(Shape::rows(shape.n, 1));
        s.test(Dot { a, b, sums });
    })
}

pub fn error_norm(shape: Shape) -> Case {
    case(format!("error_norm {shape:?}"), move |s| {
        let ([error, before, after], sums) =
            ([(); 3].map(|()| s.floats(shape)), s.float_output(Shape::rows(shape.n, 1)));
        s.test(ErrorNorm { error, before, after, sums, atol: 0.1, rtol: 0.3 });
    })
}

pub fn norm_ratio(images: usize, batch_mean: bool) -> Case {
    case(format!("norm_ratio {images}{}", flag(batch_mean, "batch_mean")), move |s| {
        let mut squares = s.random(images, 2.0, 1.5);
        squares[0] = 0.0;
        let op = NormRatio {
            numerators: s.floats_around(Shape::rows(images, 1), 2.0, 1.5),
            denominators: s.given(Shape::rows(images, 1), &squares),
            polynomials: s.floats([1, 1, 3, 3]),
            coefficients: s.float_output(Shape::rows(images, 3)),
            batch_mean,
        };
        s.test(op);
    })
}

pub fn squared_loss(shape: Shape) -> Case {
    case(format!("squared_loss {shape:?}"), move |s| {
        let (prediction, target, coefficients) =
            (s.floats(shape), s.floats(shape), s.floats(Shape::rows(shape.n, 3)));
        let (losses, gradient) = (s.float_output(Shape::rows(shape.n, 1)), s.float_output(shape));
        s.test(SquaredLoss { prediction, target, coefficients, losses, gradient });
    })
}

pub fn cross_entropy(images: usize, classes: usize) -> Case {
    case(format!("cross_entropy {images}x{classes}"), move |s| {
        let shape = Shape::rows(images, classes);
        let rows: Vec<f32> =
            (0..images).flat_map(|image| [(image * 7 % (classes + 1)) as f32, 0.5, -0.25]).collect();
        let (logits, coefficients) =
            (s.floats_around(shape, 90.0, 5.0), s.given(Shape::rows(images, 3), &rows));
        let (losses, gradient) = (s.float_output(Shape::rows(images, 1)), s.float_output(shape));
        s.test(CrossEntropy { logits, coefficients, losses, gradient });
    })
}

/// `square` and `loss` are the last of many partial sums.
pub fn clip_gradient(name: &str, max_norm: f32, square: f32, loss: f32, halted: bool) -> Case {
    case(format!("clip_gradient {name}"), move |s| {
        let [squares, losses] = [(37, square), (301, loss)].map(|(count, last)| {
            let values = [s.random(count - 1, 0.02, 0.02), vec![last]].concat();
            s.given(Shape::rows(count, 1), &values)
        });
        let settings = s.given(Shape::vector(4), &[max_norm, 0.5, 3.0, 0.0]);
        let (status, log) =
            (s.state(Shape::vector(2), &[0.9, halted.into()]), s.state_around(Shape::rows(5, 2), 0.0, 1.0));
        s.test(ClipGradient { squares, losses, settings, status, log });
    })
}

pub fn adam(count: usize, halted: bool) -> Case {
    case(format!("adam {count}{}", flag(halted, "halted")), move |s| {
        let shape = Shape::vector(count);
        let op = Adam {
            weight: s.state_around(shape, 0.0, 1.0),
            gradient: s.floats_around(shape, if halted { f32::NAN } else { 0.0 }, 1.0),
            first: s.state_around(shape, 0.0, 1.0),
            second: s.state_around(shape, 0.5, 0.5),
            average: s.state_around(shape, 0.0, 1.0),
            settings: s.given(Shape::vector(4), &[0.1, 1.3, 0.2, 0.0]),
            status: s.given(Shape::vector(2), &[0.6, halted.into()]),
            first_rate: 0.1,
            second_rate: 0.05,
            eps: 0.01,
            weight_decay: 0.03,
        };
        s.test(op);
    })
}
