//! Writing records as the cells that a reader would give for them.

use super::field::{Field, Records, Schema};
use super::table::{Cells, Column, Numbers, Table};

fn column(field: &Field, values: &std::sync::Arc<Vec<f64>>) -> Column {
    let cells = if field.is_number() && field.numeral.is_plain() {
        Cells::Numbers(Numbers {
            values: values.clone(),
            decimals: values.iter().map(|&value| field.numeral.decimals_of(value)).collect(),
            is_single: field.numeral.is_single,
        })
    } else {
        Cells::Texts(values.iter().map(|&value| field.write(value)).collect())
    };
    Column { name: field.name.clone(), cells, field: Some(field.clone()) }
}

/// A column for each field that has values, in the data's own order, with their headings and digits.
pub fn render(schema: &Schema, records: &Records) -> Table {
    let fields = schema.fields.iter().enumerate().filter(|(field, _)| records.has(*field));
    Table::of(fields.map(|(field, about)| column(about, &records.fields[field])).collect())
}

/// `source` with the cells for which `is_drawn(row, field)` holds taken from `records`. All its other cells and
/// columns stay as they were written. `places` has its column for each field, and those that it lacks are added.
pub fn completed(
    source: Table,
    places: &[Option<usize>],
    schema: &Schema,
    records: &Records,
    is_drawn: impl Fn(usize, usize) -> bool,
) -> Table {
    let mut table = Table { has_headings: true, ..source };
    for (field, about) in schema.fields.iter().enumerate() {
        let Some(place) = places[field] else {
            table.columns.extend(records.has(field).then(|| column(about, &records.fields[field])));
            continue;
        };
        let known = &mut table.columns[place];
        known.field = Some(about.clone());
        if !source.has_headings {
            known.name.clone_from(&about.name);
        }
        if !about.is_drawn() {
            continue;
        }
        let drawn = column(about, &records.fields[field]);
        let rows = 0..records.count;
        // Numbers that were written with other marks than ours are written again, so that a column has one kind.
        let keeps_spelling = |row: usize| {
            !is_drawn(row, field)
                && (!about.is_number()
                    || about.numeral.read(&known.text(row)) == Some(records.value(row, field)))
        };
        known.cells = match (&known.cells, drawn.cells.clone()) {
            (Cells::Numbers(own), Cells::Numbers(mut numbers)) => {
                let is_same = |&row: &usize| !is_drawn(row, field) && own.values[row] == numbers.values[row];
                let kept: Vec<usize> =
                    rows.filter(is_same).take_while(|&row| row < own.decimals.len()).collect();
                kept.into_iter().for_each(|row| numbers.decimals[row] = own.decimals[row]);
                Cells::Numbers(Numbers { is_single: own.is_single, ..numbers })
            }
            _ => Cells::Texts(
                rows.map(|row| if keeps_spelling(row) { known.text(row) } else { drawn.text(row) }).collect(),
            ),
        };
    }
    table
}
