//! The class of each image.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::config::{self, read_text};
use crate::io::array::StoredArray;
use crate::io::blob::Blob;
use crate::io::limits::MAX_CLASSES;
use crate::io::tree::gzip;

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

    /// A label on each line, or a file's name and its label. A heading is passed over.
    pub fn from_text(text: &str, count: usize, files: Option<&[&Path]>) -> Result<Self> {
        fn clean(field: &str) -> &str {
            field.trim().trim_matches('"').trim()
        }
        let lines = text.lines().map(|line| line.trim().trim_end_matches([',', ';']).trim_end());
        let lines: Vec<&str> = lines.filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
        let pairs = lines.iter().filter_map(|line| line.rsplit_once([',', ';', '\t']));
        let by_file: HashMap<String, &str> =
            pairs.map(|(file, label)| (clean(file).replace('\\', "/"), clean(label))).collect();
        let is_number = |label: &str| label.parse::<f64>().is_ok();
        let labels: Vec<&str> = match files {
            _ if by_file.is_empty() => {
                let is_heading = |line: &str| !is_number(clean(line)) && !lines[1..].contains(&line);
                let heading = lines.len() == count + 1 && is_heading(lines[0]);
                lines[usize::from(heading)..].iter().copied().map(clean).collect()
            }
            Some(files) => files.iter().map(|file| label_of(file, &by_file)).collect::<Result<_>>()?,
            None => bail!("it has several columns; images in an array need one label on each line"),
        };
        ensure!(labels.len() == count, "it has {} labels for {count} images", labels.len());
        if labels.iter().all(|label| is_number(label)) {
            return Self::numbered(labels.iter().filter_map(|label| label.parse().ok()));
        }
        let names: BTreeSet<&str> = labels.iter().copied().collect();
        Ok(Self::named(labels.iter(), names.into_iter().map(str::to_owned).collect()))
    }
}

/// A table may name a file by any tail of its path, with or without the suffix.
fn label_of<'a>(file: &Path, by_file: &HashMap<String, &'a str>) -> Result<&'a str> {
    let name = file.to_string_lossy().replace('\\', "/");
    let tails = std::iter::successors(Some(name.as_str()), |name| Some(name.split_once('/')?.1));
    let mut spellings = tails.flat_map(|tail| [tail, tail.rsplit_once('.').map_or(tail, |(stem, _)| stem)]);
    spellings.find_map(|key| by_file.get(key).copied()).with_context(|| format!("it has no label for {name}"))
}
