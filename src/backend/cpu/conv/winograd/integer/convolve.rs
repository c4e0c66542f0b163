//! A convolution or its transpose, with the work split as in [the float one](super::super::convolve).
//!
//! Both splits do the same arithmetic in the same order, so the choice between them may follow the batch.

use super::factor::{CHUNK, Factor, FactorLayout, FactorProduct};
use super::weights;
use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::conv::operands::Convolution;
use crate::backend::cpu::conv::winograd::planes::{Layout, plane_count};
use crate::backend::cpu::conv::winograd::transforms;
use crate::backend::cpu::partition::{even_length, pieces, stretch};
use crate::backend::cpu::simd::Simd;

/// For large maps. All tasks share the quantised weights, and each takes a block of tiles through every panel.
pub fn by_tiles<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    let g = conv.geometry;
    let machine = b.machine();
    let inputs = g.input.c;
    let outputs = g.output.c;
    let width = outputs.next_multiple_of(S::LANES).min(S::PANEL);
    let chunks = inputs.div_ceil(CHUNK);
    let blocks = outputs.div_ceil(S::PANEL) * chunks;
    let weight_layout = FactorLayout::by_columns(&g, inputs.min(CHUNK), width);
    let weights = b.shared(blocks * weight_layout.floats());
    // SAFETY: each task writes one chunk of one panel, and the weights are only read.
    b.step(blocks, weights::scratch_floats::<S>(&g), move |task, scratch| unsafe {
        let rows = stretch(task % chunks, CHUNK, inputs);
        let columns = stretch(task / chunks, S::PANEL, outputs);
        weights::quantize::<S>(&conv, rows, columns, weight_layout.at(weights.at(0), task), scratch.at(0));
    });

    let tiles_that_fit = machine.cache_floats * 3 / 4 / (plane_count(&g) * (inputs / 2 + width));
    let tiles = g.tiles();
    let block = even_length(tiles, tiles_that_fit.clamp(24, 48), machine.threads);
    let tile_layout = Factor::tile_layout(&g);
    let product_layout = Layout::new(&g, block, width);
    let patch_layout = FactorLayout::by_rows::<S>(&g, block, inputs.min(CHUNK));
    let patches_start = tile_layout.floats() + product_layout.floats();
    // SAFETY: the step before wrote the weights. Each task has its own tiles of `y`, and its scratch holds one tile's
    // floats, the products, and then each chunk of the patches.
    b.step(
        tiles.div_ceil(block),
        patches_start + chunks * patch_layout.floats(),
        move |task, scratch| unsafe {
            let tiles = stretch(task, block, tiles);
            let products = product_layout.at(scratch.at(tile_layout.floats()));
            let patches = |chunk: usize| patch_layout.at(scratch.at(patches_start), chunk);
            for (chunk, channels) in pieces(0..inputs, CHUNK).enumerate() {
                patches(chunk).take_inputs::<S>(
                    &g,
                    conv.x,
                    tiles.clone(),
                    channels,
                    tile_layout.at(scratch.at(0)),
                );
            }
            for (panel, columns) in pieces(0..outputs, S::PANEL).enumerate() {
                for (chunk, channels) in pieces(0..inputs, CHUNK).enumerate() {
                    let product = FactorProduct {
                        a: patches(chunk),
                        b: weight_layout.at(weights.at(0), panel * chunks + chunk),
                        c: products,
                        rows: tiles.len(),
                        depth: channels.len(),
                        columns: columns.len(),
                        accumulate: chunk > 0,
                    };
                    product.multiply::<S>();
                }
                transforms::outputs::<S>(&conv, tiles.clone(), columns, products);
            }
        },
    );
}

/// For small maps. All tasks share the quantised tiles, and each quantises the weights of its own columns.
pub fn by_channels<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    const TILES_PER_TASK: usize = 8;
    const MOST_TILES: usize = 128;
    let g = conv.geometry;
    let inputs = g.input.c;
    let outputs = g.output.c;
    let tiles = g.tiles();
    let chunks = inputs.div_ceil(CHUNK);
    let tile_layout = Factor::tile_layout(&g);
    let patch_layout = FactorLayout::by_rows::<S>(&g, tiles, inputs.min(CHUNK));
    let patches = b.shared(chunks * patch_layout.floats());
    // SAFETY: each task writes the rows of its own tiles in one chunk, and the input is only read.
    b.step(tiles.div_ceil(TILES_PER_TASK) * chunks, tile_layout.floats(), move |task, scratch| unsafe {
        let tiles = stretch(task / chunks, TILES_PER_TASK, tiles);
        let chunk = task % chunks;
        let to = patch_layout.at(patches.at(0), chunk).from(tiles.start);
        to.take_inputs::<S>(&g, conv.x, tiles, stretch(chunk, CHUNK, inputs), tile_layout.at(scratch.at(0)));
    });

    let width = S::PANEL;
    let block = even_length(tiles, MOST_TILES, 1);
    let panels = outputs.div_ceil(width);
    let product_layout = Layout::new(&g, block, width);
    let weight_layout = FactorLayout::by_columns(&g, inputs.min(CHUNK), width);
    let copy_start = product_layout.floats() + weight_layout.floats();
    // SAFETY: the step before wrote the patches. Each task has its own block of `y`, and its scratch holds the
    // products, a chunk's quantised weights, and then the copy that they are made from.
    b.step(
        tiles.div_ceil(block) * panels,
        copy_start + weights::scratch_floats::<S>(&g),
        move |task, scratch| unsafe {
            let tiles = stretch(task / panels, block, tiles);
            let columns = stretch(task % panels, width, outputs);
            let products = product_layout.at(scratch.at(0));
            let weights = weight_layout.at(scratch.at(product_layout.floats()), 0);
            for (chunk, rows) in pieces(0..inputs, CHUNK).enumerate() {
                weights::quantize::<S>(&conv, rows.clone(), columns.clone(), weights, scratch.at(copy_start));
                let product = FactorProduct {
                    a: patch_layout.at(patches.at(0), chunk).from(tiles.start),
                    b: weights,
                    c: products,
                    rows: tiles.len(),
                    depth: rows.len(),
                    columns: columns.len(),
                    accumulate: chunk > 0,
                };
                product.multiply::<S>();
            }
            transforms::outputs::<S>(&conv, tiles, columns, products);
        },
    );
}
