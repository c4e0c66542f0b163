//! The file of labels that the user names.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::classes::Labels;
use super::columns::Columns;
use super::rows::{Examples, Rows};
use crate::io::array;
use crate::io::blob::Blob;
use crate::io::data::reading::{Reading, Subject};
use crate::io::sheet::Sheet;
use crate::io::tree::{gzip, zip};

/// The labels in the file `data.labels`, if one is named.
pub fn named_by_user(examples: &Examples, reading: &Reading) -> Result<Option<Labels>> {
    if reading.settings.labels.is_empty() {
        return Ok(None);
    }
    let path = Path::new(&reading.settings.labels);
    let labels = read(path, examples, reading).with_context(|| format!("in the labels {}", path.display()));
    match reading.subject {
        // The file is for the training split. If it does not cover the test split too, that keeps its own labels.
        Subject::HeldOut { .. } => Ok(labels.ok()),
        _ => labels.map(Some),
    }
}

fn read(path: &Path, examples: &Examples, reading: &Reading) -> Result<Labels> {
    let blob = gzip::unpack(Blob::open(path)?)?;
    if let Some(array) = array::parse(&blob)? {
        ensure!(!matches!(reading.subject, Subject::HeldOut { .. }), "an array labels one split");
        return Labels::from_array(&array)?.counted(examples.count);
    }
    ensure!(
        !zip::matches(&blob.head(4)?),
        "it is a zip, an .npz or a workbook; save the labels as CSV or .npy"
    );
    let sheet = Sheet::read(&blob, path)?;
    let rows = match Rows::of_dataset_json(sheet.text())? {
        Some(rows) => rows,
        None => {
            let columns = Columns::of(&sheet, examples.count, reading)?;
            Rows::of_table(&sheet, &columns, &columns.classes(&sheet, reading)?)?
        }
    };
    if let Subject::HeldOut { training_examples } = reading.subject {
        let covers_both = examples.names.is_some() && rows.keys.len() >= training_examples + examples.count;
        ensure!(covers_both, "it labels one split");
    }
    rows.assign(examples, reading)
}
