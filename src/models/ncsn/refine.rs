//! The refine block of RefineNet (Lin et al., 2017), as NCSN has it.

use super::layers::Layers;
use crate::nn::{Activation, Conv, Epilogue, InstanceNorm, Pass};
use crate::runtime::Tensor;
use crate::runtime::op::Filter;

/// The side of the chained pools' window.
const POOL: usize = 5;

/// Adapts a stage's output and the coarser block's, fuses them, pools the sum, and ends with more units.
pub struct RefineBlock {
    fine: Input,
    /// Absent from the first block.
    coarse: Option<Input>,
    pools: [PooledConv; 2],
    output_units: Vec<Unit>,
}

impl RefineBlock {
    /// Both inputs have `inputs` channels.
    pub fn new(
        layers: &mut Layers,
        name: &str,
        inputs: usize,
        outputs: usize,
        has_coarser: bool,
        output_units: usize,
    ) -> Self {
        let mut input = |index: usize| Input {
            units: Unit::chain(layers, &format!("{name}.adapt_convs.{index}"), inputs, 2),
            fusion: has_coarser.then(|| Fusion {
                norm: layers.refine_norm(&format!("{name}.msf.norms.{index}"), inputs, Activation::Identity),
                conv: layers.conv(&format!("{name}.msf.convs.{index}"), inputs, outputs, 1),
            }),
        };
        let fine = input(0);
        let coarse = has_coarser.then(|| input(1));
        let pools = [0, 1].map(|index| PooledConv {
            norm: layers.refine_norm(&format!("{name}.crp.norms.{index}"), outputs, Activation::Identity),
            conv: layers.conv_without_bias(&format!("{name}.crp.convs.{index}"), outputs),
        });
        let output_units = Unit::chain(layers, &format!("{name}.output_convs"), outputs, output_units);
        Self { fine, coarse, pools, output_units }
    }

    pub fn forward(&self, pass: &mut Pass, fine: Tensor, coarse: Option<Tensor>, labels: Tensor) -> Tensor {
        let coarse = self.coarse.as_ref().zip(coarse).map(|(input, x)| {
            let h = input.forward(pass, x, None, labels);
            pass.resize(h, fine.shape.h, fine.shape.w)
        });
        let h = self.fine.forward(pass, fine, coarse, labels);

        let [first, second] = self.pools;
        let h = pass.recomputable(move |pass| {
            let h = pass.activate(h, Activation::Elu);
            let pooled = first.forward(pass, h, None, labels);
            let sum = pass.add(h, pooled, 1.0);
            second.forward(pass, pooled, Some(sum), labels)
        });
        Unit::forward_all(&self.output_units, pass, h, labels)
    }
}

struct Input {
    units: Vec<Unit>,
    /// Absent where there is only one input.
    fusion: Option<Fusion>,
}

struct Fusion {
    norm: Option<InstanceNorm>,
    conv: Conv,
}

impl Input {
    fn forward(&self, pass: &mut Pass, x: Tensor, summand: Option<Tensor>, labels: Tensor) -> Tensor {
        let h = Unit::forward_all(&self.units, pass, x, labels);
        let Some(Fusion { norm, conv }) = &self.fusion else { return h };
        let h = norm.map_or(h, |norm| norm.forward(pass, h, labels));
        conv.forward_with(pass, h, Epilogue::residual(summand, 1.0))
    }
}

/// A link of the chained residual pooling: NCSN takes the mean of a norm, and NCSNv2 the maximum.
#[derive(Clone, Copy)]
struct PooledConv {
    norm: Option<InstanceNorm>,
    conv: Conv,
}

impl PooledConv {
    fn forward(&self, pass: &mut Pass, x: Tensor, summand: Option<Tensor>, labels: Tensor) -> Tensor {
        let pooled = match self.norm {
            Some(norm) => {
                let h = norm.forward(pass, x, labels);
                // A box filter counts the padding, as the authors' mean does.
                let mean = Filter { taps: vec![1.0 / POOL as f32; POOL], up: 1, down: 1, pad: POOL / 2 };
                pass.filter(h, mean, h.shape)
            }
            None => pass.max_pool(x, POOL),
        };
        self.conv.forward_with(pass, pooled, Epilogue::residual(summand, 1.0))
    }
}

/// A residual convolution unit: twice ELU and a convolution, plus its input. NCSN has a norm before each ELU.
#[derive(Clone, Copy)]
struct Unit {
    norms: [Option<InstanceNorm>; 2],
    convs: [Conv; 2],
}

impl Unit {
    fn chain(layers: &mut Layers, name: &str, channels: usize, count: usize) -> Vec<Self> {
        let unit = |unit: usize| {
            let name = |half: usize, layer: &str| format!("{name}.{unit}_{half}_{layer}");
            Self {
                norms: [1, 2].map(|half| layers.refine_norm(&name(half, "norm"), channels, Activation::Elu)),
                convs: [1, 2].map(|half| layers.conv_without_bias(&name(half, "conv"), channels)),
            }
        };
        (1..=count).map(unit).collect()
    }

    fn forward_all(units: &[Self], pass: &mut Pass, x: Tensor, labels: Tensor) -> Tensor {
        units.iter().fold(x, |x, &unit| pass.recomputable(move |pass| unit.forward(pass, x, labels)))
    }

    fn forward(&self, pass: &mut Pass, x: Tensor, labels: Tensor) -> Tensor {
        let activate = |pass: &mut Pass, half: usize, h: Tensor| match self.norms[half] {
            Some(norm) => norm.forward(pass, h, labels),
            None => pass.activate(h, Activation::Elu),
        };
        let h = activate(pass, 0, x);
        let h = self.convs[0].forward(pass, h);
        let h = activate(pass, 1, h);
        self.convs[1].forward_with(pass, h, Epilogue::residual(x, 1.0))
    }
}
