//! A weight gradient by Winograd's method, with the work split by channels or by tiles.
//!
//! In each plane, the rows are input channels, the depth is tiles, and the columns are a panel of output channels.
//! The sums are transformed back to the kernel's taps once they are complete.

use super::planes::{Layout, PlaneProduct};
use super::transforms::{self, GradientTarget};
use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::conv::geometry::Geometry;
use crate::backend::cpu::conv::operands::WeightGradient;
use crate::backend::cpu::partition::{even_length, pieces, stretch};
use crate::backend::cpu::simd::{MAX_LANES, Simd};

/// The input channels in a task's block of the gradient, which is a panel wide.
pub(super) fn block_height<S: Simd>(g: &Geometry, threads: usize) -> usize {
    let keeps_threads_busy =
        |height: &usize| g.input.c.div_ceil(*height) * g.output.c.div_ceil(S::PANEL) >= threads;
    [64, 32].into_iter().find(keeps_threads_busy).unwrap_or(16)
}

/// For many channels. It goes in rounds of tiles that fit the last-level cache. A round transforms both factors once,
/// and then each task adds its own block of the weights' gradient.
pub fn by_channels<S: Simd>(b: &mut Builder<S>, gradient: WeightGradient) {
    const TILES_PER_ROUND: usize = 128;
    const TILES_PER_TASK: usize = 16;
    let WeightGradient { geometry: g, x, dy, dweight, scale, accumulate } = gradient;
    let inputs = g.input.c;
    let outputs = g.output.c;
    let depth = even_length(g.tiles(), TILES_PER_ROUND, 1);
    let column_blocks = outputs.div_ceil(S::PANEL);
    let height = block_height::<S>(&g, b.machine().threads);
    let row_blocks = inputs.div_ceil(height);
    let patch_layout = Layout::new(&g, depth, height);
    let grad_layout = Layout::new(&g, depth, S::PANEL);
    let sum_layout = Layout::new(&g, height, S::PANEL);
    let patches = b.shared(row_blocks * patch_layout.floats());
    let grads = b.shared(column_blocks * grad_layout.floats());
    let patches = move |block: usize| patch_layout.at(patches.at(block * patch_layout.floats()));
    let grads = move |block: usize| grad_layout.at(grads.at(block * grad_layout.floats()));
    for round in pieces(0..g.tiles(), depth) {
        let first_tile = round.start;
        let tile_count = round.len();
        let blocks = row_blocks + column_blocks;
        // SAFETY: each task writes the rows of its own tiles in one block of one factor, and the images are only read.
        b.step(tile_count.div_ceil(TILES_PER_TASK) * blocks, 0, move |task, _| unsafe {
            let rows = stretch(task / blocks, TILES_PER_TASK, tile_count);
            let tiles = first_tile + rows.start..first_tile + rows.end;
            let block = task % blocks;
            if let Some(block) = block.checked_sub(row_blocks) {
                let to = grads(block).from(rows.start, 0);
                transforms::output_grads::<S>(&g, dy, tiles, stretch(block, S::PANEL, outputs), to);
            } else {
                let to = patches(block).from(rows.start, 0);
                transforms::inputs::<S>(&g, x, tiles, stretch(block, height, inputs), to);
            }
        });
        // SAFETY: the step before wrote both factors. Each task has its own block of the gradient, and its scratch
        // holds that block's sums.
        b.step(row_blocks * column_blocks, sum_layout.floats(), move |task, scratch| unsafe {
            let row_block = task / column_blocks;
            let column_block = task % column_blocks;
            let rows = stretch(row_block, height, inputs);
            let columns = stretch(column_block, S::PANEL, outputs);
            let sums = sum_layout.at(scratch.at(0));
            let product = PlaneProduct {
                a: patches(row_block),
                b: grads(column_block),
                c: sums,
                rows: rows.len(),
                depth: tile_count,
                columns: columns.len(),
                transposes_a: true,
                accumulate: false,
            };
            product.multiply::<S>(|_| ());
            let target =
                GradientTarget { dweight: dweight.at(0), scale, accumulate: accumulate || first_tile > 0 };
            transforms::weight_grads::<S>(&g, sums, rows, columns, target);
        });
    }
}

/// For few channels. A task sums one block of the transformed gradient over its part of the tiles, transforming both
/// factors for itself.
pub fn by_tiles<S: Simd>(b: &mut Builder<S>, gradient: WeightGradient) {
    const MOST_ROWS: usize = 96;
    const COLUMNS: usize = 64;
    const MOST_TILES_AT_ONCE: usize = 40;
    let WeightGradient { geometry: g, x, dy, .. } = gradient;
    let inputs = g.input.c;
    let outputs = g.output.c;
    let height = even_length(inputs, MOST_ROWS, 1).next_multiple_of(MAX_LANES);
    let width = outputs.next_multiple_of(S::LANES).min(COLUMNS);
    let column_tasks = outputs.div_ceil(COLUMNS);
    let blocks = inputs.div_ceil(height) * column_tasks;
    let tiles = g.tiles();
    let part_tiles = tiles.div_ceil(gradient.parts(blocks));
    let parts = tiles.div_ceil(part_tiles);
    let depth = even_length(part_tiles, MOST_TILES_AT_ONCE, 1);
    let size = gradient.elements();
    // A lone part writes the result itself. Otherwise the step that adds the copies scales and accumulates.
    let in_place = parts == 1;
    let copies = if in_place { gradient.dweight } else { b.shared(parts * size) };
    let scale = if in_place { gradient.scale } else { 1.0 };
    let accumulate = in_place && gradient.accumulate;
    let patch_layout = Layout::new(&g, depth, height);
    let grad_layout = Layout::new(&g, depth, width);
    let sum_layout = Layout::new(&g, height, width);
    let sums_start = patch_layout.floats() + grad_layout.floats();
    // SAFETY: each task has its own block of its part's copy, and its scratch holds both factors and then the sums.
    b.step(parts * blocks, sums_start + sum_layout.floats(), move |task, scratch| unsafe {
        let part = task / blocks;
        let rows = stretch(task % blocks / column_tasks, height, inputs);
        let columns = stretch(task % column_tasks, COLUMNS, outputs);
        let patches = patch_layout.at(scratch.at(0));
        let grads = grad_layout.at(scratch.at(patch_layout.floats()));
        let sums = sum_layout.at(scratch.at(sums_start));
        for (index, tiles) in pieces(stretch(part, part_tiles, tiles), depth).enumerate() {
            transforms::inputs::<S>(&g, x, tiles.clone(), rows.clone(), patches);
            transforms::output_grads::<S>(&g, dy, tiles.clone(), columns.clone(), grads);
            for panel in pieces(0..columns.len(), S::PANEL) {
                let product = PlaneProduct {
                    a: patches,
                    b: grads.from(0, panel.start),
                    c: sums.from(0, panel.start),
                    rows: rows.len(),
                    depth: tiles.len(),
                    columns: panel.len(),
                    transposes_a: true,
                    accumulate: index > 0,
                };
                product.multiply::<S>(|_| ());
            }
        }
        let target = GradientTarget { dweight: copies.at(part * size), scale, accumulate };
        transforms::weight_grads::<S>(&g, sums, rows, columns, target);
    });
    if !in_place {
        gradient.add_parts(b, copies, parts);
    }
}
