//! The fields of a data set, and their values.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::clock::Clock;
use super::numeral::Numeral;
use crate::choice::choices;

choices! {
    /// What a field holds.
    FieldKind {
        Real = "real",
        Integer = "integer",
        Category = "category",
        Boolean = "boolean",
        Date = "date",
        /// It names each record, and is not learnt.
        Key = "key",
        /// It is passed over.
        Ignore = "ignore",
        Picture = "picture",
        LabelMap = "label map",
        Complex = "complex",
    }
}

/// Whether a field gives the records their classes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Label {
    #[default]
    No,
    /// It does, and is drawn with the other fields.
    Drawn,
    /// It does, and the network is told it or never sees it.
    Apart,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    pub kind: FieldKind,
    /// Why it is taken for that kind.
    pub reason: String,
    /// The number of its gaps.
    pub missing: usize,
    #[serde(default)]
    pub label: Label,
    /// A category's value is its place among these. Of a boolean's two, the false one is first.
    #[serde(default)]
    pub categories: Vec<String>,
    /// For numbers, and for the steps that a date's clock counts.
    #[serde(default)]
    pub numeral: Numeral,
    #[serde(default)]
    pub clock: Option<Clock>,
}

impl Field {
    pub fn new(name: impl Into<String>, kind: FieldKind, reason: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            kind,
            reason: reason.into(),
            missing: 0,
            label: Label::No,
            categories: Vec::new(),
            numeral: Numeral::default(),
            clock: None,
        }
    }

    /// Whether it is a part of the network's tensor.
    pub fn is_drawn(&self) -> bool {
        !matches!(self.kind, FieldKind::Key | FieldKind::Ignore) && self.label != Label::Apart
    }

    pub fn is_number(&self) -> bool {
        matches!(self.kind, FieldKind::Real | FieldKind::Integer)
    }

    pub fn has_categories(&self) -> bool {
        matches!(self.kind, FieldKind::Category | FieldKind::Boolean)
    }

    /// A value as a cell. A gap is empty.
    pub fn write(&self, value: f64) -> String {
        match &self.clock {
            _ if value.is_nan() => String::new(),
            _ if self.has_categories() => self.categories.get(value as usize).cloned().unwrap_or_default(),
            Some(clock) => clock.write(value),
            None => self.numeral.write(value),
        }
    }

    /// What `info` shows of it.
    pub fn describe(&self) -> Value {
        let mut about =
            json!({"name": self.name, "kind": self.kind, "missing": self.missing, "reason": self.reason});
        if self.has_categories() {
            about["categories"] = json!(self.categories);
        }
        if let Some((least, most)) = self.numeral.least.zip(self.numeral.most) {
            about["bounds"] = if self.is_number() {
                json!([least, most])
            } else {
                json!([self.write(least), self.write(most)])
            };
        }
        about
    }
}

/// The fields of a table, in the order of its columns.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Schema {
    pub fields: Vec<Field>,
    /// Without headings, fields meet columns by their position.
    pub has_headings: bool,
}

impl Schema {
    /// The fields that are a part of the network's tensor, each with its place among all.
    pub fn drawn(&self) -> impl Iterator<Item = (usize, &Field)> + Clone {
        self.fields.iter().enumerate().filter(|(_, field)| field.is_drawn())
    }

    /// The drawn fields without the class. These are the columns of an array, of results or of data.
    pub fn in_arrays(&self) -> impl Iterator<Item = (usize, &Field)> + Clone {
        self.drawn().filter(|(_, field)| field.label == Label::No)
    }

    /// The place of the field that gives the classes.
    pub fn label(&self) -> Option<usize> {
        self.fields.iter().position(|field| field.label != Label::No)
    }

    /// The same, if that field is not drawn.
    pub fn label_apart(&self) -> Option<usize> {
        self.fields.iter().position(|field| field.label == Label::Apart)
    }

    /// Whether an array of numbers holds all that a row says, its class aside.
    pub fn is_all_numbers(&self) -> bool {
        self.in_arrays().all(|(_, field)| field.is_number())
    }
}

/// The values of each field of a [`Schema`]: a number, a category's place, or a date's steps. A gap is NaN.
///
/// A field that is not drawn, or that the source lacks, has no values.
#[derive(Clone, Debug, Default)]
pub struct Records {
    pub count: usize,
    pub fields: Vec<Arc<Vec<f64>>>,
}

impl Records {
    pub fn empty(schema: &Schema) -> Self {
        Self { count: 0, fields: schema.fields.iter().map(|_| Arc::default()).collect() }
    }

    /// NaN where the field has no values.
    pub fn value(&self, row: usize, field: usize) -> f64 {
        self.fields[field].get(row).copied().unwrap_or(f64::NAN)
    }

    pub fn has(&self, field: usize) -> bool {
        self.fields[field].len() == self.count
    }

    pub fn values_mut(&mut self, field: usize) -> &mut Vec<f64> {
        Arc::make_mut(&mut self.fields[field])
    }
}
