//! Labels as numbers, with the names of their classes.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Context, Result, bail, ensure};

use crate::io::array::StoredArray;
use crate::io::data::reading::Reading;
use crate::io::limits::MAX_CLASSES;
use crate::io::sheet::number;
use crate::io::tally::shown;
use crate::report;
use crate::schema::align::find_name;
use crate::schema::words::similar_spellings;

/// What programs write for a missing number.
const MISSING: [&str; 6] = ["na", "n/a", "#n/a", "null", "none", "?"];

#[derive(Clone)]
pub struct Labels {
    pub values: Vec<u32>,
    pub classes: usize,
    /// It is empty if the classes have only numbers.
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

    /// Classes are numbered in order of name.
    pub fn named(labels: &[impl AsRef<str>]) -> Result<Self> {
        let names: BTreeSet<&str> = labels.iter().map(AsRef::as_ref).collect();
        let classes = names.len();
        ensure!(classes <= MAX_CLASSES, "it has {classes} classes, over the limit of {MAX_CLASSES}");
        let names: Vec<String> = names.into_iter().map(str::to_owned).collect();
        let number = |label: &str| names.partition_point(|name| name.as_str() < label) as u32;
        Ok(Self { values: labels.iter().map(|label| number(label.as_ref())).collect(), classes, names })
    }

    /// Gives numbered classes their names, of which there may be more than the labels use.
    pub fn with_names(self, names: Vec<String>) -> Result<Self> {
        ensure!(names.len() >= self.classes, "there are {} names for {} classes", names.len(), self.classes);
        ensure!(
            names.len() <= MAX_CLASSES,
            "there are {} classes, over the limit of {MAX_CLASSES}",
            names.len()
        );
        Ok(Self { classes: names.len(), names, ..self })
    }

    /// Numbers are classes as they stand, and anything else is a class's name.
    pub fn from_texts(labels: &[impl AsRef<str>], reading: &Reading) -> Result<Self> {
        let texts = labels.iter().map(AsRef::as_ref);
        let is_missing = |label: &str| MISSING.iter().any(|word| word.eq_ignore_ascii_case(label));
        if texts.clone().any(|label| number(label).is_some())
            && texts.clone().all(|label| number(label).is_some() || is_missing(label))
        {
            let read = |(index, label)| {
                number(label).with_context(|| format!("label {index} is missing: it is `{label}`"))
            };
            let numbers = texts.enumerate().map(read).collect::<Result<Vec<f64>>>()?;
            // Attributes are often given as -1 and 1.
            let are_signs = numbers.iter().all(|number| number.abs() == 1.0);
            return Self::numbered(
                numbers.into_iter().map(|number| if are_signs { number.max(0.0) } else { number }),
            );
        }
        let named = Self::named(labels)?;
        if let Some((first, second)) = similar_spellings(&named.names) {
            reading.warn(format!(
                "the labels `{}` and `{}` are taken as different classes",
                shown(first),
                shown(second)
            ));
        }
        if named.classes == labels.len() && named.classes > 20 {
            reading
                .warn(format!("every example has a class of its own, such as `{}`", shown(&named.names[0])));
        }
        Ok(named)
    }

    /// A number, a vector, a column, or one-hot rows.
    pub fn from_array(array: &StoredArray) -> Result<Self> {
        let width = match *array.shape.as_slice() {
            [] | [_] => 1,
            [_, width] => width,
            _ => bail!("its shape is {:?}, and labels need one axis", array.shape),
        };
        let values = array.values()?;
        if width == 1 {
            return Self::numbered(values);
        }
        ensure!(width <= MAX_CLASSES, "it has {width} classes, over the limit of {MAX_CLASSES}");
        let class = |(index, row): (usize, &[f64])| {
            hot(row.iter().copied()).with_context(|| format!("its rows are not one-hot, from row {index} on"))
        };
        let classes = values.chunks(width).enumerate().map(class).collect::<Result<Vec<_>>>()?;
        Ok(Self { classes: width, ..Self::numbered(classes.into_iter().map(|class| class as f64))? })
    }

    /// Fails unless there is one for each of `count` examples.
    pub fn counted(self, count: usize) -> Result<Self> {
        ensure!(
            self.values.len() == count,
            "it has {} for {}",
            report::counted(self.values.len(), "labels"),
            report::counted(count, "images")
        );
        Ok(self)
    }

    /// The labels at `indices`, in the same classes.
    pub fn select(&self, indices: impl IntoIterator<Item = usize>) -> Self {
        let values = indices.into_iter().map(|index| self.values[index]).collect();
        Self { values, classes: self.classes, names: self.names.clone() }
    }

    /// These labels in the numbering of `other`, or `None` if it lacks one of their classes.
    pub fn numbered_as(self, other: &Self) -> Option<Self> {
        if self.names.is_empty() || other.names.is_empty() {
            return Some(self);
        }
        self.named_as(&other.names)
    }

    /// These named labels, numbered as `names` are. It is `None` if one that is used is not among those.
    pub fn named_as(self, names: &[String]) -> Option<Self> {
        let exact: HashMap<&String, usize> = names.iter().zip(0..).collect();
        let find = |name: &String| {
            exact.get(name).copied().or_else(|| find_name(names.iter().map(String::as_str), name))
        };
        let numbers: Vec<Option<usize>> = self.names.iter().map(find).collect();
        let values =
            self.values.iter().map(|&value| Some(numbers[value as usize]? as u32)).collect::<Option<_>>()?;
        Some(Self { values, classes: names.len(), names: names.to_vec() })
    }
}

/// The place of the only 1 among zeros, or among -1s.
pub fn hot(row: impl Iterator<Item = f64>) -> Option<usize> {
    let mut set = row.enumerate().filter(|&(_, value)| value != 0.0 && value != -1.0);
    match (set.next(), set.next()) {
        (Some((place, 1.0)), None) => Some(place),
        _ => None,
    }
}
