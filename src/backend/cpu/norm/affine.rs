//! Each image's gain and offset for every channel, and the gradients of the parameters that they are made from.
//!
//! | Norm | Gain | Offset |
//! |---|---|---|
//! | GroupNorm | `gamma * (1 + scale)` | `beta * (1 + scale) + shift` |
//! | InstanceNorm++ | `γ` | `γ * α * m + β` |
//!
//! These are a few rows of channels for each image, so they are plain loops.

use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::memory::{PerImage, Span};
use crate::backend::cpu::reduce::{Copies, add_copies};
use crate::backend::cpu::simd::Simd;
use crate::runtime::op::{
    AffineGrads, GroupNorm, GroupNormGrad, InstanceAffine, InstanceNorm, InstanceNormGrad,
};

/// InstanceNorm++'s parameters or their gradients, with the labels that choose among their rows.
#[derive(Clone, Copy)]
pub struct Table {
    gamma: Span,
    alpha: Span,
    beta: Span,
    labels: Option<PerImage>,
    rows: usize,
    row_stride: usize,
    channels: usize,
}

impl Table {
    fn new<S: Simd>(b: &Builder<S>, op: &InstanceNorm, affine: InstanceAffine) -> Self {
        let columns = affine.columns();
        Self {
            gamma: b.span(columns.gamma),
            alpha: b.span(columns.alpha),
            beta: b.span(columns.beta),
            labels: op.labels.map(|labels| b.per_image(labels)),
            rows: columns.rows,
            row_stride: columns.row_stride,
            channels: op.x.shape.c,
        }
    }

    /// # Safety
    /// Nothing writes the labels during the call.
    #[inline(always)]
    unsafe fn row_of(&self, image: usize) -> usize {
        // SAFETY: nothing writes the labels during this call.
        let [label] = self.labels.map_or([0.0], |labels| unsafe { labels.of(image).to_array() });
        (label as usize).min(self.rows - 1)
    }

    /// One row of γ, of α and of β.
    #[inline(always)]
    fn row(&self, row: usize) -> [Span; 3] {
        let start = row * self.row_stride;
        [self.gamma, self.alpha, self.beta].map(|values| values.slice(start..start + self.channels))
    }
}

/// Standardises an image's means across its channels, which gives InstanceNorm++'s `m`.
struct Standardizer<'a> {
    /// Each channel's mean and rstd.
    stats: &'a [[f32; 2]],
    centre: f32,
    rstd: f32,
}

impl<'a> Standardizer<'a> {
    fn new(stats: &'a [[f32; 2]], eps: f32) -> Self {
        let means = || stats.iter().map(|&[mean, _]| f64::from(mean));
        let centre = means().sum::<f64>() / stats.len() as f64;
        let variance = means().map(|mean| (mean - centre).powi(2)).sum::<f64>() / (stats.len() - 1) as f64;
        Self { stats, centre: centre as f32, rstd: (variance + f64::from(eps)).sqrt().recip() as f32 }
    }

    #[inline(always)]
    fn m(&self, channel: usize) -> f32 {
        (self.stats[channel][0] - self.centre) * self.rstd
    }
}

#[derive(Clone, Copy)]
pub enum Affine {
    Groups { gamma: Span, beta: Span, scale_shift: Option<PerImage> },
    Instances { table: Table, eps: f32 },
}

impl Affine {
    pub fn of_groups<S: Simd>(b: &Builder<S>, op: &GroupNorm) -> Self {
        let scale_shift = op.scale_shift.map(|tensor| b.per_image(tensor));
        Self::Groups { gamma: b.span(op.gamma), beta: b.span(op.beta), scale_shift }
    }

    pub fn of_instances<S: Simd>(b: &Builder<S>, op: &InstanceNorm) -> Self {
        Self::Instances { table: Table::new(b, op, op.affine), eps: op.eps }
    }

    /// Fills in an image's `gain` and `offset`, given each group's mean and rstd in `stats`.
    ///
    /// # Safety
    /// Nothing writes the parameters, the labels, or the scale and shift during the call.
    #[inline(always)]
    pub unsafe fn fold(&self, image: usize, stats: &[[f32; 2]], gain: &mut [f32], offset: &mut [f32]) {
        match *self {
            // SAFETY: these tensors are only read, and nothing writes them during this call.
            Self::Groups { gamma, beta, scale_shift } => unsafe {
                gain.copy_from_slice(gamma.all());
                offset.copy_from_slice(beta.all());
                let Some(scale_shift) = scale_shift else { return };
                let (scale, shift) = scale_shift.of(image).all().split_at(gain.len());
                for (((gain, offset), scale), shift) in gain.iter_mut().zip(offset).zip(scale).zip(shift) {
                    *gain *= 1.0 + scale;
                    *offset = *offset * (1.0 + scale) + shift;
                }
            },
            Self::Instances { table, eps } => {
                // SAFETY: the table and the labels are only read, and nothing writes them during this call.
                let [gamma, alpha, beta] = unsafe { table.row(table.row_of(image)).map(|row| row.all()) };
                let means = Standardizer::new(stats, eps);
                gain.copy_from_slice(gamma);
                for (channel, offset) in offset.iter_mut().enumerate() {
                    *offset = gamma[channel] * alpha[channel] * means.m(channel) + beta[channel];
                }
            }
        }
    }
}

/// The gradients of one image's gain and offset, for every channel.
#[derive(Clone, Copy)]
pub struct FoldedGrads<'a> {
    pub dgain: &'a [f32],
    pub doffset: &'a [f32],
}

/// The parameters' gradients. Every `images_per_copy` images sum theirs into a copy of their own, in order, and a
/// later step adds up the copies.
#[derive(Clone, Copy)]
pub struct ParameterGrads {
    affine: Affine,
    dgammas: Span,
    /// It is empty for GroupNorm.
    dalphas: Span,
    dbetas: Span,
    dscale_shift: Option<Span>,
    images_per_copy: usize,
    copies: usize,
    channels: usize,
}

impl ParameterGrads {
    pub fn of_groups<S: Simd>(b: &mut Builder<S>, op: &GroupNormGrad, images_per_copy: usize) -> Self {
        let copies = op.dy.shape.n.div_ceil(images_per_copy);
        let channels = op.dy.shape.c;
        Self {
            affine: Affine::of_groups(b, &op.forward),
            dgammas: b.shared(copies * channels),
            dalphas: b.shared(0),
            dbetas: b.shared(copies * channels),
            dscale_shift: b.optional(op.dscale_shift),
            images_per_copy,
            copies,
            channels,
        }
    }

    /// Each image has its own copy, since its label says where that goes.
    pub fn of_instances<S: Simd>(b: &mut Builder<S>, op: &InstanceNormGrad) -> Self {
        let copies = op.dy.shape.n;
        let channels = op.dy.shape.c;
        Self {
            affine: Affine::of_instances(b, &op.forward),
            dgammas: b.shared(copies * channels),
            dalphas: b.shared(copies * channels),
            dbetas: b.shared(copies * channels),
            dscale_shift: None,
            images_per_copy: 1,
            copies,
            channels,
        }
    }

    /// Carries one image's gradients back through [`Affine::fold`]. Where the offset depends on the groups' means, as
    /// in InstanceNorm++, it writes their gradients to `dmeans`. Otherwise it leaves those alone.
    ///
    /// # Safety
    /// As for [`Affine::fold`]. One task takes all the images of a copy, in order.
    #[inline(always)]
    pub unsafe fn add_image(&self, image: usize, stats: &[[f32; 2]], grads: FoldedGrads, dmeans: &mut [f32]) {
        let channels = self.channels;
        let dgain = &grads.dgain[..channels];
        let doffset = &grads.doffset[..channels];
        let copy = image / self.images_per_copy;
        // SAFETY: the copy, and this image's row of `dscale_shift`, belong to this task. All else is only read.
        unsafe {
            let dgamma = self.dgammas.row_mut(copy, channels);
            let dbeta = self.dbetas.row_mut(copy, channels);
            if image.is_multiple_of(self.images_per_copy) {
                dgamma.fill(0.0);
                dbeta.fill(0.0);
            }
            match self.affine {
                Affine::Groups { gamma, beta, scale_shift } => {
                    let scale = scale_shift.map(|tensor| tensor.of(image).part(0..channels));
                    for channel in 0..channels {
                        let factor = scale.map_or(1.0, |scale| 1.0 + scale[channel]);
                        dgamma[channel] += factor * dgain[channel];
                        dbeta[channel] += factor * doffset[channel];
                    }
                    let Some(dscale_shift) = self.dscale_shift else { return };
                    let (dscale, dshift) = dscale_shift.row_mut(image, 2 * channels).split_at_mut(channels);
                    let gamma = gamma.part(0..channels);
                    let beta = beta.part(0..channels);
                    for channel in 0..channels {
                        dscale[channel] = gamma[channel] * dgain[channel] + beta[channel] * doffset[channel];
                    }
                    dshift.copy_from_slice(doffset);
                }
                Affine::Instances { table, eps } => {
                    let [gamma, alpha, _] = table.row(table.row_of(image)).map(|row| row.all());
                    let dalpha = self.dalphas.row_mut(copy, channels);
                    let means = Standardizer::new(stats, eps);
                    let dm = |channel: usize| gamma[channel] * alpha[channel] * doffset[channel];
                    let mean_dm =
                        (0..channels).map(|channel| f64::from(dm(channel))).sum::<f64>() / channels as f64;
                    let along_m =
                        (0..channels).map(|channel| f64::from(dm(channel) * means.m(channel))).sum::<f64>()
                            / (channels - 1) as f64;
                    for channel in 0..channels {
                        let m = means.m(channel);
                        dgamma[channel] = dgain[channel] + alpha[channel] * m * doffset[channel];
                        dalpha[channel] = gamma[channel] * m * doffset[channel];
                        dbeta[channel] = doffset[channel];
                        dmeans[channel] = means.rstd * (dm(channel) - mean_dm as f32 - m * along_m as f32);
                    }
                }
            }
        }
    }

    /// Adds the steps that sum the copies into a GroupNorm's gradients.
    pub fn finish_groups<S: Simd>(self, b: &mut Builder<S>, grads: AffineGrads) {
        for (values, total) in [(self.dgammas, grads.dgamma), (self.dbetas, grads.dbeta)] {
            let copies = Copies { values, count: self.copies, size: self.channels };
            add_copies(b, copies, b.span(total), 1.0, grads.accumulate);
        }
    }

    /// Adds the step that sums each image's copy into its label's row of an InstanceNorm++'s gradients.
    pub fn finish_instances<S: Simd>(self, b: &mut Builder<S>, op: &InstanceNormGrad) {
        let Some(daffine) = op.daffine else { return };
        let table = Table::new(b, &op.forward, daffine);
        let accumulate = op.accumulate;
        let all_copies = [self.dgammas, self.dalphas, self.dbetas];
        // SAFETY: earlier steps wrote the copies. Each task writes one of the three parameters, and their rows do not
        // overlap even where they interleave in one table.
        b.step(all_copies.len(), 0, move |parameter, _| unsafe {
            if !accumulate {
                (0..table.rows).for_each(|row| table.row(row)[parameter].all_mut().fill(0.0));
            }
            for (image, copy) in all_copies[parameter].all().chunks(self.channels).enumerate() {
                let total = table.row(table.row_of(image))[parameter].all_mut();
                total.iter_mut().zip(copy).for_each(|(total, term)| *total += term);
            }
        });
    }
}
