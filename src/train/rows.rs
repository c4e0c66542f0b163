//! What a step sees of a table's rows: discrete values spread at random, and some cells told to the network.

use rand_pcg::Pcg64Mcg;
use rand_pcg::rand_core::Rng;

use crate::io::Images;
use crate::io::data::Rows;
use crate::runtime::Shape;
use crate::runtime::philox::{Key, purpose, uniform};
use crate::schema::Cell;

/// The share of rows of which nothing is told, which is what drawing whole rows needs.
const UNTOLD: f64 = 0.5;
/// Of the others, this share is also told where its gaps are, as a row that is to be filled in is.
const TOLD_OF_GAPS: f64 = 0.75;

/// A row that is told some of its cells gets this many times the noise. The others are decided at high noise, which
/// rows that are drawn whole can spare, since their columns settle each other on the way down.
pub const TOLD_NOISE: f64 = 3.3;

pub struct RowBatch {
    pub examples: Images,
    /// The cells that the network is told, with NaN for the others.
    pub known: Images,
}

/// Numbers from 0 to 1 for the batch's row `row`.
pub fn uniforms(key: Key, row: usize) -> impl FnMut() -> f64 {
    let words = key.bits(purpose::DEQUANTIZATION, row, 0);
    let mut random = Pcg64Mcg::new(words.into_iter().fold(0, |state, word| state << 32 | u128::from(word)));
    move || uniform(random.next_u32())
}

/// The rows at `indices`. Unless `tells`, no cell is known.
pub fn batch(rows: &Rows, indices: &[usize], key: Key, tells: bool) -> RowBatch {
    let codec = &rows.codec;
    let shape = Shape::rows(indices.len(), codec.channels());
    let fields: Vec<usize> = codec.spans().map(|(field, _)| field).collect();
    let mut examples = Vec::with_capacity(shape.elements());
    let mut known = Vec::with_capacity(shape.elements());
    let mut is_told = vec![false; codec.schema.fields.len()];
    for (place, &row) in indices.iter().enumerate() {
        let mut uniform = uniforms(key, place);
        codec.encode(|field| rows.cell(row, field), Some(&mut uniform), &mut examples);
        if !tells || uniform() < UNTOLD {
            known.resize(examples.len(), f32::NAN);
            continue;
        }
        // Most tables that are filled in have few gaps, so most of these rows are told most of their cells.
        let share = uniform().sqrt();
        fields.iter().for_each(|&field| is_told[field] = uniform() < share);
        is_told[fields[(uniform() * fields.len() as f64) as usize % fields.len()]] = false;
        let tells_gaps = uniform() < TOLD_OF_GAPS;
        let cell = |field: usize| match rows.cell(row, field) {
            cell if is_told[field] => cell,
            _ if !tells_gaps => Cell::Free,
            Cell::Known(value) if value.is_nan() => Cell::Known(value),
            _ => Cell::Wanted,
        };
        codec.encode(cell, None, &mut known);
    }
    RowBatch { examples: Images { shape, values: examples }, known: Images { shape, values: known } }
}
