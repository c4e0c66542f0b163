//! A normalisation or its gradient with its addresses, as the kernels take it.

use std::ops::Range;

use super::affine::{Affine, ParameterGrads};
use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::memory::Span;
use crate::backend::cpu::noise::{FACTOR_BATCH, dropout_factors, read_key};
use crate::backend::cpu::simd::{MAX_LANES, Simd, vectors};
use crate::runtime::Shape;
use crate::runtime::op::{
    Activation, Dropout, GroupNorm, GroupNormGrad, InstanceNorm, InstanceNormGrad, Joined,
};

/// One tensor of a concatenation along channels.
#[derive(Clone, Copy)]
pub struct Part {
    pub values: Span,
    pub first_channel: usize,
    pub width: usize,
}

impl Part {
    /// Both parts. Where there is only one, the second has no channels.
    fn of<S: Simd>(b: &Builder<S>, joined: Joined) -> [Self; 2] {
        let first = Self { values: b.span(joined.first), first_channel: 0, width: joined.first.shape.c };
        let second = Self {
            values: b.optional(joined.second).unwrap_or(first.values),
            first_channel: first.width,
            width: joined.second.map_or(0, |second| second.shape.c),
        };
        [first, second]
    }

    /// Its channels, as the concatenation counts them.
    #[inline(always)]
    pub fn channels(&self) -> Range<usize> {
        self.first_channel..self.first_channel + self.width
    }

    /// The address of its own channel `at` of a pixel, where pixels are counted through the batch.
    #[inline(always)]
    pub fn at(&self, pixel: usize, at: usize) -> *mut f32 {
        self.values.at(pixel * self.width + at)
    }
}

/// What the two directions share.
#[derive(Clone, Copy)]
pub struct Norm {
    pub shape: Shape,
    pub x: [Part; 2],
    pub affine: Affine,
    /// Each image's and group's mean, then its rstd.
    stats: Span,
    pub groups: usize,
    pub eps: f32,
    pub activation: Activation,
    /// The dropout, with its key.
    dropout: Option<(Dropout, Span)>,
}

impl Norm {
    pub fn of_groups<S: Simd>(b: &Builder<S>, op: &GroupNorm) -> Self {
        Self {
            shape: op.y.shape,
            x: Part::of(b, op.x),
            affine: Affine::of_groups(b, op),
            stats: b.span(op.stats),
            groups: op.groups(),
            eps: op.eps,
            activation: op.activation,
            dropout: op.dropout.map(|dropout| (dropout, b.span(dropout.noise.key))),
        }
    }

    pub fn of_instances<S: Simd>(b: &Builder<S>, op: &InstanceNorm) -> Self {
        Self {
            shape: op.y.shape,
            x: Part::of(b, op.x.into()),
            affine: Affine::of_instances(b, op),
            stats: b.span(op.stats),
            groups: op.y.shape.c,
            eps: op.eps,
            activation: op.activation,
            dropout: None,
        }
    }

    /// The channels in a group.
    #[inline(always)]
    pub fn group_width(&self) -> usize {
        self.shape.c / self.groups
    }

    /// Each group's mean and rstd.
    ///
    /// # Safety
    /// Nothing writes this image's statistics while the slice is in use.
    #[inline(always)]
    pub unsafe fn stats<'a>(&self, image: usize) -> &'a [[f32; 2]] {
        // SAFETY: the row is this image's statistics, which nothing writes meanwhile.
        unsafe { self.stats.row(image, 2 * self.groups) }.as_chunks().0
    }

    /// # Safety
    /// Nothing else touches this image's statistics while the slice is in use.
    #[inline(always)]
    pub unsafe fn stats_mut<'a>(&self, image: usize) -> &'a mut [[f32; 2]] {
        // SAFETY: the row is this image's statistics, which nothing else touches meanwhile.
        unsafe { self.stats.row_mut(image, 2 * self.groups) }.as_chunks_mut().0
    }

    /// The floats of a row of channels that [`spread`](Self::spread) can fill.
    #[inline(always)]
    pub fn row_floats(&self) -> usize {
        self.shape.c + MAX_LANES
    }

    /// Gives each channel of `row` the value of its group. A group's last vector runs on into the next group, which is
    /// written after it, or into the row's margin.
    #[inline(always)]
    pub fn spread<S: Simd>(&self, of_groups: impl Iterator<Item = f32>, row: &mut [f32]) {
        let width = self.group_width();
        for (group, value) in of_groups.enumerate() {
            for at in vectors::<S>(width) {
                S::splat(value).write(row, group * width + at);
            }
        }
    }

    /// The scratch that [`dropout_factors`](Self::dropout_factors) needs for so many pixels. It has a margin, so that
    /// whole vectors can be read.
    #[inline(always)]
    pub fn factor_floats(&self, pixels: usize) -> usize {
        (pixels * self.shape.c).next_multiple_of(FACTOR_BATCH) + MAX_LANES
    }

    /// A row of factors for each of an image's `pixels`, or nothing without dropout. The first pixel is even, which
    /// puts it at the start of a Philox block.
    ///
    /// # Safety
    /// Nothing writes the key during the call.
    #[inline(always)]
    pub unsafe fn dropout_factors<'a, S: Simd>(
        &self,
        image: usize,
        pixels: Range<usize>,
        scratch: &'a mut [f32],
    ) -> Option<&'a [f32]> {
        let (dropout, key) = self.dropout?;
        // SAFETY: nothing writes the key during this call.
        let key = unsafe { read_key(key) };
        let scratch = &mut scratch[..self.factor_floats(pixels.len())];
        let (factors, margin) = scratch.split_at_mut(scratch.len() - MAX_LANES);
        dropout_factors::<S>(&dropout, key, image, pixels.start * self.shape.c, factors);
        margin.fill(0.0);
        Some(scratch)
    }
}

#[derive(Clone, Copy)]
pub struct Gradient {
    pub norm: Norm,
    pub dy: Span,
    pub dx: [Part; 2],
    pub add: Option<[Part; 2]>,
    pub add_scale: f32,
    pub parameters: ParameterGrads,
}

impl Gradient {
    pub fn of_groups<S: Simd>(b: &mut Builder<S>, op: &GroupNormGrad, images_per_copy: usize) -> Self {
        Self {
            norm: Norm::of_groups(b, &op.forward),
            dy: b.span(op.dy),
            dx: Part::of(b, op.dx),
            add: op.add.map(|add| Part::of(b, add)),
            add_scale: op.add_scale,
            parameters: ParameterGrads::of_groups(b, op, images_per_copy),
        }
    }

    pub fn of_instances<S: Simd>(b: &mut Builder<S>, op: &InstanceNormGrad) -> Self {
        Self {
            norm: Norm::of_instances(b, &op.forward),
            dy: b.span(op.dy),
            dx: Part::of(b, op.dx.into()),
            add: op.add.map(|add| Part::of(b, add.into())),
            add_scale: 1.0,
            parameters: ParameterGrads::of_instances(b, op),
        }
    }
}
