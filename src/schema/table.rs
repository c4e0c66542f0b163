//! Named columns of cells, as a reader finds them and a writer takes them.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::field::Field;
use super::numeral::is_gap_word;
use super::values::Values;
use crate::report::printable;

/// Named columns of numbers, text, truth values or times, any of which may have gaps.
///
/// It is what [`DataSource::table`](crate::DataSource::table) reads, and what a model of a table draws.
///
/// ```
/// use score_engine::{Table, Values};
///
/// let table = Table::new([
///     ("mass".to_owned(), Values::Reals(vec![3.5, f64::NAN])),
///     ("island".to_owned(), Values::Texts(vec![Some("Dream".into()), None])),
/// ])?;
/// assert_eq!((table.rows(), table.names().collect::<Vec<_>>()), (2, vec!["mass", "island"]));
/// # anyhow::Ok(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Table {
    pub(crate) columns: Vec<Column>,
    /// Without headings, the columns are named `x0`, `x1` and so on, and meet others by their position.
    pub(crate) has_headings: bool,
    /// The line of each row in its file, if it came from one text file.
    pub(crate) lines: Vec<u32>,
    /// Commas do not part its cells, so they may mark decimals.
    pub(crate) allows_decimal_comma: bool,
    /// It may come from where points mark thousands.
    pub(crate) allows_grouping_points: bool,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub cells: Cells,
    /// What the cells mean, where a model has written them.
    pub field: Option<Field>,
}

#[derive(Clone, Debug)]
pub enum Cells {
    Numbers(Numbers),
    Texts(Texts),
}

#[derive(Clone, Debug, Default)]
pub struct Numbers {
    /// A gap is NaN.
    pub values: Arc<Vec<f64>>,
    /// The digits after the point with which each was written. It is empty if they were not text.
    pub decimals: Vec<u8>,
    /// They were stored as `float32`, so only its digits mean anything.
    pub is_single: bool,
}

/// Each distinct text is held once. A gap is the empty text.
#[derive(Clone, Debug, Default)]
pub struct Texts {
    pub words: Vec<String>,
    /// Each row's place among the words.
    pub codes: Vec<u32>,
}

#[derive(Default)]
pub struct TextsBuilder {
    places: HashMap<String, u32>,
    codes: Vec<u32>,
}

impl TextsBuilder {
    pub fn push(&mut self, text: &str) {
        let text = text.trim();
        let next = self.places.len() as u32;
        let code = self.places.get(text).copied().unwrap_or_else(|| {
            self.places.insert(text.to_owned(), next);
            next
        });
        self.codes.push(code);
    }

    pub fn finish(self) -> Texts {
        let mut words = vec![String::new(); self.places.len()];
        self.places.into_iter().for_each(|(word, code)| words[code as usize] = word);
        Texts { words, codes: self.codes }
    }
}

impl<S: AsRef<str>> FromIterator<S> for Texts {
    fn from_iter<I: IntoIterator<Item = S>>(texts: I) -> Self {
        let mut builder = TextsBuilder::default();
        texts.into_iter().for_each(|text| builder.push(text.as_ref()));
        builder.finish()
    }
}

impl Texts {
    /// How many rows have each word.
    pub fn counts(&self) -> Vec<usize> {
        let mut counts = vec![0; self.words.len()];
        self.codes.iter().for_each(|&code| counts[code as usize] += 1);
        counts
    }

    pub fn first_row_of(&self, word: usize) -> usize {
        self.codes.iter().position(|&code| code as usize == word).unwrap_or(0)
    }
}

impl Numbers {
    /// Stands in [`Self::decimals`] for a number that is written with the fewest digits that give it back.
    pub const SHORTEST: u8 = u8::MAX;

    pub fn of(values: Vec<f64>) -> Self {
        Self { values: Arc::new(values), ..Self::default() }
    }

    fn text(&self, row: usize) -> String {
        let value = self.values[row];
        match self.decimals.get(row) {
            _ if value.is_nan() => String::new(),
            Some(&digits) if digits != Self::SHORTEST => format!("{value:.*}", usize::from(digits)),
            _ if self.is_single => (value as f32).to_string(),
            _ if value != 0.0 && !(1e-9..1e21).contains(&value.abs()) => format!("{value:e}"),
            _ => value.to_string(),
        }
    }
}

impl Column {
    pub fn new(name: impl Into<String>, cells: Cells) -> Self {
        Self { name: name.into(), cells, field: None }
    }

    pub fn rows(&self) -> usize {
        match &self.cells {
            Cells::Numbers(numbers) => numbers.values.len(),
            Cells::Texts(texts) => texts.codes.len(),
        }
    }

    /// A cell as it was written. A gap is empty.
    pub fn text(&self, row: usize) -> Cow<'_, str> {
        match &self.cells {
            Cells::Numbers(numbers) => numbers.text(row).into(),
            Cells::Texts(texts) => texts.words[texts.codes[row] as usize].as_str().into(),
        }
    }

    pub fn texts(&self) -> Cow<'_, Texts> {
        match &self.cells {
            Cells::Texts(texts) => Cow::Borrowed(texts),
            Cells::Numbers(_) => Cow::Owned((0..self.rows()).map(|row| self.text(row)).collect()),
        }
    }

    pub fn is_empty_at(&self, row: usize) -> bool {
        match &self.cells {
            Cells::Numbers(numbers) => numbers.values[row].is_nan(),
            Cells::Texts(_) => self.text(row).is_empty(),
        }
    }

    /// Whether the cell is empty, or has a word such as `NA`.
    pub fn is_gap_at(&self, row: usize) -> bool {
        self.is_empty_at(row) || matches!(self.cells, Cells::Texts(_)) && is_gap_word(&self.text(row))
    }

    /// The cells of `rows`, in that order.
    pub fn select(&self, rows: &[usize]) -> Self {
        let cells = match &self.cells {
            Cells::Numbers(numbers) => Cells::Numbers(Numbers {
                values: Arc::new(rows.iter().map(|&row| numbers.values[row]).collect()),
                decimals: rows.iter().filter_map(|&row| numbers.decimals.get(row).copied()).collect(),
                is_single: numbers.is_single,
            }),
            Cells::Texts(_) => Cells::Texts(rows.iter().map(|&row| self.text(row)).collect()),
        };
        Self { name: self.name.clone(), cells, field: self.field.clone() }
    }

    /// The cells of `parts`, one after the other.
    fn joined(parts: &[&Self]) -> Self {
        let numbers: Option<Vec<&Numbers>> = parts
            .iter()
            .map(|part| if let Cells::Numbers(numbers) = &part.cells { Some(numbers) } else { None })
            .collect();
        let cells = match numbers {
            Some(numbers) => {
                let are_written = numbers.iter().all(|part| part.decimals.len() == part.values.len());
                let written = numbers.iter().filter(|_| are_written);
                Cells::Numbers(Numbers {
                    values: Arc::new(numbers.iter().flat_map(|part| part.values.iter().copied()).collect()),
                    decimals: written.flat_map(|part| part.decimals.iter().copied()).collect(),
                    is_single: numbers.iter().all(|part| part.is_single),
                })
            }
            None => Cells::Texts(
                parts.iter().flat_map(|part| (0..part.rows()).map(|row| part.text(row))).collect(),
            ),
        };
        Self::new(&parts[0].name, cells)
    }
}

impl Table {
    /// A table of these columns, which must be equally long.
    pub fn new(columns: impl IntoIterator<Item = (String, Values)>) -> Result<Self> {
        let column = |(name, values): (String, Values)| Ok(Column::new(name.trim(), values.into_cells()?));
        let table = Self::of(columns.into_iter().map(column).collect::<Result<_>>()?);
        for column in &table.columns {
            ensure!(
                column.rows() == table.rows(),
                "the column `{}` has {} rows, and the first has {}",
                printable(&column.name),
                column.rows(),
                table.rows()
            );
        }
        Ok(table)
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.columns.first().map_or(0, Column::rows)
    }

    /// The columns' names, in order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().map(|column| column.name.as_str())
    }

    /// Each column's name and values, in the type of its field.
    pub fn columns(&self) -> impl Iterator<Item = (&str, Values)> {
        self.columns.iter().map(|column| (column.name.as_str(), Values::of(column)))
    }

    pub(crate) fn of(columns: Vec<Column>) -> Self {
        Self { columns, has_headings: true, ..Self::default() }
    }

    pub(crate) fn without_headings(cells: impl IntoIterator<Item = Cells>) -> Self {
        let column = |(index, cells)| Column::new(format!("x{index}"), cells);
        Self { columns: cells.into_iter().enumerate().map(column).collect(), ..Self::default() }
    }

    /// The rows of `parts`, one after the other. Their columns meet by name, and by position if they have none.
    pub(crate) fn joined(mut parts: Vec<Self>) -> Result<Self> {
        if parts.len() <= 1 {
            return Ok(parts.pop().unwrap_or_default());
        }
        let first = &parts[0];
        let differs = || {
            let names: Vec<String> = first.names().map(printable).collect();
            format!("its files have different columns, and the first has {}; name one file", names.join(", "))
        };
        ensure!(parts.iter().all(|part| part.columns.len() == first.columns.len()), differs());
        let mut columns = Vec::new();
        for (place, name) in first.names().enumerate() {
            let find = |part: &Self| {
                let is_in_place = part.columns[place].name == name;
                if is_in_place { Some(place) } else { part.names().position(|own| own == name) }
            };
            let same: Option<Vec<&Column>> =
                parts.iter().map(|part| Some(&part.columns[find(part)?])).collect();
            columns.push(Column::joined(&same.ok_or_else(|| anyhow::anyhow!(differs()))?));
        }
        Ok(Self { columns, lines: Vec::new(), ..*first })
    }

    /// The table of `rows`, in that order.
    pub(crate) fn select(&self, rows: &[usize]) -> Self {
        Self {
            columns: self.columns.iter().map(|column| column.select(rows)).collect(),
            lines: rows.iter().filter_map(|&row| self.lines.get(row).copied()).collect(),
            ..*self
        }
    }

    /// What messages call a row: its line, or else its place counted from 0.
    pub(crate) fn row_name(&self, row: usize) -> String {
        self.lines.get(row).map_or_else(|| format!("row {row}"), |line| format!("line {line}"))
    }

    /// What messages call a cell.
    pub(crate) fn place(&self, row: usize, column: usize) -> String {
        match self.has_headings {
            true => format!("{}, column `{}`", self.row_name(row), printable(&self.columns[column].name)),
            false => format!("{}, column {}", self.row_name(row), column + 1),
        }
    }
}
