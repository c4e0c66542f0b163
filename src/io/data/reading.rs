//! What one reading of a data set is for, and what it has to tell the user.

use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;

use super::form::{Form, Kind};
use super::scale::Scale;
use crate::config::{self, ArrayLayout};
use crate::io::blob::Blob;
use crate::io::tally::Tally;
use crate::schema::Table;
use crate::{advice, report};

/// The kind under which columns are counted. Each has a note of its own.
const COLUMNS: &str = "columns that are not data";

/// Which files are data, in which order, and with which labels.
#[derive(Clone, Copy, PartialEq)]
pub enum Rules {
    Current,
    /// Runs with checkpoints of format 1 were started under these rules, and can only resume under them.
    Format1,
    /// The same for format 2, in which a table was only numbers, and neither keys nor label maps were known.
    Format2,
}

#[derive(Clone)]
pub enum Purpose {
    /// The data decide their own kind and scale.
    Training,
    /// The data are for a model that was trained on data of this form.
    Model(Form),
}

/// What is being read, which decides the settings that advice may name.
#[derive(Clone, Copy, PartialEq)]
pub enum Subject {
    Data,
    /// Data whose gaps are to be filled in.
    ToFill,
    /// The test split that goes with this many training examples.
    HeldOut {
        training_examples: usize,
    },
    /// The condition for data in this layout.
    Condition {
        of: ArrayLayout,
    },
    Mask,
}

/// What a reading has to say. It is kept until the reading is known to be the one that is used.
#[derive(Clone, Default)]
pub struct Remarks {
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
    pub passed_over: Tally,
}

impl Remarks {
    pub fn announce(&self) {
        let kinds = self.passed_over.0.iter().filter(|(kind, _)| *kind != COLUMNS).map(|(kind, found)| {
            match found.count {
                1 => format!("{kind}: 1 ({})", found.example),
                count => format!("{kind}: {count} (such as {})", found.example),
            }
        });
        kinds.for_each(|kind| report::note(format!("passing over {kind}")));
        self.notes.iter().for_each(report::note);
        self.warnings.iter().for_each(report::warn);
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct Reading {
    pub settings: config::Data,
    pub rules: Rules,
    pub purpose: Purpose,
    pub subject: Subject,
    /// An array in memory, which is read in place of `data.path`.
    pub npy: Option<Blob>,
    /// The same for a table.
    pub table: Option<Arc<Table>>,
    /// The codec in the settings is that of other data. Its channels stay, and its maps follow these.
    pub refits: bool,
    remarks: Mutex<Remarks>,
    label_column_was_used: AtomicBool,
}

impl Reading {
    pub fn new(settings: &config::Data, purpose: Purpose) -> Self {
        Self {
            settings: settings.clone(),
            rules: Rules::Current,
            purpose,
            subject: Subject::Data,
            npy: None,
            table: None,
            refits: false,
            remarks: Mutex::default(),
            label_column_was_used: false.into(),
        }
    }

    pub fn under(self, rules: Rules) -> Self {
        Self { rules, ..self }
    }

    pub fn of(self, subject: Subject) -> Self {
        Self { subject, ..self }
    }

    /// What messages call the data.
    pub fn name(&self) -> &str {
        match self.settings.path.as_str() {
            _ if self.npy.is_some() => "the array",
            _ if self.table.is_some() => "the table",
            "" => "the embedded Fashion-MNIST subset",
            path => path,
        }
    }

    /// The form of the data that the model was trained on.
    pub fn trained_form(&self) -> Option<&Form> {
        match &self.purpose {
            Purpose::Training => None,
            Purpose::Model(form) => Some(form),
        }
    }

    pub fn trained_scale(&self) -> Option<&Scale> {
        self.trained_form()?.scale.as_ref()
    }

    /// Whether the data are for a model of images.
    pub fn wants_images(&self) -> bool {
        self.trained_form().is_some_and(|form| form.kind() == Kind::Images)
    }

    /// Whether the data may turn out to be signals or a table, and may be normalised.
    pub fn is_free(&self) -> bool {
        self.rules != Rules::Format1 && self.trained_form().is_none()
    }

    /// The side of the centred square that images of `size` are first cropped to, or 0.
    pub fn center_crop(&self, size: Option<[usize; 2]>) -> usize {
        /// CelebA's aligned pictures, and the crop of Song and Ermon (2020) that the published models saw.
        const CELEBA_SIZE: [usize; 2] = [218, 178];
        const CELEBA_CROP: usize = 140;
        let settings = &self.settings;
        let is_celeba =
            settings.is_celeba() && size == Some(CELEBA_SIZE) && settings.condition_path().is_none();
        if settings.center_crop == 0 && is_celeba { CELEBA_CROP } else { settings.center_crop }
    }

    /// The heading that the user chose for the labels. Asking for it counts as using it.
    pub fn label_column(&self) -> Option<&str> {
        self.label_column_was_used.store(true, Relaxed);
        Some(self.settings.label_column.trim()).filter(|column| !column.is_empty())
    }

    pub fn ignored_label_column(&self) -> bool {
        !self.settings.label_column.is_empty() && !self.label_column_was_used.load(Relaxed)
    }

    /// Whether the user asked for labels, so that going without them would be an error.
    pub fn needs_labels(&self) -> bool {
        let is_asked =
            !self.settings.label_column.is_empty() || self.settings.condition == config::Data::LABELS;
        is_asked && matches!(self.subject, Subject::Data | Subject::ToFill)
    }

    /// Labels that came with the data and cannot be used cost only a warning, unless the user asked for labels.
    pub fn optional_labels<T>(&self, labels: Result<T>) -> Result<Option<T>> {
        match labels {
            Err(error) if !self.needs_labels() => {
                self.warn(format!("going without labels: {error:#}"));
                Ok(None)
            }
            labels => labels.map(Some),
        }
    }

    /// As [`advice::ways`], in the settings that reach this subject.
    pub fn ways(&self, ways: &[&str]) -> String {
        let reworded = |way: &&str| match self.subject {
            Subject::Data | Subject::ToFill | Subject::HeldOut { .. } => Some(way.to_string()),
            Subject::Condition { .. } if !way.contains("<data.label") => Some(
                way.replace("<data.layout", "<data.condition_layout")
                    .replace("<data.value_range", "<data.condition_range")
                    .replace("<data.path", "<data.condition"),
            ),
            _ => (!way.contains("<data.")).then(|| way.to_string()),
        };
        let ways: Vec<String> = ways.iter().filter_map(reworded).collect();
        advice::ways(&ways.iter().map(String::as_str).collect::<Vec<_>>())
    }

    pub fn note(&self, text: impl Into<String>) {
        push_new(&mut lock(&self.remarks).notes, text.into());
    }

    pub fn warn(&self, text: impl Into<String>) {
        push_new(&mut lock(&self.remarks).warnings, text.into());
    }

    /// Counts a file, or a part of one, that is not read. `kind` is a plural.
    pub fn pass_over(&self, kind: &str, name: impl Display) {
        lock(&self.remarks).passed_over.add(kind, name);
    }

    /// Counts a column that is not learnt, and names it with the `reason`.
    pub fn pass_over_column(&self, name: &str, reason: &str) {
        self.pass_over(COLUMNS, name);
        self.note(format!("passing over the column {name}: {reason}"));
    }

    /// Whether the model or the run takes the column `name` as a bare number, as format 2 took a file's times.
    #[cfg(feature = "parquet")]
    pub fn takes_as_number(&self, name: &str) -> bool {
        let codec = self.trained_form().and_then(|form| form.table.as_ref());
        let mut fields = codec.iter().flat_map(|codec| &codec.schema.fields);
        self.rules != Rules::Current || fields.any(|field| field.name == name && field.is_number())
    }

    /// Takes back the count of files of `kind`, which turned out to be read after all.
    pub fn use_after_all(&self, kind: &str) {
        lock(&self.remarks).passed_over.0.remove(kind);
    }

    pub fn pass_over_all(&self, tally: &Tally) {
        lock(&self.remarks).passed_over.merge(tally);
    }

    pub fn remarks(&self) -> Remarks {
        lock(&self.remarks).clone()
    }
}

/// What holds for each of many files is said once.
fn push_new(said: &mut Vec<String>, text: String) {
    if said.last() != Some(&text) {
        said.push(text);
    }
}
