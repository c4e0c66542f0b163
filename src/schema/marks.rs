//! Deciding whether the points and commas in a table's numbers mark decimals or thousands.

use anyhow::{Result, ensure};
use rayon::prelude::*;

use super::numeral::{Marks, Numeral, is_gap_sign};
use super::table::{Cells, Numbers, Table};

/// What one column shows of the marks in its numbers.
#[derive(Default)]
struct Evidence {
    /// It has a number that only a decimal point, or only a decimal comma, can explain.
    needs_point: bool,
    needs_comma: bool,
    /// A row whose number is another under each, as `1.004` is.
    doubtful_row: Option<usize>,
    /// Numbers of three digits stand beside that one, as `998` does, so its mark is for thousands.
    has_hundreds: bool,
}

impl Evidence {
    fn of(cells: &Cells) -> Self {
        let mut evidence = Self::default();
        match cells {
            Cells::Numbers(Numbers { values, decimals, .. }) => {
                for (row, (value, &decimals)) in values.iter().zip(decimals).enumerate() {
                    match decimals {
                        _ if value.is_nan() => {}
                        0 => evidence.has_hundreds |= (100.0..1000.0).contains(&value.abs()),
                        3 if (1.0..1000.0).contains(&value.abs()) => {
                            _ = evidence.doubtful_row.get_or_insert(row)
                        }
                        _ => return Self { needs_point: true, ..Self::default() },
                    }
                }
            }
            Cells::Texts(texts) => {
                let mut strays = 0;
                for (word, text) in texts.words.iter().enumerate().filter(|(_, text)| !is_gap_sign(text)) {
                    match (Marks::DecimalPoint.read(text), Marks::DecimalComma.read(text)) {
                        (None, None) => strays += 1,
                        (Some(_), None) => evidence.needs_point = true,
                        (None, Some(_)) => evidence.needs_comma = true,
                        (Some(one), Some(other)) if one == other => {
                            evidence.has_hundreds |= (100.0..1000.0).contains(&one.abs());
                        }
                        _ => _ = evidence.doubtful_row.get_or_insert_with(|| texts.first_row_of(word)),
                    }
                    if 2 * strays >= texts.words.len() {
                        return Self::default();
                    }
                }
            }
        }
        evidence
    }
}

/// The marks of each column's numbers. A column that leaves them open follows the others.
pub fn marks_of(table: &Table, doubts: &mut Vec<String>) -> Result<Vec<Marks>> {
    let all: Vec<Evidence> = table.columns.par_iter().map(|column| Evidence::of(&column.cells)).collect();
    let any_point = all.iter().any(|evidence| evidence.needs_point);
    let any_comma = all.iter().any(|evidence| evidence.needs_comma);
    let mut marks = Vec::new();
    for (column, evidence) in all.iter().enumerate() {
        let Some(row) = evidence.doubtful_row.filter(|_| !evidence.needs_point && !evidence.needs_comma)
        else {
            let is_comma = evidence.needs_comma && !evidence.needs_point;
            marks.push(if is_comma { Marks::DecimalComma } else { Marks::DecimalPoint });
            continue;
        };
        let cell = table.columns[column].text(row);
        let has_comma = cell.contains(',');
        marks.push(match (any_point, any_comma) {
            (true, false) => Marks::DecimalPoint,
            (false, true) => Marks::DecimalComma,
            _ if !has_comma && !table.allows_grouping_points => Marks::DecimalPoint,
            _ => {
                let is_for_thousands = evidence.has_hundreds || Numeral::unit_of(&cell).is_some();
                ensure!(
                    is_for_thousands || table.allows_decimal_comma,
                    "{}: the comma in `{cell}` could mark decimals or thousands; save the numbers without it",
                    table.place(row, column)
                );
                let meaning = if is_for_thousands {
                    "thousands, and not decimals"
                } else {
                    "decimals, and not thousands"
                };
                doubts
                    .push(format!("{}: taking the mark in `{cell}` for {meaning}", table.place(row, column)));
                if has_comma == is_for_thousands { Marks::DecimalPoint } else { Marks::DecimalComma }
            }
        });
    }
    Ok(marks)
}
