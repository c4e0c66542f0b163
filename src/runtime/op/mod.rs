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
mod group;
mod instance_norm;
mod norm;
mod pointwise;
mod reduce;
mod spatial;
mod training;

use anyhow::{Result, ensure};
pub use attention::*;
pub use conv::*;
pub use group::*;
pub use instance_norm::*;
pub use norm::*;
pub use pointwise::*;
pub use reduce::*;
pub use spatial::*;
pub use training::*;

use super::{Shape, Tensor};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    Update,
}

#[derive(Clone, Copy, Debug)]
pub struct Operand {
    pub tensor: Tensor,
    pub access: Access,
    pub is_activation: bool,
}

/// A source of random bits, as [`philox`](super::philox) defines them.
#[derive(Clone, Copy, Debug)]
pub struct Noise {
    /// A tensor that holds the four bit patterns of [`Key::to_words`](super::philox::Key::to_words).
    pub key: Tensor,
    /// Keeps apart the streams that share a key.
    pub purpose: u32,
}

/// Collects an op's operands.
#[derive(Default)]
struct Operands(Vec<Operand>);

impl Operands {
    fn activations<T: Into<Option<Tensor>>>(
        self,
        access: Access,
        tensors: impl IntoIterator<Item = T>,
    ) -> Self {
        self.with(access, true, tensors)
    }

    fn floats<T: Into<Option<Tensor>>>(self, access: Access, tensors: impl IntoIterator<Item = T>) -> Self {
        self.with(access, false, tensors)
    }

    fn with<T: Into<Option<Tensor>>>(
        mut self,
        access: Access,
        is_activation: bool,
        tensors: impl IntoIterator<Item = T>,
    ) -> Self {
        self.0.extend(tensors.into_iter().filter_map(Into::into).map(|tensor| Operand {
            tensor,
            access,
            is_activation,
        }));
        self
    }
}

/// What a plan needs to know of every op.
trait Operation {
    fn operands(&self) -> Operands;

    /// Refuses shapes and settings that the definition does not cover, so that kernels can trust them.
    fn check(&self) -> Result<()>;

    /// Twice the multiply-adds of the plain algorithm, or 0 for an op that is bound by memory.
    fn flops(&self) -> u64 {
        0
    }
}

fn gradient_access(accumulate: bool) -> Access {
    if accumulate { Access::Update } else { Access::Write }
}

fn expect_shape<T: Into<Option<Tensor>>>(shape: Shape, tensors: impl IntoIterator<Item = T>) -> Result<()> {
    for tensor in tensors.into_iter().filter_map(Into::into) {
        ensure!(tensor.shape == shape, "found {:?} where {shape:?} is needed", tensor.shape);
    }
    Ok(())
}

/// Accepts `shape`, or one image of it.
fn expect_broadcast(shape: Shape, tensor: impl Into<Option<Tensor>>) -> Result<()> {
    let tensor = tensor.into();
    let is_shared = tensor.is_some_and(|tensor| tensor.shape.n == 1);
    expect_shape(if is_shared { shape.with_n(1) } else { shape }, [tensor])
}

macro_rules! ops {
    ($($name:ident),* $(,)?) => {
        #[derive(Clone, Debug)]
        #[expect(clippy::large_enum_variant, reason = "a plan has a few thousand ops, and they are matched by value")]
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
    Resample, Pool, MaxPoolGrad, Resize, ResizeGrad, AxisMatmul, CopyChannels,
    Cast, Fill, Add, Activate, ActivateGrad, Combine, Blend,
    Dot, ErrorNorm, NormRatio,
    SquaredLoss, VarianceLoss, CrossEntropy, ClipGradient, Adam,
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
