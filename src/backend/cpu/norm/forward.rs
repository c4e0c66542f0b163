//! Normalises images, in three [`phases`](super::phases).
//!
//! The sums are of the input and of its square, and the coefficients are those of `(x - mean) * factor + offset`. A
//! block of pixels is taken one vector of channels at a time. The sums are bound by memory, and the last phase by the
//! activation's exponential.

use super::operands::Norm;
use super::phases::{BLOCK_PIXELS, Phase, Phases, add_to, streamed};
use crate::backend::cpu::activation::activation_value;
use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::memory::{Span, carve};
use crate::backend::cpu::partition::pieces;
use crate::backend::cpu::simd::{Simd, vectors};

pub fn lower<S: Simd>(b: &mut Builder<S>, norm: Norm, y: Span) {
    let phases = Phases::new(b, norm.shape);
    let scratch_floats = (phases.total_floats() + norm.shape.c).max(norm.factor_floats(BLOCK_PIXELS));
    phases.schedule(
        b,
        scratch_floats,
        #[inline(always)]
        // SAFETY: each function gets the phase that it is for, which `schedule` runs once and in its turn.
        move |image, phase, scratch| unsafe {
            match phase {
                Phase::Sum { chunk } => sum::<S>(&norm, &phases, image, chunk),
                Phase::Solve => solve(&norm, &phases, image, scratch),
                Phase::Apply { chunk } => apply::<S>(&norm, &phases, y, image, chunk, scratch),
            }
        },
    );
}

/// Sums are taken around the image's first pixel, the pivot, so that a large mean does not swamp the variance.
///
/// # Safety
/// This is the [`Phase::Sum`] of that chunk.
#[inline(always)]
unsafe fn sum<S: Simd>(norm: &Norm, phases: &Phases, image: usize, chunk: usize) {
    let first_pixel = image * norm.shape.pixels();
    // SAFETY: the chunk's sums are this call's. The input is only read, at the image's pixels and each part's channels.
    unsafe {
        let (sums, squares) = phases.cleared_sums(image, chunk);
        for block in phases.blocks(chunk) {
            for part in norm.x {
                for at in vectors::<S>(part.width) {
                    let count = part.width - at;
                    let pivot = S::load_up_to(part.at(first_pixel, at), count);
                    let mut sum = S::zero();
                    let mut square_sum = S::zero();
                    for pixel in first_pixel + block.start..first_pixel + block.end {
                        let centred = S::load_up_to(streamed(part.at(pixel, at)), count) - pivot;
                        sum = sum + centred;
                        square_sum = centred.mul_add(centred, square_sum);
                    }
                    add_to(sums, part.first_channel + at, count, sum);
                    add_to(squares, part.first_channel + at, count, square_sum);
                }
            }
        }
    }
}

/// # Safety
/// This is the [`Phase::Solve`] of that image.
#[inline(always)]
unsafe fn solve(norm: &Norm, phases: &Phases, image: usize, mut scratch: &mut [f32]) {
    let channels = norm.shape.c;
    let width = norm.group_width();
    let pixels = norm.shape.pixels() as f64;
    let share = 1.0 / (pixels * width as f64);
    // SAFETY: the image's statistics and coefficients are this call's. The input and the parameters are only read.
    unsafe {
        let (sums, squares) = phases.totals(image, &mut scratch);
        let pivots = carve(&mut scratch, channels);
        for part in norm.x {
            pivots[part.channels()].copy_from_slice(part.values.row(image * norm.shape.pixels(), part.width));
        }
        let stats = norm.stats_mut(image);
        for (group, stats) in pieces(0..channels, width).zip(stats.iter_mut()) {
            let mut sum = 0.0;
            let mut square_sum = 0.0;
            for channel in group {
                let pivot = f64::from(pivots[channel]);
                sum += sums[channel] + pixels * pivot;
                square_sum += squares[channel] + pivot * (2.0 * sums[channel] + pixels * pivot);
            }
            let mean = sum * share;
            // Rounding can leave the variance of a constant image just below 0.
            let variance = (square_sum * share - mean * mean).abs();
            *stats = [mean as f32, 1.0 / ((variance + f64::from(norm.eps)) as f32).sqrt()];
        }
        let [means, factors, offsets] = phases.coefficients(image).map(|row| row.all_mut());
        norm.affine.fold(image, stats, factors, offsets);
        for (group, &[mean, rstd]) in pieces(0..channels, width).zip(stats.iter()) {
            for channel in group {
                means[channel] = mean;
                factors[channel] *= rstd;
            }
        }
    }
}

/// # Safety
/// This is the [`Phase::Apply`] of that chunk, and `y` is the output.
#[inline(always)]
unsafe fn apply<S: Simd>(
    norm: &Norm,
    phases: &Phases,
    y: Span,
    image: usize,
    chunk: usize,
    scratch: &mut [f32],
) {
    let channels = norm.shape.c;
    let [means, factors, offsets] = phases.coefficients(image);
    for block in phases.blocks(chunk) {
        let first_pixel = image * norm.shape.pixels() + block.start;
        // SAFETY: the block's pixels of `y` are this call's, and the image's coefficients are complete. All else is only
        // read, within each part's channels, or within the margin of the dropout factors.
        unsafe {
            let kept = norm.dropout_factors::<S>(image, block.clone(), scratch);
            for part in norm.x {
                for at in vectors::<S>(part.width) {
                    let count = part.width - at;
                    let channel = part.first_channel + at;
                    let mean = S::load_up_to(means.at(channel), count);
                    let factor = S::load_up_to(factors.at(channel), count);
                    let offset = S::load_up_to(offsets.at(channel), count);
                    for row in 0..block.len() {
                        let pixel = first_pixel + row;
                        let x = S::load_up_to(part.at(pixel, at), count);
                        let mut value = activation_value(norm.activation, (x - mean).mul_add(factor, offset));
                        if let Some(kept) = kept {
                            value = value * S::load(kept.as_ptr().add(row * channels + channel));
                        }
                        value.store_up_to(streamed(y.at(pixel * channels + channel)), count);
                    }
                }
            }
        }
    }
}
