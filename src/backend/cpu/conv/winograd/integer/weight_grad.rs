//! A weight gradient, in rounds of tiles. A round quantises both factors once, with a scale for each plane and
//! channel, and then each task adds its own block of the weights' gradient.

use super::factor::{FactorLayout, FactorProduct};
use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::conv::operands::WeightGradient;
use crate::backend::cpu::conv::winograd::planes::Layout;
use crate::backend::cpu::conv::winograd::transforms::{self, GradientTarget};
use crate::backend::cpu::conv::winograd::weight_grad::block_height;
use crate::backend::cpu::partition::{even_length, pieces, stretch};
use crate::backend::cpu::simd::Simd;

pub fn by_channels<S: Simd>(b: &mut Builder<S>, gradient: WeightGradient) {
    /// The float planes of so many channels stay in the L2 cache until they are quantised.
    const STRIP: usize = 16;
    /// Every round reads and writes all of the gradient, so rounds are long. Their words take the room of half as many floats.
    const TILES_PER_ROUND: usize = 256;
    let WeightGradient { geometry: g, x, dy, dweight, scale, accumulate } = gradient;
    let inputs = g.input.c;
    let outputs = g.output.c;
    let depth = even_length(g.tiles(), TILES_PER_ROUND, 1);
    let column_blocks = outputs.div_ceil(S::PANEL);
    let height = block_height::<S>(&g, b.machine().threads);
    let row_blocks = inputs.div_ceil(height);
    let strip_layout = Layout::new(&g, depth, STRIP);
    let patch_layout = FactorLayout::by_columns(&g, depth, height);
    let grad_layout = FactorLayout::by_columns(&g, depth, S::PANEL);
    let sum_layout = Layout::new(&g, height, S::PANEL);
    let patches = b.shared(row_blocks * patch_layout.floats());
    let grads = b.shared(column_blocks * grad_layout.floats());
    for round in pieces(0..g.tiles(), depth) {
        let first_tile = round.start;
        let tile_count = round.len();
        // SAFETY: each task writes one block of one factor, its scratch holds a strip, and the images are only read.
        b.step(row_blocks + column_blocks, strip_layout.floats(), move |task, scratch| unsafe {
            let tiles = first_tile..first_tile + tile_count;
            let floats = strip_layout.at(scratch.at(0));
            let (channels, to) = match task.checked_sub(row_blocks) {
                Some(block) => (stretch(block, S::PANEL, outputs), grad_layout.at(grads.at(0), block)),
                None => (stretch(task, height, inputs), patch_layout.at(patches.at(0), task)),
            };
            for part in pieces(channels.clone(), STRIP) {
                if task < row_blocks {
                    transforms::inputs::<S>(&g, x, tiles.clone(), part.clone(), floats);
                } else {
                    transforms::output_grads::<S>(&g, dy, tiles.clone(), part.clone(), floats);
                }
                to.from(part.start - channels.start).take_columns::<S>(floats, tile_count, part.len());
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
            let product = FactorProduct {
                a: patch_layout.at(patches.at(0), row_block),
                b: grad_layout.at(grads.at(0), column_block),
                c: sums,
                rows: rows.len(),
                depth: tile_count,
                columns: columns.len(),
                accumulate: false,
            };
            product.multiply::<S>();
            let target =
                GradientTarget { dweight: dweight.at(0), scale, accumulate: accumulate || first_tile > 0 };
            transforms::weight_grads::<S>(&g, sums, rows, columns, target);
        });
    }
}
