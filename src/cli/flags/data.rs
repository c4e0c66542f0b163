//! The flags that name data and say how to read them.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;

use crate::cli::values::{positive, value_enums};
use crate::config::{self, ArrayLayout, Config, Settings, Split};
use crate::io::data::{DataSource, Dataset};

value_enums!(ArrayLayout, Split);

#[derive(Args)]
#[command(next_help_heading = "Data")]
pub struct DataFlags {
    /// A folder, an archive, a picture, an array, or a CSV or Parquet file [default: embedded Fashion-MNIST images]
    #[arg(id = "data.path", long = "data", value_name = "PATH")]
    pub data: Option<PathBuf>,
    /// A list, a table or an array with a label for each example
    #[arg(id = "data.labels", long = "labels", value_name = "FILE")]
    labels: Option<PathBuf>,
    /// The heading of the column that holds the labels
    #[arg(id = "data.label_column", long = "label-column", value_name = "NAME")]
    label_column: Option<String>,
    /// Overrule the guess for a column: real, integer, category, boolean, date, key or ignore; it may be repeated
    #[arg(id = "data.column_kinds", long = "column", value_name = "NAME=KIND", value_parser = column_kind)]
    column_kinds: Vec<String>,
    /// Which part of a data set that has two
    #[arg(id = "data.split", long = "split", value_name = "SPLIT", ignore_case = true)]
    pub split: Option<Split>,
    /// The axes of an array: nd for a table, ncl or nlc for signals, and the others for images
    #[arg(id = "data.layout", long = "layout", value_name = "LAYOUT", ignore_case = true)]
    layout: Option<ArrayLayout>,
    /// The stored values that stand for black and white
    #[arg(id = "data.value_range", long = "range", value_name = "LOW,HIGH", allow_hyphen_values = true, value_parser = range)]
    range: Option<[f64; 2]>,
}

impl DataFlags {
    /// Checks the paths, and returns a function that sets what the flags stand for.
    pub fn setter(&self) -> Result<impl FnOnce(&mut Settings)> {
        let text = |path: &PathBuf| {
            ensure!(!path.as_os_str().is_empty(), "a path is empty");
            let text = path.to_str().map(str::to_owned);
            text.with_context(|| {
                format!("the path {} is not Unicode; rename it or link to it", path.display())
            })
        };
        let path = self.data.as_ref().map(text).transpose()?;
        let labels = self.labels.as_ref().map(text).transpose()?;
        Ok(move |settings: &mut Settings| {
            let range = self.range.map(Vec::from);
            settings
                .data()
                .path(path)
                .labels(labels)
                .label_column(self.label_column.clone())
                .column_kinds(Some(self.column_kinds.clone()).filter(|kinds| !kinds.is_empty()))
                .split(self.split)
                .layout(self.layout)
                .value_range(range);
        })
    }

    /// The images for a trained model, at its size and channels.
    pub fn open_for(&self, config: &Config) -> Result<Dataset> {
        self.open_sized(config, config.example_size())
    }

    /// The same, where they may have gaps.
    pub fn open_to_fill(&self, config: &Config) -> Result<Dataset> {
        Dataset::to_fill(DataSource::named_by(&self.settings()?), config)
    }

    /// Without `--data`, they name the embedded test images.
    pub fn settings(&self) -> Result<config::Data> {
        let mut settings = Settings::from(Config::default());
        settings.config.data.split = if self.data.is_none() { Split::Test } else { Split::Train };
        self.setter()?(&mut settings);
        Ok(settings.finish()?.data)
    }

    pub fn open_sized(&self, config: &Config, size: [usize; 3]) -> Result<Dataset> {
        Dataset::for_model_at(DataSource::named_by(&self.settings()?), config, size)
    }
}

fn column_kind(text: &str) -> Result<String, String> {
    let settings = config::Data { column_kinds: vec![text.to_owned()], ..Default::default() };
    settings.asked_kinds().map(|_| text.to_owned()).map_err(|error| error.to_string())
}

/// The `--size` of a new model's images.
pub fn size(text: &str) -> Result<[usize; 2], String> {
    let (height, width) = text.split_once(['x', 'X', '×', ',']).unwrap_or((text, text));
    let side = |side: &str| {
        positive(side.trim())
            .map_err(|_| "write it as 64, or as 48x64 for the height and the width".to_owned())
    };
    Ok([side(height)?, side(width)?])
}

pub fn set_size(settings: &mut Settings, size: Option<[usize; 2]>) {
    if let Some([height, width]) = size {
        settings.data().image_size(height).image_width(width);
    }
}

/// Two numbers, which may stand in brackets as Python prints them.
fn range(text: &str) -> Result<[f64; 2], String> {
    let numbers = || {
        let (low, high) = text.trim_matches(['(', ')', '[', ']', ' ', '"', '\'']).split_once(',')?;
        Some([low.trim().parse().ok()?, high.trim_end_matches(',').trim().parse().ok()?])
    };
    numbers().ok_or("write it as two numbers, such as 0,255".into())
}
