//! Labels in a text file: a list, or a table as a spreadsheet saves it.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};

const LABEL_HEADINGS: [&str; 7] = ["label", "labels", "class", "classes", "category", "target", "y"];
const FILE_HEADINGS: [&str; 4] = ["file", "path", "image", "name"];
/// A title may stand above the headings.
const HEADING_LINES: usize = 5;

/// The label of each of `count` images: by name if they are `files` and the table has names, or else in order.
pub fn parse(text: &str, count: usize, files: Option<&[&Path]>) -> Result<Vec<String>> {
    let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    let uses = |separator: &&char| lines.clone().filter(|line| fields(line, **separator).len() > 1).count();
    let separator = *[',', ';', '\t'].iter().max_by_key(uses).unwrap_or(&',');
    let mut rows: Vec<_> = lines.map(|line| fields(line, separator)).filter(|row| !row.is_empty()).collect();

    let label_heading =
        |row: &Vec<String>| row.iter().position(|field| LABEL_HEADINGS.contains(&&*field.to_lowercase()));
    let spare_rows =
        if rows.iter().any(|row| row.len() > 1) { HEADING_LINES } else { rows.len().saturating_sub(count) };
    let found =
        rows.iter().take(spare_rows).enumerate().find_map(|(line, row)| Some((line, label_heading(row)?)));
    let (headings, column) = match found {
        Some((line, column)) => (rows.drain(..=line).next_back().unwrap_or_default(), column),
        None => (Vec::new(), rows.last().map_or(0, |row| row.len() - 1)),
    };
    let width = rows.iter().map(Vec::len).max().unwrap_or(0);
    let Some(files) = files.filter(|_| width > 1) else {
        ensure!(width < 2 || found.is_some(), "it has several columns; give one the heading `label`");
        ensure!(rows.len() == count, "it has {} labels for {count} images", rows.len());
        let label = |(index, row): (usize, &Vec<String>)| {
            field(row, column)
                .map(str::to_owned)
                .with_context(|| format!("it has no label for image {index}"))
        };
        return rows.iter().enumerate().map(label).collect();
    };
    let names_files =
        |heading: &String| FILE_HEADINGS.iter().any(|word| heading.to_lowercase().contains(word));
    let file_column = headings.iter().position(names_files).unwrap_or(usize::from(column == 0));
    let pair = |row| Some((field(row, file_column)?.replace('\\', "/"), field(row, column)?));
    let by_file: HashMap<String, &str> = rows.iter().map(Vec::as_slice).filter_map(pair).collect();
    files.iter().map(|file| label_of(file, &by_file)).collect()
}

fn field(row: &[String], column: usize) -> Option<&str> {
    row.get(column).map(String::as_str).filter(|field| !field.is_empty())
}

/// Trimmed and unquoted, without the empty ones at the end.
fn fields(line: &str, separator: char) -> Vec<String> {
    let mut quoted = false;
    let parts = line.split(|letter| {
        quoted ^= letter == '"';
        letter == separator && !quoted
    });
    let mut fields: Vec<String> = parts.map(|part| part.trim().trim_matches('"').trim().to_owned()).collect();
    while fields.pop_if(|last| last.is_empty()).is_some() {}
    fields
}

/// A table may name a file by any tail of its path, with or without the suffix.
fn label_of(file: &Path, by_file: &HashMap<String, &str>) -> Result<String> {
    let name = file.to_string_lossy().replace('\\', "/");
    let tails = std::iter::successors(Some(name.as_str()), |name| Some(name.split_once('/')?.1));
    let mut spellings = tails.flat_map(|tail| [tail, tail.rsplit_once('.').map_or(tail, |(stem, _)| stem)]);
    let label = spellings.find_map(|key| by_file.get(key).map(|&label| label.to_owned()));
    label.with_context(|| format!("it has no label for {name}; a table needs the columns `file` and `label`"))
}
