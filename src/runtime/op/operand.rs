//! How an op declares the tensors that it touches, and checks their shapes.

use anyhow::{Result, ensure};

use crate::runtime::tensor::{Shape, Tensor};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// It is read, and then written.
    Update,
}

#[derive(Clone, Copy, Debug)]
pub struct Operand {
    pub tensor: Tensor,
    pub access: Access,
    pub is_activation: bool,
}

/// Collects an op's operands.
#[derive(Default)]
pub(super) struct Operands(pub Vec<Operand>);

impl Operands {
    pub fn activations<T: Into<Option<Tensor>>>(
        self,
        access: Access,
        tensors: impl IntoIterator<Item = T>,
    ) -> Self {
        self.with(access, true, tensors)
    }

    pub fn floats<T: Into<Option<Tensor>>>(
        self,
        access: Access,
        tensors: impl IntoIterator<Item = T>,
    ) -> Self {
        self.with(access, false, tensors)
    }

    pub fn with<T: Into<Option<Tensor>>>(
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
pub(super) trait Operation {
    fn operands(&self) -> Operands;

    /// Refuses shapes and settings that the definition does not cover, so that kernels can trust them.
    fn check(&self) -> Result<()>;

    /// Twice the multiply-adds of the plain algorithm, or 0 for an op that is bound by memory.
    fn flops(&self) -> u64 {
        0
    }
}

pub(super) fn gradient_access(accumulate: bool) -> Access {
    if accumulate { Access::Update } else { Access::Write }
}

pub(super) fn expect_shape<T: Into<Option<Tensor>>>(
    shape: Shape,
    tensors: impl IntoIterator<Item = T>,
) -> Result<()> {
    for tensor in tensors.into_iter().filter_map(Into::into) {
        ensure!(tensor.shape == shape, "found {:?} where {shape:?} is needed", tensor.shape);
    }
    Ok(())
}

/// Accepts `shape`, or one image of it.
pub(super) fn expect_broadcast(shape: Shape, tensor: impl Into<Option<Tensor>>) -> Result<()> {
    let tensor = tensor.into();
    let is_shared = tensor.is_some_and(|tensor| tensor.shape.n == 1);
    expect_shape(if is_shared { shape.with_n(1) } else { shape }, [tensor])
}
