//! Tables on their way to and from `score_engine/_frame.py`.

use anyhow::{Result, bail};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyBytes;
use score_engine::{Table, Values};

#[derive(FromPyObject)]
enum Cells {
    Floats(PyBackedBytes),
    Texts(Vec<Option<String>>),
    Ticks(Vec<Option<i64>>),
}

/// It reads the dataclass of its name.
#[derive(FromPyObject)]
pub struct Column {
    name: String,
    kind: String,
    cells: Cells,
    per_second: i64,
    is_utc: bool,
}

pub fn table_of(columns: &[Column]) -> Result<Table> {
    let values = |column: &Column| {
        let values = match (column.kind.as_str(), &column.cells) {
            ("reals", Cells::Floats(bytes)) => {
                Values::Reals(bytes.as_chunks().0.iter().copied().map(f64::from_ne_bytes).collect())
            }
            ("singles", Cells::Floats(bytes)) => {
                Values::Singles(bytes.as_chunks().0.iter().copied().map(f32::from_ne_bytes).collect())
            }
            // A column of nothing but gaps looks like text, whatever its kind.
            (_, Cells::Texts(texts)) => Values::Texts(texts.clone()),
            (_, Cells::Ticks(ticks)) => {
                Values::Times { ticks: ticks.clone(), per_second: column.per_second, is_utc: column.is_utc }
            }
            (kind, _) => bail!("a column of {kind} cannot be bytes"),
        };
        Ok((column.name.clone(), values))
    };
    Table::new(columns.iter().map(values).collect::<Result<Vec<_>>>()?)
}

/// A list with the fields of a `Column` for each column.
pub fn to_python<'py>(py: Python<'py>, table: &Table) -> PyResult<Bound<'py, PyAny>> {
    let column = |(name, values): (&str, Values)| {
        let bytes = |bytes: Vec<u8>| PyBytes::new(py, &bytes).into_any();
        let (kind, cells) = match &values {
            Values::Reals(reals) => {
                ("reals", bytes(reals.iter().flat_map(|real| real.to_ne_bytes()).collect()))
            }
            Values::Singles(reals) => ("singles", bytes(crate::points::to_bytes(reals))),
            Values::Integers(wholes) => ("integers", wholes.into_bound_py_any(py)?),
            Values::Booleans(truths) => ("booleans", truths.into_bound_py_any(py)?),
            Values::Texts(texts) => ("texts", texts.into_bound_py_any(py)?),
            Values::Times { ticks, .. } => ("times", ticks.into_bound_py_any(py)?),
            _ => {
                return Err(pyo3::exceptions::PyTypeError::new_err(format!(
                    "the column `{name}` is of a new kind"
                )));
            }
        };
        Ok(match values {
            Values::Times { per_second, is_utc, .. } => (name.to_owned(), kind, cells, per_second, is_utc),
            _ => (name.to_owned(), kind, cells, 1, false),
        })
    };
    table.columns().map(column).collect::<PyResult<Vec<_>>>()?.into_bound_py_any(py)
}
