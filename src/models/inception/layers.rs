//! Inception-v3's layers (Szegedy et al., 2015), loaded by torchvision's names with each BatchNorm folded in.

use anyhow::{Context, Result, ensure};

use crate::io::torch::StateDict;
use crate::nn::Layout;
use crate::runtime::op::{PoolKind, Window};
use crate::runtime::{Array, Device, Shape};

pub const FEATURES: usize = 2048;
/// ImageNet's thousand and eight unused ones. torchvision's own weights, which have 1000, are another network.
pub const CLASSES: usize = 1008;
const NORM_EPS: f32 = 1e-3;

pub enum Layer {
    Conv {
        weight: Array,
        bias: Array,
        window: Window,
        relu: bool,
    },
    Pool {
        kind: PoolKind,
        size: usize,
        window: Window,
    },
    /// Each reads the same input, and their outputs lie side by side.
    Branches(Vec<Vec<Layer>>),
}

#[derive(Clone, Copy)]
enum Step {
    /// A name, the output's channels and the kernel's rows and columns. It keeps the image's size.
    Same(&'static str, usize, [usize; 2]),
    /// A name, the output's channels and the stride of an unpadded 3×3 convolution.
    Valid(&'static str, usize, usize),
    /// 3×3, keeping the size. A mean leaves the padding out.
    Smooth(PoolKind),
    /// The 3×3 maximum at stride 2.
    Shrink,
    /// A 1×3 and a 3×1 convolution of one input, named with an `a` and a `b` after this.
    Fork(&'static str),
}

use Step::{Fork, Same, Shrink, Smooth, Valid};

const POINT: [usize; 2] = [1, 1];
const SQUARE: [usize; 2] = [3, 3];
const ROW: [usize; 2] = [1, 7];
const COLUMN: [usize; 2] = [7, 1];

type Branches = Vec<Vec<Step>>;

fn blocks() -> [(&'static str, Branches); 12] {
    let stem = vec![
        Valid("Conv2d_1a_3x3", 32, 2),
        Valid("Conv2d_2a_3x3", 32, 1),
        Same("Conv2d_2b_3x3", 64, SQUARE),
        Shrink,
        Same("Conv2d_3b_1x1", 80, POINT),
        Valid("Conv2d_4a_3x3", 192, 1),
        Shrink,
    ];
    [
        ("", vec![stem]),
        ("Mixed_5b.", fine(32)),
        ("Mixed_5c.", fine(64)),
        ("Mixed_5d.", fine(64)),
        ("Mixed_6a.", first_reduction()),
        ("Mixed_6b.", factorised(128)),
        ("Mixed_6c.", factorised(160)),
        ("Mixed_6d.", factorised(160)),
        ("Mixed_6e.", factorised(192)),
        ("Mixed_7a.", second_reduction()),
        ("Mixed_7b.", coarse(PoolKind::Mean)),
        // The 2015 graph takes the maximum here, unlike the paper, and every published FID has it so.
        ("Mixed_7c.", coarse(PoolKind::Max)),
    ]
}

fn fine(pooled: usize) -> Branches {
    vec![
        vec![Same("branch1x1", 64, POINT)],
        vec![Same("branch5x5_1", 48, POINT), Same("branch5x5_2", 64, [5, 5])],
        vec![
            Same("branch3x3dbl_1", 64, POINT),
            Same("branch3x3dbl_2", 96, SQUARE),
            Same("branch3x3dbl_3", 96, SQUARE),
        ],
        vec![Smooth(PoolKind::Mean), Same("branch_pool", pooled, POINT)],
    ]
}

fn first_reduction() -> Branches {
    vec![
        vec![Valid("branch3x3", 384, 2)],
        vec![
            Same("branch3x3dbl_1", 64, POINT),
            Same("branch3x3dbl_2", 96, SQUARE),
            Valid("branch3x3dbl_3", 96, 2),
        ],
        vec![Shrink],
    ]
}

fn factorised(inner: usize) -> Branches {
    vec![
        vec![Same("branch1x1", 192, POINT)],
        vec![
            Same("branch7x7_1", inner, POINT),
            Same("branch7x7_2", inner, ROW),
            Same("branch7x7_3", 192, COLUMN),
        ],
        vec![
            Same("branch7x7dbl_1", inner, POINT),
            Same("branch7x7dbl_2", inner, COLUMN),
            Same("branch7x7dbl_3", inner, ROW),
            Same("branch7x7dbl_4", inner, COLUMN),
            Same("branch7x7dbl_5", 192, ROW),
        ],
        vec![Smooth(PoolKind::Mean), Same("branch_pool", 192, POINT)],
    ]
}

fn second_reduction() -> Branches {
    vec![
        vec![Same("branch3x3_1", 192, POINT), Valid("branch3x3_2", 320, 2)],
        vec![
            Same("branch7x7x3_1", 192, POINT),
            Same("branch7x7x3_2", 192, ROW),
            Same("branch7x7x3_3", 192, COLUMN),
            Valid("branch7x7x3_4", 192, 2),
        ],
        vec![Shrink],
    ]
}

fn coarse(pool: PoolKind) -> Branches {
    vec![
        vec![Same("branch1x1", 320, POINT)],
        vec![Same("branch3x3_1", 384, POINT), Fork("branch3x3_2")],
        vec![Same("branch3x3dbl_1", 448, POINT), Same("branch3x3dbl_2", 384, SQUARE), Fork("branch3x3dbl_3")],
        vec![Smooth(pool), Same("branch_pool", 192, POINT)],
    ]
}

pub struct Loader<'a> {
    pub state: StateDict,
    pub device: &'a Device,
    pub checksum: flate2::Crc,
}

impl Loader<'_> {
    /// Everything from the image to the pooled features.
    pub fn trunk(&mut self) -> Result<Vec<Layer>> {
        let mut layers = Vec::new();
        let mut width = 3;
        for (block, branches) in blocks() {
            let inputs = std::mem::take(&mut width);
            let mut loaded = Vec::new();
            for branch in branches {
                let mut channels = inputs;
                loaded.push(
                    branch
                        .into_iter()
                        .map(|step| self.step(block, step, &mut channels))
                        .collect::<Result<_>>()?,
                );
                width += channels;
            }
            layers.push(Layer::Branches(loaded));
        }
        layers.push(Layer::Pool { kind: PoolKind::Mean, size: 8, window: Window::POINTWISE });
        Ok(layers)
    }

    pub fn head(&mut self) -> Result<Layer> {
        let shape = Shape::new(1, 1, FEATURES, CLASSES);
        let weight = self.tensor("fc.weight", Layout::Linear, shape)?;
        let bias = self.fetch("fc.bias", &[shape.c])?;
        self.upload(shape, &weight, &bias, Window::POINTWISE, false)
    }

    /// `width` goes from the input's channels to the output's.
    fn step(&mut self, block: &str, step: Step, width: &mut usize) -> Result<Layer> {
        let inputs = *width;
        let mut conv = |name: &str, outputs, [rows, columns]: [usize; 2], stride: Option<usize>| {
            let same = Window { pad_left: columns / 2, ..Window::new(1, rows / 2) };
            let window = stride.map_or(same, |stride| Window::new(stride, 0));
            self.conv(&format!("{block}{name}"), Shape::new(rows, columns, inputs, outputs), window)
        };
        let (layer, outputs) = match step {
            Same(name, outputs, kernel) => (conv(name, outputs, kernel, None)?, outputs),
            Valid(name, outputs, stride) => (conv(name, outputs, SQUARE, Some(stride))?, outputs),
            Smooth(kind) => (Layer::Pool { kind, size: 3, window: Window::new(1, 1) }, inputs),
            Shrink => (Layer::Pool { kind: PoolKind::Max, size: 3, window: Window::new(2, 0) }, inputs),
            Fork(name) => {
                let across = conv(&format!("{name}a"), inputs, [1, 3], None)?;
                let down = conv(&format!("{name}b"), inputs, [3, 1], None)?;
                (Layer::Branches(vec![vec![across], vec![down]]), 2 * inputs)
            }
        };
        *width = outputs;
        Ok(layer)
    }

    fn conv(&mut self, name: &str, shape: Shape, window: Window) -> Result<Layer> {
        let mut weight = self.tensor(&format!("{name}.conv.weight"), Layout::Conv, shape)?;
        let mut norm = |part: &str| self.fetch(&format!("{name}.bn.{part}"), &[shape.c]);
        let gamma = norm("weight")?;
        let beta = norm("bias")?;
        let mean = norm("running_mean")?;
        let variance = norm("running_var")?;
        ensure!(
            variance.iter().all(|&variance| variance >= 0.0),
            "{name}.bn.running_var has negative values"
        );
        let gains: Vec<f32> = gamma
            .iter()
            .zip(variance)
            .map(|(gamma, variance)| gamma / (variance + NORM_EPS).sqrt())
            .collect();
        weight.iter_mut().zip(gains.iter().cycle()).for_each(|(weight, gain)| *weight *= gain);
        let bias: Vec<f32> =
            (0..shape.c).map(|channel| beta[channel] - mean[channel] * gains[channel]).collect();
        self.upload(shape, &weight, &bias, window, true)
    }

    fn fetch(&mut self, name: &str, shape: &[usize]) -> Result<Vec<f32>> {
        let values = self.state.take(name, shape)?.read().with_context(|| format!("in `{name}`"))?;
        self.checksum.update(bytemuck::cast_slice(&values));
        Ok(values)
    }

    fn tensor(&mut self, name: &str, layout: Layout, shape: Shape) -> Result<Vec<f32>> {
        Ok(layout.import(shape, &self.fetch(name, &layout.published_shape(shape))?))
    }

    fn upload(
        &self,
        shape: Shape,
        weight: &[f32],
        bias: &[f32],
        window: Window,
        relu: bool,
    ) -> Result<Layer> {
        let weight = Array::from_values(self.device, shape, weight)?;
        Ok(Layer::Conv {
            weight,
            bias: Array::from_values(self.device, Shape::vector(shape.c), bias)?,
            window,
            relu,
        })
    }
}
