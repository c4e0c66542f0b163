//! Winograd for so few tiles that storing the transformed weights would cost more than multiplying by them.
//!
//! The weights are transformed along one axis into the first-level cache, one vector of outputs at a time. The
//! other axis is transformed in registers, for a pair of planes that share their even part.

use std::ops::Range;

use super::Convolution;
use super::transforms::{self, PAIRS, Pair, Planes};
use super::winograd::{CHANNELS, prefetch_weights, shared_patches};
use crate::backend::cpu::program::{Builder, pieces, stretch};
use crate::backend::cpu::simd::{Simd, vectors};

/// One vector of outputs of one row of planes, over one chunk of the inputs.
struct Row {
    /// Three vectors for each input.
    weights: *const f32,
    patches: Planes,
    products: Planes,
    first_plane: usize,
    depth: usize,
    accumulate: bool,
}

/// # Safety
/// `row` holds `T` tiles from `first` on, and its products are this task's.
#[inline(always)]
unsafe fn multiply_pair<S: Simd, const T: usize>(row: &Row, first: usize, pair: Pair) {
    let planes = pair.planes.map(|plane| row.first_plane + plane);
    let patches = [row.patches.plane(planes[0]).at(first, 0), row.patches.plane(planes[1]).at(first, 0)];
    let mut sums = [[S::zero(); T]; 2];
    // SAFETY: the caller's promise.
    unsafe {
        for input in 0..row.depth {
            let taps = row.weights.add(3 * input * S::LANES);
            let weights =
                pair.weights([S::load(taps), S::load(taps.add(S::LANES)), S::load(taps.add(2 * S::LANES))]);
            for side in 0..2 {
                for (tile, sum) in sums[side].iter_mut().enumerate() {
                    *sum = S::splat(*patches[side].add(tile * CHANNELS + input)).mul_add(weights[side], *sum);
                }
            }
        }
        for side in 0..2 {
            for (tile, &sum) in sums[side].iter().enumerate() {
                let to = row.products.plane(planes[side]).at(first + tile, 0);
                if row.accumulate { S::load(to) } else { S::zero() }.plus(pair.scales[side], sum).store(to);
            }
        }
    }
}

/// # Safety
/// As for [`multiply_pair`].
#[inline(never)]
unsafe fn multiply_tiles<S: Simd, const T: usize>(row: &Row, first: usize) {
    S::vectorize(
        #[inline(always)]
        // SAFETY: the caller's promise.
        || unsafe {
            multiply_pair::<S, T>(row, first, PAIRS[0]);
            multiply_pair::<S, T>(row, first, PAIRS[1]);
            multiply_pair::<S, T>(row, first, PAIRS[2]);
        },
    );
}

/// # Safety
/// As for [`multiply_pair`], with `tiles` tiles.
unsafe fn multiply<S: Simd>(row: &Row, tiles: usize) {
    let mut first = 0;
    while first < tiles {
        let (count, kernel): (usize, unsafe fn(&Row, usize)) = match tiles - first {
            8.. if const { S::TILE_VECTORS > 2 } => (8, multiply_tiles::<S, 8>),
            4.. => (4, multiply_tiles::<S, 4>),
            2.. => (2, multiply_tiles::<S, 2>),
            _ => (1, multiply_tiles::<S, 1>),
        };
        // SAFETY: the caller's promise covers these tiles.
        unsafe { kernel(row, first) };
        first += count;
    }
}

pub fn convolve<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    let g = conv.geometry;
    let (inputs, outputs, tiles, patches) = (g.input.c, g.output.c, g.tiles(), shared_patches(b, conv));
    let width = [64, 32].into_iter().find(|width| outputs / width >= b.machine().threads).unwrap_or(16);
    let row_floats = 3 * CHANNELS * S::LANES;
    // SAFETY: the step before wrote the patches. Each task has its own channels of `y`, and scratch for six rows
    // of weights and for its products.
    b.step(
        outputs.div_ceil(width),
        6 * row_floats + Planes::floats(tiles, width),
        move |task, scratch| unsafe {
            let columns: Range<usize> = stretch(task, width, outputs);
            let products = Planes::new(scratch.at(6 * row_floats), tiles, width);
            for (chunk, rows) in pieces(0..inputs, CHANNELS).enumerate() {
                for at in vectors::<S>(columns.len()) {
                    let vector = columns.start + at..columns.end.min(columns.start + at + S::LANES);
                    transforms::weights_down::<S>(&conv, rows.clone(), vector, scratch.at(0), row_floats);
                    for index in 0..6 {
                        prefetch_weights(
                            &conv,
                            &rows,
                            &columns,
                            [at / S::LANES * 6 + index, width / S::LANES * 6],
                        );
                        let row = Row {
                            weights: scratch.at(index * row_floats),
                            patches: patches(chunk),
                            products: products.from(0, at),
                            first_plane: 6 * index,
                            depth: rows.len(),
                            accumulate: chunk > 0,
                        };
                        multiply::<S>(&row, tiles);
                    }
                }
            }
            transforms::outputs::<S>(&conv, 0..tiles, columns, products);
        },
    );
}
