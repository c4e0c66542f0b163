//! The schema of a whole table, from what the user has said of it and a guess at each other column.

use std::collections::HashSet;

use anyhow::{Context, Result, bail};
use rayon::prelude::*;

use super::align::{self, find_column, find_name};
use super::field::{Field, FieldKind, Label, Records, Schema};
use super::guess::Guess;
use super::marks::marks_of;
use super::table::Table;
use super::words::{label_rank, similar_spellings};
use crate::report::printable;

/// What the user has said of a table.
#[derive(Clone, Copy)]
pub struct Hints<'a> {
    /// Kinds that overrule the guesses. Names that the table lacks are left alone.
    pub kinds: &'a [(String, FieldKind)],
    /// The column of the classes: its heading, or its number from 1 if there are none.
    pub label_column: Option<&'a str>,
    /// Whether the classes are wanted apart from the data.
    pub wants_labels: bool,
    /// Whether a column may give the classes at all. It may not if they come from elsewhere.
    pub may_have_labels: bool,
    /// The table is an array in a program's own units, whose real numbers have no bounds or digits to keep.
    pub is_array: bool,
    /// Whether a cell names a file.
    pub is_file_name: fn(&str) -> bool,
}

pub struct Inferred {
    pub schema: Schema,
    pub records: Records,
    /// The guesses that the table cannot settle.
    pub doubts: Vec<String>,
}

/// The schema of `table`, with a field for each of its columns.
pub fn infer(table: &Table, hints: Hints) -> Result<Inferred> {
    let mut seen = HashSet::new();
    if let Some(twice) = table.names().find(|name| !seen.insert(*name) && !name.is_empty()) {
        bail!("two of its columns have the heading `{}`; give each its own", printable(twice));
    }
    let mut doubts = Vec::new();
    let marks = marks_of(table, &mut doubts)?;
    let label = asked_label(table, hints)?;
    let names = || table.columns.iter().map(|column| column.name.as_str());
    let mut asked = vec![None; table.columns.len()];
    for (name, kind) in hints.kinds {
        find_name(names(), name).into_iter().for_each(|column| asked[column] = Some(*kind));
    }
    let guess = |column: usize| {
        let mut guess = Guess { table, column, marks: marks[column], hints, doubt: None };
        let field = match asked[column] {
            _ if label == Some(column) => guess.classes(),
            Some(kind) => guess.as_asked(kind),
            None => guess.field(),
        }?;
        Ok((field, guess.doubt))
    };
    // The first fault is reported, whichever thread finds one first.
    let guesses: Vec<Result<(Field, Option<String>)>> =
        (0..table.columns.len()).into_par_iter().map(guess).collect();
    let mut schema = Schema { fields: Vec::new(), has_headings: table.has_headings };
    for guess in guesses {
        let (field, doubt) = guess?;
        if let Some((first, second)) = similar_spellings(&field.categories).filter(|_| field.is_drawn()) {
            let [name, first, second] = [&field.name, first, second].map(|text| printable(text));
            doubts.push(format!(
                "in the column `{name}`, `{first}` and `{second}` are taken as different categories"
            ));
        }
        schema.fields.push(field);
        doubts.extend(doubt);
    }
    let places: Vec<Option<usize>> = (0..table.columns.len()).map(Some).collect();
    let records = align::records(table, &schema, &places)?;
    for ((field, values), column) in schema.fields.iter_mut().zip(&records.fields).zip(&table.columns) {
        field.missing = match field.is_drawn() {
            true => values.iter().filter(|value| value.is_nan()).count(),
            false => (0..table.rows()).filter(|&row| column.is_gap_at(row)).count(),
        };
    }
    if label.is_none() && hints.may_have_labels && schema.drawn().count() > 1 {
        let has_classes = |field: &&mut Field| field.has_categories() && field.missing == 0;
        let ranked = schema
            .fields
            .iter_mut()
            .filter(has_classes)
            .filter_map(|field| Some((label_rank(&field.name)?, field)));
        ranked.min_by_key(|(rank, _)| *rank).into_iter().for_each(|(_, field)| field.label = Label::Drawn);
    }
    Ok(Inferred { schema, records, doubts })
}

/// The column that holds the classes, where they are wanted apart.
pub fn asked_label(table: &Table, hints: Hints) -> Result<Option<usize>> {
    let count = table.columns.len();
    let names = table.columns.iter().map(|column| column.name.as_str());
    match hints.label_column {
        _ if !hints.may_have_labels => Ok(None),
        Some(wanted) if !table.has_headings && find_name(names.clone(), wanted).is_none() => {
            let number = wanted.parse::<usize>().ok().filter(|number| (1..=count).contains(number));
            Ok(Some(
                number.with_context(|| format!("it has no headings, so name a column from 1 to {count}"))?
                    - 1,
            ))
        }
        Some(wanted) => find_column(names, wanted).map(Some),
        None if hints.wants_labels => {
            let ranked = names.enumerate().filter_map(|(column, name)| Some((label_rank(name)?, column)));
            Ok(ranked.min().map(|(_, column)| column))
        }
        None => Ok(None),
    }
}
