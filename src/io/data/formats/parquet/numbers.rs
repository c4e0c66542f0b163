//! A Parquet file of numbers, as a table.

use anyhow::{Result, bail, ensure};

use super::file::{Cell, DAMAGED, File};
use crate::io::data::formats::table::{Holds, Selection, Table};
use crate::io::data::reading::Reading;
use crate::io::limits::check_expansion;
use crate::io::sheet::is_file_name;
use crate::io::tally::shown;

/// Adds a file of numbers to `table`, and returns the column of its labels.
pub fn add_rows(file: &File, table: &mut Table, reading: &Reading) -> Result<Option<usize>> {
    let holds = |column: usize| {
        if file.is_numeric(column) {
            return Holds::Numbers;
        }
        let first = file.texts(column).ok().and_then(|texts| texts.into_iter().flatten().next());
        if first.is_some_and(|text| is_file_name(&text)) { Holds::FileNames } else { Holds::Text }
    };
    let mut holds: Vec<Holds> = (0..file.headings.len()).map(holds).collect();
    // Pandas stores its index last, where a text file has it first.
    let columns =
        holds.len() - usize::from(file.headings.last().is_some_and(|last| last == "__index_level_0__"));
    holds.truncate(columns);
    let headings = &file.headings[..columns];
    let selection = Selection::of(headings, &holds, reading)?;
    table.begin(headings, &selection)?;
    let mut first_row = 0;
    for group in 0..file.row_groups() {
        let mut values: Vec<Vec<f64>> = Vec::new();
        for &column in &selection.numbers {
            let mut numbers = Vec::new();
            file.read_group(group, column, &mut |cell| {
                let row = first_row + numbers.len();
                check_expansion(file.bytes, (8 * (row + 1) * selection.numbers.len()) as u64)?;
                let Cell::Number(number) = cell else {
                    bail!("row {row} has no `{}`", shown(&headings[column]))
                };
                numbers.push(number);
                Ok(())
            })?;
            values.push(numbers);
        }
        ensure!(values.iter().all(|column| column.len() == values[0].len()), DAMAGED);
        for row in 0..values[0].len() {
            values.iter().try_for_each(|column| table.push(column[row]))?;
        }
        first_row += values[0].len();
    }
    for (column, texts) in
        [(selection.label, &mut table.labels), (selection.file_name, &mut table.file_names)]
    {
        texts.extend(column.map(|column| file.full_texts(column)).transpose()?.unwrap_or_default());
    }
    Ok(selection.label)
}
