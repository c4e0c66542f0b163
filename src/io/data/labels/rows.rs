//! The rows of a table of labels, and giving each example its own: by name, or else in order.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use unicode_normalization::UnicodeNormalization;

use super::classes::{Labels, hot};
use super::columns::{Classes, Columns, hot_column};
use crate::io::data::names::{self, Match, normalized};
use crate::io::data::reading::{Reading, Rules};
use crate::io::data::words::compare_numerically;
use crate::io::sheet::{Sheet, cell_of, is_file_name, number};
use crate::io::tally::{listed, shown};
use crate::report;
use crate::schema::align::Keys;
use crate::schema::{Cells, Column};

/// The examples that labels are wanted for.
pub struct Examples<'a> {
    pub count: usize,
    /// The path of each example's file from `root`, if they have files of their own.
    pub names: Option<&'a [String]>,
    pub root: &'a Path,
    /// The columns that name them, if they are rows of a table.
    pub keys: &'a Keys,
}

#[derive(Default)]
pub struct Rows {
    /// The name that each row gives its example. It is empty if the table has no column of names.
    pub keys: Vec<String>,
    /// The heading of that column.
    key_heading: Option<String>,
    pub labels: Vec<String>,
    /// Where each row stands in its file, counted from 1.
    lines: Vec<u64>,
    /// The names of the classes 0, 1 and so on, if the labels are numbers that stand for them.
    class_names: Vec<String>,
    /// How many classes one-hot rows have room for.
    fewest_classes: usize,
}

impl Rows {
    pub fn of_table(sheet: &Sheet, columns: &Columns, classes: &Classes) -> Result<Self> {
        let key_heading =
            columns.key.filter(|_| columns.has_headings).map(|key| columns.headings[key].clone());
        let mut rows = Self { key_heading, ..Self::default() };
        for row in sheet.rows().skip(columns.skipped_rows) {
            let row = row?;
            // A separator inside a name, without quotes, would shift the label into another column.
            ensure!(
                row.width() <= columns.headings.len() || columns.has_headings && columns.key.is_none(),
                "line {} has {} cells, and the others have {}",
                row.line,
                row.width(),
                columns.headings.len()
            );
            rows.labels.push(match classes {
                Classes::Column(column) => row.cell(*column).nfc().collect(),
                Classes::OneHot(all) => hot_column(&row, all)
                    .with_context(|| format!("line {} is not one-hot, as the others are", row.line))?
                    .to_string(),
            });
            rows.keys.extend(columns.key.map(|column| normalized(row.cell(column))));
            rows.lines.push(row.line);
        }
        let is_sign = |label: &String| label == "1" || label == "-1";
        match classes {
            Classes::OneHot(all) if columns.has_headings => {
                rows.class_names = all.iter().map(|&column| columns.headings[column].clone()).collect();
            }
            Classes::OneHot(all) => rows.fewest_classes = all.len(),
            Classes::Column(column) if columns.others().count() > 1 && columns.has_headings => {
                if rows.labels.iter().all(is_sign) && rows.labels.iter().any(|label| label == "-1") {
                    let attribute = &columns.headings[*column];
                    rows.class_names = vec![format!("not {attribute}"), attribute.clone()];
                }
            }
            Classes::Column(_) => {}
        }
        Ok(rows)
    }

    /// The `dataset.json` of StyleGAN and EDM, which has `labels`: pairs of a file and a class, or null. The result
    /// is `None` for any other text.
    pub fn of_dataset_json(text: &str) -> Result<Option<Self>> {
        let Ok(Value::Object(object)) = serde_json::from_str(text) else { return Ok(None) };
        let Some(pairs) = object.get("labels") else { return Ok(None) };
        let mut rows = Self::default();
        for (place, pair) in (1..).zip(pairs.as_array().into_iter().flatten()) {
            let Some([Value::String(file), label]) = pair.as_array().map(Vec::as_slice) else {
                bail!("its entry {place} is not a pair of a file and a label");
            };
            rows.labels.push(match label {
                Value::Array(vector) => hot(vector.iter().map(|value| value.as_f64().unwrap_or(f64::NAN)))
                    .with_context(|| format!("the label of {} is a vector, and not a class", shown(file)))?
                    .to_string(),
                label => cell_of(label),
            });
            rows.keys.push(normalized(file));
            rows.lines.push(place);
        }
        Ok(Some(rows))
    }

    /// Adds the rows of a table that lies in `folder`, and names its files from there.
    pub fn append(&mut self, more: Self, folder: &Path) {
        self.keys.extend(more.keys.iter().map(|key| normalized(&format!("{}/{key}", folder.display()))));
        self.labels.extend(more.labels);
        self.lines.extend(more.lines);
        self.class_names = more.class_names;
    }

    pub fn assign(&self, examples: &Examples, reading: &Reading) -> Result<Labels> {
        let by_name = match examples.names.filter(|_| !self.keys.is_empty()) {
            Some(files) => self.by_name(files, examples.root, reading)?,
            None => self.by_key(examples, reading)?,
        };
        let rows = by_name.map_or_else(|| self.in_order(examples, reading), Ok)?;
        let empty: BTreeSet<u64> =
            rows.iter().filter(|&&row| self.labels[row].is_empty()).map(|&row| self.lines[row]).collect();
        ensure!(empty.is_empty(), "it has no label on line {}", listed(empty));
        let mut labels =
            Labels::from_texts(&rows.iter().map(|&row| &self.labels[row]).collect::<Vec<_>>(), reading)?;
        labels.classes = labels.classes.max(self.fewest_classes);
        if self.class_names.is_empty() { Ok(labels) } else { labels.with_names(self.class_names.clone()) }
    }

    /// The row of each example, or `None` unless both tables have the same key.
    fn by_key(&self, examples: &Examples, reading: &Reading) -> Result<Option<Vec<usize>>> {
        let Some(heading) = self.key_heading.as_ref().filter(|_| reading.rules == Rules::Current) else {
            return Ok(None);
        };
        examples.keys.rows_in(&Keys(vec![Column::new(heading, Cells::Texts(self.keys.iter().collect()))]))
    }

    /// The row of each file, or `None` if the keys are not names of files at all.
    fn by_name(&self, files: &[String], root: &Path, reading: &Reading) -> Result<Option<Vec<usize>>> {
        let agree = |a: usize, b: usize| self.labels[a] == self.labels[b];
        let matches = names::find(files, root, &self.keys, agree);
        let missing = files.iter().zip(&matches).filter(|(_, found)| **found == Match::Missing);
        let missing_count = missing.clone().count();
        if missing_count == files.len() && self.keys.len() == files.len() && !is_file_name(&self.keys[0]) {
            reading.warn(format!(
                "`{}` and the other keys of the labels name no file, so the rows are taken in order",
                shown(&self.keys[0])
            ));
            return Ok(None);
        }
        ensure!(
            missing_count == 0,
            "it has no label for {missing_count} of {} files: {}; its first row names `{}`",
            files.len(),
            listed(missing.map(|(file, _)| file)),
            shown(&self.keys[0])
        );
        let row_of = |(file, found): (&String, Match)| match found {
            Match::Found(row) => Ok(row),
            Match::Conflict(first, second) => bail!(
                "its rows conflict: {} is `{}` on line {} and `{}` on line {}",
                shown(file),
                shown(&self.labels[first]),
                self.lines[first],
                shown(&self.labels[second]),
                self.lines[second]
            ),
            Match::Shared { name, rival } => bail!(
                "`{}` on line {} could be {} or {}; give the files' folders too",
                shown(&self.keys[name]),
                self.lines[name],
                shown(&files[rival]),
                shown(file)
            ),
            Match::Missing => bail!("it has no label for {}", shown(file)),
        };
        let rows = files.iter().zip(matches).map(row_of).collect::<Result<Vec<usize>>>()?;
        let used: HashSet<&String> = rows.iter().map(|&row| &self.keys[row]).collect();
        for key in self.keys.iter().filter(|key| !used.contains(key)) {
            reading.pass_over("labels of files that are not in this split", key);
        }
        Ok(Some(rows))
    }

    fn in_order(&self, examples: &Examples, reading: &Reading) -> Result<Vec<usize>> {
        let count = examples.count;
        ensure!(
            self.labels.len() == count,
            "it has {} for {}",
            report::counted(self.labels.len(), "labels"),
            report::counted(count, "images")
        );
        let rows: Vec<usize> = (0..count).collect();
        let indices: Option<Vec<f64>> = self.keys.iter().map(|key| number(key)).collect();
        if let Some(indices) = indices.filter(|indices| !indices.is_empty()) {
            let mut sorted = rows.clone();
            sorted.sort_by(|&a, &b| indices[a].total_cmp(&indices[b]));
            let first = indices[sorted[0]];
            // Rows that count the examples may have been sorted by another column.
            if first <= 1.0
                && sorted.iter().zip(0..).all(|(&row, place)| indices[row] == first + f64::from(place))
            {
                return Ok(sorted);
            }
        }
        if !self.keys.is_sorted_by(|a, b| compare_numerically(a.as_bytes(), b.as_bytes()).is_le()) {
            reading.warn(
                "the examples have no names for the table to find, so its rows are taken in their order",
            );
        }
        if let Some(files) = examples.names {
            reading.note(format!("the labels meet the files in the order {}", listed(files)));
        }
        Ok(rows)
    }
}
