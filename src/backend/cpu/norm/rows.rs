//! GroupNorm and its gradient on `[n, 1, 1, c]` tensors, the rows of a table.
//!
//! With one pixel to an image, there is nothing for coefficients to be reused on. So a task takes some rows, and keeps
//! each in its L1 cache through a few passes along the channels. [`backward`](super::backward) has the gradient's
//! formula. It is bound by the activation's exponential, and for narrow groups by the sums across a vector's lanes.

use super::affine::FoldedGrads;
use super::operands::{Gradient, Norm};
use crate::backend::cpu::activation::{activation_slope, activation_value};
use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::memory::{Span, carve};
use crate::backend::cpu::partition::stretch;
use crate::backend::cpu::simd::{Simd, vectors};

/// It sets the order of the sums over rows, so it does not depend on the threads.
pub const ROWS_PER_TASK: usize = 32;

/// Sets each of `means` to the mean over its group of `a`, or of `a * b`.
#[inline(always)]
fn group_means<S: Simd>(a: &[f32], b: Option<&[f32]>, means: &mut [f32]) {
    let width = a.len() / means.len();
    for (group, mean) in means.iter_mut().enumerate() {
        let channels = group * width..(group + 1) * width;
        let mut sum = S::zero();
        for at in vectors::<S>(width) {
            let factor = if let Some(b) = b { S::read(&b[channels.clone()], at) } else { S::splat(1.0) };
            sum = S::read(&a[channels.clone()], at).mul_add(factor, sum);
        }
        *mean = sum.total() / width as f32;
    }
}

/// Copies one row of the input, whose parts lie apart.
///
/// # Safety
/// Nothing writes the input during the call.
#[inline(always)]
unsafe fn join(norm: &Norm, row: usize, to: &mut [f32]) {
    for part in norm.x {
        // SAFETY: nothing writes the input during this call.
        to[part.channels()].copy_from_slice(unsafe { part.values.row(row, part.width) });
    }
}

pub fn forward<S: Simd>(b: &mut Builder<S>, norm: Norm, y: Span) {
    let channels = norm.shape.c;
    b.step(
        norm.shape.n.div_ceil(ROWS_PER_TASK),
        6 * norm.row_floats() + norm.factor_floats(1),
        #[inline(always)]
        // SAFETY: each task has its own rows of `y` and of the statistics, and its own scratch. All else is only read.
        move |task, scratch| unsafe {
            let mut scratch = scratch.all_mut();
            let centred = carve(&mut scratch, channels);
            let gain = carve(&mut scratch, channels);
            let offset = carve(&mut scratch, channels);
            let means = carve(&mut scratch, norm.groups);
            let variances = carve(&mut scratch, norm.groups);
            let spread = carve(&mut scratch, norm.row_floats());
            for row in stretch(task, ROWS_PER_TASK, norm.shape.n) {
                join(&norm, row, centred);
                group_means::<S>(centred, None, means);
                norm.spread::<S>(means.iter().copied(), spread);
                centred.iter_mut().zip(spread.iter()).for_each(|(x, mean)| *x -= mean);
                group_means::<S>(centred, Some(centred), variances);
                let stats = norm.stats_mut(row);
                for ((stats, &mean), variance) in stats.iter_mut().zip(means.iter()).zip(variances.iter()) {
                    *stats = [mean, 1.0 / (variance + norm.eps).sqrt()];
                }
                norm.spread::<S>(stats.iter().map(|&[_, rstd]| rstd), spread);
                norm.affine.fold(row, stats, gain, offset);
                let kept = norm.dropout_factors::<S>(row, 0..1, scratch);
                let y = y.row_mut(row, channels);
                for at in vectors::<S>(channels) {
                    let u = S::read(centred, at) * S::read(&spread[..channels], at);
                    let mut value =
                        activation_value(norm.activation, u.mul_add(S::read(gain, at), S::read(offset, at)));
                    if let Some(kept) = kept {
                        value = value * S::read(kept, at);
                    }
                    value.write(y, at);
                }
            }
        },
    );
}

pub fn backward<S: Simd>(b: &mut Builder<S>, gradient: Gradient) {
    let norm = gradient.norm;
    let channels = norm.shape.c;
    b.step(
        norm.shape.n.div_ceil(ROWS_PER_TASK),
        8 * norm.row_floats() + norm.factor_floats(1),
        #[inline(always)]
        // SAFETY: each task has its own rows of `dx`, its own copy of the parameters' gradients, and its own scratch. All
        // else is only read.
        move |task, scratch| unsafe {
            let mut scratch = scratch.all_mut();
            let [u, d, du, gain, dx] = [(); 5].map(|()| carve(&mut scratch, channels));
            let [rstds, spread] = [(); 2].map(|()| carve(&mut scratch, norm.row_floats()));
            let means = carve(&mut scratch, norm.groups);
            for row in stretch(task, ROWS_PER_TASK, norm.shape.n) {
                let stats = norm.stats(row);
                let dy = gradient.dy.row(row, channels);
                let kept = norm.dropout_factors::<S>(row, 0..1, scratch);
                // `dx` is not needed yet, and holds the offset meanwhile.
                let offset = &mut *dx;
                norm.affine.fold(row, stats, gain, offset);
                norm.spread::<S>(stats.iter().map(|&[mean, _]| mean), spread);
                norm.spread::<S>(stats.iter().map(|&[_, rstd]| rstd), rstds);
                join(&norm, row, u);
                for at in vectors::<S>(channels) {
                    let normalized =
                        (S::read(u, at) - S::read(&spread[..channels], at)) * S::read(&rstds[..channels], at);
                    let slope = activation_slope(
                        norm.activation,
                        normalized.mul_add(S::read(gain, at), S::read(offset, at)),
                    );
                    let mut value = slope * S::read(dy, at);
                    if let Some(kept) = kept {
                        value = value * S::read(kept, at);
                    }
                    normalized.write(u, at);
                    value.write(d, at);
                    (value * normalized).write(du, at);
                }
                gradient.parameters.add_image(row, stats, FoldedGrads { dgain: du, doffset: d }, &mut []);

                group_means::<S>(gain, Some(d), means);
                norm.spread::<S>(means.iter().copied(), spread);
                for channel in 0..channels {
                    dx[channel] = gain[channel] * d[channel] - spread[channel];
                }
                group_means::<S>(gain, Some(du), means);
                norm.spread::<S>(means.iter().copied(), spread);
                for channel in 0..channels {
                    dx[channel] = rstds[channel] * (dx[channel] - u[channel] * spread[channel]);
                }
                for (index, part) in gradient.dx.into_iter().enumerate() {
                    let target = part.values.row_mut(row, part.width);
                    target.copy_from_slice(&dx[part.channels()]);
                    if let Some(add) = &gradient.add {
                        let add = add[index].values.row(row, part.width);
                        target.iter_mut().zip(add).for_each(|(dx, add)| *dx += gradient.add_scale * add);
                    }
                }
            }
        },
    );
}
