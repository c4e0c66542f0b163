//! Rows of text as people and spreadsheets save them: CSV with any usual separator, words between spaces, or
//! lines of JSON.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use csv::{ReaderBuilder, StringRecord};
use serde_json::{Map, Value};

use super::blob::Blob;
use super::limits::MAX_SHEET_BYTES;
use super::picture::has_picture_suffix;
use crate::config::decode_text;
use crate::schema::Marks;

/// The dialect and the meaning of the columns are told from this many rows.
pub const SAMPLE_ROWS: usize = 200;
/// Of the separators that split equally many lines, the last is taken, since a comma may be a decimal mark.
const SEPARATORS: [u8; 4] = [b'|', b',', b';', b'\t'];
/// Spreadsheets take a cell that starts with this for text.
const TEXT_MARK: char = '\'';
/// A count and a row of headings may stand above rows of words.
const LINES_ABOVE_WORDS: usize = 2;

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Separated(u8),
    Words,
    JsonLines,
}

pub struct Sheet {
    text: String,
    dialect: Dialect,
    /// The cells that a line which starts with `#` must have to be a row, if any can be one.
    hash_row_cells: Option<usize>,
}

/// A row that is not blank.
#[derive(Clone)]
pub struct Row {
    /// The line of the file, counted from 1.
    pub line: u64,
    cells: StringRecord,
}

impl Row {
    /// The trimmed cell, which is empty beyond the end of the row.
    pub fn cell(&self, column: usize) -> &str {
        let cell = self.cells.get(column).unwrap_or_default().trim();
        // The CSV reader keeps quotes that follow a space.
        let cell = cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')).map_or(cell, str::trim);
        cell.strip_prefix(TEXT_MARK).filter(|text| looks_like_formula(text)).unwrap_or(cell)
    }

    /// The number of cells, with the empty ones at the end.
    pub fn extent(&self) -> usize {
        self.cells.len()
    }

    /// The number of cells, without the empty ones at the end.
    pub fn width(&self) -> usize {
        (0..self.cells.len()).rfind(|&column| !self.cell(column).is_empty()).map_or(0, |last| last + 1)
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        (0..self.width()).map(|column| self.cell(column))
    }
}

/// Whether a spreadsheet would run `text`, or [`TEXT_MARK`] and such a text, as a formula.
fn looks_like_formula(text: &str) -> bool {
    let text = text.trim_start_matches(TEXT_MARK).trim_start_matches(' ');
    let is_signed =
        text.len() > 1 && text.starts_with(['+', '-']) && Marks::DecimalPoint.read(text).is_none();
    is_signed || text.starts_with(['=', '@', '\t', '\r'])
}

/// `text` as a cell that stays text in a spreadsheet, and that [`Row::cell`] gives back.
pub fn as_text(text: &str) -> Cow<'_, str> {
    if looks_like_formula(text) { format!("{TEXT_MARK}{text}").into() } else { text.into() }
}

/// Whether a cell names a picture or an array by its suffix.
pub fn is_file_name(cell: &str) -> bool {
    has_picture_suffix(cell) || [".npy", ".npz", ".pt"].iter().any(|suffix| cell.ends_with(suffix))
}

/// The number in a cell, which may have a decimal comma.
pub fn number(cell: &str) -> Option<f64> {
    cell.parse().ok().or_else(|| cell.replace(',', ".").replace('−', "-").parse().ok())
}

/// The width that most of `rows` have. Of equally common ones, it is the greatest.
pub fn usual_width(rows: &[Row]) -> usize {
    let widths: BTreeSet<usize> = rows.iter().map(Row::width).collect();
    let count = |width: &usize| rows.iter().filter(|row| row.width() == *width).count();
    widths.into_iter().max_by_key(count).unwrap_or(0)
}

impl Sheet {
    /// `path` names the file in a warning about its encoding.
    pub fn read(blob: &Blob, path: &Path) -> Result<Self> {
        ensure!(blob.len() <= MAX_SHEET_BYTES, "it is over the limit of 2 GiB for text; save it as .npy");
        Ok(Self::of_text(decode_text(blob.head(usize::MAX)?, path)?))
    }

    pub fn of_text(mut text: String) -> Self {
        // Excel may name the separator on a line of its own, which is then made a comment.
        if let [b's', b'e', b'p', b'=', separator, b'\n', ..] = *text.as_bytes() {
            text.replace_range(..5, "#");
            return Self::in_dialect(text, Dialect::Separated(separator));
        }
        let lines: Vec<&str> = lines(&text).map(|(_, line)| line).take(SAMPLE_ROWS).collect();
        let dialect = dialect_of(&lines);
        Self::in_dialect(text, dialect)
    }

    fn in_dialect(text: String, dialect: Dialect) -> Self {
        let sheet = Self { text, dialect, hash_row_cells: None };
        // Among numbers, `#1.5` is a row that was made a comment. Among text, `#1` and `#ff0000` are values.
        let sample = sheet.sample().unwrap_or_default();
        let body = sample.get(1..).unwrap_or_default();
        let starts_with_text = body.is_empty()
            || body.iter().any(|row| number(row.cell(0)).is_none() && !row.cell(0).is_empty());
        let cells = sample.last().map(Row::extent).filter(|&cells| cells > 1 && starts_with_text);
        Self { hash_row_cells: cells, ..sheet }
    }

    /// The sheet as runs of format 2 read it.
    pub fn with_every_hash_a_comment(self) -> Self {
        Self { hash_row_cells: None, ..self }
    }

    /// The lines after `line` that are comments, and would otherwise be rows of `width` cells.
    pub fn commented_rows(&self, line: u64, width: usize) -> impl Iterator<Item = u64> {
        let separator = if let Dialect::Separated(separator) = self.dialect { separator.into() } else { ' ' };
        let lines = (1..).zip(self.text.lines()).skip(line as usize).filter(|(_, text)| is_comment(text));
        let is_lost = move |text: &str| {
            let cells = text.split(separator).count();
            width > 1 && cells == width && !is_hash_row(text, cells, self.hash_row_cells)
        };
        lines.filter(move |(_, text)| is_lost(text)).map(|(line, _)| line)
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether a comma inside a cell cannot be a separator, and so may be a decimal mark.
    pub fn allows_decimal_comma(&self) -> bool {
        self.dialect != Dialect::Separated(b',')
    }

    /// Whether it has semicolons, which spreadsheets write where commas mark decimals and points thousands.
    pub fn allows_grouping_points(&self) -> bool {
        self.dialect == Dialect::Separated(b';')
    }

    /// The cells of the last comment above the rows, which is where NumPy writes headings.
    pub fn commented_headings(&self) -> Option<Row> {
        let comment = self
            .text
            .lines()
            .take_while(|line| is_comment(line))
            .filter_map(|line| line.strip_prefix('#'))
            .last()?;
        let alone = Self { text: comment.to_owned(), dialect: self.dialect, hash_row_cells: None };
        alone.rows().next()?.ok()
    }

    /// Whether the first row is known to hold the headings.
    pub fn starts_with_headings(&self) -> bool {
        self.dialect == Dialect::JsonLines
    }

    /// The first [`SAMPLE_ROWS`] rows.
    pub fn sample(&self) -> Result<Vec<Row>> {
        self.rows().take(SAMPLE_ROWS).collect()
    }

    /// Every row, without comments and blank rows. For JSON, the first row holds the keys.
    pub fn rows(&self) -> impl Iterator<Item = Result<Row>> {
        self.rows_and_blanks().filter(|row| row.as_ref().map_or(true, |row| row.width() > 0))
    }

    /// The same, with the rows whose cells are all empty.
    pub fn rows_and_blanks(&self) -> Box<dyn Iterator<Item = Result<Row>> + '_> {
        match self.dialect {
            Dialect::Separated(separator) => {
                Box::new(separated_rows(&self.text, separator, self.hash_row_cells))
            }
            Dialect::Words => {
                Box::new(lines(&self.text).map(|(line, text)| Ok(Row { line, cells: words(text) })))
            }
            Dialect::JsonLines => Box::new(json_rows(&self.text)),
        }
    }
}

/// Whether a line is a comment. A row may also start with `#`, for a spreadsheet's error or a file's name.
fn is_comment(line: &str) -> bool {
    const ERRORS: [&str; 7] = ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"];
    let line = line.trim_start();
    let first_cell = line.split([',', ';', '|', '\t', ' ']).next().unwrap_or_default();
    line.starts_with('#') && !ERRORS.contains(&first_cell) && !is_file_name(first_cell)
}

/// Whether a line of `cells` cells that starts with `#` is a row. A comment has a space after its mark.
fn is_hash_row(line: &str, cells: usize, hash_row_cells: Option<usize>) -> bool {
    hash_row_cells == Some(cells) && !line.trim_start().trim_start_matches('#').starts_with(' ')
}

/// The lines that are neither blank nor comments, each with its number.
fn lines(text: &str) -> impl Iterator<Item = (u64, &str)> {
    (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty() && !is_comment(line))
}

fn dialect_of(lines: &[&str]) -> Dialect {
    if lines.first().is_some_and(|line| line.trim_start().starts_with('{')) {
        return Dialect::JsonLines;
    }
    let sample = lines.join("\n");
    let lines_split = |&separator: &u8| {
        separated_rows(&sample, separator, None).flatten().filter(|row| row.cells.len() > 1).count()
    };
    let separator = SEPARATORS.into_iter().max_by_key(lines_split).unwrap_or(b',');
    match 2 * lines_split(&separator) >= lines.len() {
        true => Dialect::Separated(separator),
        // R's `write.table` parts cells by one space, and quotes all text.
        false if lines[0].starts_with('"') && lines[0].contains("\" \"") => Dialect::Separated(b' '),
        false if are_words(lines) => Dialect::Words,
        // There is one column. This separator stands in no text, so a line stays whole but for its quotes.
        false => Dialect::Separated(0x1F),
    }
}

/// Whether spaces part cells, as in `0.png 3`, and not the words of one name, as in `ankle boot`.
fn are_words(lines: &[&str]) -> bool {
    let body = &lines[LINES_ABOVE_WORDS.min(lines.len().saturating_sub(2))..];
    let rows: Vec<StringRecord> = body.iter().map(|line| words(line)).collect();
    let mostly =
        |test: &dyn Fn(&StringRecord) -> bool| 2 * rows.iter().filter(|row| test(row)).count() > rows.len();
    let firsts: HashSet<&str> = rows.iter().map(|row| &row[0]).collect();
    let starts_with_key = |row: &StringRecord| {
        is_file_name(&row[0])
            || (firsts.len() == rows.len() && row[0].contains(|letter: char| letter.is_ascii_digit()))
    };
    mostly(&|row| row.len() > 1 && (starts_with_key(row) || row.iter().all(|cell| number(cell).is_some())))
}

/// The words of a line that is not blank. A file's name at its start may have spaces of its own.
fn words(line: &str) -> StringRecord {
    let line = line.trim();
    let mut spaces = line.match_indices(char::is_whitespace).map(|(at, _)| at).take(16);
    let (name, rest) = line.split_at(spaces.find(|&at| is_file_name(&line[..at])).unwrap_or(0));
    Some(name).filter(|name| !name.is_empty()).into_iter().chain(rest.split_whitespace()).collect()
}

fn separated_rows(
    text: &str,
    separator: u8,
    hash_row_cells: Option<usize>,
) -> impl Iterator<Item = Result<Row>> {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true);
    let mut has_begun = false;
    let row = move |cells: csv::Result<StringRecord>| -> Result<Option<Row>> {
        let cells = cells?;
        let start = cells.position().context("a row has no position")?;
        // The reader places a row at the first of the blank lines before it.
        let onward = text.get(start.byte() as usize..).unwrap_or_default();
        let own = onward.trim_start_matches('\n');
        let line = start.line() + (onward.len() - own.len()) as u64;
        let written = own.lines().next().unwrap_or_default();
        let is_row = !is_comment(written) || has_begun && is_hash_row(written, cells.len(), hash_row_cells);
        has_begun |= is_row;
        Ok(is_row.then_some(Row { line, cells }))
    };
    builder.from_reader(text.as_bytes()).into_records().map(row).filter_map(Result::transpose)
}

fn json_rows(text: &str) -> impl Iterator<Item = Result<Row>> {
    let object = |(line, text): (u64, &str)| -> Result<Map<String, Value>> {
        serde_json::from_str(text).with_context(|| format!("line {line} is not a JSON object"))
    };
    let sample = lines(text).take(SAMPLE_ROWS).filter_map(|line| object(line).ok());
    let keys: BTreeSet<String> = sample.flat_map(|object| object.into_iter().map(|(key, _)| key)).collect();
    let headings = Row { line: 0, cells: keys.iter().collect() };
    let row = move |(line, text): (u64, &str)| {
        let object = object((line, text))?;
        Ok(Row {
            line,
            cells: keys.iter().map(|key| object.get(key).map_or(String::new(), cell_of)).collect(),
        })
    };
    std::iter::once(Ok(headings)).chain(lines(text).map(row))
}

/// A JSON value as the text of a cell.
pub fn cell_of(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
