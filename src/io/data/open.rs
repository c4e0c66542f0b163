//! Opening a data set: for training, for a trained model, or to resume a run.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::dataset::{Dataset, Parts, Test};
use super::fit::Fit;
use super::form::{Form, Kind};
use super::origin::DataSource;
use super::reading::{Purpose, Reading, Rules, Subject};
use super::scale::Scale;
use super::source::{Catalog, Loaded, Traits};
use super::sources::label_maps;
use super::{formats, pairs};
use crate::config::{self, ArrayLayout, Config, Split};
use crate::report;
use crate::runtime::Shape;

impl Dataset {
    /// Reads whatever `engine train --data` reads: a folder, an archive, a picture, an array or a table.
    pub fn from_path(path: impl AsRef<Path>) -> Result<Self> {
        Self::from_source(path)
    }

    /// The same, for any [`DataSource`].
    pub fn from_source(source: impl Into<DataSource>) -> Result<Self> {
        Self::for_training(source.into(), Fit::OPEN, Rules::Current).map(Self::announced)
    }

    /// Reads the data that a configuration names, with its labels, layout, range and condition. The size and the
    /// channels are the data's own. An empty `data.path` stands for the embedded images.
    pub fn from_config(config: &Config) -> Result<Self> {
        Self::open(&config.data, Fit::OPEN)
    }

    /// Reads examples as a model of this configuration takes them: at its size, and on the scale of its own data.
    pub fn for_model(source: impl Into<DataSource>, model: &Config) -> Result<Self> {
        Self::for_model_at(source, model, model.example_size())
    }

    /// The same at another height, width and number of channels, as measurements have.
    pub fn for_model_at(source: impl Into<DataSource>, model: &Config, size: [usize; 3]) -> Result<Self> {
        Self::for_model_as(Subject::Data, source.into(), model, size)
    }

    /// As [`Self::for_model`], for examples that may have gaps: empty cells in a table, or NaN in an array.
    /// [`DrawJob::fill`](crate::DrawJob::fill) and [`DrawJob::inpaint`](crate::DrawJob::inpaint) take them.
    pub fn to_fill(source: impl Into<DataSource>, model: &Config) -> Result<Self> {
        Self::for_model_as(Subject::ToFill, source.into(), model, model.example_size())
    }

    fn for_model_as(subject: Subject, source: DataSource, model: &Config, size: [usize; 3]) -> Result<Self> {
        let [height, width, channels] = size;
        let mut reading = source.reading(Purpose::Model(Form::of(&model.data)))?.of(subject);
        // A model that was trained here has recorded its crop, and an imported one has only its data set's name.
        reading.settings.dataset =
            if model.data.path.is_empty() { model.data.dataset.clone() } else { String::new() };
        reading.settings.center_crop = model.data.center_crop;
        let fit = Fit::exactly(Shape::new(1, height, width, channels));
        Self::from_reading(&reading, |_| fit).map(Self::announced)
    }

    /// Opens data to train on. They decide their own kind and scale, where the settings leave those open.
    pub(crate) fn open(data: &config::Data, fit: Fit) -> Result<Self> {
        Self::for_training(DataSource::named_by(data), fit, Rules::Current).map(Self::announced)
    }

    /// Opens the data of a run that is resumed, whose checkpoint has `fingerprint`. If no rules give that
    /// fingerprint, the data are as [`Self::open`] gives them.
    pub(crate) fn reopen(data: &config::Data, fit: Fit, fingerprint: &str) -> Result<Self> {
        // The run has recorded its crop, so the data set's name must not imply one.
        let data = &config::Data { dataset: String::new(), ..data.clone() };
        let under = |rules: Rules| {
            let opened = Self::for_training(DataSource::named_by(data), fit, rules)?;
            anyhow::Ok(opened.with_classes(&data.class_names))
        };
        let current = under(Rules::Current);
        if current.as_ref().is_ok_and(|current| current.fingerprint() == fingerprint) {
            return current.map(Self::announced);
        }
        Self::as_begun(fingerprint, |rules| under(rules).ok()).map_or(current, Ok).map(Self::announced)
    }

    /// The data under those earlier rules that give `fingerprint`, if any do.
    pub(super) fn as_begun(fingerprint: &str, under: impl Fn(Rules) -> Option<Self>) -> Option<Self> {
        let earlier = [Rules::Format2, Rules::Format1]
            .into_iter()
            .filter_map(under)
            .find(|data| data.fingerprint() == fingerprint)?;
        report::warn(
            "this run was started by an earlier version, which chose, ordered or labelled these files \
             otherwise; it goes on as it began, and a new run would read them as `info` shows",
        );
        Some(earlier)
    }

    /// Opens images at their own size, however large, or at `side` by `side` if their sizes are mixed. They are
    /// never normalised, unless the settings say how.
    pub(crate) fn open_unresized(data: &config::Data, side: usize) -> Result<Self> {
        let reading = Reading::new(data, Purpose::Model(Form::PLAIN));
        let fit = |traits: &Traits| {
            if traits.size.is_none() {
                let path = &data.path;
                reading.warn(format!(
                    "{path} has pictures of mixed sizes: cropping and resizing them to {side}x{side}"
                ));
            }
            Fit { size: traits.size.or(Some([side; 2])), ..Fit::OPEN }
        };
        Self::from_reading(&reading, fit).map(Self::announced)
    }

    /// Reads paired images or vectors as the conditional model of this configuration takes them.
    pub fn open_condition(source: impl Into<DataSource>, model: &Config) -> Result<Self> {
        Self::condition_for(source.into(), model, Split::Train).map(Self::announced)
    }

    /// These examples, each with its entry of the condition, for a trained conditional model. A single entry is
    /// for all.
    pub fn paired_with(&self, source: impl Into<DataSource>, model: &Config) -> Result<Self> {
        let whole = Self::condition_for(source.into(), model, self.parts().settings.split)?.announced();
        if whole.len() == 1 {
            return Ok(pairs::pair_with_all(self, whole));
        }
        let shape = whole.shape();
        pairs::pair(self, whole, Some(shape))
    }

    fn condition_for(source: DataSource, model: &Config, split: Split) -> Result<Self> {
        let trained = Purpose::Model(Form::of_condition(&model.data));
        let mut reading = source.reading(trained)?.of(Subject::Condition { of: model.data.layout });
        reading.settings.split = split;
        Self::from_reading(&reading, |traits| match model.data.condition_shape[..] {
            [h, w, c] => Fit::exactly(Shape::new(1, h, w, c)),
            _ => Fit { size: traits.size, ..Fit::OPEN },
        })
    }

    fn for_training(source: DataSource, fit: Fit, rules: Rules) -> Result<Self> {
        let reading = source.reading(Purpose::Training)?.under(rules);
        let data = &reading.settings;
        let examples = Self::from_reading(&reading, |_| fit)?;
        ensure!(
            data.condition != config::Data::LABELS || examples.labels().is_some(),
            "{} has no labels to condition on{}",
            examples.parts().name,
            reading.ways(&[
                "name a file of them with <data.labels>",
                "sort the files into a subfolder for each class"
            ])
        );
        if data.condition_path().is_none() {
            return Ok(examples);
        }
        examples.conditioned_on(DataSource::named_by(&data.of_condition()))
    }

    /// These examples, each with its entry of a condition to train on, as `engine train --condition` reads one.
    pub fn conditioned_on(&self, source: impl Into<DataSource>) -> Result<Self> {
        let subject = Subject::Condition { of: self.traits().layout };
        let mut reading = source.into().reading(Purpose::Training)?.of(subject).under(self.parts().rules);
        reading.settings.column_kinds.clone_from(&self.parts().settings.column_kinds);
        // Pairing decides the condition's final size.
        let Shape { h, w, .. } = self.shape();
        let whole =
            Self::from_reading(&reading, |traits| Fit { size: traits.size.or(Some([h, w])), ..Fit::OPEN })?;
        pairs::pair(self, whole.announced(), None)
    }

    pub(super) fn from_reading(reading: &Reading, fit: impl Fn(&Traits) -> Fit) -> Result<Self> {
        let name = reading.name();
        let open = || Self::from_catalog(name, formats::find(reading)?, reading, &fit);
        open().with_context(|| format!("cannot read {name}"))
    }

    pub(super) fn from_catalog(
        name: &str,
        Catalog { format, train, test }: Catalog,
        reading: &Reading,
        fit: &dyn Fn(&Traits) -> Fit,
    ) -> Result<Self> {
        let is_condition = matches!(reading.subject, Subject::Condition { .. });
        let (loader, test) = match (reading.settings.split, train, test) {
            (Split::Train, Some(train), test) => (train, test.map_or(Test::None, Test::Unopened)),
            (Split::Test, Some(_), Some(test)) => (test, Test::Itself),
            // A source with nothing but a test split has nothing held out from it.
            (_, None, Some(test)) => (test, Test::None),
            (_, Some(train), None) if is_condition => (train, Test::None),
            (_, Some(_), None) => bail!("it has no test split{}", reading.ways(&["leave out <data.split>"])),
            (_, None, None) => bail!("it holds no examples, only labels or other splits"),
        };
        let Loaded { source, labels } = loader(reading)?;
        ensure!(
            !reading.ignored_label_column() || !matches!(reading.subject, Subject::Data | Subject::ToFill),
            "it has no table in which to find the column `{}`{}",
            reading.settings.label_column,
            reading.ways(&["name one with <data.labels>"])
        );
        let source = label_maps::of(source, reading);
        let mut fit = fit(source.traits());
        // A table's channels are only known once a run has said which model it goes on from, and what its labels are.
        if source.rows().is_some() && reading.trained_form().is_none() {
            fit.channels = None;
        }
        let shape = fit.resolve(source.traits(), reading)?;
        Ok(Self::from(Parts {
            name: name.to_owned(),
            format,
            settings: reading.settings.clone(),
            rules: reading.rules,
            loader,
            source,
            labels: labels.map(Arc::new),
            shape,
            condition: None,
            test,
            remarks: reading.remarks(),
        }))
    }

    pub(super) fn announced(self) -> Self {
        self.parts().remarks.announce();
        self
    }

    /// The same examples at another size or with other channels. What `fit` leaves open stays as it is.
    pub(crate) fn fitted(&self, fit: Fit) -> Result<Self> {
        let now = self.shape();
        let fit = Fit { size: fit.size.or(Some([now.h, now.w])), channels: fit.channels.or(Some(now.c)) };
        if fit.size == Some([now.h, now.w]) && fit.channels == Some(now.c) {
            return Ok(self.clone());
        }
        let reading = Reading::new(&self.parts().settings, Purpose::Training);
        let shape = fit
            .resolve(self.traits(), &reading)
            .with_context(|| format!("cannot use {}", self.parts().name))?;
        reading.remarks().announce();
        let fitted = Self::from(Parts { shape, condition: None, ..self.parts().clone() });
        match &self.parts().condition {
            Some(pairing) => pairs::pair(&fitted, pairing.whole.clone(), None),
            None => Ok(fitted),
        }
    }

    /// The test split, at the same shape and on the same scale. One that cannot be read gives a warning.
    pub fn held_out(&self) -> Option<Self> {
        if let Test::Itself = self.parts().test {
            return Some(self.clone());
        }
        self.held_out_once(|| {
            let warn = |error| {
                report::warn(format!("going without the test split of {}: {error:#}", self.parts().name))
            };
            self.open_held_out().map_err(warn).ok().flatten()
        })
    }

    pub(super) fn open_held_out(&self) -> Result<Option<Self>> {
        let parts = self.parts();
        let mut test = match &parts.test {
            Test::None | Test::Itself => return Ok(None),
            Test::Unopened(loader) => self.alike(&Parts { loader: loader.clone(), ..parts.clone() })?,
            Test::Given(given) => {
                Parts { labels: given.parts().labels.clone(), ..self.alike(given.parts())? }
            }
        };
        test.labels = match (test.labels, &parts.labels) {
            (Some(theirs), Some(ours)) => Arc::unwrap_or_clone(theirs).numbered_as(ours).map(Arc::new),
            (theirs, _) => theirs,
        };
        ensure!(
            test.labels.as_ref().is_some_and(|labels| labels.classes <= self.classes())
                || parts.settings.condition != config::Data::LABELS,
            "it has no labels, or has classes that the training split lacks"
        );
        let Some(pairing) = &parts.condition else { return Ok(Some(test.into())) };
        let whole = match &parts.test {
            Test::Given(given) => {
                let theirs = given.parts().condition.as_ref().context("it has no condition")?;
                pairing.whole.alike(theirs.whole.parts())?.into()
            }
            _ => match pairing.whole.held_out() {
                Some(own_split) => own_split,
                None if pairs::match_by_name(self, &pairing.whole) => pairing.whole.clone(),
                None => bail!("the condition has no test split"),
            },
        };
        pairs::pair_quietly(&test.into(), whole, Some(pairing.paired.shape())).map(Some)
    }

    /// Loads the examples of `other` in the form, at the shape and on the scale of these.
    fn alike(&self, other: &Parts) -> Result<Parts> {
        let catalog = Catalog { format: other.format, train: Some(other.loader.clone()), test: None };
        let traits = self.traits();
        let mut settings =
            config::Data { split: Split::Train, center_crop: traits.center_crop, ..other.settings.clone() };
        settings.condition_levels.clear();
        match &traits.scale {
            Scale::Normalized { mean, std } => {
                settings.value_range.clear();
                settings.channel_mean.clone_from(mean);
                settings.channel_std.clone_from(std);
            }
            Scale::Range(range) if !traits.is_pictures => settings.value_range = range.into(),
            Scale::Range(_) => {}
        }
        // Files of one example each are told by their company, which a small test split may lack.
        if self.kind() != Kind::Images || traits.layout == ArrayLayout::Chw {
            settings.layout = traits.layout;
        }
        let subject = Subject::HeldOut { training_examples: self.len() };
        let reading =
            Reading::new(&settings, Purpose::Model(traits.form())).under(self.parts().rules).of(subject);
        let name = format!("the test split of {}", self.parts().name);
        let test = Self::from_catalog(&name, catalog, &reading, &|_| Fit::exactly(self.shape()))?;
        let said = &self.parts().remarks.warnings;
        for warning in test.parts().remarks.warnings.iter().filter(|warning| !said.contains(warning)) {
            report::warn(format!("in the test split: {warning}"));
        }
        Ok(test.parts().clone())
    }
}
