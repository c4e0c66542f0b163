//! The closed set of ops. Each struct's comment is its definition, and `backend::reference` its executable form.
//!
//! Conventions:
//! - An operand is an *activation*, stored in the device's activation type, or `f32`. Arithmetic and sums are
//!   `f32` either way; only convolutions and attention may round their factors to the device's precision.
//! - Outputs are overwritten, except weight gradients with `accumulate` set, which are added to.
//! - Outputs overlap no other operand, except that `y` of [`Combine`] and [`Blend`] may be one of the inputs.
//! - A tensor described as `[n|1, ..]` has one entry for each image, or one for all.
//! - Sums are taken in a fixed order, so a replay repeats bit for bit.

mod attention;
mod conv;
mod instance_norm;
mod norm;
mod operand;
mod pointwise;
mod rearrange;
mod reduce;
mod spatial;
mod training;

use anyhow::{Result, ensure};
pub use attention::*;
pub use conv::*;
pub use instance_norm::*;
pub use norm::*;
pub use operand::{Access, Operand};
pub use pointwise::*;
pub use rearrange::*;
pub use reduce::*;
pub use spatial::*;
pub use training::*;

use self::operand::{Operands, Operation};

macro_rules! ops {
    ($($name:ident),* $(,)?) => {
        #[derive(Clone, Debug)]
        pub enum Op {
            $($name($name)),*
        }

        $(impl From<$name> for Op {
            fn from(op: $name) -> Self {
                Self::$name(op)
            }
        })*

        impl Op {
            #[cfg(test)]
            pub const NAMES: &[&str] = &[$(stringify!($name)),*];

            pub fn name(&self) -> &'static str {
                match self {
                    $(Self::$name(_) => stringify!($name)),*
                }
            }

            fn operation(&self) -> &dyn Operation {
                match self {
                    $(Self::$name(op) => op),*
                }
            }
        }
    };
}

ops! {
    Conv, ConvInputGrad, ConvWeightGrad, BiasGrad,
    GroupNorm, GroupNormGrad, InstanceNorm, InstanceNormGrad, Standardize, StandardizeGrad,
    Attention, AttentionGrad,
    Resample, Pool, MaxPoolGrad, Resize, ResizeGrad, AxisMatmul, CopyChannels, Rearrange,
    Cast, Fill, Add, Multiply, Activate, ActivateGrad, Bend, BendGrad, Combine, Blend, Map,
    Dot, ErrorNorm, NormRatio,
    SquaredLoss, HuberLoss, VarianceLoss, CrossEntropy, ClipGradient, Adam,
    Group,
}

impl Op {
    pub fn operands(&self) -> Vec<Operand> {
        self.operation().operands().0
    }

    pub fn flops(&self) -> u64 {
        self.operation().flops()
    }

    /// The members of a [`Group`], or any other op by itself.
    pub fn members(&self) -> &[Op] {
        match self {
            Self::Group(group) => &group.members,
            _ => std::slice::from_ref(self),
        }
    }

    /// The memory traffic of touching every operand once.
    pub fn bytes(&self) -> u64 {
        let passes = |operand: &Operand| if operand.access == Access::Update { 2 } else { 1 };
        self.operands().iter().map(|operand| passes(operand) * operand.tensor.bytes()).sum()
    }

    /// The name, and the shapes that decide speed. Ops with one signature share a kernel variant.
    pub fn signature(&self) -> String {
        let tensors = match self {
            Self::Group(Group { members }) => {
                let first = members.first().map_or_else(String::new, Op::signature);
                return format!("Group of {} {first}", members.len());
            }
            Self::Conv(op) => vec![op.x, op.weight, op.y],
            Self::ConvInputGrad(op) => vec![op.dy, op.weight, op.dx],
            Self::ConvWeightGrad(op) => vec![op.x, op.dy, op.dweight],
            _ => self.operands().iter().map(|operand| operand.tensor).collect(),
        };
        let mut shapes: Vec<_> = tensors.iter().map(|tensor| format!("{:?}", tensor.shape)).collect();
        shapes.dedup();
        if let Some(window) = self.conv_window().filter(|window| window.dilation > 1) {
            shapes.push(format!("dilated {}", window.dilation));
        }
        format!("{} {}", self.name(), shapes.join(" "))
    }

    fn conv_window(&self) -> Option<Window> {
        match self {
            Self::Conv(op) => Some(op.window),
            Self::ConvInputGrad(op) => Some(op.window),
            Self::ConvWeightGrad(op) => Some(op.window),
            _ => None,
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        self.operation().check()
    }

    pub(super) fn allows_in_place(&self) -> bool {
        matches!(self, Self::Combine(_) | Self::Blend(_))
    }
}

/// Two or more ops of one kind, none of which touches what another writes. A backend may run them in any order
/// or all at once, as a grouped matrix product does.
#[derive(Clone, Debug)]
pub struct Group {
    pub members: Vec<Op>,
}

impl Group {
    /// One group of `members`, or they themselves where they are too few.
    pub fn of(members: Vec<Op>) -> Vec<Op> {
        if members.len() > 1 { vec![Self { members }.into()] } else { members }
    }
}

impl Operation for Group {
    /// The plan refuses an output that overlaps another operand, which proves the members independent.
    fn operands(&self) -> Operands {
        Operands(self.members.iter().flat_map(Op::operands).collect())
    }

    fn check(&self) -> Result<()> {
        ensure!(self.members.len() >= 2, "a group has fewer than two members");
        for member in &self.members {
            ensure!(!matches!(member, Op::Group(_)), "a group holds a group");
            ensure!(member.name() == self.members[0].name(), "a group holds ops of two kinds");
            member.check()?;
        }
        Ok(())
    }

    fn flops(&self) -> u64 {
        self.members.iter().map(Op::flops).sum()
    }
}
