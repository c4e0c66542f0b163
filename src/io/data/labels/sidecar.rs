//! Labels that are published beside the examples: Hugging Face's `metadata.csv` and `metadata.jsonl`, the
//! `dataset.json` of StyleGAN and EDM, and WebDataset's `.cls` and `.json` files.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rayon::prelude::*;
use serde_json::{Map, Value};

use super::classes::Labels;
use super::columns::Columns;
use super::rows::{Examples, Rows};
use crate::io::data::names::normalized;
use crate::io::data::reading::Reading;
use crate::io::sheet::{Sheet, cell_of, is_file_name};
use crate::io::tally::{listed, shown};
use crate::io::tree::Tree;
use crate::schema::words::is_label_heading;

const DATASET_JSON: &str = "dataset.json";
const TABLES: [&str; 3] = ["metadata.csv", "metadata.jsonl", DATASET_JSON];
/// The most that is read of the file that describes one example.
const MAX_RECORD_BYTES: usize = 1 << 20;

/// Whether a file of this name, in lower case, is looked at for labels.
pub fn is_sidecar(name: &str) -> bool {
    TABLES.contains(&name) || name.ends_with(".cls")
}

/// The labels that lie beside the examples, or else those that `otherwise` gives. Metadata that cannot be used
/// cost only the labels, unless the user asked for those.
pub fn labels(
    tree: &Tree,
    examples: &Examples,
    reading: &Reading,
    otherwise: impl FnOnce() -> Option<Labels>,
) -> Result<Option<Labels>> {
    let Some(files) = examples.names else { return Ok(otherwise()) };
    let read = || match tables(tree, files, reading)? {
        // A `dataset.json` without labels says that the folders are not classes.
        Some(rows) if rows.labels.is_empty() => Ok(None),
        Some(rows) => rows.assign(examples, reading).map(Some).context("in its metadata"),
        None => Ok(records(tree, files, reading)?.or_else(otherwise)),
    };
    Ok(reading.optional_labels(read())?.flatten())
}

/// The files that Hugging Face's metadata name in another column than `file_name`, and never in that one.
pub fn companions(tree: &Tree) -> HashSet<String> {
    let mut examples = HashSet::new();
    let mut others = HashSet::new();
    for entry in
        (0..tree.entries.len()).filter(|&entry| TABLES[..2].contains(&&*tree.entries[entry].file_name()))
    {
        let name = &tree.entries[entry].name;
        // What cannot be read here is reported when the labels are looked for.
        let Ok(sheet) = tree.open(entry).and_then(|blob| Sheet::read(&blob, name)) else { continue };
        let mut rows = sheet.rows().map_while(Result::ok);
        let Some(key) = rows.next().and_then(|row| row.cells().position(|cell| cell == "file_name")) else {
            continue;
        };
        for row in rows {
            for (column, file) in row.cells().enumerate().filter(|(_, cell)| is_file_name(cell)) {
                let path = normalized(&name.with_file_name(file).to_string_lossy());
                if column == key { &mut examples } else { &mut others }.insert(path);
            }
        }
    }
    &others - &examples
}

/// The rows of every table in a folder that holds some of `files`.
fn tables(tree: &Tree, files: &[String], reading: &Reading) -> Result<Option<Rows>> {
    let mut folders: Vec<&Path> = files.iter().filter_map(|file| Path::new(file).parent()).collect();
    folders.dedup();
    let mut folders: Vec<&Path> = folders.into_iter().flat_map(Path::ancestors).collect();
    folders.sort();
    folders.dedup();
    let mut all: Option<Rows> = None;
    for folder in folders {
        let Some(entry) = TABLES.iter().find_map(|name| find(tree, &folder.join(name))) else { continue };
        let name = &tree.entries[entry].name;
        let rows = table(tree, entry, reading).with_context(|| format!("in {}", shown(name.display())))?;
        if let Some(rows) = rows {
            if !rows.labels.is_empty() && all.is_none() {
                reading.note(format!("taking the labels from {}", shown(name.display())));
            }
            all.get_or_insert_default().append(rows, folder);
        }
    }
    Ok(all)
}

fn table(tree: &Tree, entry: usize, reading: &Reading) -> Result<Option<Rows>> {
    let name = &tree.entries[entry].name;
    let sheet = Sheet::read(&tree.open(entry)?, name)?;
    if name.ends_with(DATASET_JSON) {
        let rows = Rows::of_dataset_json(sheet.text())?;
        if rows.is_none() {
            reading.pass_over(".json files", name.display());
        }
        return Ok(rows);
    }
    let columns = Columns::of(&sheet, 0, reading)?;
    ensure!(columns.key.is_some(), "it has no column `file_name`");
    let Some(classes) = columns.headed_classes(&sheet, reading)? else {
        let others = listed(columns.others().map(|column| &columns.headings[column]));
        let way = reading.ways(&["<data.label_column=NAME> takes one as the labels"]);
        reading.note(format!("{} has no column `label`, only {others}{way}", shown(name.display())));
        return Ok(None);
    };
    Rows::of_table(&sheet, &columns, &classes).map(Some)
}

fn find(tree: &Tree, name: &Path) -> Option<usize> {
    tree.entries.binary_search_by(|entry| (*entry.name).cmp(name)).ok()
}

/// The file with another suffix. In WebDataset, the suffix is all that follows the first dot.
fn beside(tree: &Tree, file: &str, suffix: &str) -> Option<usize> {
    let path = Path::new(file);
    let key = path.file_name()?.to_str()?.split('.').next()?;
    let names: [PathBuf; 2] = [path.with_extension(suffix), path.with_file_name(format!("{key}.{suffix}"))];
    names.iter().find_map(|name| find(tree, name))
}

/// The labels in a `.cls` or a `.json` file beside each example.
fn records(tree: &Tree, files: &[String], reading: &Reading) -> Result<Option<Labels>> {
    let contents = |file: &str, suffix: &str| {
        let entry =
            beside(tree, file, suffix).with_context(|| format!("{} has no .{suffix} file", shown(file)))?;
        tree.head(entry, MAX_RECORD_BYTES)
    };
    let object = |file: &str| -> Result<Map<String, Value>> {
        serde_json::from_slice(&contents(file, "json")?)
            .with_context(|| format!("the .json file of {} holds no JSON object", shown(file)))
    };
    let wanted = reading.settings.label_column.as_str();
    // Among a picture's annotations, `y` is a coordinate.
    let is_wanted =
        |key: &String| if wanted.is_empty() { is_label_heading(key) && key != "y" } else { key == wanted };
    let has_cls = wanted.is_empty() && files.iter().take(16).any(|file| beside(tree, file, "cls").is_some());
    let key = match object(&files[0]).map(|object| object.into_iter().map(|(key, _)| key).find(is_wanted)) {
        _ if has_cls => None,
        Ok(Some(key)) => Some(key),
        _ => return Ok(None),
    };
    if key.is_some() {
        reading.label_column();
        reading.use_after_all(".json files");
    }
    let label = |file: &String| {
        let label = match &key {
            Some(key) => object(file)?.get(key).map(cell_of).unwrap_or_default(),
            None => String::from_utf8_lossy(&contents(file, "cls")?).trim().to_owned(),
        };
        ensure!(!label.is_empty(), "{} has no label", shown(file));
        Ok(label)
    };
    let labels: Vec<String> = files.par_iter().map(label).collect::<Result<_>>()?;
    reading.note(format!(
        "taking the labels from the .{} file beside each example",
        if has_cls { "cls" } else { "json" }
    ));
    Labels::from_texts(&labels, reading).map(Some)
}
