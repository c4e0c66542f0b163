//! A picture of what a classifier has learnt so far: examples, sorted by the class that it gives them.

use anyhow::Result;

use crate::io::data::{Dataset, Form, Kind, spread};
use crate::io::output::grid_png_in_columns;
use crate::io::{Images, plot};
use crate::models::Classifier;

const MOST_EXAMPLES: usize = 64;
const MOST_COLUMNS: usize = 16;
const MOST_ROWS: usize = 8;

/// A PNG with a class to a column, or for a table a class to a colour. It classifies `batch` examples at a time.
pub fn class_preview(classifier: &Classifier, data: &Dataset, batch: usize) -> Result<Vec<u8>> {
    let form = Form::of(&classifier.config.data);
    let count = ((1 << 20) / data.shape().pixels()).min(4 * batch).clamp(1, MOST_EXAMPLES);
    let examples = data.read(&spread(data.len(), count).collect::<Vec<_>>())?;
    let count = examples.shape.n;
    let mut classes = Vec::new();
    for first in (0..count).step_by(batch) {
        classes.extend(classifier.classify(&examples.slice(first..count.min(first + batch)), 0.0)?);
    }
    if form.kind() == Kind::Table {
        return plot::scatter_of_channels(&examples, &classes, None, &form);
    }

    let members = |class: usize| (0..count).filter(|&index| classes[index] == class).collect::<Vec<_>>();
    let columns: Vec<Vec<usize>> = (0..classifier.classes.min(MOST_COLUMNS)).map(members).collect();
    let rows = columns.iter().map(Vec::len).max().unwrap_or(0).clamp(1, MOST_ROWS);
    let blank = Images { shape: examples.shape.with_n(1), values: vec![0.0; examples.shape.per_image()] };
    let mut sorted = examples.slice(0..0);
    for row in 0..rows {
        for column in &columns {
            sorted.append(&column.get(row).map_or(blank.clone(), |&index| examples.slice(index..index + 1)));
        }
    }
    match form.kind() {
        Kind::Signals => plot::curves(&sorted, None, &form, columns.len()),
        _ => grid_png_in_columns(&sorted, columns.len()),
    }
}
