//! GroupNorm with its activation and dropout, and their gradient.
//!
//! Both go in three phases: two sums for each channel over each chunk of pixels; a few coefficients for each
//! channel; one pass that applies them. Where there are images enough, one task takes an image through all
//! three while it is in cache. The sums are bound by memory, and the rest by the exponential.

use std::ops::Range;

use super::conv::add_copies;
use super::memory::Span;
use super::pointwise::{activation_slope, activation_value, dropout_factors, read_key};
use super::prefetch::prefetch;
use super::program::{Builder, pieces, stretch};
use super::simd::{Simd, vectors};
use crate::runtime::Shape;
use crate::runtime::op::{Activation, Dropout, GroupNorm, GroupNormGrad, Joined};

const CHUNK_FLOATS: usize = 1 << 15;
/// Pixels that are summed in registers, and that share one batch of dropout factors.
const BLOCK: usize = 8;

#[derive(Clone, Copy)]
enum Phase {
    Sum(usize),
    Solve,
    Apply(usize),
}

/// Returns `address`, and asks for what a later block will need there.
#[inline(always)]
fn streamed(address: *mut f32) -> *mut f32 {
    prefetch(address.wrapping_add(2048));
    address
}

/// One tensor of a concatenation.
#[derive(Clone, Copy)]
struct Part {
    values: Span,
    first_channel: usize,
    width: usize,
}

fn parts<S: Simd>(b: &Builder<S>, joined: Joined) -> [Part; 2] {
    let first = Part { values: b.span(joined.first), first_channel: 0, width: joined.first.shape.c };
    let width = joined.second.map_or(0, |second| second.shape.c);
    [
        first,
        Part { values: b.optional(joined.second).unwrap_or(first.values), first_channel: first.width, width },
    ]
}

/// What the two directions share.
#[derive(Clone, Copy)]
struct Norm {
    shape: Shape,
    x: [Part; 2],
    gamma: Span,
    beta: Span,
    stats: Span,
    groups: usize,
    activation: Activation,
    dropout: Option<(Dropout, Span)>,
    chunk_pixels: usize,
    chunks: usize,
    /// Two rows of channels for each chunk.
    sums: Span,
    /// Three rows of channels for each image.
    coefficients: Span,
}

impl Norm {
    fn new<S: Simd>(b: &mut Builder<S>, op: &GroupNorm) -> Self {
        let shape = op.x.shape();
        let chunk_pixels = (CHUNK_FLOATS / shape.c).max(1).next_multiple_of(BLOCK);
        let chunks = shape.pixels().div_ceil(chunk_pixels);
        Self {
            shape,
            x: parts(b, op.x),
            gamma: b.span(op.gamma),
            beta: b.span(op.beta),
            stats: b.span(op.stats),
            groups: op.groups(),
            activation: op.activation,
            dropout: op.dropout.map(|dropout| (dropout, b.span(dropout.noise.key))),
            chunk_pixels,
            chunks,
            sums: b.shared(shape.n * chunks * 2 * shape.c),
            coefficients: b.shared(shape.n * 3 * shape.c),
        }
    }

    /// Calls `work(image, phase, scratch)` for every phase of every image, in order within an image.
    fn schedule<S: Simd>(
        self,
        b: &mut Builder<S>,
        work: impl Fn(usize, Phase, Span) + Copy + Send + Sync + 'static,
    ) {
        let (images, chunks, threads) = (self.shape.n, self.chunks, b.machine().threads);
        let scratch_floats = (BLOCK + 4) * self.shape.c + 256;
        let run = move |image, phase, scratch| {
            S::vectorize(
                #[inline(always)]
                || work(image, phase, scratch),
            );
        };
        if chunks == 1 || images % threads == 0 || images >= 4 * threads {
            return b.step(images, scratch_floats, move |image, scratch| {
                let phases =
                    (0..chunks).map(Phase::Sum).chain([Phase::Solve]).chain((0..chunks).map(Phase::Apply));
                phases.for_each(|phase| run(image, phase, scratch));
            });
        }
        b.step(images * chunks, scratch_floats, move |task, scratch| {
            run(task / chunks, Phase::Sum(task % chunks), scratch)
        });
        b.step(images, scratch_floats, move |image, scratch| run(image, Phase::Solve, scratch));
        b.step(images * chunks, scratch_floats, move |task, scratch| {
            run(task / chunks, Phase::Apply(task % chunks), scratch)
        });
    }

    /// A chunk's blocks of pixels, counted from the start of the batch.
    #[inline(always)]
    fn blocks(&self, image: usize, chunk: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let (pixels, first) =
            (stretch(chunk, self.chunk_pixels, self.shape.pixels()), image * self.shape.pixels());
        pieces(first + pixels.start..first + pixels.end, BLOCK)
    }

    /// A row of channels for each pixel of `block`, or nothing without dropout.
    ///
    /// # Safety
    /// `scratch` is this task's.
    #[inline(always)]
    unsafe fn dropout<S: Simd>(
        &self,
        image: usize,
        block: &Range<usize>,
        scratch: Span,
    ) -> Option<*const f32> {
        let (dropout, key) = self.dropout?;
        let first = (block.start - image * self.shape.pixels()) * self.shape.c;
        // SAFETY: the caller's promise, and the key is only read.
        let (key, factors) = unsafe {
            (read_key(key), scratch.part_mut(0..(block.len() * self.shape.c).next_multiple_of(128)))
        };
        dropout_factors::<S>(&dropout, key, image, first, factors);
        Some(factors.as_ptr())
    }

    /// An image's two rows of sums, added over its chunks.
    ///
    /// # Safety
    /// All of the image's chunks are summed, and `scratch` is this task's.
    #[inline(always)]
    unsafe fn totals<'a>(&self, image: usize, scratch: Span) -> (&'a [f64], &'a [f64]) {
        let width = 2 * self.shape.c;
        // SAFETY: the caller's promise.
        let (totals, sums) =
            unsafe { (scratch.part_mut(0..2 * width), self.sums.row(image, self.chunks * width)) };
        let totals: &mut [f64] = bytemuck::cast_slice_mut(totals);
        totals.fill(0.0);
        for sums in sums.chunks(width) {
            totals.iter_mut().zip(sums).for_each(|(total, &sum)| *total += f64::from(sum));
        }
        totals.split_at(self.shape.c)
    }

    /// Sums are taken around the image's first pixel, so that a large mean does not swamp the variance.
    #[inline(always)]
    fn pivot(&self, image: usize, channel: usize) -> *const f32 {
        let part = &self.x[usize::from(channel >= self.x[0].width)];
        part.values.at(image * self.shape.pixels() * part.width + channel - part.first_channel)
    }
}

/// Runs `$body` for every vector of channels, with the part that holds it and its place in the part.
macro_rules! for_each_vector {
    ($parts:expr, |$index:ident, $part:ident, $at:ident, $channel:ident, $count:ident| $body:block) => {
        for ($index, $part) in $parts.iter().enumerate() {
            for $at in vectors::<S>($part.width) {
                let ($channel, $count) = ($part.first_channel + $at, $part.width - $at);
                $body
            }
        }
    };
}

#[inline(always)]
unsafe fn add_to<S: Simd>(sum: *mut f32, count: usize, value: S) {
    // SAFETY: the caller vouches for `count` floats at `sum`.
    unsafe { (S::load_up_to(sum, count) + value).store_up_to(sum, count) }
}

pub fn group_norm<S: Simd>(b: &mut Builder<S>, op: &GroupNorm) {
    let (norm, y, eps) = (Norm::new(b, op), b.span(op.y), f64::from(op.eps));
    let (c, pixels, width) = (norm.shape.c, norm.shape.pixels() as f64, norm.shape.c / norm.groups);
    norm.schedule(
        b,
        #[inline(always)]
        // SAFETY: a phase writes only its own chunk or image, and reads what earlier phases of that image wrote.
        move |image, phase, scratch| unsafe {
            match phase {
                Phase::Sum(chunk) => {
                    let sums = norm.sums.row_mut(image * norm.chunks + chunk, 2 * c);
                    sums.fill(0.0);
                    for block in norm.blocks(image, chunk) {
                        for_each_vector!(norm.x, |_index, part, at, channel, count| {
                            let pivot = S::load_up_to(norm.pivot(image, channel), count);
                            let (mut sum, mut squares) = (S::zero(), S::zero());
                            for pixel in block.clone() {
                                let centred =
                                    S::load_up_to(streamed(part.values.at(pixel * part.width + at)), count)
                                        - pivot;
                                (sum, squares) = (sum + centred, centred.mul_add(centred, squares));
                            }
                            add_to(sums.as_mut_ptr().add(channel), count, sum);
                            add_to(sums.as_mut_ptr().add(c + channel), count, squares);
                        });
                    }
                }
                Phase::Solve => {
                    let ((sums, squares), rows) =
                        (norm.totals(image, scratch), norm.coefficients.row_mut(image, 3 * c));
                    let (gamma, share) = (norm.gamma.all(), 1.0 / (pixels * width as f64));
                    for (group, channels) in pieces(0..c, width).enumerate() {
                        let (mut first, mut second) = (0.0, 0.0);
                        for channel in channels.clone() {
                            let pivot = f64::from(*norm.pivot(image, channel));
                            first += sums[channel] + pixels * pivot;
                            second += squares[channel] + pivot * (2.0 * sums[channel] + pixels * pivot);
                        }
                        let mean = first * share;
                        let rstd = 1.0 / (((second * share - mean * mean).abs() + eps) as f32).sqrt();
                        norm.stats
                            .row_mut(image * norm.groups + group, 2)
                            .copy_from_slice(&[mean as f32, rstd]);
                        channels.for_each(|channel| {
                            (rows[channel], rows[c + channel]) = (mean as f32, rstd * gamma[channel])
                        });
                    }
                }
                Phase::Apply(chunk) => {
                    let rows = norm.coefficients.at(image * 3 * c);
                    for block in norm.blocks(image, chunk) {
                        let kept = norm.dropout::<S>(image, &block, scratch);
                        for_each_vector!(norm.x, |_index, part, at, channel, count| {
                            let (mean, gain) = (
                                S::load_up_to(rows.add(channel), count),
                                S::load_up_to(rows.add(c + channel), count),
                            );
                            let beta = S::load_up_to(norm.beta.at(channel), count);
                            for (row, pixel) in block.clone().enumerate() {
                                let x = S::load_up_to(part.values.at(pixel * part.width + at), count);
                                let mut value =
                                    activation_value(norm.activation, (x - mean).mul_add(gain, beta));
                                if let Some(kept) = kept {
                                    value = value * S::load(kept.add(row * c + channel));
                                }
                                value.store_up_to(streamed(y.at(pixel * c + channel)), count);
                            }
                        });
                    }
                }
            }
        },
    );
}

pub fn group_norm_grad<S: Simd>(b: &mut Builder<S>, op: &GroupNormGrad) {
    let (norm, dy, dx) = (Norm::new(b, &op.forward), b.span(op.dy), parts(b, op.dx));
    let (add, add_scale) = (op.add.map(|add| parts(b, add)), op.add_scale);
    let (c, width, share) =
        (norm.shape.c, norm.shape.c / norm.groups, norm.groups as f64 / norm.shape.per_image() as f64);
    let [dgammas, dbetas] = [(); 2].map(|()| b.shared(norm.shape.n * c));
    norm.schedule(
        b,
        #[inline(always)]
        // SAFETY: a phase writes only its own chunk or image, and reads what earlier phases of that image wrote.
        move |image, phase, scratch| unsafe {
            let stats = norm.stats.row(image, 2 * norm.groups);
            match phase {
                // `dx` holds the gradient before the activation until the last phase.
                Phase::Sum(chunk) => {
                    let sums = norm.sums.row_mut(image * norm.chunks + chunk, 2 * c);
                    sums.fill(0.0);
                    let (means, rstds) =
                        scratch.part_mut(BLOCK * c + 256..(BLOCK + 2) * c + 256).split_at_mut(c);
                    for (channels, stats) in pieces(0..c, width).zip(stats.chunks(2)) {
                        channels.for_each(|channel| (means[channel], rstds[channel]) = (stats[0], stats[1]));
                    }
                    for block in norm.blocks(image, chunk) {
                        let kept = norm.dropout::<S>(image, &block, scratch);
                        for_each_vector!(norm.x, |index, part, at, channel, count| {
                            let (mean, rstd) = (S::read(means, channel), S::read(rstds, channel));
                            let (gamma, beta) =
                                (S::read(norm.gamma.all(), channel), S::read(norm.beta.all(), channel));
                            let (mut sum, mut weighted) = (S::zero(), S::zero());
                            for (row, pixel) in block.clone().enumerate() {
                                let normalized =
                                    (S::load_up_to(streamed(part.values.at(pixel * part.width + at)), count)
                                        - mean)
                                        * rstd;
                                let slope =
                                    activation_slope(norm.activation, normalized.mul_add(gamma, beta));
                                let mut daffine =
                                    slope * S::load_up_to(streamed(dy.at(pixel * c + channel)), count);
                                if let Some(kept) = kept {
                                    daffine = daffine * S::load(kept.add(row * c + channel));
                                }
                                daffine.store_up_to(
                                    streamed(dx[index].values.at(pixel * part.width + at)),
                                    count,
                                );
                                (sum, weighted) = (sum + daffine, daffine.mul_add(normalized, weighted));
                            }
                            add_to(sums.as_mut_ptr().add(channel), count, sum);
                            add_to(sums.as_mut_ptr().add(c + channel), count, weighted);
                        });
                    }
                }
                Phase::Solve => {
                    let ((sums, weighted), rows) =
                        (norm.totals(image, scratch), norm.coefficients.row_mut(image, 3 * c));
                    let (gamma, dgamma, dbeta) =
                        (norm.gamma.all(), dgammas.row_mut(image, c), dbetas.row_mut(image, c));
                    for (channels, stats) in pieces(0..c, width).zip(stats.chunks(2)) {
                        let (mean, rstd, mut shift, mut stretch) =
                            (f64::from(stats[0]), f64::from(stats[1]), 0.0, 0.0);
                        for channel in channels.clone() {
                            shift += f64::from(gamma[channel]) * sums[channel];
                            stretch += f64::from(gamma[channel]) * weighted[channel];
                        }
                        let of_x = -rstd * rstd * stretch * share;
                        for channel in channels {
                            (rows[channel], rows[c + channel]) = (stats[1] * gamma[channel], of_x as f32);
                            rows[2 * c + channel] = (-rstd * shift * share - of_x * mean) as f32;
                            (dgamma[channel], dbeta[channel]) =
                                (weighted[channel] as f32, sums[channel] as f32);
                        }
                    }
                }
                Phase::Apply(chunk) => {
                    let rows = norm.coefficients.row(image, 3 * c);
                    for block in norm.blocks(image, chunk) {
                        for_each_vector!(norm.x, |index, part, at, channel, count| {
                            let (of_daffine, of_x) = (S::read(rows, channel), S::read(rows, c + channel));
                            let constant = S::read(rows, 2 * c + channel);
                            for pixel in block.clone() {
                                let element = pixel * part.width + at;
                                let mut value =
                                    S::load_up_to(part.values.at(element), count).mul_add(of_x, constant);
                                value = S::load_up_to(dx[index].values.at(element), count)
                                    .mul_add(of_daffine, value);
                                if let Some(add) = &add {
                                    value = value.plus(
                                        add_scale,
                                        S::load_up_to(streamed(add[index].values.at(element)), count),
                                    );
                                }
                                value.store_up_to(dx[index].values.at(element), count);
                            }
                        });
                    }
                }
            }
        },
    );
    if let Some(affine) = op.affine {
        for (copies, total) in [(dgammas, affine.dgamma), (dbetas, affine.dbeta)] {
            add_copies(b, copies, [norm.shape.n, c], b.span(total), 1.0, affine.accumulate);
        }
    }
}
