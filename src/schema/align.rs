//! How one table meets another, or a model's schema: fields and categories by name, and records by key.
//!
//! Position counts only where a side has no names. Any other difference is an error that names it.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rayon::prelude::*;
use unicode_normalization::UnicodeNormalization;

use super::field::{Field, FieldKind, Label, Records, Schema};
use super::guess::truth_of;
use super::marks::marks_of;
use super::numeral::{Marks, is_gap_sign, is_gap_word};
use super::table::{Cells, Column, Numbers, Table};
use super::words::is_index_heading;
use crate::report::{listed, printable};

/// The place of `wanted` among `names`, in any letter case and Unicode form unless one is exactly it.
pub fn find_name<'a>(names: impl Iterator<Item = &'a str> + Clone, wanted: &str) -> Option<usize> {
    let folded = |name: &str| name.nfc().collect::<String>().to_lowercase();
    names.clone().position(|name| name == wanted).or_else(|| {
        let wanted = folded(wanted);
        names.into_iter().position(|name| folded(name) == wanted)
    })
}

/// As [`find_name`], for a column that must be there.
pub fn find_column<'a>(names: impl Iterator<Item = &'a str> + Clone, wanted: &str) -> Result<usize> {
    find_name(names.clone(), wanted)
        .with_context(|| format!("it has no column `{}`, only {}", printable(wanted), listed(names)))
}

/// The column of `table` for each field of `schema`, where it has one.
///
/// `spare` are columns that are known to be no data, which count for nothing where position decides.
pub fn columns(table: &Table, schema: &Schema, spare: &[usize]) -> Result<Vec<Option<usize>>> {
    let names = table.columns.iter().map(|column| column.name.as_str());
    let exact: HashMap<&str, usize> = names.clone().zip(0..).collect();
    let is_taken =
        |column: &usize| schema.fields.iter().any(|field| field.name == table.columns[*column].name);
    let by_name = |field: &Field| {
        let similar = || find_name(names.clone(), &field.name).filter(|column| !is_taken(column));
        exact.get(field.name.as_str()).copied().or_else(similar)
    };
    // A model of an array writes the headings `x0`, `x1` and so on, and so meets them again.
    let has_own_names = || schema.drawn().all(|(_, field)| exact.contains_key(field.name.as_str()));
    if table.has_headings && (schema.has_headings || has_own_names()) {
        return Ok(schema.fields.iter().map(by_name).collect());
    }
    let data: Vec<usize> = (0..table.columns.len()).filter(|column| !spare.contains(column)).collect();
    let orders: [Vec<usize>; 3] = [
        schema.in_arrays().map(|(field, _)| field).collect(),
        schema.drawn().map(|(field, _)| field).collect(),
        (0..schema.fields.len()).collect(),
    ];
    let Some(order) = orders.iter().find(|order| order.len() == data.len()) else {
        bail!("its columns number {}, and the model's {}", data.len(), orders[0].len());
    };
    let mut places = vec![None; schema.fields.len()];
    order.iter().zip(data).for_each(|(&field, column)| places[field] = Some(column));
    Ok(places)
}

/// Fails unless `places` has a column for every field that is drawn. A class may be left out.
pub fn check_whole(table: &Table, schema: &Schema, places: &[Option<usize>]) -> Result<()> {
    match schema.drawn().find(|(field, about)| places[*field].is_none() && about.label == Label::No) {
        Some((_, field)) => {
            bail!("it has no column `{}`, only {}", printable(&field.name), listed(table.names()))
        }
        None => Ok(()),
    }
}

/// The cells of `table` as values of the drawn fields of `schema`, whose columns are `places`.
pub fn records(table: &Table, schema: &Schema, places: &[Option<usize>]) -> Result<Records> {
    let marks = marks_of(table, &mut Vec::new())?;
    let read = |(field, place): (&Field, &Option<usize>)| match place.filter(|_| field.is_drawn()) {
        Some(column) => values(table, column, field, marks[column]),
        None => Ok(Arc::default()),
    };
    // The first fault is reported, whichever thread finds one first.
    let fields: Vec<Result<_>> = schema.fields.par_iter().zip(places).map(read).collect();
    Ok(Records { count: table.rows(), fields: fields.into_iter().collect::<Result<_>>()? })
}

/// The cells of one column as values of `field`.
pub fn values(table: &Table, column: usize, field: &Field, marks: Marks) -> Result<Arc<Vec<f64>>> {
    let cells = &table.columns[column];
    if let Cells::Numbers(numbers) = &cells.cells
        && field.is_number()
        && marks == Marks::DecimalPoint
    {
        if let Some(row) = numbers.values.iter().position(|value| value.is_infinite()) {
            bail!(
                "{}: it holds {}; replace values that are not finite",
                table.place(row, column),
                numbers.values[row]
            );
        }
        return Ok(if numbers.is_single && table.has_headings && !field.numeral.is_single {
            Arc::new(as_decimals(numbers))
        } else {
            numbers.values.clone()
        });
    }
    let texts = cells.texts();
    let reader = Reader::new(field, marks);
    let read = |(word, text): (usize, &String)| {
        reader.value(text).with_context(|| table.place(texts.first_row_of(word), column))
    };
    let words: Vec<f64> = texts.words.iter().enumerate().map(read).collect::<Result<_>>()?;
    Ok(Arc::new(texts.codes.iter().map(|&code| words[code as usize]).collect()))
}

/// A `float32` stands for the shortest decimal that gives it back, which is what a CSV of it has.
pub(super) fn as_decimals(numbers: &Numbers) -> Vec<f64> {
    numbers.values.iter().map(|&value| (value as f32).to_string().parse().unwrap_or(value)).collect()
}

/// Reads text as values of one field.
pub struct Reader<'a> {
    field: &'a Field,
    marks: Marks,
    categories: HashMap<&'a str, usize>,
}

impl<'a> Reader<'a> {
    pub fn new(field: &'a Field, marks: Marks) -> Self {
        Self { field, marks, categories: field.categories.iter().map(String::as_str).zip(0..).collect() }
    }

    /// It is NaN for a gap.
    pub fn value(&self, text: &str) -> Result<f64> {
        let shown = || printable(text);
        match &self.field.clock {
            _ if self.field.has_categories() => self.category(text),
            _ if is_gap_sign(text) => Ok(f64::NAN),
            Some(clock) => {
                let instant = clock.read_instant(text).with_context(|| {
                    format!("`{}` is not a date such as `{}`", shown(), printable(&clock.write(0.0)))
                })?;
                Ok(clock.value_of(instant))
            }
            None => {
                let truth = || truth_of(text).map(f64::from);
                self.marks.read(text).or_else(truth).with_context(|| format!("`{}` is not a number", shown()))
            }
        }
    }

    fn category(&self, text: &str) -> Result<f64> {
        let names = &self.field.categories;
        let same_number = || {
            let number = self.marks.read(text)?;
            names.iter().position(|name| Marks::DecimalPoint.read(name) == Some(number))
        };
        let same_truth = || {
            let bit = ["0", "1"].iter().position(|bit| *bit == text);
            truth_of(text).map(usize::from).or(bit).filter(|_| self.field.kind == FieldKind::Boolean)
        };
        match self.categories.get(text) {
            Some(&place) => Ok(place as f64),
            None if is_gap_word(text) => Ok(f64::NAN),
            None => find_name(names.iter().map(String::as_str), text)
                .or_else(same_number)
                .or_else(same_truth)
                .map(|place| place as f64)
                .with_context(|| {
                    format!("`{}` is none of the model's categories: {}", printable(text), listed(names))
                }),
        }
    }
}

/// The columns that name the records of a table.
#[derive(Clone, Debug, Default)]
pub struct Keys(pub Vec<Column>);

impl Keys {
    /// The first column of ours that `other` has too, and theirs. All headings of an index count as one.
    fn shared<'a>(&'a self, other: &'a Self) -> Option<(&'a Column, &'a Column)> {
        let pairs = || self.0.iter().flat_map(|ours| other.0.iter().map(move |theirs| (ours, theirs)));
        let is_counter =
            |column: &Column| is_index_heading(&column.name) && !column.name.eq_ignore_ascii_case("id");
        let same = pairs().filter(|(ours, theirs)| ours.name.eq_ignore_ascii_case(&theirs.name));
        // A counter may have been renewed after sorting, which a key of any other name has not.
        let clearest = same.min_by_key(|(ours, _)| is_counter(ours));
        clearest.or_else(|| pairs().find(|(ours, theirs)| is_counter(ours) && is_counter(theirs)))
    }

    /// The row of `other` for each of ours. It is `None` if they have no key in common.
    pub fn rows_in(&self, other: &Self) -> Result<Option<Vec<usize>>> {
        let Some((ours, theirs)) = self.shared(other) else { return Ok(None) };
        let key = |column: &Column, row: usize| match &column.cells {
            Cells::Numbers(numbers) => numbers.values[row].to_string(),
            Cells::Texts(_) => column.text(row).nfc().collect(),
        };
        // Keys that repeat, such as a patient's in each visit, still show that the rows are in step.
        if ours.rows() == theirs.rows() && (0..ours.rows()).all(|row| key(ours, row) == key(theirs, row)) {
            return Ok(Some((0..ours.rows()).collect()));
        }
        let name = if ours.name.is_empty() { "index".into() } else { format!("`{}`", printable(&ours.name)) };
        let mut rows = HashMap::new();
        for row in 0..theirs.rows() {
            let is_new = rows.insert(key(theirs, row), row).is_none();
            ensure!(is_new, "two rows have the {name} {}; give each its own", printable(&key(theirs, row)));
        }
        let lacking: Vec<String> =
            (0..ours.rows()).map(|row| key(ours, row)).filter(|key| !rows.contains_key(key)).collect();
        ensure!(
            lacking.is_empty(),
            "rows are matched by their {name}, and there is none for {}; without that column they are matched in order",
            listed(&lacking)
        );
        Ok(Some((0..ours.rows()).map(|row| rows[&key(ours, row)]).collect()))
    }

    /// The rows in the order of their keys, which no reordering of the file changes.
    pub fn order(&self) -> Option<Vec<usize>> {
        let key = self.0.iter().min_by_key(|column| (is_index_heading(&column.name), &column.name))?;
        let mut rows: Vec<usize> = (0..key.rows()).collect();
        match &key.cells {
            Cells::Numbers(numbers) => rows.sort_by(|&a, &b| numbers.values[a].total_cmp(&numbers.values[b])),
            Cells::Texts(_) => rows.sort_by_key(|&row| key.text(row)),
        }
        Some(rows)
    }
}

/// The classes of a model that goes on from one with the classes `known`, on data with the classes `found`: each
/// keeps its number, and the new ones follow.
pub fn classes(known: &[String], found: &[String]) -> Vec<String> {
    let is_new = |name: &&String| find_name(known.iter().map(String::as_str), name).is_none();
    known.iter().chain(found.iter().filter(is_new)).cloned().collect()
}
