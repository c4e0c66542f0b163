//! The class of each image.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::config::{self, read_text};
use crate::io::array::StoredArray;
use crate::io::blob::Blob;
use crate::io::limits::MAX_CLASSES;
use crate::io::tree::gzip;
use crate::report;

pub struct Labels {
    pub values: Vec<u32>,
    pub classes: usize,
    /// Empty if the classes have only numbers.
    pub names: Vec<String>,
}

impl Labels {
    pub fn numbered(numbers: impl IntoIterator<Item = f64>) -> Result<Self> {
        let check = |(index, number): (usize, f64)| {
            let valid = number.fract() == 0.0 && (0.0..MAX_CLASSES as f64).contains(&number);
            ensure!(valid, "label {index} is {number}, not a whole number from 0 to {}", MAX_CLASSES - 1);
            Ok(number as u32)
        };
        let values = numbers.into_iter().enumerate().map(check).collect::<Result<Vec<_>>>()?;
        let classes = values.iter().max().map_or(0, |&last| last as usize + 1);
        Ok(Self { values, classes, names: Vec::new() })
    }

    /// Classes are numbered in order of name. `names` holds every label.
    pub fn named<S: AsRef<str>>(labels: impl Iterator<Item = S>, names: Vec<String>) -> Self {
        let number = |label: S| names.partition_point(|name| name.as_str() < label.as_ref()) as u32;
        Self { values: labels.map(number).collect(), classes: names.len(), names }
    }

    /// A vector, a column or one-hot rows, for `count` images.
    pub fn from_array(array: &StoredArray, count: usize) -> Result<Self> {
        let (&[rows] | &[rows, _]) = array.shape.as_slice() else {
            bail!("its shape is {:?}, and labels need one axis", array.shape)
        };
        ensure!(rows == count, "it has {rows} labels for {count} images");
        let (values, width) = (array.values()?, array.shape.get(1).copied().unwrap_or(1));
        if width == 1 {
            return Self::numbered(values);
        }
        ensure!(width <= MAX_CLASSES, "it has {width} classes, over the limit of {MAX_CLASSES}");
        let hot = |row: &[f64]| {
            let alone = row.iter().filter(|&&value| value != 0.0).count() == 1;
            row.iter().position(|&value| value == 1.0).filter(|_| alone).map(|class| class as f64)
        };
        let numbers = values.chunks(width).map(hot).collect::<Option<Vec<_>>>();
        Ok(Self { classes: width, ..Self::numbered(numbers.context("its rows are not one-hot")?)? })
    }

    /// The labels of `--labels`, if it is given. `files` are the images' names, if they have any.
    pub fn named_by_user(
        settings: &config::Data,
        count: usize,
        files: Option<&[&Path]>,
    ) -> Result<Option<Self>> {
        if settings.labels.is_empty() {
            return Ok(None);
        }
        let path = Path::new(&settings.labels);
        let read = || match StoredArray::parse(&gzip::unpack(Blob::open(path)?)?)? {
            Some(array) => Self::from_array(&array, count),
            None => Self::from_text(&read_text(path)?, count, files),
        };
        read().map(Some).with_context(|| format!("in the labels {}", path.display()))
    }

    /// Numbers are classes as they stand, and anything else is a class's name.
    pub fn from_text(text: &str, count: usize, files: Option<&[&Path]>) -> Result<Self> {
        let labels = super::label_table::parse(text, count, files)?;
        if let Ok(numbers) = labels.iter().map(|label| label.parse()).collect::<Result<Vec<f64>, _>>() {
            return Self::numbered(numbers);
        }
        let (names, mut spellings): (BTreeSet<&String>, _) = (labels.iter().collect(), HashMap::new());
        for name in &names {
            let letters = name.to_lowercase().replace(|letter: char| !letter.is_alphanumeric(), "");
            if let Some(other) = spellings.insert(letters, name) {
                report::warn(format!("the labels `{other}` and `{name}` are taken as different classes"));
            }
        }
        Ok(Self::named(labels.iter(), names.into_iter().cloned().collect()))
    }
}
