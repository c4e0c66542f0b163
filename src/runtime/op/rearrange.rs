//! Copies that put elements in another order, or repeat them.

use anyhow::{Result, ensure};

use super::operand::Access::{Read, Write};
use super::operand::{Operands, Operation};
use crate::runtime::tensor::Tensor;

/// One axis of the output of a [`Rearrange`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Walk {
    pub extent: usize,
    /// How far a step along it moves in the input. With 0 the input is repeated.
    pub stride: usize,
}

impl Walk {
    /// The axes of a dense row-major array.
    pub fn dense(extents: &[usize]) -> Vec<Self> {
        let axis = |axis: usize| Self { extent: extents[axis], stride: extents[axis + 1..].iter().product() };
        (0..extents.len()).map(axis).collect()
    }

    /// The fewest axes, and at least one, that visit the same elements in the same order.
    pub fn merged(axes: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut merged: Vec<Self> = Vec::new();
        for axis in axes.into_iter().filter(|axis| axis.extent != 1) {
            match merged.last_mut() {
                Some(outer) if outer.stride == axis.extent * axis.stride => {
                    *outer = Self { extent: outer.extent * axis.extent, stride: axis.stride };
                }
                _ => merged.push(axis),
            }
        }
        if merged.is_empty() { vec![Self { extent: 1, stride: 1 }] } else { merged }
    }
}

/// Each image of `y`, seen as an array with the extents of `axes`, is `y[i, j, ..] = x[i * stride₀ + j * stride₁ + ..]`.
/// That covers permuting axes and broadcasting along them. Both are activations.
#[derive(Clone, Debug)]
pub struct Rearrange {
    /// `[n|1, ..]`.
    pub x: Tensor,
    pub y: Tensor,
    /// From 1 to [`Rearrange::MAX_AXES`], outermost first.
    pub axes: Vec<Walk>,
}

impl Rearrange {
    pub const MAX_AXES: usize = 6;

    /// How far one image of `y` moves in `x`.
    pub fn image_stride(&self) -> usize {
        if self.x.shape.n == 1 { 0 } else { self.x.shape.per_image() }
    }
}

impl Operation for Rearrange {
    fn operands(&self) -> Operands {
        Operands::default().activations(Read, [self.x]).activations(Write, [self.y])
    }

    fn check(&self) -> Result<()> {
        ensure!((1..=Self::MAX_AXES).contains(&self.axes.len()), "there are no axes, or too many");
        ensure!([1, self.y.shape.n].contains(&self.x.shape.n), "the numbers of images differ");
        let count = self.axes.iter().map(|axis| axis.extent).fold(1, usize::saturating_mul);
        ensure!(count == self.y.shape.per_image(), "the axes do not cover the output");
        let reaches = self.axes.iter().map(|axis| (axis.extent - 1).saturating_mul(axis.stride));
        ensure!(
            reaches.fold(0, usize::saturating_add) < self.x.shape.per_image(),
            "the axes leave the input"
        );
        Ok(())
    }
}
