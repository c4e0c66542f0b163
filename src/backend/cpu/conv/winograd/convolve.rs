//! A convolution or its transpose by Winograd's method, with the work split by tiles or by output channels.
//!
//! In each plane, the rows are tiles, the depth is input channels, and the columns are a panel of output channels.

use super::planes::{Layout, PlaneProduct, plane_count};
use super::shared_inputs::{CHUNK_CHANNELS, SharedInputs, prefetch_weights};
use super::transforms;
use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::conv::operands::Convolution;
use crate::backend::cpu::partition::{even_length, pieces, stretch};
use crate::backend::cpu::simd::Simd;

/// For large maps. All tasks share the transformed weights, and each takes a block of tiles through every panel.
pub fn by_tiles<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    const INPUTS_PER_TASK: usize = 32;
    let g = conv.geometry;
    let machine = b.machine();
    let inputs = g.input.c;
    let outputs = g.output.c;
    let width = outputs.next_multiple_of(S::LANES).min(S::PANEL);
    let panels = outputs.div_ceil(S::PANEL);
    let panel_layout = Layout::new(&g, inputs, width);
    let weights = b.shared(panels * panel_layout.floats());
    let panel = move |index: usize| panel_layout.at(weights.at(index * panel_layout.floats()));
    // SAFETY: each task writes the rows of its own inputs in one panel, and the weights are only read.
    b.step(panels * inputs.div_ceil(INPUTS_PER_TASK), 0, move |task, _| unsafe {
        let rows = stretch(task / panels, INPUTS_PER_TASK, inputs);
        let index = task % panels;
        let to = panel(index).from(rows.start, 0);
        transforms::weights::<S>(&conv, rows, stretch(index, S::PANEL, outputs), to);
    });

    // Small weights stay in cache beside small blocks. Large ones stream past, and need more tiles to pay.
    let padded_inputs = inputs.next_multiple_of(S::LANES);
    let tiles_that_fit = machine.cache_floats * 3 / 4 / (plane_count(&g) * (padded_inputs + width));
    let weights_stay = panels * panel_layout.floats() <= machine.cache_floats / 3;
    let most_tiles = if weights_stay { 24 } else { tiles_that_fit.clamp(24, 48) };
    let tiles = g.tiles();
    let block = even_length(tiles, most_tiles, machine.threads);
    let patch_layout = Layout::new(&g, block, padded_inputs);
    let product_layout = Layout::new(&g, block, width);
    // SAFETY: the step before wrote the weights. Each task has its own tiles of `y`, and its scratch holds the patches
    // and then the products.
    b.step(
        tiles.div_ceil(block),
        patch_layout.floats() + product_layout.floats(),
        move |task, scratch| unsafe {
            let tiles = stretch(task, block, tiles);
            let patches = patch_layout.at(scratch.at(0));
            let products = product_layout.at(scratch.at(patch_layout.floats()));
            transforms::inputs::<S>(&g, conv.x, tiles.clone(), 0..inputs, patches);
            for (index, columns) in pieces(0..outputs, S::PANEL).enumerate() {
                let product = PlaneProduct {
                    a: patches,
                    b: panel(index),
                    c: products,
                    rows: tiles.len(),
                    depth: inputs,
                    columns: columns.len(),
                    transposes_a: false,
                    accumulate: false,
                };
                product.multiply::<S>(|_| ());
                transforms::outputs::<S>(&conv, tiles.clone(), columns, products);
            }
        },
    );
}

/// For small maps. All tasks share the transformed tiles, and each transforms the weights of its own panel.
pub fn by_channels<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    const MOST_TILES: usize = 128;
    let g = conv.geometry;
    let patches = SharedInputs::transform(b, conv);
    let tiles = g.tiles();
    let block = even_length(tiles, MOST_TILES, 1);
    let panels = g.output.c.div_ceil(S::PANEL);
    let weight_layout = Layout::new(&g, CHUNK_CHANNELS, S::PANEL);
    let product_layout = Layout::new(&g, block, S::PANEL);
    // SAFETY: the step before wrote the patches. Each task has its own block of `y`, and its scratch holds a chunk's
    // weights and then the products.
    b.step(
        tiles.div_ceil(block) * panels,
        weight_layout.floats() + product_layout.floats(),
        move |task, scratch| unsafe {
            let tiles = stretch(task / panels, block, tiles);
            let columns = stretch(task % panels, S::PANEL, g.output.c);
            let weights = weight_layout.at(scratch.at(0));
            let products = product_layout.at(scratch.at(weight_layout.floats()));
            for (chunk, rows) in pieces(0..g.input.c, CHUNK_CHANNELS).enumerate() {
                transforms::weights::<S>(&conv, rows.clone(), columns.clone(), weights);
                let product = PlaneProduct {
                    a: patches.chunk(chunk).from(tiles.start, 0),
                    b: weights,
                    c: products,
                    rows: tiles.len(),
                    depth: rows.len(),
                    columns: columns.len(),
                    transposes_a: false,
                    accumulate: chunk > 0,
                };
                product
                    .multiply::<S>(|plane| prefetch_weights(&conv, &rows, &columns, plane, plane_count(&g)));
            }
            transforms::outputs::<S>(&conv, tiles, columns, products);
        },
    );
}
