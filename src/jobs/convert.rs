//! Importing other software's models, and exporting ours.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::advice::{self, wrong_call};
use crate::choice::choices;
use crate::config::{Config, Purpose, Settings};
use crate::io::checkpoint::{Checkpoint, Group, StoredType};
use crate::io::guard::check_output;
use crate::models::{Bundled, Model};
use crate::runtime::Device;
use crate::{convert, report};

/// What [`import`] found in its source.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ImportSummary {
    /// The published preset that the tensors were found to fit, if the settings named none.
    pub preset: Option<&'static str>,
    /// The number of weights.
    pub parameters: usize,
    /// The training step at which it was saved.
    pub step: u64,
    /// Whether it held a moving average of the weights.
    pub has_average: bool,
    /// Whether it held Adam's state, with which training can go on exactly.
    pub has_adam: bool,
}

/// Converts a file of score_sde, NCSN, ADM or EDM, or a diffusers folder, to the checkpoint `out`.
///
/// Keys that `settings` set outrank what the source reveals, which outranks their preset. With
/// `Settings::default()`, a `.pth` file is matched with the published presets.
pub fn import(source: impl AsRef<Path>, settings: &Settings, out: impl AsRef<Path>) -> Result<ImportSummary> {
    let source = source.as_ref();
    check_file_output(out.as_ref(), source)?;
    ensure!(
        !(source.is_dir() && settings.names_a_base()),
        wrong_call(format!(
            "a diffusers folder holds its own settings{}",
            advice::ways(&["leave out <preset>"])
        ))
    );
    let imported = convert::open(source, settings)?;
    imported.write(out.as_ref())?;
    Ok(ImportSummary {
        preset: imported.preset,
        parameters: imported.parameter_count(),
        step: imported.header.progress.step,
        has_average: imported.has(Group::Ema),
        has_adam: imported.has(Group::AdamFirst),
    })
}

impl Model {
    /// Opens anything that [`import`] or [`Model::open`] takes, without writing a file.
    pub fn import(source: impl AsRef<Path>, settings: &Settings, device: &Device) -> Result<Self> {
        open_model(Some(source.as_ref()), Bundled::SMALL, settings, device, false, |_| ())
    }

    /// A bundled model under `settings`, whatever files there are of its name.
    pub fn import_bundled(with_classes: bool, settings: &Settings, device: &Device) -> Result<Self> {
        let bundled = if with_classes { Bundled::WITH_CLASSES } else { Bundled::SMALL };
        open_model(None, bundled, settings, device, false, |_| ())
    }

    /// As [`import`](Self::import), with the weights as trained and not their moving average.
    pub fn import_raw(source: impl AsRef<Path>, settings: &Settings, device: &Device) -> Result<Self> {
        open_model(Some(source.as_ref()), Bundled::SMALL, settings, device, true, |_| ())
    }
}

/// Opens `source`, or else `bundled`, under `overrides`. `adjust` comes last, since it may depend on the model's own
/// settings.
pub fn open_model(
    source: Option<&Path>,
    bundled: Bundled,
    overrides: &Settings,
    device: &Device,
    raw_weights: bool,
    adjust: impl FnOnce(&mut Settings),
) -> Result<Model> {
    let adjusted = |config: &Config| {
        let mut settings = overrides.over(config.clone())?;
        adjust(&mut settings);
        anyhow::Ok(settings)
    };
    if let Some(source) = source.filter(|source| convert::is_foreign(source)) {
        let mut imported = convert::open(source, overrides)?;
        let settings = adjusted(&imported.header.config)?;
        imported.header.config = settings.finish()?;
        // The import has spoken for the other sections.
        let idle = settings.idle_keys(&imported.header.config, Purpose::Inference);
        idle.iter().filter(|line| line.starts_with("sampling.")).for_each(report::warn);
        return imported.into_model(device, raw_weights);
    }
    let mut checkpoint = if source.is_some() { open_checkpoint(source)? } else { bundled.open()? };
    checkpoint.header.config = adjusted(&checkpoint.header.config)?.finish_for(Purpose::Inference)?;
    Model::from_checkpoint(&checkpoint, device, raw_weights)
}

/// A checkpoint file, a run folder or a bundled model. With no path, it is `small`.
pub fn open_checkpoint(path: Option<&Path>) -> Result<Checkpoint> {
    let Some(path) = path else { return Bundled::SMALL.open() };
    Bundled::named(path).map_or_else(|| Checkpoint::open(path), Bundled::open)
}

/// The weights of a checkpoint, or of anything that [`import`] opens.
pub fn open_any(path: &Path, settings: &Settings) -> Result<Checkpoint> {
    if convert::is_foreign(path) {
        convert::open(path, settings)?.into_weights()
    } else {
        open_checkpoint(Some(path))
    }
}

choices! {
    /// What [`export`] writes.
    ExportFormat {
        /// One set of weights, which every command opens.
        Weights = "weights",
        /// A `.pth` file with the weights, their average and Adam's state.
        ScoreSde = "score-sde" | "score_sde",
        /// A folder for diffusers' `from_pretrained`, if diffusers has the model's layout.
        Diffusers = "diffusers",
    }
}

/// The choices of [`export`].
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ExportOptions {
    /// Without one, it is score_sde's for a `.pth` or `.pt` file, and weights otherwise.
    pub format: Option<ExportFormat>,
    /// The type in which weights are stored. Without one, it is `f32`.
    pub dtype: Option<StoredType>,
    /// Whether to write the weights as trained, and not their moving average.
    pub raw_weights: bool,
}

/// Writes a checkpoint's weights alone, or in the form of other software.
pub fn export(checkpoint: impl AsRef<Path>, out: impl AsRef<Path>, options: &ExportOptions) -> Result<()> {
    let out = out.as_ref();
    let is_torch = out
        .extension()
        .is_some_and(|suffix| ["pth", "pt"].iter().any(|known| suffix.eq_ignore_ascii_case(known)));
    let format =
        options.format.unwrap_or(if is_torch { ExportFormat::ScoreSde } else { ExportFormat::Weights });
    ensure!(
        !(options.raw_weights && format == ExportFormat::ScoreSde),
        wrong_call(format!(
            "a score_sde file holds both sets of weights{}",
            advice::ways(&["leave out <raw_weights>"])
        ))
    );
    let checkpoint = open_checkpoint(Some(checkpoint.as_ref()))?;
    let dtype = options.dtype.unwrap_or(StoredType::F32);
    if format != ExportFormat::Diffusers {
        check_file_output(out, &checkpoint.path)?;
    }
    match format {
        ExportFormat::Weights => convert::export_weights(&checkpoint, options.raw_weights, dtype, out),
        ExportFormat::Diffusers => convert::export_diffusers(&checkpoint, options.raw_weights, dtype, out),
        ExportFormat::ScoreSde => convert::export_score_sde(&checkpoint, dtype, out),
    }
}

fn check_file_output(out: &Path, source: &Path) -> Result<()> {
    ensure!(!out.is_dir(), "{} is a folder; name a file to write", out.display());
    check_output(out, &[source])
}
