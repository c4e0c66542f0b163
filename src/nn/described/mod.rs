//! Networks as plain data, which a checkpoint can hold.
//!
//! [`layer`] has what a description can say and checks it, [`step`] makes the same layers from it that a network in
//! Rust would have, [`fusion`] joins them as that network's author would, and [`network`] records them.

mod fusion;
mod layer;
mod network;
mod step;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use self::layer::Layer;
pub(crate) use self::network::DescribedNetwork;
use crate::runtime::Shape;

const MOST_LINES: usize = 4096;
/// With its quotes escaped, this still fits the 1 MiB of a config file.
const MOST_BYTES: usize = 1 << 19;

/// One call of a layer.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Node {
    /// Calls of one name share their weights, whose names start with it.
    name: String,
    /// The earlier nodes whose results it reads.
    inputs: Vec<usize>,
    layer: Layer,
}

/// A network as a list of calls of the engine's layers, each a line of JSON. The last line gives the output.
///
/// It holds no code. The setting `model.layers` stores it, and Python's `score_engine.nn` writes it.
#[derive(Clone, Debug, Default)]
pub struct Description {
    lines: Vec<String>,
    nodes: Vec<Node>,
    shapes: Vec<Shape>,
    bytes: usize,
}

impl Description {
    /// Appends a call, and returns the shape of its result: for two examples, or for one where all share it. A call that
    /// cannot work is refused, and changes nothing.
    pub fn push(&mut self, line: &str) -> Result<Shape> {
        ensure!(
            self.lines.len() < MOST_LINES && self.bytes + line.len() <= MOST_BYTES,
            "a description may have {MOST_LINES} lines and {} KiB",
            MOST_BYTES / 1024
        );
        let node: Node = serde_json::from_str(line)?;
        ensure!(
            !node.name.is_empty() && !node.name.contains(char::is_control),
            "its name is empty or not text"
        );
        ensure!(
            node.inputs.iter().all(|&input| input < self.nodes.len()),
            "it reads a line that is not before it"
        );
        let shape = node.layer.output_shape(&node.input_shapes(&self.shapes))?;
        self.check_sharing(&node)?;
        self.bytes += line.len();
        self.lines.push(line.to_owned());
        self.nodes.push(node);
        self.shapes.push(shape);
        Ok(shape)
    }

    pub(crate) fn parse(lines: &[String]) -> Result<Self> {
        let mut description = Self::default();
        for (index, line) in lines.iter().enumerate() {
            description.push(line).with_context(|| format!("line {index} of model.layers is wrong"))?;
        }
        Ok(description)
    }

    pub(crate) fn lines(&self) -> &[String] {
        &self.lines
    }

    /// The shape of the last line's result.
    pub(crate) fn output_shape(&self) -> Result<Shape> {
        self.shapes.last().copied().context("the network has no layers")
    }

    /// The weights of a name are made for its first call, and must suit the later ones.
    fn check_sharing(&self, node: &Node) -> Result<()> {
        let is_namesake = |other: &&Node| other.layer.has_weights() && other.name == node.name;
        let Some(first) = self.nodes.iter().find(is_namesake).filter(|_| node.layer.has_weights()) else {
            return Ok(());
        };
        // A GroupNorm has no weights for its second input, which may come and go.
        let counted = if matches!(node.layer, Layer::GroupNorm { .. }) { 1 } else { usize::MAX };
        let channels = |node: &Node| -> Vec<usize> {
            node.inputs.iter().take(counted).map(|&input| self.shapes[input].c).collect()
        };
        ensure!(first.layer == node.layer, "another layer has its name");
        ensure!(
            channels(first) == channels(node),
            "its weights are for the channels of its first call, {:?}",
            channels(first)
        );
        Ok(())
    }
}

impl Node {
    /// `shapes` has one for each earlier node.
    fn input_shapes(&self, shapes: &[Shape]) -> Vec<Shape> {
        self.inputs.iter().map(|&input| shapes[input]).collect()
    }
}
