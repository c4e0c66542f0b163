//! CSV files: drawn rows and signals, and results with a line for each example.

use std::io::Write;
use std::path::Path;

use anyhow::Result;

use crate::io::atomic::write_atomically;
use crate::io::data::{Form, Kind};
use crate::io::guard::RESULTS_HEADING;
use crate::io::images::Images;
use crate::io::sheet::as_text;
use crate::runtime::Shape;
use crate::schema::Table;

fn writer<W: Write>(target: W) -> csv::Writer<W> {
    // Text that starts as a comment does is quoted.
    csv::WriterBuilder::new().comment(Some(b'#')).from_writer(target)
}

/// Writes a line whose cells a spreadsheet takes for text or numbers, and never for formulas.
fn write_texts(
    table: &mut csv::Writer<impl Write>,
    cells: impl IntoIterator<Item = impl AsRef<str>>,
) -> Result<()> {
    cells.into_iter().try_for_each(|cell| table.write_field(as_text(cell.as_ref()).as_bytes()))?;
    Ok(table.write_record(None::<&[u8]>)?)
}

/// Writes a table with its headings. A gap is an empty cell, unless its row would then be taken for a blank one.
pub fn write_table(target: impl Write, table: &Table) -> Result<()> {
    let mut file = writer(target);
    write_texts(&mut file, table.names())?;
    for row in 0..table.rows() {
        match table.columns.iter().all(|column| column.is_empty_at(row)) {
            true => write_texts(&mut file, table.columns.iter().map(|_| "NaN"))?,
            false => write_texts(&mut file, table.columns.iter().map(|column| column.text(row)))?,
        }
    }
    Ok(file.flush()?)
}

/// Writes a line for each example, in the data's own units. A signal's values keep the order of its array.
pub fn write_rows(
    target: impl Write,
    form: &Form,
    shape: Shape,
    batches: impl Iterator<Item = Result<Images>>,
) -> Result<()> {
    let mut table = writer(target);
    write_texts(&mut table, headings(form, shape))?;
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
        let mut table = writer(file);
        table.write_record(
            RESULTS_HEADING.split_terminator(',').chain(columns.iter().map(|column| column.heading)),
        )?;
        for (index, name) in names.iter().enumerate() {
            let cells = columns.iter().map(|column| column.cells[index].as_str());
            write_texts(&mut table, [index.to_string().as_str(), name].into_iter().chain(cells))?;
        }
        Ok(table.flush()?)
    })
}
