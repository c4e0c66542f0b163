//! Masks for the rows of a table. They meet its fields by name, and mark all channels of each.

use anyhow::{Result, bail};

use super::Part;
use super::arrays::{self, Headings};
use super::grid::array_of;
use super::row_codecs::places_and_keys;
use super::rows::keys_in;
use crate::config::ArrayLayout;
use crate::io::data::layout;
use crate::io::data::reading::Reading;
use crate::io::data::source::Loaded;
use crate::io::tally::{listed, shown};
use crate::schema::{Codec, Field, FieldKind, Marks, Table, align};

/// A field that the mask has no column for is kept, and so is a cell that is empty in the mask.
pub fn load(table: &Table, codec: &Codec, reading: &Reading) -> Result<Loaded> {
    let schema = &codec.schema;
    let (places, keys) = match table.columns.len() == 1 && !table.has_headings {
        true => (vec![Some(0); schema.fields.len()], Vec::new()),
        false => places_and_keys(table, codec, None)?,
    };
    let is_unknown = |column: &usize| !places.contains(&Some(*column)) && !keys.contains(column);
    if let Some(column) = (0..table.columns.len()).find(is_unknown) {
        let names = listed(schema.drawn().map(|(_, field)| &field.name));
        bail!("it has the column `{}`, and the model only {names}", shown(&table.columns[column].name));
    }
    // `data.isna()` has true or false under every heading, a key's included.
    let bit = Field::new("", FieldKind::Real, "");
    let marks_of = |column: usize| align::values(table, column, &bit, Marks::DecimalPoint);
    let is_bits = |&column: &usize| marks_of(column).is_ok_and(|marks| marks.iter().all(|&mark| mark == 0.0));
    let keys: Vec<usize> = keys.into_iter().filter(|column| !is_bits(column)).collect();

    let mut channels = Vec::new();
    for (field, span) in codec.spans() {
        let holes: Vec<f64> = match places[field] {
            Some(column) => marks_of(column)?.iter().map(|&mark| f64::from(mark >= 0.5)).collect(),
            None => vec![0.0; table.rows()],
        };
        channels.extend(std::iter::repeat_n(holes, span.len()));
    }
    let array = array_of(&channels, &[channels.len()], false)?;
    let axes = layout::given(&array, ArrayLayout::Nd, reading)?;
    let headings = Headings { keys: keys_in(table, &keys), ..Headings::default() };
    arrays::load_as_stored(vec![Part::new(String::new(), array, axes)], headings, reading, |_| Ok(None))
}
