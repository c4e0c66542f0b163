//! F(4×4, 3×3) for so few tiles that storing the transformed weights would cost more than multiplying by them.
//!
//! A task takes some output channels. It transforms their weights down the kernel into the L1 cache, for one vector
//! of outputs and one chunk of inputs at a time. The other axis is transformed in registers, for a pair of planes
//! that share their even part. It is bound by FMA rate, of which the transform takes its share.

use super::lines::{PAIRS, Pair};
use super::planes::{Layout, POINTS, Planes};
use super::shared_inputs::{CHUNK_CHANNELS, SharedInputs, prefetch_weights};
use super::transforms;
use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::conv::operands::Convolution;
use crate::backend::cpu::partition::{pieces, stretch};
use crate::backend::cpu::simd::{Simd, vectors};

/// The products of one row of six planes, for one vector of outputs, over one chunk of the inputs.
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
    let planes = pair.places.map(|place| row.first_plane + place);
    let patches = [row.patches.plane(planes[0]).at(first, 0), row.patches.plane(planes[1]).at(first, 0)];
    let mut sums = [[S::zero(); T]; 2];
    // SAFETY: the weights and each of the `T` tiles' patches hold `depth` inputs. The products hold a whole vector
    // for each tile, and are this task's.
    unsafe {
        for input in 0..row.depth {
            let taps = row.weights.add(3 * input * S::LANES);
            let weights =
                pair.weights([S::load(taps), S::load(taps.add(S::LANES)), S::load(taps.add(2 * S::LANES))]);
            for side in 0..2 {
                for (tile, sum) in sums[side].iter_mut().enumerate() {
                    *sum = S::splat(*patches[side].add(tile * CHUNK_CHANNELS + input))
                        .mul_add(weights[side], *sum);
                }
            }
        }
        for side in 0..2 {
            for (tile, &sum) in sums[side].iter().enumerate() {
                let to = row.products.plane(planes[side]).at(first + tile, 0);
                let before = if row.accumulate { S::load(to) } else { S::zero() };
                before.plus(pair.scales[side], sum).store(to);
            }
        }
    }
}

/// Multiplies `T` tiles from `first` on in all six planes, and returns `T`.
///
/// # Safety
/// As for [`multiply_pair`].
#[inline(never)]
unsafe fn multiply_tiles<S: Simd, const T: usize>(row: &Row, first: usize) -> usize {
    S::vectorize(
        #[inline(always)]
        // SAFETY: `row` holds these tiles in all six of its planes, and its products are this task's.
        || unsafe {
            multiply_pair::<S, T>(row, first, PAIRS[0]);
            multiply_pair::<S, T>(row, first, PAIRS[1]);
            multiply_pair::<S, T>(row, first, PAIRS[2]);
        },
    );
    T
}

/// # Safety
/// `row` holds `tiles` tiles, and its products are this task's.
unsafe fn multiply<S: Simd>(row: &Row, tiles: usize) {
    let mut first = 0;
    while first < tiles {
        // SAFETY: each arm takes no more tiles than are left.
        first += unsafe {
            match tiles - first {
                // Sixteen sums need the 32 registers that come with the wider tile.
                8.. if const { S::TILE_VECTORS > 2 } => multiply_tiles::<S, 8>(row, first),
                4.. => multiply_tiles::<S, 4>(row, first),
                2.. => multiply_tiles::<S, 2>(row, first),
                _ => multiply_tiles::<S, 1>(row, first),
            }
        };
    }
}

pub fn convolve<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    let g = conv.geometry;
    let outputs = g.output.c;
    let tiles = g.tiles();
    let patches = SharedInputs::transform(b, conv);
    let width = [64, 32].into_iter().find(|width| outputs / width >= b.machine().threads).unwrap_or(16);
    let row_floats = 3 * CHUNK_CHANNELS * S::LANES;
    let products_start = POINTS * row_floats;
    let product_layout = Layout::new(&g, tiles, width);
    let rows_per_chunk = width / S::LANES * POINTS;
    // SAFETY: the step before wrote the patches. Each task has its own channels of `y`, and its scratch holds six rows
    // of weights and then the products.
    b.step(outputs.div_ceil(width), products_start + product_layout.floats(), move |task, scratch| unsafe {
        let columns = stretch(task, width, outputs);
        let products = product_layout.at(scratch.at(products_start));
        for (chunk, inputs) in pieces(0..g.input.c, CHUNK_CHANNELS).enumerate() {
            for at in vectors::<S>(columns.len()) {
                let vector = columns.start + at..columns.end.min(columns.start + at + S::LANES);
                transforms::weights_down::<S>(&conv, inputs.clone(), vector, scratch.at(0), row_floats);
                for index in 0..POINTS {
                    prefetch_weights(
                        &conv,
                        &inputs,
                        &columns,
                        at / S::LANES * POINTS + index,
                        rows_per_chunk,
                    );
                    let row = Row {
                        weights: scratch.at(index * row_floats),
                        patches: patches.chunk(chunk),
                        products: products.from(0, at),
                        first_plane: POINTS * index,
                        depth: inputs.len(),
                        accumulate: chunk > 0,
                    };
                    multiply::<S>(&row, tiles);
                }
            }
        }
        transforms::outputs::<S>(&conv, 0..tiles, columns, products);
    });
}
