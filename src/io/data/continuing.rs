//! Bringing data in line with the run that they are for: its labels, the model that it goes on from, or its own past.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::dataset::{Dataset, Parts};
use super::fit::Fit;
use super::form::Kind;
use super::pairs;
use super::reading::{Purpose, Reading, Rules, Subject};
use super::source::{Catalog, Traits};
use crate::config;
use crate::schema::{Label, align};

/// How data are read again.
#[derive(Clone, Copy)]
struct Again {
    rules: Rules,
    /// The model is fine-tuned, so its channels stay and their scales follow the new data.
    refits: bool,
}

fn is_of_table(data: &config::Data) -> bool {
    Kind::of(data.layout) == Kind::Table
}

impl Dataset {
    /// The same rows without their class among the fields, for a network that is told the class or must find it.
    pub(crate) fn with_labels_apart(&self) -> Result<Self> {
        let schema = self.rows().map(|rows| &rows.codec.schema);
        let drawn = schema.and_then(|schema| schema.fields.iter().find(|field| field.label == Label::Drawn));
        let Some(field) = drawn else { return Ok(self.clone()) };
        let settings = config::Data { label_column: field.name.clone(), ..self.parts().settings.clone() };
        let unlabelled = Self::from(Parts { labels: None, ..self.parts().clone() });
        let apart = unlabelled.reloaded(Reading::new(&settings, Purpose::Training))?;
        // A program may have given other labels, beside which the column is a field like any other.
        let are_its_own = apart.labels() == self.labels() || self.labels().is_none();
        Ok(if are_its_own { apart } else { self.clone() })
    }

    /// These data for fine-tuning a model of the data `earlier`: fields, categories and classes meet its own by name.
    pub(crate) fn continuing(&self, earlier: &config::Data) -> Result<Self> {
        let condition = earlier.of_condition();
        let has_label_maps = self.condition().is_some_and(|own| !own.traits().levels.is_empty());
        let is_bare_numbers = |data: &config::Data| is_of_table(data) && data.codecs.data.is_none();
        let took_pictures = !earlier.condition_shape.is_empty() && earlier.condition_levels.is_empty();
        let is_of_format_2 =
            is_bare_numbers(earlier) || is_bare_numbers(&condition) || has_label_maps && took_pictures;
        let mut data = self.clone();
        if is_of_table(earlier) || is_of_table(&condition) || has_label_maps {
            let rules = if is_of_format_2 { Rules::Format2 } else { Rules::Current };
            data = self.read_again(earlier, Again { rules, refits: true }).with_context(|| {
                format!("{} does not fit the model that is fine-tuned", self.parts().name)
            })?;
        }
        Ok(match earlier.class_names.is_empty() {
            true => data,
            false => data.with_classes(&align::classes(&earlier.class_names, data.class_names())),
        })
    }

    /// These data as the run that recorded `saved` and `fingerprint` read them, or else as they are.
    pub(crate) fn resumed(&self, saved: &config::Data, fingerprint: &str) -> Self {
        let is_same = |data: &Self| data.fingerprint() == fingerprint;
        let under = |rules: Rules| {
            let data = self.read_again(saved, Again { rules, refits: false }).ok()?;
            Some(data.with_classes(&saved.class_names))
        };
        let as_they_are = Some(self.with_classes(&saved.class_names)).filter(is_same);
        let found = as_they_are.or_else(|| under(Rules::Current).filter(is_same));
        found.or_else(|| Self::as_begun(fingerprint, under)).unwrap_or_else(|| self.clone())
    }

    /// Numbers the classes as `names` do, if those have them all. A fine-tuned model may have more, in another order.
    pub(super) fn with_classes(&self, names: &[String]) -> Self {
        let named = self.parts().labels.as_deref().filter(|labels| !labels.names.is_empty());
        match named.and_then(|labels| labels.clone().named_as(names)) {
            Some(labels) => Parts { labels: Some(Arc::new(labels)), ..self.parts().clone() }.into(),
            None => self.clone(),
        }
    }

    /// `model` is what a model has recorded of its own data.
    fn read_again(&self, model: &config::Data, again: Again) -> Result<Self> {
        let reading_of = |data: &Self, model: &config::Data| {
            let mut settings = data.parts().settings.clone();
            if is_of_table(model) {
                settings.codecs.data.clone_from(&model.codecs.data);
                settings.columns.clone_from(&model.columns);
                settings.encoding = model.encoding;
            }
            if !again.refits {
                settings.channel_mean.clone_from(&model.channel_mean);
                settings.channel_std.clone_from(&model.channel_std);
            }
            settings.condition_levels.clone_from(&model.condition_levels);
            let mut reading = Reading::new(&settings, Purpose::Training).under(again.rules);
            reading.refits = again.refits;
            reading
        };
        let alone = Self::from(Parts { condition: None, ..self.parts().clone() });
        let examples = alone.reloaded(reading_of(self, model))?;
        let Some(pairing) = &self.parts().condition else { return Ok(examples) };
        let subject = Subject::Condition { of: examples.traits().layout };
        let whole = pairing.whole.reloaded(reading_of(&pairing.whole, &model.of_condition()).of(subject))?;
        pairs::pair_quietly(&examples, whole, None)
    }

    /// The same examples under another reading. Their labels, condition and test split stay.
    fn reloaded(&self, mut reading: Reading) -> Result<Self> {
        let own = self.parts();
        let catalog = Catalog { format: own.format, train: Some(own.loader.clone()), test: None };
        let settings = reading.settings.clone();
        // The loader is already that of the split that was asked for.
        reading.settings.split = config::Split::Train;
        // Only images can have been brought to another shape.
        let fit = |traits: &Traits| match traits.kind() == Kind::Images && self.kind() == Kind::Images {
            true if traits.levels.is_empty() && self.traits().levels.is_empty() => Fit::exactly(own.shape),
            true => Fit { channels: None, ..Fit::exactly(own.shape) },
            false => Fit::OPEN,
        };
        let again = Self::from_catalog(&own.name, catalog, &reading, &fit)?;
        Ok(Self::from(Parts {
            settings,
            labels: own.labels.clone().or_else(|| again.parts().labels.clone()),
            condition: own.condition.clone(),
            test: own.test.clone(),
            ..again.parts().clone()
        }))
    }
}
