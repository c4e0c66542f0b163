//! Telling the network of a table which cells are known (CSDI, by Tashiro et al., 2021).
//!
//! Its condition ends with the known values and with a mask that is 1 where they stand. All zeros mean that nothing
//! is known, so the same network draws whole rows and fills in any part of one.

use crate::io::Images;
use crate::nn::Pass;
use crate::runtime::{Shape, Tensor};

/// The channels that a row of `channels` adds to the condition.
pub fn width(channels: usize) -> usize {
    2 * channels
}

/// Puts what is `known` of each row after its `asked` condition. `known` is on the scale of images, with NaN where a
/// cell is to be drawn. Without it, nothing is known.
pub fn join(asked: Option<&Images>, known: Option<&Images>, x: Shape) -> Images {
    let own = asked.map_or(0, |asked| asked.shape.per_image());
    let shape = Shape::rows(x.n, own + width(x.c));
    let mut values = vec![0.0; shape.elements()];
    for (index, row) in values.chunks_mut(shape.c).enumerate() {
        let (condition, cells) = row.split_at_mut(own);
        asked.into_iter().for_each(|asked| condition.copy_from_slice(&asked.values[index * own..][..own]));
        let (centred, mask) = cells.split_at_mut(x.c);
        let given = known.into_iter().flat_map(|known| &known.values[index * x.c..][..x.c]);
        for (channel, value) in given.enumerate().filter(|(_, value)| !value.is_nan()) {
            // They get the deviation 1, as the noisy input has.
            centred[channel] = 4.0 * (value - 0.5);
            mask[channel] = 1.0;
        }
    }
    Images { shape, values }
}

/// The parts of a network's input and condition, as activations.
pub struct Told {
    /// The noisy row, with the known values in place of its own.
    pub x: Tensor,
    pub asked: Option<Tensor>,
    pub cells: Tensor,
}

/// Takes `condition` apart. The network has no loss on known cells, so whatever a sampler makes of them is hidden
/// from it here. Both tensors are `f32`.
pub fn split(pass: &mut Pass, x: Tensor, condition: Tensor) -> Told {
    let channels = x.shape.c;
    let own = condition.shape.c - width(channels);
    let condition = pass.narrow(condition);
    let mut part = |start: usize| {
        let part = pass.channels(condition, start..start + channels);
        pass.widen(part)
    };
    let known = part(own);
    let mask = part(own + channels);
    let y = pass.blend(mask, known, x);
    Told {
        x: pass.narrow(y),
        asked: (own > 0).then(|| pass.channels(condition, 0..own)),
        cells: pass.channels(condition, own..condition.shape.c),
    }
}
