//! Ops as launches: the shared lowering, with this backend's products, fitted to its bindings and registers.

use super::attention;
use super::conv::Convolution;
use super::gpu::{self, Builder, Grid, Launch, Products};
use super::limits::Limits;
use super::pixelwise::Pixelwise;
use super::prelude::BINDINGS;
use crate::runtime::op::{Attention, AttentionGrad, Conv, ConvInputGrad, ConvWeightGrad};
use crate::runtime::{Dtype, Op, Plan, Shape, Tensor};

/// The inputs of the `gather` kernel.
const GATHERED: [(&str, &str); 4] = [("x0", "count0"), ("x1", "count1"), ("x2", "count2"), ("x3", "count3")];

pub fn lower(plan: &Plan, limits: &Limits) -> Vec<Builder> {
    gpu::lower(plan, &Wgsl(limits)).into_iter().map(|builder| fit(builder, limits)).collect()
}

pub fn launches(op: &Op, variant: Option<&str>, limits: &Limits) -> Vec<Launch> {
    fit(gpu::lower_detached(op, variant, &Wgsl(limits)), limits).launches
}

pub fn variants(op: &Op, limits: &Limits) -> Vec<&'static str> {
    let convolution = Convolution::of(gpu::largest_member(op));
    let own = convolution.map(|convolution| convolution.variants(limits, op.members().len()));
    [own.unwrap_or_default(), gpu::variants(op)].concat()
}

struct Wgsl<'a>(&'a Limits);

impl Products for Wgsl<'_> {
    fn conv(&self, b: &mut Builder, op: &Conv) {
        Convolution::Pixelwise(Pixelwise::forward(op)).lower(b, self.0);
    }

    fn conv_input_grad(&self, b: &mut Builder, op: &ConvInputGrad) {
        Convolution::Pixelwise(Pixelwise::input_grad(op)).lower(b, self.0);
    }

    fn conv_weight_grad(&self, b: &mut Builder, op: &ConvWeightGrad) {
        Convolution::WeightGrad(op).lower(b, self.0);
    }

    fn attention(&self, b: &mut Builder, op: &Attention) {
        attention::forward(b, op);
    }

    fn attention_grad(&self, b: &mut Builder, op: &AttentionGrad) {
        attention::backward(b, op);
    }

    fn can_join(&self, launch: &Launch) -> bool {
        launch.buffers.len() <= BINDINGS
    }
}

fn fit(mut builder: Builder, limits: &Limits) -> Builder {
    gather_surplus_buffers(&mut builder);
    if limits.profile.has_few_registers {
        builder.launches.iter_mut().for_each(reread_rather_than_spill);
    }
    builder
}

/// GroupNorm's gradient holds eight values for each of its pixels.
fn reread_rather_than_spill(launch: &mut Launch) {
    let holds_many = launch.constants.iter().any(|&(name, pixels)| name == "HELD" && pixels > 4);
    if launch.kernel == "group_norm_grad" && holds_many {
        launch.constant("REREADS", 1);
    }
}

/// When a kernel has more buffers than bindings, the last binding serves the rest, so they must lie together.
/// They are scratch or small inputs, and one launch copies those inputs into scratch.
fn gather_surplus_buffers(b: &mut Builder) {
    let mut launches = std::mem::take(&mut b.launches);
    let mut surplus: Vec<&mut Tensor> =
        (launches.iter_mut().filter(|launch| launch.buffers.len() > BINDINGS))
            .flat_map(|launch| &mut launch.buffers[BINDINGS - 1..])
            .filter_map(|buffer| buffer.tensor.as_mut().filter(|tensor| !b.is_scratch(**tensor)))
            .collect();
    let mut inputs: Vec<Tensor> = Vec::new();
    for tensor in &surplus {
        if !inputs.contains(tensor) {
            inputs.push(**tensor);
        }
    }
    for inputs in inputs.chunks(GATHERED.len()) {
        let room = |tensor: &Tensor| tensor.elements().next_multiple_of(4);
        let copies = b.scratch(Shape::vector(inputs.iter().map(room).sum()), Dtype::F32);
        let gather = b.launch("gather", Grid::items(1, inputs.iter().map(room).max().unwrap_or(0), 4));
        for (index, (name, count)) in GATHERED.into_iter().enumerate() {
            gather
                .whole(name, inputs.get(index).copied())
                .uint(count, inputs.get(index).map_or(0, Tensor::elements));
        }
        gather.whole("y", copies);
        for tensor in &mut surplus {
            if let Some(index) = inputs.iter().position(|input| input == *tensor) {
                **tensor = copies.slice(inputs[..index].iter().map(room).sum(), tensor.shape);
            }
        }
    }
    b.launches.append(&mut launches);
}
