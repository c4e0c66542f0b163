//! The gradient of a normalisation of images, in three [`phases`](super::phases).
//!
//! With `u` the normalised input and `d` the gradient at the activation's input, the sums are of `d` and of `d * u`,
//! which are the gradients of the offset and of the gain. With means taken over a group,
//!
//! ```text
//! dx = rstd * (gain * d - mean(gain * d) - u * mean(gain * d * u))
//! ```
//!
//! which is linear in `d` and `x`, with three coefficients for each channel. The first phase leaves `d` in `dx`, and is
//! bound by the activation's exponential. The last is bound by memory.

use super::affine::FoldedGrads;
use super::operands::Gradient;
use super::phases::{BLOCK_PIXELS, Phase, Phases, add_to, streamed};
use crate::backend::cpu::activation::activation_slope;
use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::memory::carve;
use crate::backend::cpu::partition::pieces;
use crate::backend::cpu::simd::{Simd, vectors};

pub fn lower<S: Simd>(b: &mut Builder<S>, gradient: Gradient) {
    let norm = gradient.norm;
    let phases = Phases::new(b, norm.shape);
    let scratch_floats = 4 * norm.row_floats() + phases.total_floats().max(norm.factor_floats(BLOCK_PIXELS));
    phases.schedule(
        b,
        scratch_floats,
        #[inline(always)]
        // SAFETY: each function gets the phase that it is for, which `schedule` runs once and in its turn.
        move |image, phase, scratch| unsafe {
            match phase {
                Phase::Sum { chunk } => sum::<S>(&gradient, &phases, image, chunk, scratch),
                Phase::Solve => solve(&gradient, &phases, image, scratch),
                Phase::Apply { chunk } => apply::<S>(&gradient, &phases, image, chunk),
            }
        },
    );
}

/// # Safety
/// This is the [`Phase::Sum`] of that chunk.
#[inline(always)]
unsafe fn sum<S: Simd>(
    gradient: &Gradient,
    phases: &Phases,
    image: usize,
    chunk: usize,
    mut scratch: &mut [f32],
) {
    let norm = &gradient.norm;
    let channels = norm.shape.c;
    let means = carve(&mut scratch, norm.row_floats());
    let rstds = carve(&mut scratch, norm.row_floats());
    let gains = carve(&mut scratch, channels);
    let offsets = carve(&mut scratch, channels);
    // SAFETY: the chunk's sums and its pixels of `dx` are this call's. All else is only read, within each part's
    // channels, or within the margin of the dropout factors.
    unsafe {
        let stats = norm.stats(image);
        norm.spread::<S>(stats.iter().map(|&[mean, _]| mean), means);
        norm.spread::<S>(stats.iter().map(|&[_, rstd]| rstd), rstds);
        norm.affine.fold(image, stats, gains, offsets);
        let (d_sums, du_sums) = phases.cleared_sums(image, chunk);
        for block in phases.blocks(chunk) {
            let first_pixel = image * norm.shape.pixels() + block.start;
            let kept = norm.dropout_factors::<S>(image, block.clone(), scratch);
            for (part, dx) in norm.x.into_iter().zip(gradient.dx) {
                for at in vectors::<S>(part.width) {
                    let count = part.width - at;
                    let channel = part.first_channel + at;
                    let mean = S::read(&means[..channels], channel);
                    let rstd = S::read(&rstds[..channels], channel);
                    let gain = S::read(gains, channel);
                    let offset = S::read(offsets, channel);
                    let mut d_sum = S::zero();
                    let mut du_sum = S::zero();
                    for row in 0..block.len() {
                        let pixel = first_pixel + row;
                        let element = pixel * part.width + at;
                        let u = (S::load_up_to(streamed(part.values.at(element)), count) - mean) * rstd;
                        let dy = S::load_up_to(streamed(gradient.dy.at(pixel * channels + channel)), count);
                        let mut d = activation_slope(norm.activation, u.mul_add(gain, offset)) * dy;
                        if let Some(kept) = kept {
                            d = d * S::load(kept.as_ptr().add(row * channels + channel));
                        }
                        d.store_up_to(streamed(dx.values.at(element)), count);
                        d_sum = d_sum + d;
                        du_sum = d.mul_add(u, du_sum);
                    }
                    add_to(d_sums, channel, count, d_sum);
                    add_to(du_sums, channel, count, du_sum);
                }
            }
        }
    }
}

/// # Safety
/// This is the [`Phase::Solve`] of that image.
#[inline(always)]
unsafe fn solve(gradient: &Gradient, phases: &Phases, image: usize, mut scratch: &mut [f32]) {
    let norm = &gradient.norm;
    let channels = norm.shape.c;
    let share = norm.groups as f64 / norm.shape.per_image() as f64;
    // SAFETY: the image's coefficients and its copy of the parameters' gradients are this call's. All else is only read.
    unsafe {
        let stats = norm.stats(image);
        let (d_sums, du_sums) = phases.totals(image, &mut scratch);
        let dgain = carve(&mut scratch, channels);
        let doffset = carve(&mut scratch, channels);
        let dmeans = carve(&mut scratch, norm.groups);
        dgain.iter_mut().zip(du_sums).for_each(|(narrow, &wide)| *narrow = wide as f32);
        doffset.iter_mut().zip(d_sums).for_each(|(narrow, &wide)| *narrow = wide as f32);
        dmeans.fill(0.0);
        gradient.parameters.add_image(image, stats, FoldedGrads { dgain, doffset }, dmeans);

        let [of_d, of_x, constants] = phases.coefficients(image).map(|row| row.all_mut());
        // The coefficient of `d` starts as the gain. The offset is not needed, and is overwritten below.
        norm.affine.fold(image, stats, of_d, constants);
        for ((group, &[mean, rstd]), &dmean) in
            pieces(0..channels, norm.group_width()).zip(stats).zip(dmeans.iter())
        {
            let mut d_sum = 0.0;
            let mut du_sum = 0.0;
            for channel in group.clone() {
                d_sum += f64::from(of_d[channel]) * d_sums[channel];
                du_sum += f64::from(of_d[channel]) * du_sums[channel];
            }
            let slope = -f64::from(rstd).powi(2) * du_sum * share;
            let constant = (f64::from(dmean) - f64::from(rstd) * d_sum) * share - slope * f64::from(mean);
            for channel in group {
                of_d[channel] *= rstd;
                of_x[channel] = slope as f32;
                constants[channel] = constant as f32;
            }
        }
    }
}

/// # Safety
/// This is the [`Phase::Apply`] of that chunk.
#[inline(always)]
unsafe fn apply<S: Simd>(gradient: &Gradient, phases: &Phases, image: usize, chunk: usize) {
    let norm = &gradient.norm;
    let first_pixel = image * norm.shape.pixels();
    let [of_d, of_x, constants] = phases.coefficients(image);
    for block in phases.blocks(chunk) {
        for (index, part) in norm.x.into_iter().enumerate() {
            let dx = gradient.dx[index].values;
            let add = gradient.add.as_ref().map(|add| add[index].values);
            for at in vectors::<S>(part.width) {
                let count = part.width - at;
                let channel = part.first_channel + at;
                // SAFETY: the block's pixels of `dx` are this call's, and the image's coefficients are complete. `dx` and
                // `add` are split as `x` is, and all three are touched only within the part's channels.
                unsafe {
                    let of_d = S::load_up_to(of_d.at(channel), count);
                    let of_x = S::load_up_to(of_x.at(channel), count);
                    let constant = S::load_up_to(constants.at(channel), count);
                    for pixel in first_pixel + block.start..first_pixel + block.end {
                        let element = pixel * part.width + at;
                        let x = S::load_up_to(part.values.at(element), count);
                        let d = S::load_up_to(dx.at(element), count);
                        let mut value = d.mul_add(of_d, x.mul_add(of_x, constant));
                        if let Some(add) = add {
                            value = value
                                .plus(gradient.add_scale, S::load_up_to(streamed(add.at(element)), count));
                        }
                        value.store_up_to(dx.at(element), count);
                    }
                }
            }
        }
    }
}
