//! CSV files: drawn rows and signals, and results with a line for each example.

use std::io::Write;
use std::path::Path;

use anyhow::Result;

use crate::io::atomic::write_atomically;
use crate::io::data::{Form, Kind};
use crate::io::guard::RESULTS_HEADING;
use crate::io::images::Images;
use crate::runtime::Shape;

/// Writes a line for each example, in the data's own units. A signal's values keep the order of its array.
pub fn write_rows(
    target: impl Write,
    form: &Form,
    shape: Shape,
    batches: impl Iterator<Item = Result<Images>>,
) -> Result<()> {
    let mut table = csv::Writer::from_writer(target);
    table.write_record(headings(form, shape))?;
    for batch in batches {
        for row in form.stored_values(&batch?).chunks(shape.per_image()) {
            table.write_record(row.iter().map(f32::to_string))?;
        }
    }
    Ok(table.flush()?)
}

/// A table's own headings. A signal's name each value by its indices in the array, as in `x0_17`.
fn headings(form: &Form, shape: Shape) -> Vec<String> {
    if form.kind() == Kind::Table {
        return form.headings(shape.per_image());
    }
    let parts: &[&str] = if form.is_complex { &["_real", "_imag"] } else { &[""] };
    let indices: Vec<String> = match form.array_shape(shape)[1..] {
        [outer, inner] => {
            (0..outer * inner).map(|index| format!("{}_{}", index / inner, index % inner)).collect()
        }
        _ => (0..shape.pixels()).map(|index| index.to_string()).collect(),
    };
    indices.iter().flat_map(|index| parts.iter().map(move |part| format!("x{index}{part}"))).collect()
}

/// One column of results, with a cell for each example.
pub struct ResultColumn {
    heading: &'static str,
    cells: Vec<String>,
}

impl ResultColumn {
    pub fn new(heading: &'static str, values: impl IntoIterator<Item = impl ToString>) -> Self {
        Self { heading, cells: values.into_iter().map(|value| value.to_string()).collect() }
    }
}

/// Writes a line for each of the examples `names`: its index, its name and its cell of each column.
pub fn write_results(path: &Path, names: &[String], columns: &[ResultColumn]) -> Result<()> {
    write_atomically(path, |file| {
        let mut table = csv::Writer::from_writer(file);
        table.write_record(
            RESULTS_HEADING.split_terminator(',').chain(columns.iter().map(|column| column.heading)),
        )?;
        for (index, name) in names.iter().enumerate() {
            let cells = columns.iter().map(|column| column.cells[index].as_str());
            table.write_record([index.to_string().as_str(), name].into_iter().chain(cells))?;
        }
        Ok(table.flush()?)
    })
}
