//! `info`.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use clap::Args;
use serde_json::{Value, json};

use super::Report;
use super::flags::{self, DataFlags, SettingsFlags, open_checkpoint};
use crate::io::checkpoint::{self, Checkpoint, Group};
use crate::io::data::Form;
use crate::models::Bundled;
use crate::report;
use crate::schema::Field;
use crate::train::{BoundObjective, open_dataset, settle};

/// Describe a checkpoint, or a data set as training will see it
#[derive(Args)]
#[command(after_help = "Examples:\n  engine info runs/quick-1\n  engine info pictures --size 64")]
pub struct Info {
    /// A checkpoint, a run folder or a data set [default: small, the bundled model]
    #[arg(conflicts_with = "data.path")]
    path: Option<PathBuf>,
    #[command(flatten)]
    settings: SettingsFlags,
    /// The height and width to train at
    #[arg(id = "data.image_size", long = "size", value_name = "HxW", value_parser = flags::size)]
    size: Option<[usize; 2]>,
    #[command(flatten)]
    data: DataFlags,
}

fn lines(object: &Value) -> String {
    let line = |(key, value): (&String, &Value)| {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        format!("{key}: {}\n", report::printable(&text))
    };
    let is_fields = |key: &str| key.ends_with("fields");
    let entries = || object.as_object().into_iter().flatten();
    let fields = entries()
        .filter(|(key, _)| is_fields(key))
        .map(|(key, fields)| format!("{key}:\n{}", field_lines(fields)));
    entries().filter(|(key, _)| !is_fields(key)).map(line).chain(fields).collect()
}

/// A line for each field: its name, its kind, its gaps, and why it is taken so.
fn field_lines(fields: &Value) -> String {
    let fields = fields.as_array().map_or(&[][..], Vec::as_slice);
    let text = |field: &Value, key: &str| report::printable(field[key].as_str().unwrap_or_default());
    let width = fields.iter().map(|field| text(field, "name").chars().count()).max().unwrap_or(0).min(32);
    let line = |field: &Value| {
        let missing = field["missing"].as_u64().unwrap_or(0) as usize;
        let gaps = if missing > 0 {
            format!("; it has {}", report::counted(missing, "gaps"))
        } else {
            String::new()
        };
        format!(
            "  {:width$}  {:8}  {}{gaps}\n",
            text(field, "name"),
            text(field, "kind"),
            text(field, "reason")
        )
    };
    fields.iter().map(line).collect()
}

impl Info {
    pub fn run(self) -> Result<Report> {
        let is_model =
            |path: &PathBuf| checkpoint::resembles_checkpoint(path) || Bundled::named(path).is_some();
        if self.data.data.is_some() || !self.path.as_ref().is_none_or(is_model) {
            return self.describe_data();
        }
        let suffix = self.path.as_deref().and_then(Path::extension).unwrap_or_default();
        let may_hold_tensors = ["pt", "pth"].iter().any(|known| suffix.eq_ignore_ascii_case(known));
        match open_checkpoint(self.path.as_deref()) {
            Ok(checkpoint) => describe(&checkpoint),
            // PyTorch saves weights and data alike.
            Err(as_model) if may_hold_tensors => {
                self.describe_data().map_err(|as_data| anyhow!("{as_model:#}; and as data, {as_data:#}"))
            }
            Err(error) => Err(error),
        }
    }

    fn describe_data(mut self) -> Result<Report> {
        self.data.data = self.data.data.or(self.path);
        let mut settings = self.settings.settings()?;
        self.data.setter()?(&mut settings);
        flags::set_size(&mut settings, self.size);
        let data = open_dataset(&settings, None)?;
        if let Err(error) = settle(&settings, &data, false) {
            report::warn(format!("{error:#}"));
        }
        let mut json = data.describe();
        json["sigma_max"] = data.largest_distance()?.into();
        Ok(Report::new(json.clone(), lines(&json)))
    }
}

fn describe(checkpoint: &Checkpoint) -> Result<Report> {
    let header = &checkpoint.header;
    let shape = header.config.image_shape();
    let groups: Vec<_> =
        Group::ALL.into_iter().filter(|&group| checkpoint.has(group)).map(Group::prefix).collect();
    let mut json = json!({
        "path": checkpoint.path.display().to_string(),
        "step": header.progress.step,
        "parameters": BoundObjective::new(&header.config, header.role, None)?.parameters().count(),
        "sde": header.config.training.sde,
        "height": shape.h,
        "width": shape.w,
        "channels": shape.c,
        "tensors": groups,
    });
    serde_json::to_value(header.role)?
        .as_object()
        .into_iter()
        .flatten()
        .for_each(|(key, value)| json[key] = value.clone());
    if let Some(codec) = Form::of(&header.config.data).table {
        json["fields"] = codec.schema.fields.iter().map(Field::describe).collect();
    }
    let text = format!("{}\n{}", lines(&json), header.config.to_toml()?);
    json["config"] = serde_json::to_value(&header.config)?;
    Ok(Report::new(json, text))
}
