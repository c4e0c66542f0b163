//! The Inception-v3 of 2015 that FID, IS and KID are defined on, as pytorch-fid runs it. Forward only.

mod layers;

use anyhow::{Result, ensure};

use self::layers::{Layer, Loader};
use crate::io::Images;
use crate::io::torch::StateDict;
use crate::runtime::op::{self, AxisMatmul, Pool, Window};
use crate::runtime::{Array, Device, Executable, Graph, Shape, Tensor};

const SIDE: usize = 299;

pub struct Inception {
    layers: Vec<Layer>,
    /// The last linear layer.
    head: Layer,
    /// Tells one set of weights from another.
    pub checksum: u32,
    device: Device,
}

/// The network, compiled for one shape of batch.
pub struct InceptionProgram {
    pub shape: Shape,
    input: Array,
    features: Array,
    logits: Array,
    executable: Executable,
}

/// The network as a plan that is not compiled yet.
struct Recording {
    graph: Graph,
    input: Array,
    features: Array,
    logits: Array,
}

impl Inception {
    pub const SIDE: usize = SIDE;
    pub const FEATURES: usize = layers::FEATURES;
    pub const CLASSES: usize = layers::CLASSES;

    /// `state` has torchvision's names, as `pt_inception-2015-12-05-6726825d.pth` does.
    pub fn new(state: StateDict, device: &Device) -> Result<Self> {
        let mut loader = Loader { state, device, checksum: flate2::Crc::new() };
        let layers = loader.trunk()?;
        let head = loader.head()?;
        Ok(Self { layers, head, checksum: loader.checksum.sum(), device: device.clone() })
    }

    /// The memory that batches of `shape` take.
    pub fn footprint(&self, shape: Shape) -> Result<u64> {
        self.device.footprint(&self.record(shape)?.graph.finish()?)
    }

    pub fn compile(&self, shape: Shape) -> Result<InceptionProgram> {
        let Recording { graph, input, features, logits } = self.record(shape)?;
        Ok(InceptionProgram { shape, input, features, logits, executable: graph.compile()? })
    }

    fn record(&self, shape: Shape) -> Result<Recording> {
        ensure!(
            matches!(shape.c, 1 | 3),
            "Inception takes grey or colour images, and these have {} channels",
            shape.c
        );
        let mut graph = Graph::new(&self.device);
        let input = Array::zeros(&self.device, shape.with_c(3));
        let x = graph.bind(&input);
        let x = resize_axis(&mut graph, x.reshape([shape.n * shape.h, 1, shape.w, 3]))?;
        let x = resize_axis(&mut graph, x.reshape([shape.n, 1, shape.h, SIDE * 3]))?;
        let x = graph.narrow(x.reshape([shape.n, SIDE, SIDE, 3]));
        let features = record_all(&mut graph, &self.layers, x);
        let logits = self.head.record(&mut graph, features);
        let features = graph.export(features)?;
        let logits = graph.export(logits)?;
        Ok(Recording { graph, input, features, logits })
    }
}

impl InceptionProgram {
    /// The pooled features and the logits, a row an image. There may be fewer images than it was compiled for.
    pub fn run(&mut self, images: &Images) -> Result<[Vec<f32>; 2]> {
        let centred = |&value: &f32| std::iter::repeat_n(2.0 * value - 1.0, 3 / images.shape.c);
        let values: Vec<f32> = images.values.iter().flat_map(centred).collect();
        self.input.slice(0, images.shape.with_c(3)).upload(&values)?;
        self.executable.run()?;
        let rows = |output: &Array| output.slice(0, output.shape().with_n(images.shape.n)).download();
        Ok([rows(&self.features)?, rows(&self.logits)?])
    }
}

/// Bilinear interpolation between pixel centres, with no antialiasing, along the third axis.
fn resize_axis(graph: &mut Graph, x: Tensor) -> Result<Tensor> {
    let inputs = x.shape.w;
    let weight = |index: usize| {
        let centre = ((index / inputs) as f64 + 0.5) * inputs as f64 / SIDE as f64 - 0.5;
        (1.0 - (centre.clamp(0.0, (inputs - 1) as f64) - (index % inputs) as f64).abs()).max(0.0) as f32
    };
    let weights: Vec<f32> = (0..SIDE * inputs).map(weight).collect();
    let matrix = Array::from_values(graph.device(), [1, 1, SIDE, inputs], &weights)?;
    let matrix = graph.bind(&matrix);
    let y = graph.temporary(x.shape.with_size(1, SIDE));
    graph.push(AxisMatmul { x, matrix, y });
    Ok(y)
}

fn record_all(graph: &mut Graph, layers: &[Layer], x: Tensor) -> Tensor {
    layers.iter().fold(x, |x, layer| layer.record(graph, x))
}

impl Layer {
    fn record(&self, graph: &mut Graph, x: Tensor) -> Tensor {
        let windows = |rows: usize, columns: usize, window: &Window| {
            let count =
                |inputs: usize, size: usize, pad: usize| (inputs + 2 * pad - size) / window.stride + 1;
            x.shape
                .with_size(count(x.shape.h, rows, window.pad_top), count(x.shape.w, columns, window.pad_left))
        };
        match self {
            Self::Conv { weight, bias, window, relu } => {
                let weight = graph.bind(weight);
                let bias = Some(graph.bind(bias));
                let y =
                    graph.activation(windows(weight.shape.n, weight.shape.h, window).with_c(weight.shape.c));
                graph.push(op::Conv { bias, relu: *relu, ..op::Conv::plain(x, weight, y, *window) });
                y
            }
            &Self::Pool { kind, size, window } => {
                let y = graph.activation(windows(size, size, &window));
                graph.push(Pool { x, y, kind, size, window });
                y
            }
            Self::Branches(branches) => {
                let parts: Vec<_> = branches.iter().map(|branch| record_all(graph, branch, x)).collect();
                graph.concatenate(&parts)
            }
        }
    }
}
