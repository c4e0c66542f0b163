//! What the shapes of a file's tensors reveal.

use anyhow::{Context, Result};

use crate::config::Network;
use crate::io::torch::StateDict;

/// The extents of a weight that PyTorch stores as `[out, in, ...]`.
#[derive(Clone, Copy)]
pub struct Channels {
    pub outputs: usize,
    pub inputs: usize,
}

/// Of the layer's weight, if the file has that layer.
pub fn find(state: &StateDict, layer: &str) -> Option<Channels> {
    match *state.0.get(&format!("{layer}.weight"))?.shape() {
        [outputs, inputs, ..] => Some(Channels { outputs, inputs }),
        _ => None,
    }
}

pub fn expect(state: &StateDict, layer: &str) -> Result<Channels> {
    find(state, layer).with_context(|| format!("it has no matrix {layer}.weight"))
}

/// One level of a U-Net's way down.
#[derive(Clone, Copy, Default)]
pub struct Level {
    pub width: usize,
    pub blocks: usize,
    pub attends: bool,
}

/// Sets all but `model.attn_resolutions`, which depend on the image size. `model.nf` is set already.
pub fn set_levels(model: &mut Network, levels: &[Level]) {
    let widths: Vec<usize> = levels.iter().map(|level| level.width).collect();
    model.num_res_blocks = levels.first().map_or(0, |level| level.blocks);
    if model.nf > 0 && widths.iter().all(|width| width.is_multiple_of(model.nf)) {
        model.ch_mult = widths.iter().map(|width| width / model.nf).collect();
        model.widths.clear();
    } else {
        model.widths = widths;
    }
}

/// The resolutions of the levels that attend, for images of `size` rows.
pub fn attention_resolutions(levels: &[Level], size: usize) -> Vec<usize> {
    let padded = size.next_multiple_of(1 << (levels.len().clamp(1, 16) - 1));
    let attending = levels.iter().take(16).enumerate().filter(|(_, level)| level.attends);
    attending.map(|(index, _)| padded >> index).collect()
}
