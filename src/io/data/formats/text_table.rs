//! Reading a table from text: finding its headings, and its cells column by column.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use crate::io::data::reading::{Reading, Rules};
use crate::io::sheet::{Row, Sheet, is_file_name, number, usual_width};
use crate::schema::{Cells, Column, Numbers, Table, TextsBuilder, is_gap_word, plain_number};

/// The cells of one column so far. Numbers are not kept as text, which would take many times the memory.
enum Builder {
    Numbers {
        values: Vec<f64>,
        decimals: Vec<u8>,
    },
    Texts(TextsBuilder),
    /// It began as numbers and is text after all, so it is read again.
    Mixed,
    Done(Cells),
}

impl Builder {
    fn push(&mut self, cell: &str) {
        match self {
            Self::Numbers { values, decimals } => {
                match plain_number(cell).or_else(|| is_gap_word(cell).then_some((f64::NAN, 0))) {
                    Some((value, digits)) => {
                        values.push(value);
                        decimals.push(digits);
                    }
                    None if values.is_empty() => {
                        *self = Self::Texts(TextsBuilder::default());
                        self.push(cell);
                    }
                    None => *self = Self::Mixed,
                }
            }
            Self::Texts(texts) => texts.push(cell),
            Self::Mixed | Self::Done(_) => {}
        }
    }

    /// The builder for another pass over the rows.
    fn after_pass(self) -> Self {
        match self {
            Self::Numbers { mut values, decimals } => {
                values.shrink_to_fit();
                Self::Done(Cells::Numbers(Numbers { values: Arc::new(values), decimals, is_single: false }))
            }
            Self::Texts(texts) => Self::Done(Cells::Texts(texts.finish())),
            Self::Mixed => Self::Texts(TextsBuilder::default()),
            done => done,
        }
    }
}

pub fn read(sheet: Sheet, reading: &Reading) -> Result<Table> {
    let sheet = if reading.rules == Rules::Current { sheet } else { sheet.with_every_hash_a_comment() };
    let sample = sheet.sample()?;
    let Top { headings, rows } = top(&sheet, &sample, reading)?;
    let body = &sample[rows..];
    let width = match headings.len() {
        0 if reading.rules == Rules::Current => usual_extent(body),
        0 => usual_width(body),
        width => width,
    };
    let first_line = body.first().map_or(u64::MAX, |row| row.line);
    let after_line = rows.checked_sub(1).map_or(first_line.saturating_sub(1), |last| sample[last].line);

    let mut builders: Vec<Builder> =
        (0..width).map(|_| Builder::Numbers { values: Vec::new(), decimals: Vec::new() }).collect();
    let mut lines = Vec::new();
    while builders.iter().any(|builder| !matches!(builder, Builder::Done(_))) {
        lines.clear();
        for row in sheet.rows_and_blanks() {
            let row = row?;
            if row.line > after_line {
                check_width(&row, width)?;
                builders.iter_mut().enumerate().for_each(|(column, builder)| builder.push(row.cell(column)));
                lines.push(row.line as u32);
            }
        }
        builders = builders.into_iter().map(Builder::after_pass).collect();
    }
    ensure!(!body.is_empty(), "it has no rows");
    for line in sheet.commented_rows(after_line, width) {
        reading.pass_over("rows that are made comments by `#`", format!("line {line}"));
    }

    let cells = builders
        .into_iter()
        .filter_map(|builder| if let Builder::Done(cells) = builder { Some(cells) } else { None });
    let table = match headings.is_empty() {
        true => Table::without_headings(cells),
        false => {
            Table::of(headings.into_iter().zip(cells).map(|(name, cells)| Column::new(name, cells)).collect())
        }
    };
    Ok(Table {
        lines,
        allows_decimal_comma: sheet.allows_decimal_comma(),
        allows_grouping_points: sheet.allows_grouping_points(),
        ..table
    })
}

/// A row that is too short may have been cut off, or may have lost a cell from its middle.
fn check_width(row: &Row, width: usize) -> Result<()> {
    let cells = if row.extent() > width { row.width().max(width) } else { row.extent() };
    ensure!(
        cells == width || row.width() == 0,
        "line {} has {}, and the others have {width}",
        row.line,
        crate::report::counted(cells, "cells")
    );
    Ok(())
}

/// The width of rows with no headings, whose last cells may be gaps.
fn usual_extent(rows: &[Row]) -> usize {
    let usual = usual_width(rows);
    let fits = |width: &usize| 2 * rows.iter().filter(|row| row.extent() >= *width).count() > rows.len();
    rows.iter().map(Row::width).filter(fits).max().unwrap_or(usual).max(usual)
}

/// What stands above the first row of data.
struct Top {
    /// It is empty if there are none.
    headings: Vec<String>,
    rows: usize,
}

fn top(sheet: &Sheet, sample: &[Row], reading: &Reading) -> Result<Top> {
    let is_current = reading.rules == Rules::Current;
    let width = if is_current { usual_extent(sample) } else { usual_width(sample) };
    let texts = |row: &Row| row.cells().map(str::to_owned).collect::<Vec<_>>();
    let is_title = |row: &&Row| row.width() <= 1 && number(row.cell(0)).is_none() && width > 2;
    let is_title_above = |pair: &&[Row]| {
        let has_more_headings =
            pair[1].width() > 1 || sample.iter().skip(2).any(|row| number(row.cell(0)).is_some());
        // A row that names groups of columns has far fewer cells than the headings below it.
        let filled = pair[0].cells().filter(|cell| !cell.is_empty()).count();
        let names_groups =
            is_current && 2 * filled <= pair[1].width() && pair[0].cells().all(|cell| number(cell).is_none());
        (pair[0].width() == 1 || names_groups) && pair[1].cells().all(is_word) && has_more_headings
    };
    let titles =
        sample.iter().take_while(is_title).count().max(sample.windows(2).take_while(is_title_above).count());
    let Some((first, body)) = sample[titles..].split_first() else { bail!("it has no rows") };

    // Pandas heads its columns 0, 1, 2 and so on by default, after an empty cell for its index.
    let offset = usize::from(first.cell(0).is_empty());
    let counts_columns = first.cells().skip(offset).zip(0..).all(|(cell, column)| cell == column.to_string())
        && (offset == 1 || body.iter().flat_map(Row::cells).any(|cell| cell.contains('.')))
        && first.width() > offset;
    let has_words = (0..first.width())
        .any(|column| is_word(first.cell(column)) && holds_numbers(body, column))
        || is_current && are_unlike_their_columns(first, body);
    let is_scale = is_current && !has_words && is_a_scale(first, body);
    if !(sheet.starts_with_headings() || has_words || counts_columns || is_scale) {
        let commented = sheet.commented_headings().filter(|row| row.width() == width && width > 1);
        return Ok(Top { headings: commented.as_ref().map(texts).unwrap_or_default(), rows: titles });
    }
    if counts_columns || is_scale {
        reading.note(format!("taking line {}, whose numbers rise along it, as the headings", first.line));
    }
    let mut headings = texts(first);
    // R gives the column that names the rows no heading.
    let names: std::collections::HashSet<&str> = body.iter().map(|row| row.cell(0)).collect();
    if first.extent() + 1 == width && names.len() == body.len() {
        headings.insert(0, String::new());
    }
    Ok(Top { headings, rows: titles + 1 })
}

fn is_word(cell: &str) -> bool {
    !is_gap_word(cell) && number(cell).is_none()
}

/// Whether most cells of a column are numbers, or at least begin as numbers and dates do.
fn holds_numbers(rows: &[Row], column: usize) -> bool {
    let cells = || rows.iter().map(|row| row.cell(column)).filter(|cell| !is_gap_word(cell));
    let is_number = |cell: &&str| number(cell).is_some() || starts_with_digit(cell) && !is_file_name(cell);
    2 * cells().filter(is_number).count() >= cells().count()
}

fn starts_with_digit(cell: &str) -> bool {
    cell.starts_with(|letter: char| letter.is_ascii_digit())
}

/// Whether `first` is all words, none of which comes again in its column. This tells the headings of text.
fn are_unlike_their_columns(first: &Row, body: &[Row]) -> bool {
    let is_own = |(column, cell): (usize, &str)| {
        let is_heading =
            is_word(cell) && !is_file_name(cell) && body.iter().all(|row| row.cell(column) != cell);
        is_heading || column == 0 && cell.is_empty()
    };
    first.cells().enumerate().all(is_own)
}

/// Whether the numbers of `first` are a scale such as wavelengths or years, under which the measurements stand.
fn is_a_scale(first: &Row, body: &[Row]) -> bool {
    const TELLING_ROWS: usize = 4;
    let offset = usize::from(first.cell(0).is_empty());
    let Some(scale) = first.cells().skip(offset).map(number).collect::<Option<Vec<f64>>>() else {
        return false;
    };
    let is_monotonic = scale.is_sorted_by(|a, b| a < b) || scale.is_sorted_by(|a, b| a > b);
    let is_apart = |(column, heading): (usize, &f64)| {
        let values =
            body.iter().filter_map(|row| number(row.cell(column + offset))).filter(|value| value.is_finite());
        let least = values.clone().fold(f64::MAX, f64::min);
        let most = values.fold(f64::MIN, f64::max);
        !(2.0 * least - most..=2.0 * most - least).contains(heading)
    };
    let has_fractions = |row: &Row| row.cells().skip(offset).all(|cell| cell.contains(['.', ',']));
    let is_whole_above_fractions = scale.len() > 2
        && !first.cells().any(|cell| cell.contains(['.', ',']))
        && scale.windows(3).all(|three| three[2] - three[1] == three[1] - three[0])
        && body.iter().all(has_fractions);
    let has_index = offset == 1 && body.iter().zip(0..).all(|(row, count)| row.cell(0) == count.to_string());
    let stands_out = scale.len() > 1 && scale.iter().enumerate().all(is_apart) || is_whole_above_fractions;
    has_index || is_monotonic && body.len() >= TELLING_ROWS && stands_out
}
