//! A plan as launches: the shared lowering, with this backend's own kernels and 16-bit weights.

use anyhow::Result;

use super::attention::{self, Blocks};
use super::bias;
use super::conv::Convolution;
use super::kernels::has_group_form;
use super::mirror::{Mirror, mirrors};
use super::norm::{self, Slab};
use super::target::Target;
use crate::backend::gpu::{self, Builder, Launch, Products, Schedule};
use crate::runtime::op::{Attention, AttentionGrad, Conv, ConvInputGrad, ConvWeightGrad};
use crate::runtime::{Op, Plan, Slot};

pub struct Lowered {
    pub schedule: Schedule,
    /// Those of weights that the plan changes are refreshed by the schedule. The others are left to the program.
    pub mirrors: Vec<Mirror>,
}

impl Lowered {
    pub fn bytes(&self) -> u64 {
        self.schedule.layout.total_bytes()
            + self.mirrors.iter().map(|mirror| mirror.copy.bytes()).sum::<u64>()
    }
}

impl Target {
    pub fn lower(self, plan: &Plan) -> Result<Lowered> {
        plan.ops()
            .iter()
            .flat_map(Op::members)
            .filter_map(Convolution::of)
            .try_for_each(|convolution| convolution.check())?;
        let mirrors = mirrors(plan);
        let mut ops = gpu::lower(plan, &Lowering { target: self, mirrors: &mirrors });
        for mirror in &mirrors {
            if let Slot::Persistent { written: true, .. } = plan.slots()[mirror.master.slot] {
                ops[mirror.first_reader].launches.insert(0, mirror.refresh());
            }
        }
        Ok(Lowered { schedule: Schedule::new(plan, ops, u64::MAX), mirrors })
    }

    /// The launches of `op` by itself, with no mirror of its weights.
    pub fn launches(self, op: &Op, variant: Option<&str>) -> Vec<Launch> {
        gpu::lower_detached(op, variant, &Lowering { target: self, mirrors: &[] }).launches
    }

    pub fn scratch_bytes(self, plan: &Plan) -> Vec<u64> {
        let ops = gpu::lower(plan, &Lowering { target: self, mirrors: &mirrors(plan) });
        ops.iter().map(Builder::scratch_bytes).collect()
    }

    pub fn variants(self, op: &Op) -> Vec<&'static str> {
        let mut variants = match (op, Convolution::of(gpu::largest_member(op))) {
            (_, Some(convolution)) => {
                convolution.tilings(self, op.members().len()).map(|tiling| tiling.variant()).collect()
            }
            (Op::Attention(_) | Op::AttentionGrad(_), _) => attention::variants(self.precision),
            (Op::GroupNorm(forward), _) => norm::variants(op, forward),
            (Op::GroupNormGrad(grad), _) => norm::variants(op, &grad.forward),
            _ if matches!(gpu::largest_member(op), Op::BiasGrad(_)) => bias::VARIANTS.to_vec(),
            _ => Vec::new(),
        };
        variants.extend(gpu::variants(op));
        variants
    }
}

struct Lowering<'a> {
    target: Target,
    mirrors: &'a [Mirror],
}

impl Lowering<'_> {
    fn convolve(&self, b: &mut Builder, op: impl Into<Convolution>) {
        op.into().lower(b, self.target, self.mirrors);
    }

    fn blocks<'a>(&self, b: &Builder, op: &'a Attention) -> Blocks<'a> {
        Blocks::choose(op, self.target.precision, self.target.multiprocessors, b.variant())
    }
}

impl Products for Lowering<'_> {
    fn conv(&self, b: &mut Builder, op: &Conv) {
        self.convolve(b, op);
    }

    fn conv_input_grad(&self, b: &mut Builder, op: &ConvInputGrad) {
        self.convolve(b, op);
    }

    fn conv_weight_grad(&self, b: &mut Builder, op: &ConvWeightGrad) {
        self.convolve(b, op);
    }

    fn attention(&self, b: &mut Builder, op: &Attention) {
        self.blocks(b, op).forward(b);
    }

    fn attention_grad(&self, b: &mut Builder, op: &AttentionGrad) {
        self.blocks(b, &op.forward).backward(b, op);
    }

    fn can_join(&self, launch: &Launch) -> bool {
        has_group_form(launch.kernel)
    }

    fn take_over(&self, b: &mut Builder, op: &Op) -> bool {
        let slab = |b: &Builder, norm| Slab::choose(norm, self.target.multiprocessors, b.variant());
        match op {
            Op::BiasGrad(op) => bias::try_to_lower(b, op),
            Op::GroupNorm(op) => slab(b, op).map(|slab| slab.forward(b, op)).is_some(),
            Op::GroupNormGrad(op) => slab(b, &op.forward).map(|slab| slab.backward(b, op)).is_some(),
            _ => false,
        }
    }
}
