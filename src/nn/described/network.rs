//! The network that a description stands for.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};

use super::Description;
use super::fusion::{Call, fuse};
use super::layer::{BATCH, Layer, Source};
use super::step::Step;
use crate::nn::{InputShapes, Inputs, Network, Parameters, Pass};
use crate::runtime::op::Fill;
use crate::runtime::{Shape, Tensor};

pub struct DescribedNetwork {
    description: Description,
    /// One for each line. A line that the output does not depend on has none, and so no weights.
    calls: Vec<Option<Call>>,
    output_channels: usize,
}

impl DescribedNetwork {
    /// Adds the tensors of `description` to `parameters`, and checks that it takes `inputs`.
    pub fn new(parameters: &mut Parameters, description: Description, inputs: &InputShapes) -> Result<Self> {
        let output_channels = description.output_shape()?.c;
        let mut named = HashMap::new();
        let mut calls = Vec::new();
        for (node, is_needed) in description.nodes.iter().zip(needed_lines(&description)) {
            let shapes = node.input_shapes(&description.shapes);
            let mut make = || Step::new(parameters, &node.name, &node.layer, &shapes, inputs.class.is_some());
            let step = is_needed.then(|| match node.layer.has_weights() {
                true => named.entry(&node.name).or_insert_with(make).clone(),
                false => make(),
            });
            calls.push(step.map(|step| Call { step, inputs: node.inputs.clone() }));
        }
        let network = Self { description, calls, output_channels };
        network.shapes_for(inputs)?;
        Ok(network)
    }

    /// The shape of each line's result. Convolutions serve other sizes than they were described at, so these may differ
    /// from the description's.
    fn shapes_for(&self, inputs: &InputShapes) -> Result<Vec<Shape>> {
        let described = &self.description.shapes;
        let mut shapes = described.clone();
        for (place, node) in self.description.nodes.iter().enumerate() {
            if self.calls[place].is_none() {
                continue;
            }
            let given = node.input_shapes(&shapes);
            let shape = match node.layer {
                Layer::Input { source, .. } => input_shape(source, inputs, described[place]),
                ref layer if layer.fixes_size() && given != node.input_shapes(described) => {
                    bail!("it serves only the size that it was described at: it reshapes, in `{}`", node.name)
                }
                ref layer => layer.output_shape(&given),
            };
            shapes[place] = shape.with_context(|| format!("the layer `{}` cannot run", node.name))?;
        }
        for condition in [Source::Class, Source::Paired, Source::Vector] {
            let reads_it = |call: &Call| matches!(call.step, Step::Input(source) if source == condition);
            ensure!(
                condition.of(inputs).is_none() || self.calls.iter().flatten().any(reads_it),
                "the model is conditional, and the network's output does not depend on the condition"
            );
        }
        let output = shapes[shapes.len() - 1];
        ensure!(output.n == BATCH, "its output does not depend on its inputs");
        ensure!(
            (output.h, output.w) == (inputs.x.h, inputs.x.w),
            "for {}x{} pixels it gives {}x{}",
            inputs.x.h,
            inputs.x.w,
            output.h,
            output.w
        );
        Ok(shapes)
    }
}

impl Network for DescribedNetwork {
    fn forward(&self, pass: &mut Pass, inputs: &Inputs) -> Tensor {
        let shapes = match self.shapes_for(&inputs.shapes()) {
            Ok(shapes) => shapes,
            Err(error) => {
                pass.expect(false, || format!("{error:#}"));
                // The plan will be refused. Until then, its recording needs a tensor to go on with.
                let y = pass.graph.activation(inputs.x.shape.with_c(self.output_channels));
                pass.graph.push(Fill { y, value: 0.0 });
                return y;
            }
        };
        let mut calls = self.calls.clone();
        fuse(&mut calls, &shapes);
        let mut results = HashMap::new();
        for (place, call) in calls.iter().enumerate() {
            let Some(Call { step, inputs: read }) = call else { continue };
            let x: Vec<Tensor> = read.iter().map(|input| results[input]).collect();
            results.insert(place, step.record(pass, inputs, &x, shapes[place]));
        }
        results[&(calls.len() - 1)]
    }
}

/// Whether the output depends on each line.
fn needed_lines(description: &Description) -> Vec<bool> {
    let last = description.nodes.len() - 1;
    let mut needed: Vec<bool> = (0..=last).map(|place| place == last).collect();
    for (place, node) in description.nodes.iter().enumerate().rev() {
        if needed[place] {
            node.inputs.iter().for_each(|&input| needed[input] = true);
        }
    }
    needed
}

fn input_shape(source: Source, inputs: &InputShapes, described: Shape) -> Result<Shape> {
    let shape = source.of(inputs).context("the model has no such condition")?;
    ensure!(shape.c == described.c, "it was described with {} channels, and has {}", described.c, shape.c);
    Ok(shape.with_n(BATCH))
}
