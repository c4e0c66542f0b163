//! A table whose cells are just the numbers of an array: signals or images with a row for each, a table on a scale
//! that the settings state, and the table of a run of format 2.

use anyhow::{Context, Result, bail, ensure};

use super::Part;
use super::arrays::{self, Headings};
use super::rows::{file_names_in, hints, keys_in, labels_in};
use crate::config::ArrayLayout;
use crate::io::array::{Element, StoredArray};
use crate::io::blob::Spool;
use crate::io::data::layout;
use crate::io::data::reading::{Reading, Rules, Subject};
use crate::io::data::source::Loaded;
use crate::io::sheet::{is_file_name, number};
use crate::io::tally::shown;
use crate::schema::words::{is_index_heading, is_label_heading};
use crate::schema::{Cells, Field, FieldKind, Marks, Table, align, asked_label, marks_of};

/// `class_names` are those of the labels 0, 1 and so on, if the file has any.
pub fn load(
    table: &Table,
    layout: ArrayLayout,
    class_names: Vec<String>,
    reading: &Reading,
) -> Result<Loaded> {
    let wanted = match reading.trained_form() {
        Some(form) => &form.columns,
        None => &reading.settings.columns,
    };
    let label = label_column(table, wanted, reading)?;
    let names_rows = |&column: &usize| {
        let own = &table.columns[column];
        let is_index =
            column == 0 && table.has_headings && table.columns.len() > 1 && is_index_heading(&own.name);
        is_index || own.name == "__index_level_0__" || is_file_name(&own.text(0))
    };
    let all = 0..table.columns.len();
    let keys: Vec<usize> = all.clone().filter(names_rows).collect();
    let names = table.columns.iter().map(|column| column.name.as_str());
    let data: Vec<usize> = match table.has_headings && !wanted.is_empty() {
        true => wanted.iter().map(|name| align::find_column(names.clone(), name)).collect::<Result<_>>()?,
        false => all.clone().filter(|column| Some(*column) != label && !keys.contains(column)).collect(),
    };
    ensure!(!data.is_empty(), "it has no column of numbers");
    for column in all.filter(|column| Some(*column) != label && !data.contains(column)) {
        reading.pass_over_column(&format!("`{}`", shown(&table.columns[column].name)), "it is not data");
    }

    let marks = marks_of(table, &mut Vec::new());
    let values = |&column: &usize| match &marks {
        _ if reading.rules != Rules::Current => numbers(table, column, None, reading),
        Ok(marks) => numbers(table, column, Some(marks[column]), reading),
        Err(error) => bail!("{error:#}"),
    };
    let columns: Vec<Vec<f64>> = data.iter().map(values).collect::<Result<_>>()?;
    let headings: Vec<String> = data.iter().map(|&column| table.columns[column].name.clone()).collect();
    let (sides, is_complex) = written_shape(&headings, layout).unwrap_or((vec![headings.len()], false));
    let array = array_of(&columns, &sides, is_complex)?;
    let axes = layout::given(&array, layout, reading)?;
    let has_rows = axes.shape.n == table.rows();
    let headings = Headings {
        columns: if axes.layout == ArrayLayout::Nd && table.has_headings && !is_complex {
            headings
        } else {
            Vec::new()
        },
        row_names: file_names_in(table, &keys).filter(|_| has_rows),
        keys: keys_in(table, if has_rows { &keys } else { &[] }),
    };
    arrays::load_as_stored(vec![Part::new(String::new(), array, axes)], headings, reading, |examples| {
        label
            .map(|column| labels_in(table, column, class_names, reading)?.counted(examples.count))
            .transpose()
    })
}

/// A row-major array with a row for each cell of `columns`, whose other axes are `sides`.
pub fn array_of(columns: &[impl AsRef<[f64]>], sides: &[usize], is_complex: bool) -> Result<StoredArray> {
    let count = columns.first().map_or(0, |column| column.as_ref().len());
    let mut spool = Spool::default();
    for row in 0..count {
        let bytes: Vec<u8> = columns.iter().flat_map(|column| column.as_ref()[row].to_le_bytes()).collect();
        spool.push(&bytes)?;
    }
    StoredArray::new(&spool.finish()?, 0, Element::F64, is_complex, [&[count], sides].concat())
}

/// A column of text under a heading such as `label` gives the classes, asked for or not.
fn label_column(table: &Table, data: &[String], reading: &Reading) -> Result<Option<usize>> {
    let hints = hints(&[], reading);
    if hints.label_column.is_some() || !hints.may_have_labels {
        return asked_label(table, hints);
    }
    let is_label = |&column: &usize| {
        let own = &table.columns[column];
        let is_text = number(&own.text(0)).is_none();
        is_label_heading(&own.name) && !data.contains(&own.name) && (is_text || hints.wants_labels)
    };
    Ok((0..table.columns.len()).find(is_label))
}

/// Without `marks`, a comma is always a decimal mark and a point never groups, as in format 2.
fn numbers(table: &Table, column: usize, marks: Option<Marks>, reading: &Reading) -> Result<Vec<f64>> {
    let own = &table.columns[column];
    let mut field = Field::new(&own.name, FieldKind::Real, "");
    field.numeral.is_single = true;
    let values = match (marks, &own.cells) {
        (None, Cells::Texts(_)) if number(&own.text(0)).is_some() => {
            (0..own.rows()).map(|row| number(&own.text(row)).unwrap_or(f64::NAN)).collect()
        }
        _ => align::values(table, column, &field, marks.unwrap_or_default())
            .with_context(|| format!("under this layout or scale, `{}` must hold numbers", shown(&own.name)))?
            .to_vec(),
    };
    if let Some(row) =
        values.iter().position(|value| value.is_nan()).filter(|_| reading.subject != Subject::ToFill)
    {
        bail!(
            "{}: the cell is empty; under this layout or scale, fill it in or leave the row out",
            table.place(row, column)
        );
    }
    Ok(values)
}

/// The axes of one example and whether it is complex, if the headings are those that the engine writes for such an
/// array, as in `x0_17` and `x0_17_real`.
fn written_shape(headings: &[String], layout: ArrayLayout) -> Option<(Vec<usize>, bool)> {
    let last = headings.last()?.strip_prefix('x')?;
    let is_complex = last.ends_with("_imag");
    let side = |index: &str| index.parse::<usize>().ok()?.checked_add(1);
    let sides: Vec<usize> = last.trim_end_matches("_imag").split('_').map(side).collect::<Option<_>>()?;
    let values =
        sides.iter().try_fold(1 + usize::from(is_complex), |count, &side| count.checked_mul(side))?;
    let most_axes = if matches!(layout, ArrayLayout::Ncl | ArrayLayout::Nlc) { 2 } else { 1 };
    (values == headings.len() && sides.len() <= most_axes).then_some((sides, is_complex))
}
