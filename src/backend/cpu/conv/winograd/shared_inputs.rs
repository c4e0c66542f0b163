//! What the algorithms that split the work by output channels share: the whole input, transformed once.
//!
//! It is kept in chunks of [`CHUNK_CHANNELS`] inputs, each a set of planes with a row for every tile. A task goes
//! through the chunks, and transforms the weights of each just before it multiplies by them.

use std::ops::Range;

use super::planes::{Layout, Planes};
use super::transforms;
use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::conv::operands::Convolution;
use crate::backend::cpu::memory::Span;
use crate::backend::cpu::partition::stretch;
use crate::backend::cpu::prefetch::prefetch_run;
use crate::backend::cpu::simd::Simd;

pub const CHUNK_CHANNELS: usize = 64;

#[derive(Clone, Copy)]
pub struct SharedInputs {
    values: Span,
    layout: Layout,
}

impl SharedInputs {
    /// Adds the step that transforms all of the input.
    pub fn transform<S: Simd>(b: &mut Builder<S>, conv: Convolution) -> Self {
        const TILES_PER_TASK: usize = 8;
        let g = conv.geometry;
        let tiles = g.tiles();
        let chunks = g.input.c.div_ceil(CHUNK_CHANNELS);
        let layout = Layout::new(&g, tiles, CHUNK_CHANNELS);
        let shared = Self { values: b.shared(chunks * layout.floats()), layout };
        // SAFETY: each task writes the rows of its own tiles in one chunk, and the input is only read.
        b.step(tiles.div_ceil(TILES_PER_TASK) * chunks, 0, move |task, _| unsafe {
            let tiles = stretch(task / chunks, TILES_PER_TASK, tiles);
            let chunk = task % chunks;
            let to = shared.chunk(chunk).from(tiles.start, 0);
            transforms::inputs::<S>(&g, conv.x, tiles, stretch(chunk, CHUNK_CHANNELS, g.input.c), to);
        });
        shared
    }

    #[inline(always)]
    pub fn chunk(self, index: usize) -> Planes {
        self.layout.at(self.values.at(index * self.layout.floats()))
    }
}

/// Prefetches share `index` of `shares` of the weights that follow those from the inputs `rows` to the outputs
/// `columns`. They are the next chunk's, or the next task's first.
#[inline(always)]
pub fn prefetch_weights(
    conv: &Convolution,
    rows: &Range<usize>,
    columns: &Range<usize>,
    index: usize,
    shares: usize,
) {
    let g = &conv.geometry;
    let first_tap = g.tap_weights(conv.weight, 0);
    let next = if rows.end < g.input.c {
        first_tap.from(rows.end, columns.start)
    } else {
        first_tap.from(0, columns.end)
    };
    // In memory the block is runs of floats, which for a transpose are its columns.
    let runs_per_tap = if g.transposed { columns.len() } else { rows.len() };
    let run_floats = if g.transposed { rows.len() } else { columns.len() };
    let run_stride = next.row_stride.max(next.column_stride);
    for run in stretch(index, runs_per_tap.div_ceil(shares), runs_per_tap) {
        for tap in 0..g.taps() {
            prefetch_run(next.start.wrapping_add(tap * g.tap_floats() + run * run_stride), run_floats);
        }
    }
}
