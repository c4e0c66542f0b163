//! 3×3 convolutions by Winograd's F(4×4, 3×3), with a quarter of the multiplies.
//!
//! Tiles and weights are transformed into 36 planes, which multiply plane by plane. One factor is transformed
//! once for all tasks; the other, and the products, stay in a task's second-level cache. Weights are
//! transformed on every replay: kept, they would take four times the memory, and be slower to fetch than to
//! make. It is bound by FMA rate, except on the smallest maps, where the weights' transform is.

use std::ops::Range;

use super::transforms::{self, PLANES, Planes};
use super::{Convolution, WeightGradient, add_copies, few_tiles};
use crate::backend::cpu::gemm::{self, Product};
use crate::backend::cpu::prefetch::{Upcoming, prefetch_run};
use crate::backend::cpu::program::{Builder, pieces, stretch};
use crate::backend::cpu::simd::Simd;

/// Each task takes some tiles, and all share the transformed weights.
pub const BY_TILES: &str = "winograd_by_tiles";
/// Each task takes some channels, and transforms their weights itself.
pub const BY_CHANNELS: &str = "winograd_by_channels";
/// As by channels, with the weights' transform finished inside the product.
pub const IN_REGISTERS: &str = "winograd_in_registers";

/// The inputs in one chunk of [`shared_patches`].
pub const CHANNELS: usize = 64;

/// `fetch` is called before each plane, to prefetch that share of what follows the product.
///
/// # Safety
/// The planes hold matrices of these sizes, `columns` is at most a panel, and `c` is this task's.
#[inline(always)]
unsafe fn multiply<S: Simd>(
    [a, b, c]: [Planes; 3],
    [rows, depth, columns]: [usize; 3],
    transpose_a: bool,
    accumulate: bool,
    fetch: impl Fn(usize),
) {
    for plane in 0..PLANES {
        fetch(plane);
        let left = if transpose_a { a.plane(plane).transposed() } else { a.plane(plane) };
        let product =
            Product { a: left, b: b.plane(plane), c: c.plane(plane), rows, depth, columns, accumulate };
        let (next_a, next_b) = (a.plane(plane + 1), b.plane(plane + 1));
        let a_floats = next_a.row_stride * if transpose_a { depth } else { rows };
        let mut upcoming =
            Upcoming::of([(next_b.start, depth * next_b.row_stride), (next_a.start, a_floats)]);
        // SAFETY: the caller's promise.
        unsafe { gemm::panel::<S>(&product, &mut upcoming) };
    }
}

/// A length near `most` that cuts `count` evenly, into a number of stretches that the threads share evenly.
fn even_length(count: usize, most: usize, threads: usize) -> usize {
    count.div_ceil(count.div_ceil(most).next_multiple_of(threads))
}

pub fn convolve<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    let g = conv.geometry;
    let own_choice = match g.tiles() {
        _ if g.output.c < 2 * S::PANEL => BY_TILES,
        0..=32 => IN_REGISTERS,
        33..=64 => BY_CHANNELS,
        _ => BY_TILES,
    };
    match b.variant().unwrap_or(own_choice) {
        IN_REGISTERS => few_tiles::convolve(b, conv),
        BY_CHANNELS => by_channels(b, conv),
        _ => by_tiles(b, conv),
    }
}

fn by_tiles<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    const ROWS_A_TASK: usize = 32;
    let (g, machine) = (conv.geometry, b.machine());
    let (inputs, outputs, tiles) = (g.input.c, g.output.c, g.tiles());
    let (depth, width) =
        (inputs.next_multiple_of(S::LANES), outputs.next_multiple_of(S::LANES).min(S::PANEL));
    let (panels, panel_floats) = (outputs.div_ceil(S::PANEL), Planes::floats(inputs, width));
    let (weights, row_tasks) = (b.shared(panels * panel_floats), inputs.div_ceil(ROWS_A_TASK));
    let panel = move |index: usize| Planes::new(weights.at(index * panel_floats), inputs, width);
    // SAFETY: each task has its own rows of one panel.
    b.step(panels * row_tasks, 0, move |task, _| unsafe {
        let (rows, index) = (stretch(task / panels, ROWS_A_TASK, inputs), task % panels);
        transforms::weights::<S>(
            &conv,
            rows.clone(),
            stretch(index, S::PANEL, outputs),
            panel(index).from(rows.start, 0),
        );
    });
    // Small weights stay in cache beside small blocks. Large ones stream past, and need more tiles to pay.
    let fitting = machine.cache_floats * 3 / 4 / (PLANES * (depth + width));
    let most = if panels * panel_floats <= machine.cache_floats / 3 { 24 } else { fitting.clamp(24, 48) };
    let block = even_length(tiles, most, machine.threads);
    let input_floats = Planes::floats(block, depth);
    // SAFETY: the first step wrote the weights. Each task has its own tiles of `y`, and scratch for both planes.
    b.step(tiles.div_ceil(block), input_floats + Planes::floats(block, width), move |task, scratch| unsafe {
        let tiles = stretch(task, block, tiles);
        let (patches, products) =
            (Planes::new(scratch.at(0), block, depth), Planes::new(scratch.at(input_floats), block, width));
        transforms::inputs::<S>(&g, conv.x, tiles.clone(), 0..inputs, patches);
        for (index, columns) in pieces(0..outputs, S::PANEL).enumerate() {
            multiply::<S>(
                [patches, panel(index), products],
                [tiles.len(), inputs, columns.len()],
                false,
                false,
                |_| (),
            );
            transforms::outputs::<S>(&conv, tiles.clone(), columns, products);
        }
    });
}

/// Adds a step that transforms all of the input. It returns the planes of each chunk of [`CHANNELS`] inputs.
pub fn shared_patches<S: Simd>(
    b: &mut Builder<S>,
    conv: Convolution,
) -> impl Fn(usize) -> Planes + Send + Sync + use<S> {
    const TILES_A_TASK: usize = 8;
    let g = conv.geometry;
    let (inputs, tiles) = (g.input.c, g.tiles());
    let (chunks, chunk_floats) = (inputs.div_ceil(CHANNELS), Planes::floats(tiles, CHANNELS));
    let patches = b.shared(chunks * chunk_floats);
    let chunk = move |index: usize| Planes::new(patches.at(index * chunk_floats), tiles, CHANNELS);
    // SAFETY: each task has its own tiles of one chunk of channels.
    b.step(tiles.div_ceil(TILES_A_TASK) * chunks, 0, move |task, _| unsafe {
        let (tiles, index) = (stretch(task / chunks, TILES_A_TASK, tiles), task % chunks);
        transforms::inputs::<S>(
            &g,
            conv.x,
            tiles.clone(),
            stretch(index, CHANNELS, inputs),
            chunk(index).from(tiles.start, 0),
        );
    });
    chunk
}

/// Prefetches share `index` of `shares` of the weights after these: the next chunk's, or the next task's first.
#[inline(always)]
pub fn prefetch_weights(
    conv: &Convolution,
    rows: &Range<usize>,
    columns: &Range<usize>,
    [index, shares]: [usize; 2],
) {
    let g = &conv.geometry;
    let (row, column) = if rows.end < g.input.c { (rows.end, columns.start) } else { (0, columns.end) };
    let (start, stride) =
        (g.tap_weights(conv.weight, 0).at(row, column), if g.transposed { g.input.c } else { g.output.c });
    let [runs, floats] = if g.transposed { [columns.len(), CHANNELS] } else { [CHANNELS, columns.len()] };
    for run in stretch(index, (9 * runs).div_ceil(shares), 9 * runs) {
        prefetch_run(start.wrapping_add(run % 9 * g.input.c * g.output.c + run / 9 * stride), floats);
    }
}

fn by_channels<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    let g = conv.geometry;
    let (inputs, outputs, tiles, chunk) = (g.input.c, g.output.c, g.tiles(), shared_patches(b, conv));
    let (block, panels) = (even_length(tiles, 128, 1), outputs.div_ceil(S::PANEL));
    let weight_floats = Planes::floats(CHANNELS, S::PANEL);
    // SAFETY: the first step wrote the patches. Each task has its own block of `y`, and scratch for both planes.
    b.step(
        tiles.div_ceil(block) * panels,
        weight_floats + Planes::floats(block, S::PANEL),
        move |task, scratch| unsafe {
            let (tiles, columns) =
                (stretch(task / panels, block, tiles), stretch(task % panels, S::PANEL, outputs));
            let weights = Planes::new(scratch.at(0), CHANNELS, S::PANEL);
            let products = Planes::new(scratch.at(weight_floats), block, S::PANEL);
            for (index, rows) in pieces(0..inputs, CHANNELS).enumerate() {
                let sizes = [tiles.len(), rows.len(), columns.len()];
                let fetch = |plane: usize| prefetch_weights(&conv, &rows, &columns, [plane, PLANES]);
                transforms::weights::<S>(&conv, rows.clone(), columns.clone(), weights);
                multiply::<S>(
                    [chunk(index).from(tiles.start, 0), weights, products],
                    sizes,
                    false,
                    index > 0,
                    fetch,
                );
            }
            transforms::outputs::<S>(&conv, tiles, columns, products);
        },
    );
}

pub fn weight_grad<S: Simd>(b: &mut Builder<S>, gradient: WeightGradient) {
    let g = gradient.geometry;
    if b.variant().map_or(g.input.c * g.output.c >= 64 * 64, |name| name == BY_CHANNELS) {
        weight_grad_by_channels(b, gradient)
    } else {
        weight_grad_by_tiles(b, gradient)
    }
}

/// In rounds of tiles that fit the last cache. A round transforms both factors once, and then each task adds
/// its own block of the weights' gradient.
fn weight_grad_by_channels<S: Simd>(b: &mut Builder<S>, gradient: WeightGradient) {
    const TILES_A_ROUND: usize = 128;
    const TILES_A_TASK: usize = 16;
    let WeightGradient { geometry: g, x, dy, dweight, scale, accumulate } = gradient;
    let (inputs, outputs, depth) = (g.input.c, g.output.c, even_length(g.tiles(), TILES_A_ROUND, 1));
    let column_blocks = outputs.div_ceil(S::PANEL);
    let keeps_threads_busy = |height: &usize| inputs.div_ceil(*height) * column_blocks >= b.machine().threads;
    let height = [64, 32].into_iter().find(keeps_threads_busy).unwrap_or(16);
    let (row_blocks, floats) =
        (inputs.div_ceil(height), [height, S::PANEL].map(|width| Planes::floats(depth, width)));
    let (patches, grads) = (b.shared(row_blocks * floats[0]), b.shared(column_blocks * floats[1]));
    let patches = move |block: usize| Planes::new(patches.at(block * floats[0]), depth, height);
    let grads = move |block: usize| Planes::new(grads.at(block * floats[1]), depth, S::PANEL);
    for round in pieces(0..g.tiles(), depth) {
        let (first, count, blocks) = (round.start, round.len(), row_blocks + column_blocks);
        // SAFETY: each task has its own tiles of one block of one factor.
        b.step(count.div_ceil(TILES_A_TASK) * blocks, 0, move |task, _| unsafe {
            let (rows, block) = (stretch(task / blocks, TILES_A_TASK, count), task % blocks);
            let tiles = first + rows.start..first + rows.end;
            match block.checked_sub(row_blocks) {
                None => transforms::inputs::<S>(
                    &g,
                    x,
                    tiles,
                    stretch(block, height, inputs),
                    patches(block).from(rows.start, 0),
                ),
                Some(block) => transforms::output_grads::<S>(
                    &g,
                    dy,
                    tiles,
                    stretch(block, S::PANEL, outputs),
                    grads(block).from(rows.start, 0),
                ),
            }
        });
        // SAFETY: the step before wrote both factors. Each task has its own block of the gradient, and scratch for its sums.
        b.step(row_blocks * column_blocks, Planes::floats(height, S::PANEL), move |task, scratch| unsafe {
            let (row_block, column_block) = (task / column_blocks, task % column_blocks);
            let (rows, columns) =
                (stretch(row_block, height, inputs), stretch(column_block, S::PANEL, outputs));
            let sums = Planes::new(scratch.at(0), height, S::PANEL);
            multiply::<S>(
                [patches(row_block), grads(column_block), sums],
                [rows.len(), count, columns.len()],
                true,
                false,
                |_| (),
            );
            let to = dweight.at(rows.start * outputs + columns.start);
            transforms::weight_grads::<S>(
                &g,
                sums,
                [rows.len(), columns.len()],
                to,
                scale,
                accumulate || first > 0,
            );
        });
    }
}

/// A task sums one block of the transformed gradient over its part of the tiles, then transforms it back.
fn weight_grad_by_tiles<S: Simd>(b: &mut Builder<S>, gradient: WeightGradient) {
    const COLUMNS: usize = 64;
    let WeightGradient { geometry: g, x, dy, .. } = gradient;
    let (inputs, outputs, tiles, size) = (g.input.c, g.output.c, g.tiles(), gradient.elements());
    let height = even_length(inputs, 96, 1).next_multiple_of(16);
    let width = outputs.next_multiple_of(S::LANES).min(COLUMNS);
    let column_tasks = outputs.div_ceil(COLUMNS);
    let blocks = inputs.div_ceil(height) * column_tasks;
    let length = tiles.div_ceil(gradient.parts(blocks));
    let (parts, depth) = (tiles.div_ceil(length), even_length(length, 40, 1));
    let (copies, scale, accumulate) = match parts {
        1 => (gradient.dweight, gradient.scale, gradient.accumulate),
        _ => (b.shared(parts * size), 1.0, false),
    };
    let floats = [Planes::floats(depth, height), Planes::floats(depth, width), Planes::floats(height, width)];
    // SAFETY: each task has its own block of its part's copy, and scratch for the three planes.
    b.step(parts * blocks, floats.iter().sum(), move |task, scratch| unsafe {
        let (part, rows) = (task / blocks, stretch(task % blocks / column_tasks, height, inputs));
        let columns: Range<usize> = stretch(task % column_tasks, COLUMNS, outputs);
        let patches = Planes::new(scratch.at(0), depth, height);
        let grads = Planes::new(scratch.at(floats[0]), depth, width);
        let sums = Planes::new(scratch.at(floats[0] + floats[1]), height, width);
        for (index, tiles) in pieces(stretch(part, length, tiles), depth).enumerate() {
            transforms::inputs::<S>(&g, x, tiles.clone(), rows.clone(), patches);
            transforms::output_grads::<S>(&g, dy, tiles.clone(), columns.clone(), grads);
            for panel in pieces(0..columns.len(), S::PANEL) {
                let planes = [patches, grads.from(0, panel.start), sums.from(0, panel.start)];
                multiply::<S>(planes, [rows.len(), tiles.len(), panel.len()], true, index > 0, |_| ());
            }
        }
        let to = copies.at(part * size + rows.start * outputs + columns.start);
        transforms::weight_grads::<S>(&g, sums, [rows.len(), columns.len()], to, scale, accumulate);
    });
    if parts > 1 {
        add_copies(b, copies, [parts, size], gradient.dweight, gradient.scale, gradient.accumulate);
    }
}
