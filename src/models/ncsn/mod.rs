//! NCSN and NCSNv2 (Song and Ermon, 2019 and 2020): a residual trunk, and a RefineNet that climbs back up it.
//!
//! Neither has an embedding. NCSN's norms have parameters for each noise scale, and NCSNv2 is told nothing: its
//! output is divided by σ. Tensors have the names of the authors' checkpoints.

mod layers;
mod refine;
mod residual;

use self::layers::Layers;
use self::refine::RefineBlock;
use self::residual::{Block, Reduction};
use crate::config::{Config, NetworkName};
use crate::nn::{
    Activation, Axes, Conv, Epilogue, InputShapes, Inputs, InstanceNorm, Network, Parameters, Pass,
};
use crate::runtime::Tensor;

/// One stage of the trunk, and the refine block that reads it.
struct Stage {
    name: &'static str,
    refine_name: &'static str,
    /// In multiples of `model.nf`.
    width: usize,
    reduction: Reduction,
}

const fn stage(name: &'static str, refine_name: &'static str, width: usize, reduction: Reduction) -> Stage {
    Stage { name, refine_name, width, reduction }
}

const FOUR_STAGES: [Stage; 4] = [
    stage("res1", "refine4", 1, Reduction::None),
    stage("res2", "refine3", 2, Reduction::Pool),
    stage("res3", "refine2", 2, Reduction::Dilate(2)),
    stage("res4", "refine1", 2, Reduction::Dilate(4)),
];

const FIVE_STAGES: [Stage; 5] = [
    stage("res1", "refine5", 1, Reduction::None),
    stage("res2", "refine4", 2, Reduction::Pool),
    stage("res3", "refine3", 2, Reduction::Pool),
    stage("res4", "refine2", 4, Reduction::Dilate(2)),
    stage("res5", "refine1", 4, Reduction::Dilate(4)),
];

const SIX_STAGES: [Stage; 6] = [
    stage("res1", "refine5", 1, Reduction::None),
    stage("res2", "refine4", 2, Reduction::Pool),
    stage("res3", "refine3", 2, Reduction::Pool),
    stage("res31", "refine31", 2, Reduction::Pool),
    stage("res4", "refine2", 4, Reduction::Dilate(2)),
    stage("res5", "refine1", 4, Reduction::Dilate(4)),
];

pub struct RefineNet {
    /// The input is padded to multiples of this.
    stride: usize,
    begin: Conv,
    /// Reads the condition, and adds to the first convolution.
    condition: Option<Conv>,
    /// Two blocks for each stage.
    stages: Vec<[Block; 2]>,
    /// The last stage's first.
    refine: Vec<RefineBlock>,
    norm: InstanceNorm,
    end: Conv,
}

impl RefineNet {
    pub fn new(parameters: &mut Parameters, config: &Config, shapes: &InputShapes) -> Self {
        let model = &config.model;
        let nf = model.nf;
        let plan: &[Stage] = match model.name {
            NetworkName::Ncsnv2Deeper => &FIVE_STAGES,
            NetworkName::Ncsnv2Deepest => &SIX_STAGES,
            _ => &FOUR_STAGES,
        };
        parameters.use_torch_init();
        let scales = (model.name == NetworkName::Ncsn).then_some(model.num_scales);
        let mut layers = Layers { parameters, scales };
        let begin = layers.conv("begin_conv", shapes.x.c, nf, 1);

        let mut width = nf;
        let mut stages = Vec::new();
        for stage in plan {
            let inputs = std::mem::replace(&mut width, stage.width * nf);
            let first =
                Block::first(&mut layers, &format!("{}.0", stage.name), inputs, width, stage.reduction);
            let second =
                Block::plain(&mut layers, &format!("{}.1", stage.name), width, stage.reduction.dilation());
            stages.push([first, second]);
        }

        let mut refine = Vec::new();
        for (index, stage) in plan.iter().enumerate().rev() {
            // A refine block ends as wide as the stage that the next one reads.
            let outputs = plan[index.saturating_sub(1)].width * nf;
            let has_coarser = index + 1 < plan.len();
            let output_units = if index == 0 { 3 } else { 1 };
            let inputs = stage.width * nf;
            refine.push(RefineBlock::new(
                &mut layers,
                stage.refine_name,
                inputs,
                outputs,
                has_coarser,
                output_units,
            ));
        }
        let norm = layers.norm("normalizer", nf, Activation::Elu);
        let end = layers.conv("end_conv", nf, config.output_channels(), 1);

        let rows = shapes.class.or(shapes.vector).map(|shape| Conv::linear(shape.c, nf));
        let paired = shapes.paired.map(|shape| Conv::spatial(Axes::Two, 3, shape.c, nf));
        let name = format!("{}stem", Parameters::CONDITION_PREFIX);
        let condition = rows.or(paired).map(|conv| conv.without_bias().build(parameters, &name));
        Self { stride: config.stride(), begin, condition, stages, refine, norm, end }
    }

    fn pad(&self, pass: &mut Pass, x: Tensor) -> Tensor {
        pass.pad_or_crop(x, x.shape.h.next_multiple_of(self.stride), x.shape.w.next_multiple_of(self.stride))
    }

    fn condition_epilogue(&self, pass: &mut Pass, inputs: &Inputs) -> Epilogue {
        let Some(conv) = self.condition else { return Epilogue::NONE };
        if let Some(paired) = inputs.paired {
            let paired = self.pad(pass, paired);
            return Epilogue::residual(conv.forward(pass, paired), 1.0);
        }
        Epilogue::image_bias(inputs.class.or(inputs.vector).map(|rows| conv.forward(pass, rows)))
    }
}

impl Network for RefineNet {
    fn forward(&self, pass: &mut Pass, inputs: &Inputs) -> Tensor {
        let labels = inputs.noise_level;
        let x = self.pad(pass, inputs.x);
        let epilogue = self.condition_epilogue(pass, inputs);
        let mut h = self.begin.forward_with(pass, x, epilogue);
        let mut outputs = Vec::new();
        for stage in &self.stages {
            for &block in stage {
                h = pass.recomputable(move |pass| block.forward(pass, h, labels));
            }
            outputs.push(h);
        }
        let mut coarser = None;
        for (refine, &output) in self.refine.iter().zip(outputs.iter().rev()) {
            h = refine.forward(pass, output, coarser, labels);
            coarser = Some(h);
        }
        let h = self.norm.forward(pass, h, labels);
        let y = self.end.forward(pass, h);
        pass.pad_or_crop(y, inputs.x.shape.h, inputs.x.shape.w)
    }
}
