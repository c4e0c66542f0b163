//! A Parquet file of encoded pictures, with their labels.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use super::file::{Cell, File};
use crate::io::blob::Spool;
use crate::io::data::labels::{Labels, find_heading};
use crate::io::data::reading::Reading;
use crate::io::data::source::Loaded;
use crate::io::data::sources::{Candidate, pictures};
use crate::io::tally::listed;
use crate::io::tree::{Entry, Tree};
use crate::schema::words::is_label_heading;

/// The column of pictures, if there is one.
pub fn picture_column(file: &File, key: Option<&str>, reading: &Reading) -> Result<Option<usize>> {
    let binary: Vec<usize> = (0..file.headings.len()).filter(|&column| file.is_binary(column)).collect();
    let names: Vec<String> = binary.iter().map(|&column| file.headings[column].clone()).collect();
    let usual = names.iter().position(|name| ["image", "img"].contains(&name.as_str()));
    match (key, usual, &binary[..]) {
        (Some(key), ..) => Ok(Some(binary[find_heading(&names, key)?])),
        (None, Some(place), _) => Ok(Some(binary[place])),
        (None, None, [] | [_]) => Ok(binary.first().copied()),
        (None, None, _) => {
            let way = format!("name one, as in <data.path={}:{}>", reading.settings.path, names[0]);
            bail!("it has several columns of pictures ({}){}", listed(&names), reading.ways(&[&way]))
        }
    }
}

/// The column of the pictures' classes, if a heading or the user says which.
fn label_column(file: &File, reading: &Reading) -> Result<Option<usize>> {
    if !reading.settings.labels.is_empty() {
        return Ok(None);
    }
    if let Some(wanted) = reading.label_column() {
        return find_heading(&file.headings, wanted).map(Some);
    }
    let flat = (0..file.headings.len()).filter(|&column| file.is_flat(column));
    let candidates: Vec<usize> = flat
        .filter(|&column| is_label_heading(&file.headings[column]) || !file.class_names(column).is_empty())
        .collect();
    let plainest = candidates.iter().copied().find(|&column| file.headings[column] == "label");
    if plainest.is_none() && candidates.len() > 1 {
        let doubt = format!(
            "several columns could hold the labels ({}){}",
            listed(candidates.iter().map(|&column| &file.headings[column])),
            reading.ways(&["choose one with <data.label_column=NAME>"])
        );
        ensure!(!reading.needs_labels(), doubt);
        reading.warn(format!("going without labels: {doubt}"));
        return Ok(None);
    }
    Ok(plainest.or(candidates.first().copied()))
}

/// The encoded pictures of one split. Parquet cannot be read by row, so they are copied out once.
#[derive(Default)]
pub struct Pictures {
    spool: Spool,
    candidates: Vec<Candidate>,
    /// Where each picture ends in the spool.
    ends: Vec<u64>,
    /// Each picture's own path, if it has one.
    paths: Vec<Option<String>>,
    /// Each picture's file and row.
    rows: Vec<String>,
    labels: Vec<Option<String>>,
}

impl Pictures {
    /// Adds the pictures in `column`, and returns the column of their labels.
    pub fn add(
        &mut self,
        file: &File,
        column: usize,
        name: &str,
        reading: &Reading,
    ) -> Result<Option<usize>> {
        let before = self.ends.len();
        file.read(column, |cell| {
            let row = self.ends.len() - before;
            let Cell::Bytes(bytes) = cell else {
                bail!("row {row} holds no picture, or only the path of one; name the pictures' own folder")
            };
            let head = &bytes[..bytes.len().min(Candidate::HEAD_BYTES)];
            self.candidates.push(Candidate::new(self.ends.len(), bytes.len() as u64, head));
            self.spool.push(bytes)?;
            self.ends.push(self.spool.len());
            self.rows.push(format!("{name}[{row}]"));
            Ok(())
        })?;
        let path =
            file.headings.iter().position(|heading| *heading == format!("{}.path", file.headings[column]));
        let label = label_column(file, reading)?;
        for (column, texts) in [(path, &mut self.paths), (label, &mut self.labels)] {
            texts.extend(column.map(|column| file.texts(column)).transpose()?.unwrap_or_default());
            texts.resize(self.ends.len(), None);
        }
        let is_unused = |&other: &usize| {
            ![Some(column), path, label].contains(&Some(other)) && !file.headings[other].ends_with(".path")
        };
        for other in (0..file.headings.len()).filter(is_unused).filter(|_| before == 0) {
            reading.pass_over("other columns", &file.headings[other]);
        }
        Ok(label)
    }

    pub fn load(self, class_names: Vec<String>, reading: &Reading) -> Result<Loaded> {
        ensure!(!self.ends.is_empty(), "it has no rows");
        let paths: Option<Vec<String>> = self.paths.into_iter().collect();
        let paths = paths.filter(|paths| paths.iter().collect::<HashSet<_>>().len() == paths.len());
        let has_file_names = paths.is_some();
        let all = self.spool.finish()?;
        let starts = std::iter::once(&0).chain(&self.ends);
        let entry = |(name, (start, end)): (&String, (&u64, &u64))| {
            Ok(Entry::plain(name, all.slice(*start, end - start)?))
        };
        let entries = paths
            .unwrap_or(self.rows)
            .iter()
            .zip(starts.zip(&self.ends))
            .map(entry)
            .collect::<Result<_>>()?;
        let tree = Arc::new(Tree::in_order(Path::new(&reading.settings.path), entries));
        pictures::load(&tree, &self.candidates, has_file_names, reading, |_, rows| {
            // Hugging Face gives -1 to the examples of a split whose labels are secret.
            let is_unlabelled = |label: &Option<String>| label.as_ref().is_none_or(|label| label == "-1");
            if self.labels.iter().all(is_unlabelled) {
                return Ok(None);
            }
            let read = || {
                let is_missing = |label: &Option<String>| {
                    label.is_none() || (!class_names.is_empty() && is_unlabelled(label))
                };
                if let Some(row) = self.labels.iter().position(is_missing) {
                    bail!("{} has no label", tree.describe(row));
                }
                let labels = Labels::from_texts(&self.labels.iter().flatten().collect::<Vec<_>>(), reading)?;
                let labels = if class_names.is_empty() { labels } else { labels.with_names(class_names)? };
                Ok(labels.select(rows.iter().copied()))
            };
            reading.optional_labels(read())
        })
    }
}
