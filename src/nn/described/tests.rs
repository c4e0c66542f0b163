//! A description gives the plan of the same network in Rust, and a damaged one gives an error.

use rand_pcg::Pcg32;
use rand_pcg::rand_core::Rng;
use serde_json::{Value, json};

use super::*;
use crate::backend::reference;
use crate::nn::finite_differences::{Differences, check};
use crate::nn::*;
use crate::runtime::{Array, Graph, Plan};

const X: Shape = Shape::new(3, 4, 6, 3);
const NOISE: Shape = Shape::rows(3, 8);
const CLASS: Shape = Shape::rows(3, 5);

fn inputs<T>([x, noise_level, class]: [T; 3]) -> Inputs<T> {
    Inputs { x, noise_level, class: Some(class), paired: None, vector: None }
}

fn conv(outputs: usize) -> Value {
    json!({"kind": "conv", "channels": null, "outputs": outputs, "dims": 2, "taps": 3, "stride": 1, "dilation": 1,
        "padding": [1, 1], "bias": true, "init_scale": 1.0})
}

/// The three inputs and an embedding, and then `rest` from line 4 on.
fn lines(rest: Vec<(&str, &[usize], Value)>) -> Vec<Value> {
    let input = |source: &str, shape: Shape| json!({"kind": "input", "source": source, "extents": [shape.h, shape.w, shape.c]});
    let start: Vec<(&str, &[usize], Value)> = vec![
        ("x", &[], input("x", X)),
        ("noise", &[], input("noise_level", NOISE)),
        ("class", &[], input("class", CLASS)),
        ("time", &[1, 2], json!({"kind": "time_embedding", "width": 8})),
    ];
    let line = |(name, inputs, layer)| json!({"name": name, "inputs": inputs, "layer": layer});
    start.into_iter().chain(rest).map(line).collect()
}

/// It has all that is fused, a layer that runs twice, and one that the output does not depend on.
fn convolutional() -> Vec<Value> {
    let norm = json!({"kind": "group_norm", "channels": 8, "groups": 2, "eps": 1e-6, "activation": null, "dropout": 0.0});
    lines(vec![
        ("stem", &[0], conv(8)),
        ("sum", &[4, 3], json!({"kind": "add"})),
        ("norm", &[5], norm),
        ("silu", &[6], json!({"kind": "activate", "function": "silu"})),
        ("middle", &[7], conv(8)),
        ("sum", &[5, 8], json!({"kind": "add"})),
        ("scale", &[9], json!({"kind": "scale", "factor": 0.7})),
        ("unused", &[10], conv(4)),
        ("middle", &[10], conv(8)),
        ("sum", &[12, 12], json!({"kind": "add"})),
        ("scale", &[13], json!({"kind": "scale", "factor": 0.3})),
        ("head", &[14], conv(3)),
    ])
}

/// It has every other kind of layer.
fn mixed() -> Vec<Value> {
    let linear = |outputs: usize| json!({"kind": "linear", "channels": null, "outputs": outputs, "bias": true, "init_scale": 1.0});
    let norm = json!({"kind": "group_norm", "channels": 8, "groups": 1, "eps": 1e-5, "activation": "silu", "dropout": 0.2});
    lines(vec![
        ("patches", &[0], json!({"kind": "permute", "extents": [2, 2, 3, 6], "order": [0, 2, 1, 3]})),
        ("tokens", &[4], json!({"kind": "reshape", "extents": [2, 3, 12]})),
        ("embed", &[5], linear(8)),
        ("memory", &[], json!({"kind": "parameter", "extents": [1, 5, 8], "deviation": 1.0, "value": 0.0})),
        ("norm", &[6], json!({"kind": "layer_norm", "channels": 8, "eps": 1e-5, "affine": true})),
        ("cross", &[8, 7], json!({"kind": "cross_attention", "channels": 8, "heads": 2})),
        ("sum", &[6, 9], json!({"kind": "add"})),
        ("gate", &[3], json!({"kind": "shift", "value": 1.0})),
        ("gated", &[10, 11], json!({"kind": "multiply"})),
        ("up", &[12], json!({"kind": "upsample", "dims": 2})),
        (
            "block",
            &[13, 3],
            json!({"kind": "residual_block", "channels": 8, "outputs": 8, "dims": 2, "dropout": 0.1}),
        ),
        ("down", &[14], json!({"kind": "downsample", "dims": 2})),
        ("attend", &[14, 15, 15], json!({"kind": "attend", "heads": 1})),
        ("modulation", &[3], linear(16)),
        ("modulated", &[16, 17], norm),
        ("mean", &[18], json!({"kind": "mean", "over": [false, false, true]})),
        ("both", &[19, 18], json!({"kind": "concatenate"})),
        ("gelu", &[20], json!({"kind": "activate", "function": "gelu"})),
        ("output", &[21], json!({"kind": "channels", "start": 0, "end": 3})),
    ])
}

fn build(lines: &[Value]) -> Result<(Parameters, DescribedNetwork)> {
    let description = Description::parse(&lines.iter().map(Value::to_string).collect::<Vec<_>>())?;
    let mut parameters = Parameters::empty();
    let network = DescribedNetwork::new(&mut parameters, description, &inputs([X, NOISE, CLASS]))?;
    Ok((parameters, network))
}

/// Forward and backward. Nothing is allocated.
fn plan(parameters: &Parameters, x: Shape, forward: impl Fn(&mut Pass, &Inputs) -> Tensor) -> Result<Plan> {
    let device = reference::open();
    let mut graph = Graph::new(&device);
    let inputs = inputs([x, NOISE, CLASS].map(|shape| graph.bind(&Array::zeros(&device, shape))));
    let weights = parameters.zeros(&device);
    let gradients = parameters.zeros(&device);
    let mut pass = Pass::inference(&mut graph, &weights).with_gradients(&gradients, false);
    let output = forward(&mut pass, &inputs);
    ensure!(pass.misuse.is_none(), "{:?}", pass.misuse);
    pass.backward(output, output);
    graph.finish()
}

#[test]
fn a_description_gives_the_very_plan_of_the_network_written_by_hand() {
    let mut parameters = Parameters::empty();
    let time = TimeEmbedding::new(&mut parameters, "time", &inputs([X, NOISE, CLASS]), 8);
    let stem = Conv::spatial(Axes::Two, 3, 3, 8).build(&mut parameters, "stem");
    let norm = GroupNorm::new(&mut parameters, "norm", 8, Activation::Silu);
    let middle = Conv::spatial(Axes::Two, 3, 8, 8).build(&mut parameters, "middle");
    let head = Conv::spatial(Axes::Two, 3, 8, 3).build(&mut parameters, "head");
    let by_hand = plan(&parameters, X, |pass, inputs| {
        let embedding = time.forward(pass, inputs);
        let first = stem.forward_with(pass, inputs.x, Epilogue::image_bias(embedding));
        let h = norm.forward(pass, first);
        let h = middle.forward_with(pass, h, Epilogue::residual(first, 0.7));
        let h = middle.forward(pass, h);
        let h = pass.add(h, h, 0.3);
        head.forward(pass, h)
    });
    let (parameters, network) = build(&convolutional()).unwrap();
    let described = plan(&parameters, X, |pass, inputs| network.forward(pass, inputs));
    assert_eq!(format!("{:#?}", described.unwrap().ops()), format!("{:#?}", by_hand.unwrap().ops()));
}

#[test]
fn every_kind_of_layer_matches_finite_differences() {
    let (parameters, network) = build(&mixed()).unwrap();
    check("mixed", &parameters, &[X, NOISE, CLASS], Differences::SMOOTH, |pass, x| {
        network.forward(pass, &inputs([x[0], x[1], x[2]]))
    });
}

#[test]
fn only_a_network_that_does_not_reshape_serves_another_size() {
    let turned = X.with_size(X.w, X.h);
    let [convolutional, mixed] = [convolutional(), mixed()].map(|lines| {
        let (parameters, network) = build(&lines).unwrap();
        plan(&parameters, turned, |pass, inputs| network.forward(pass, inputs)).map(drop)
    });
    convolutional.unwrap();
    assert!(mixed.unwrap_err().to_string().contains("reshapes, in `patches`"));
}

fn leaves(value: &mut Value) -> Vec<&mut Value> {
    match value {
        Value::Array(items) => items.iter_mut().flat_map(leaves).collect(),
        Value::Object(fields) => fields.values_mut().flat_map(leaves).collect(),
        leaf => vec![leaf],
    }
}

#[test]
fn a_damaged_description_is_refused_or_can_be_planned() {
    let large = [1 << 14, 1 << 28, 1 << 32, 1 << 62, u64::MAX].map(Value::from);
    let others =
        [json!(-1), json!(1e39), json!(null), json!(true), json!("middle"), json!("vector"), json!([])];
    let damage: Vec<Value> = (0..20).map(Value::from).chain(large).chain(others).collect();
    let mut random = Pcg32::new(7, 1);
    let mut below = |count: usize| random.next_u32() as usize % count;
    let mut planned = 0;
    for round in 0..6000 {
        let mut lines = if round % 2 == 0 { convolutional() } else { mixed() };
        for _ in 0..1 + below(2) {
            let mut leaves: Vec<_> = lines.iter_mut().flat_map(leaves).collect();
            let leaf = below(leaves.len());
            *leaves[leaf] = damage[below(damage.len())].clone();
        }
        let Ok((parameters, network)) = build(&lines) else { continue };
        if let Err(error) = plan(&parameters, X, |pass, inputs| network.forward(pass, inputs)) {
            panic!("{error:#}, though this was accepted: {}", Value::from(lines));
        }
        planned += 1;
    }
    assert!((300..3000).contains(&planned), "{planned}");
    assert!(build(&[]).is_err());
}
