//! What a drawing job returns.

use anyhow::{Context, Result};

use crate::config::Config;
use crate::io::Images;
use crate::io::output::DrawnRows;
use crate::schema::Table;

/// What a [`DrawJob`](crate::DrawJob) has made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Drawn {
    /// The results, unless they went to a file.
    pub images: Option<Images>,
    /// How many there are.
    pub count: usize,
    /// How many were made at a time.
    pub batch: usize,
    /// Evaluations of the score for each.
    pub evaluations: usize,
    pub(super) rows: Option<DrawnRows>,
}

impl Drawn {
    /// The results of a model of a table, unless they went to a file. They have the data's headings and kinds, and
    /// cells that were known are exactly as they were given.
    pub fn table(&self) -> Option<&Table> {
        self.rows.as_ref().map(|rows| &rows.table)
    }

    /// Whether an array holds all that they say, a row's class aside. Categories, truth values and dates need a table.
    pub fn is_all_numbers(&self) -> bool {
        self.rows.as_ref().is_none_or(|rows| rows.schema.is_all_numbers())
    }

    /// The `.npy` file of the results, as [`Images::to_npy`] gives it, with a table's known cells exact.
    pub fn to_npy(&self, config: &Config, wants_floats: bool) -> Result<Vec<u8>> {
        match &self.rows {
            Some(rows) => rows.to_npy(),
            None => self.images.as_ref().context("the results went to a file")?.to_npy(config, wants_floats),
        }
    }
}
