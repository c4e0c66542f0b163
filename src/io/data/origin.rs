//! Where examples come from: a path, or an array or a table in memory.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};

use super::reading::{Purpose, Reading};
use crate::config;
use crate::io::blob::Blob;
use crate::schema::Table;

/// Examples that are yet to be read. Any path converts into one.
#[derive(Clone)]
pub struct DataSource {
    place: Place,
    settings: config::Data,
}

#[derive(Clone)]
enum Place {
    Path(PathBuf),
    Npy(Blob),
    Table(Arc<Table>),
    /// `data.path` names it.
    Settings,
}

impl<P: AsRef<Path>> From<P> for DataSource {
    fn from(path: P) -> Self {
        Self { place: Place::Path(path.as_ref().to_owned()), settings: config::Data::default() }
    }
}

impl DataSource {
    /// The contents of a `.npy` file, which are read exactly as that file would be.
    pub fn npy(bytes: Vec<u8>) -> Self {
        Self { place: Place::Npy(bytes.into()), settings: config::Data::default() }
    }

    /// A table, which is read exactly as a CSV or a Parquet file of it would be.
    pub fn table(table: Table) -> Self {
        Self { place: Place::Table(Arc::new(table)), settings: config::Data::default() }
    }

    /// Reads it with the layout, range, labels and split of `settings`.
    pub fn read_as(self, settings: &config::Data) -> Self {
        Self { settings: settings.clone(), ..self }
    }

    /// What `data.path` names. An empty one stands for the embedded images.
    pub(crate) fn named_by(settings: &config::Data) -> Self {
        Self { place: Place::Settings, settings: settings.clone() }
    }

    pub(super) fn reading(self, purpose: Purpose) -> Result<Reading> {
        let mut reading = Reading::new(&self.settings, purpose);
        match self.place {
            Place::Path(path) => {
                let text = path.to_str().filter(|text| !text.is_empty());
                reading.settings.path =
                    text.with_context(|| format!("the path {path:?} is empty or not valid Unicode"))?.into();
            }
            Place::Npy(blob) => {
                reading.settings.path.clear();
                reading.npy = Some(blob);
            }
            Place::Table(table) => {
                reading.settings.path.clear();
                reading.table = Some(table);
            }
            Place::Settings => {}
        }
        Ok(reading)
    }
}
