//! Results that are rows of a table, as CSV, Parquet, an array or a plot.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, bail};

use super::container::Container;
use super::table::write_table;
use crate::io::array::npy;
use crate::io::atomic::write_atomically;
use crate::io::plot;
use crate::io::tally::{listed, shown};
use crate::report;
use crate::schema::{Field, FieldKind, Records, Schema, Table, render};

#[derive(Clone, Debug)]
pub struct DrawnRows {
    pub schema: Schema,
    pub records: Records,
    /// The records as cells, among whatever else their source had.
    pub table: Table,
}

/// Fails unless an array can hold the rows of `schema`. Truth values are 0 and 1 there.
pub fn check_fits_array(schema: &Schema) -> Result<()> {
    let is_text = |field: &&Field| !field.is_number() && field.kind != FieldKind::Boolean;
    let texts: Vec<&String> =
        schema.in_arrays().map(|(_, field)| field).filter(is_text).map(|field| &field.name).collect();
    if !texts.is_empty() {
        bail!(
            "an array holds only numbers, and these columns are categories or dates: {}; take a .csv, a .parquet or a DataFrame",
            listed(texts)
        );
    }
    Ok(())
}

impl DrawnRows {
    pub fn new(schema: Schema, records: Records) -> Self {
        Self { table: render(&schema, &records), schema, records }
    }

    /// A `.npy` file of `float32`, with a column for each number in the data's order.
    pub fn to_npy(&self) -> Result<Vec<u8>> {
        check_fits_array(&self.schema)?;
        for (_, field) in self.schema.in_arrays().filter(|(_, field)| !field.numeral.is_single) {
            let [least, most] = [field.numeral.least, field.numeral.most].map(|bound| bound.unwrap_or(0.0));
            let resolution = least.abs().max(most.abs()) * f64::from(f32::EPSILON) / 2.0;
            if resolution > field.numeral.step && resolution > 1e-4 * (most - least) {
                report::warn(format!(
                    "float32 loses digits of the column `{}`, which a .csv or a .parquet keeps",
                    shown(&field.name)
                ));
            }
        }
        let fields: Vec<usize> = self.schema.in_arrays().map(|(field, _)| field).collect();
        let mut file = npy::header("<f4", &[self.records.count, fields.len()]);
        for row in 0..self.records.count {
            file.extend(
                fields.iter().flat_map(|&field| (self.records.value(row, field) as f32).to_le_bytes()),
            );
        }
        Ok(file)
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        write_atomically(path, |file| match Container::of(path) {
            Container::Csv => write_table(file, &self.table),
            #[cfg(feature = "parquet")]
            Container::Parquet => super::parquet::write(file, &self.table),
            #[cfg(not(feature = "parquet"))]
            Container::Parquet => bail!(crate::io::NO_PARQUET),
            Container::Npy => Ok(file.write_all(&self.to_npy()?)?),
            Container::Npz => {
                let array = self.to_npy()?;
                let mut zip = zip::ZipWriter::new(file);
                npy::start_member(&mut zip, "samples", array.len() as u64)?;
                zip.write_all(&array)?;
                Ok(zip.finish()?.flush()?)
            }
            Container::Png => {
                if self.records.count > plot::MOST_POINTS {
                    report::note("the plot shows only the first rows; a .csv or a .parquet keeps all");
                }
                Ok(file.write_all(&plot::scatter(&self.schema, &self.records, &[], None)?)?)
            }
            Container::Folder => bail!("rows are not pictures"),
        })
    }
}
