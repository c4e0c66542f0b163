//! Every layer's backward against finite differences, and the pass's joining of gradients.

use super::finite_differences::{Differences, check};
use super::*;
use crate::backend::reference;
use crate::runtime::op::Joined;
use crate::runtime::{Array, Graph, Op};

const IMAGE: Shape = Shape::new(2, 4, 6, 8);
const SIGNAL: Shape = Shape::new(2, 1, 6, 8);
const ROWS: Shape = Shape::rows(2, 8);

/// `build` makes a layer, and `forward` applies it to inputs of `shapes`.
fn check_layer<L>(
    name: &str,
    shapes: &[Shape],
    build: impl FnOnce(&mut Parameters) -> L,
    forward: impl Fn(&L, &mut Pass, &[Tensor]) -> Tensor,
) {
    let mut parameters = Parameters::empty();
    let layer = build(&mut parameters);
    // The sum hands the layer a gradient with a scale, which every backward step must carry on.
    check(name, &parameters, shapes, Differences::SMOOTH, |pass, inputs| {
        let y = forward(&layer, pass, inputs);
        let other = pass.graph.like(y);
        pass.graph.push(crate::runtime::op::Fill { y: other, value: 1.0 });
        pass.add(y, other, 0.6)
    });
}

fn check_function(name: &str, shapes: &[Shape], forward: impl Fn(&mut Pass, &[Tensor]) -> Tensor) {
    check_layer(name, shapes, |_| (), |(), pass, inputs| forward(pass, inputs));
}

#[test]
fn layers_without_weights_match_finite_differences() {
    check_function("add", &[IMAGE, IMAGE], |pass, x| pass.add(x[0], x[1], 0.7));
    check_function("silu", &[IMAGE], |pass, x| pass.activate(x[0], Activation::Silu));
    check_function("reshape", &[IMAGE], |pass, x| pass.reshape(x[0], 1, 1, IMAGE.per_image()));
    check_function("concatenate", &[IMAGE, IMAGE.with_c(3)], |pass, x| pass.concatenate(x[0], x[1]));
    check_function("channels", &[IMAGE], |pass, x| pass.channels(x[0], 2..5));
    check_function("pad_channels", &[IMAGE], |pass, x| pass.pad_channels(x[0], 11));
    check_function("pad_or_crop", &[IMAGE], |pass, x| pass.pad_or_crop(x[0], 7, 5));
    check_function("mean_over_pixels", &[IMAGE], |pass, x| pass.mean_over_pixels(x[0]));
    check_function("standardize", &[IMAGE], |pass, x| pass.standardize(x[0]));
    check_function("attend", &[IMAGE; 3], |pass, x| pass.attend(x[0], x[1], x[2], 2));
    check_function("scale", &[IMAGE], |pass, x| pass.scale(x[0], 1.7));
    check_function("resize", &[IMAGE], |pass, x| pass.resize(x[0], 7, 9));
    check("elu", &Parameters::empty(), &[IMAGE], Differences::WITH_CORNERS, |pass, x| {
        let y = pass.activate(x[0], Activation::Elu);
        pass.add(y, x[0], 0.7)
    });
    check("max_pool", &Parameters::empty(), &[IMAGE], Differences::WITH_CORNERS, |pass, x| {
        let y = pass.max_pool(x[0], 5);
        pass.add(y, x[0], 0.7)
    });
    check("relu", &Parameters::empty(), &[IMAGE], Differences::WITH_CORNERS, |pass, x| {
        pass.activate(x[0], Activation::Relu)
    });
}

#[test]
fn products_curves_and_permutes_match_finite_differences() {
    // The second reader of `x` gives its gradient a term for the op to take in.
    type Curve = fn(&mut Pass, Tensor) -> Tensor;
    let curves: [(&str, Curve); 4] = [
        ("gelu", |pass, x| pass.gelu(x)),
        ("sigmoid", |pass, x| pass.sigmoid(x)),
        ("tanh", |pass, x| pass.tanh(x)),
        ("square", |pass, x| pass.multiply(x, x)),
    ];
    for (name, curve) in curves {
        check_function(name, &[IMAGE], |pass, x| {
            let y = curve(pass, x[0]);
            pass.add(y, x[0], 0.7)
        });
    }
    for ones in 0..16 {
        let extents: [usize; 4] = IMAGE.into();
        let shape =
            Shape::from(std::array::from_fn(|axis| if ones >> axis & 1 == 1 { 1 } else { extents[axis] }));
        check_function(&format!("times {shape:?}"), &[IMAGE, shape], |pass, x| pass.multiply(x[0], x[1]));
        check_function(&format!("plus {shape:?}"), &[shape, IMAGE], |pass, x| pass.add(x[0], x[1], 0.7));
        check_function(&format!("mean {shape:?}"), &[IMAGE], |pass, x| {
            pass.mean_to(x[0], shape.with_n(IMAGE.n))
        });
    }
    for order in [[0, 1, 2], [1, 0, 2], [2, 0, 1], [1, 2, 0], [2, 1, 0]] {
        check_function(&format!("permute {order:?}"), &[IMAGE], |pass, x| pass.permute(x[0], order));
    }
    check_function("patches", &[IMAGE], |pass, x| pass.permute_as(x[0], &[2, 2, 3, 2, 8], &[2, 0, 4, 1, 3]));
    check_function("shift", &[IMAGE], |pass, x| pass.shift(x[0], 0.4));
}

#[test]
fn a_transformers_layers_match_finite_differences() {
    let position = |all: &mut Parameters| Parameter::normal(all, "position", [4, 6, 8], 1.0);
    check_layer("a parameter that is read twice", &[IMAGE], position, |position, pass, x| {
        let first = position.forward(pass);
        let h = pass.add(x[0], first, 0.7);
        let second = position.forward(pass);
        let h = pass.multiply(h, second);
        pass.concatenate(second, h)
    });
    let norm = |all: &mut Parameters| [LayerNorm::new(all, "norm", 8), LayerNorm::without_weights(8)];
    check_layer("layer norms", &[IMAGE], norm, |norms, pass, x| {
        let [first, second] = norms.map(|norm| norm.forward(pass, x[0]));
        pass.add(first, second, 0.7)
    });
    let attention = |all: &mut Parameters| CrossAttention::new(all, "attention", 8, 3, 2);
    for context in [Shape::new(2, 1, 5, 3), Shape::new(1, 7, 5, 3)] {
        check_layer("cross-attention", &[IMAGE, context], attention, |layer, pass, x| {
            layer.forward(pass, x[0], x[1])
        });
    }
}

#[test]
fn convolutions_match_finite_differences() {
    let square = Conv::spatial(Axes::Two, 3, 8, 5);
    for (name, builder, x) in [
        ("3x3", square, IMAGE),
        ("2x2", Conv::spatial(Axes::Two, 2, 8, 5), IMAGE),
        ("strided", square.stride(2), IMAGE),
        ("dilated", square.dilation(2), IMAGE),
        ("no bias", square.without_bias(), IMAGE),
        ("signal", Conv::spatial(Axes::One, 3, 8, 5).stride(2), SIGNAL),
        ("linear", Conv::linear(8, 5), ROWS),
    ] {
        check_layer(name, &[x], |all| builder.build(all, name), |conv, pass, x| conv.forward(pass, x[0]));
    }
    for builder in [square, square.without_bias()] {
        let build = |all: &mut Parameters| builder.build(all, "conv");
        check_layer("image bias", &[IMAGE, ROWS.with_c(5)], build, |conv, pass, x| {
            conv.forward_with(pass, x[0], Epilogue::image_bias(x[1]))
        });
    }
    let build = |all: &mut Parameters| Conv::pointwise(12, 8).build(all, "conv");
    check_layer("two parts and a residual", &[IMAGE, IMAGE.with_c(4), IMAGE], build, |conv, pass, x| {
        conv.forward_joined(pass, Joined { first: x[0], second: Some(x[1]) }, Epilogue::residual(x[2], 0.7))
    });
}

#[test]
fn norms_match_finite_differences() {
    let norm = |all: &mut Parameters| GroupNorm::new(all, "norm", 8, Activation::Silu).with_dropout(0.3);
    check_layer("norm", &[IMAGE], norm, |norm, pass, x| norm.forward(pass, x[0]));
    check_layer("modulated norm", &[IMAGE, ROWS.with_c(16)], norm, |norm, pass, x| {
        norm.forward_modulated(pass, x[0], x[1])
    });
    for scales in [None, Some(3)] {
        let norm = |all: &mut Parameters| InstanceNorm::new(all, "norm", 5, scales, Activation::Identity);
        check_layer("instance norm", &[IMAGE.with_c(5)], norm, |norm, pass, x| {
            let labels = Array::from_values(pass.graph.device(), Shape::rows(2, 1), &[2.0, 0.0]).unwrap();
            let labels = pass.graph.bind(&labels);
            norm.forward(pass, x[0], labels)
        });
    }
    check_layer("norm of two parts", &[IMAGE.with_c(4); 2], norm, |norm, pass, x| {
        norm.forward_joined(pass, Joined { first: x[0], second: Some(x[1]) }, None)
    });
}

#[test]
fn resamplers_match_finite_differences() {
    for (axes, x) in [(Axes::Two, IMAGE), (Axes::One, SIGNAL)] {
        for direction in [Direction::Up, Direction::Down] {
            for fir in [None, Some(&[1.0, 3.0, 4.0, 2.0][..])] {
                let name = format!("{axes:?} {direction:?} {fir:?}");
                let forward =
                    |resampler: &Resampler, pass: &mut Pass, x: &[Tensor]| resampler.forward(pass, x[0]);
                check_layer(&name, &[x], |_| Resampler::filtered(axes, direction, fir), forward);
                let options = ConvResampling { axes, direction, fir, pad: 0, inputs: 8, outputs: 5 };
                check_layer(&name, &[x], |all| Resampler::with_conv(all, "conv", options), forward);
            }
        }
    }
}

#[test]
fn blocks_match_finite_differences() {
    let settings = BlockSettings { sum_scale: 0.7, dropout: 0.2, ..BlockSettings::new(8) };
    let forward = |block: &ResidualBlock, pass: &mut Pass, x: &[Tensor]| block.forward(pass, x[0], x[1]);
    for outputs in [8, 12] {
        let block = |all: &mut Parameters| ResidualBlock::new(all, "block", 8, outputs, &settings);
        check_layer("block", &[IMAGE, ROWS], block, forward);
        let halve = Resampler::new(Axes::Two, Direction::Down);
        check_layer("resampling block", &[IMAGE, ROWS], |all| block(all).with_resampler(halve), forward);
    }
    let attention = |all: &mut Parameters| AttentionBlock::new(all, "attention", 8, 2, &settings);
    check_layer("attention", &[IMAGE], attention, |block, pass, x| block.forward(pass, x[0]));

    let shapes =
        Inputs { x: IMAGE, noise_level: ROWS, class: Some(ROWS.with_c(3)), paired: None, vector: None };
    let embedding = |all: &mut Parameters| TimeEmbedding::new(all, "time", &shapes, 12);
    check_layer("embedding", &[ROWS, ROWS.with_c(3)], embedding, |embedding, pass, x| {
        embedding.forward(
            pass,
            &Inputs { x: x[0], noise_level: x[0], class: Some(x[1]), paired: None, vector: None },
        )
    });
}

#[test]
fn layers_that_run_twice_and_tensors_that_are_read_often_sum_their_gradients() {
    let build = |all: &mut Parameters| {
        let conv = Conv::spatial(Axes::Two, 3, 8, 8).build(all, "shared");
        let norm = GroupNorm::new(all, "norm", 8, Activation::Silu);
        Conv::linear(8, 8).build(all, "unused");
        (conv, norm)
    };
    check_layer("shared", &[IMAGE], build, |&(conv, norm), pass, x| {
        let x = x[0];
        let twice = pass.add(x, x, 0.3);
        let h = norm.forward(pass, twice);
        let h = conv.forward_with(pass, h, Epilogue::residual(x, 0.7));
        let h = pass.recomputable(move |pass| {
            let inner = pass.recomputable(move |pass| norm.forward(pass, h));
            conv.forward_with(pass, inner, Epilogue::residual(twice, 0.9))
        });
        pass.add(h, x, 1.1)
    });
}

#[test]
fn a_blocks_gradients_join_with_no_pass_over_memory() {
    let device = reference::open();
    for outputs in [8, 12] {
        let mut parameters = Parameters::empty();
        let settings = BlockSettings { sum_scale: 0.7, ..BlockSettings::new(8) };
        let block = ResidualBlock::new(&mut parameters, "block", 8, outputs, &settings);
        let attention = AttentionBlock::new(&mut parameters, "attention", outputs, 1, &settings);
        let weights = parameters.zeros(&device);
        let mut graph = Graph::new(&device);
        let x = graph.bind(&Array::zeros(&device, IMAGE));
        let embedding = graph.bind(&Array::zeros(&device, ROWS));
        let mut pass = Pass::inference(&mut graph, &weights);
        pass.track(x);
        let h = block.forward(&mut pass, x, embedding);
        let y = attention.forward(&mut pass, h);
        pass.backward(y, y);
        pass.gradient_of(x);
        let plan = graph.finish().unwrap();
        assert!(plan.ops().iter().any(|op| matches!(op, Op::GroupNormGrad(_))));
        assert!(!plan.ops().iter().any(|op| matches!(op, Op::Add(_) | Op::BiasGrad(_))));
    }
}
