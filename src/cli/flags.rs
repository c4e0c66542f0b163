//! Groups of flags that several commands take.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};

use super::session::{Session, positive};
use super::wrong_call;
use crate::config::{
    self, ArrayLayout, Config, CorrectorKind, Method, PredictorKind, SdeKind, Settings, Split,
};
use crate::io::checkpoint::Checkpoint;
use crate::io::data::{Dataset, Fit};
use crate::models::{self, Classifier, Model};
use crate::report;
use crate::runtime::Device;
use crate::sample::Sampler;

/// A setting, and the value that a flag gives it.
pub type Assignment = (&'static str, Option<String>);

pub fn number(key: &'static str, value: Option<impl ToString>) -> Assignment {
    (key, value.map(|value| value.to_string()))
}

fn choice(key: &'static str, value: Option<impl ValueEnum>) -> Assignment {
    (key, value.and_then(|value| value.to_possible_value()).map(|value| value.get_name().to_owned()))
}

fn switch(key: &'static str, is_given: bool, value: bool) -> Assignment {
    number(key, is_given.then_some(value))
}

#[derive(Args, Default)]
pub struct Overrides {
    /// A TOML file of settings
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// One setting, such as optim.lr=1e-3; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    assignments: Vec<String>,
}

impl Overrides {
    /// The file, then `--set`, then `flags`.
    pub fn apply(&self, settings: &mut Settings, flags: impl IntoIterator<Item = Assignment>) -> Result<()> {
        self.config.iter().try_for_each(|path| settings.read_file(path))?;
        for assignment in &self.assignments {
            let (key, value) = assignment
                .split_once('=')
                .ok_or_else(|| wrong_call(format!("--set takes section.key=value, not `{assignment}`")))?;
            settings.set(key, value).map_err(wrong_call)?;
        }
        flags.into_iter().try_for_each(|(key, value)| {
            value.map_or(Ok(()), |value| settings.set(key, &value).map_err(wrong_call))
        })
    }
}

/// Settings that start from a preset.
#[derive(Args, Default)]
pub struct SettingsFlags {
    /// The settings to start from, as `engine presets` lists them [default: quick]
    #[arg(long, value_name = "NAME")]
    pub preset: Option<String>,
    #[command(flatten)]
    pub overrides: Overrides,
    /// The SDE, with all that depends on it
    #[arg(long, ignore_case = true)]
    sde: Option<SdeKind>,
}

impl SettingsFlags {
    pub fn preset_name(&self) -> &str {
        self.preset.as_deref().unwrap_or("quick")
    }

    /// All layers over `base`, or over the preset without one.
    pub fn settings(
        &self,
        base: Option<Config>,
        flags: impl IntoIterator<Item = Assignment>,
    ) -> Result<Settings> {
        let mut settings = base.map_or_else(
            || Settings::preset(self.preset_name()).map_err(wrong_call),
            |base| Ok(base.into()),
        )?;
        self.overrides.apply(&mut settings, flags)?;
        self.sde.map_or(Ok(()), |sde| settings.use_sde(sde))?;
        Ok(settings)
    }
}

pub fn warn_of_idle_keys(settings: &Settings, config: &Config) {
    settings.idle_keys(config).into_iter().for_each(report::warn);
}

#[derive(Args)]
#[command(next_help_heading = "Data")]
pub struct DataFlags {
    /// A folder of images, an image, an archive, an array or an IDX file [default: embedded Fashion-MNIST images]
    #[arg(long, value_name = "PATH")]
    pub data: Option<PathBuf>,
    /// A file with one label for each image
    #[arg(long, value_name = "FILE")]
    labels: Option<PathBuf>,
    /// Which part of a data set that has two
    #[arg(long, ignore_case = true)]
    pub split: Option<Split>,
    /// The axes of an array
    #[arg(long, ignore_case = true)]
    layout: Option<ArrayLayout>,
    /// The values of an array that stand for black and white
    #[arg(long, value_name = "LOW,HIGH", allow_hyphen_values = true)]
    range: Option<String>,
}

impl DataFlags {
    pub fn assignments(&self) -> Result<[Assignment; 5]> {
        let text = |path: &PathBuf| {
            ensure!(!path.as_os_str().is_empty(), "a path is empty");
            path.to_str().map(|text| format!("'{text}'")).with_context(|| {
                format!("the path {} is not Unicode; rename it or link to it", path.display())
            })
        };
        Ok([
            ("data.path", self.data.as_ref().map(text).transpose()?),
            ("data.labels", self.labels.as_ref().map(text).transpose()?),
            choice("data.split", self.split),
            choice("data.layout", self.layout),
            ("data.value_range", self.range.clone()),
        ])
    }

    /// The images for a trained model, at its size and channels.
    pub fn open_for(&self, config: &Config) -> Result<Dataset> {
        let shape = config.image_shape();
        self.open_sized(config, [shape.h, shape.w, shape.c])
    }

    /// Without `--data`, they name the embedded test images.
    pub fn settings(&self) -> Result<config::Data> {
        let mut settings = Settings::from(Config::default());
        settings.config.data.split = if self.data.is_none() { Split::Test } else { Split::Train };
        Overrides::default().apply(&mut settings, self.assignments()?)?;
        Ok(settings.finish()?.data)
    }

    pub fn open_sized(&self, config: &Config, [height, width, channels]: [usize; 3]) -> Result<Dataset> {
        let (data, trained_range) = (self.settings()?, &config.data.value_range);
        let open = |data: &config::Data| {
            Dataset::open(data, Fit { size: Some([height, width]), channels: Some(channels), stride: 1 })
        };
        match open(&data) {
            Ok(images) if images.is_quantized() => Ok(images),
            // Floats are put on the scale that the model was trained on.
            _ if self.range.is_none() && !trained_range.is_empty() => {
                open(&config::Data { value_range: trained_range.clone(), ..data })
            }
            opened => opened,
        }
    }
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

pub fn size_assignments(size: Option<[usize; 2]>) -> [Assignment; 2] {
    [
        number("data.image_size", size.map(|size| size[0])),
        number("data.image_width", size.map(|size| size[1])),
    ]
}

/// A file or run folder, or the bundled model for `small` and for none.
pub fn open_checkpoint(path: Option<&Path>) -> Result<Checkpoint> {
    match path.filter(|path| *path != Path::new("small") || path.exists()) {
        Some(path) => Checkpoint::open(path),
        None => models::bundled_checkpoint(),
    }
}

#[derive(Args)]
pub struct ModelFlags {
    /// A checkpoint file or a run folder [default: small, the bundled Fashion-MNIST model]
    #[arg(value_name = "CKPT")]
    pub checkpoint: Option<PathBuf>,
    /// Use the weights as trained, not their moving average
    #[arg(long)]
    raw_weights: bool,
    /// Images at a time; it is lowered if they do not fit in memory
    #[arg(long, value_name = "N", value_parser = positive)]
    pub batch: Option<usize>,
    #[command(flatten)]
    overrides: Overrides,
}

impl ModelFlags {
    pub fn open(
        &self,
        session: &Session,
        device: &Device,
        flags: impl IntoIterator<Item = Assignment>,
    ) -> Result<Model> {
        let mut checkpoint = open_checkpoint(self.checkpoint.as_deref())?;
        let mut settings = Settings::from(checkpoint.header.config.clone());
        self.overrides.apply(&mut settings, flags.into_iter().chain([number("seed", session.flags.seed)]))?;
        checkpoint.header.config = settings.finish()?;
        warn_of_idle_keys(&settings, &checkpoint.header.config);
        Model::from_checkpoint(&checkpoint, device, self.raw_weights)
    }
}

#[derive(Args)]
#[command(next_help_heading = "ODE solver")]
pub struct SolverFlags {
    /// The relative tolerance [default: 1e-5]
    #[arg(long)]
    rtol: Option<f64>,
    /// The absolute tolerance [default: 1e-5]
    #[arg(long)]
    atol: Option<f64>,
    /// Give up after this many evaluations of the score [default: 20000]
    #[arg(long, value_name = "N", value_parser = positive)]
    max_evaluations: Option<usize>,
}

impl SolverFlags {
    pub fn assignments(&self) -> [Assignment; 3] {
        [
            number("sampling.rtol", self.rtol),
            number("sampling.atol", self.atol),
            number("sampling.max_evaluations", self.max_evaluations),
        ]
    }
}

#[derive(Args)]
#[command(next_help_heading = "Sampler")]
pub struct SamplerFlags {
    /// The method [default: the checkpoint's; pc with --predictor or --corrector]
    #[arg(long, ignore_case = true)]
    sampler: Option<Method>,
    /// Steps from noise to image [default: 20 for dpmpp, 18 for heun, 50 for ddim, model.num_scales for pc]
    #[arg(long, value_name = "N", value_parser = positive)]
    steps: Option<usize>,
    /// The predictor of pc
    #[arg(long, ignore_case = true)]
    predictor: Option<PredictorKind>,
    /// The corrector of pc
    #[arg(long, ignore_case = true)]
    corrector: Option<CorrectorKind>,
    /// Corrector steps at each time
    #[arg(long, value_name = "N")]
    corrector_steps: Option<usize>,
    /// The corrector's signal-to-noise ratio
    #[arg(long, value_name = "R")]
    snr: Option<f64>,
    /// Size each image's Langevin step by its own norms, not the batch's mean
    #[arg(long)]
    per_image_norms: bool,
    /// The noise that heun adds along the way; 0 is deterministic, and 10 to 40 is usual
    #[arg(long)]
    churn: Option<f64>,
    /// End with Tweedie's formula in place of the last predictor step
    #[arg(long)]
    tweedie: bool,
    /// Leave the last step's noise in
    #[arg(long, conflicts_with = "tweedie")]
    no_denoise: bool,
    /// A checkpoint of train-classifier, to guide with
    #[arg(long, value_name = "CKPT", requires = "class")]
    classifier: Option<PathBuf>,
    /// The class to draw, counted from 0
    #[arg(long, value_name = "K", requires = "classifier")]
    class: Option<usize>,
    /// The strength of the guidance; 1 is Bayes' rule
    #[arg(
        long,
        alias = "guidance-scale",
        value_name = "SCALE",
        default_value_t = 8.0,
        requires = "classifier"
    )]
    guidance: f64,
    #[command(flatten)]
    solver: SolverFlags,
}

impl SamplerFlags {
    /// The model, and its sampler.
    pub fn open(&self, model: &ModelFlags, session: &Session, device: &Device) -> Result<(Model, Sampler)> {
        let flags = [
            choice("sampling.method", self.sampler),
            number("sampling.steps", self.steps),
            choice("sampling.predictor", self.predictor),
            choice("sampling.corrector", self.corrector),
            number("sampling.n_steps_each", self.corrector_steps),
            number("sampling.snr", self.snr),
            switch("sampling.per_image_norms", self.per_image_norms, true),
            number("sampling.churn", self.churn),
            switch("sampling.tweedie", self.tweedie, true),
            switch("sampling.noise_removal", self.no_denoise, false),
        ];
        let model = model.open(session, device, flags.into_iter().chain(self.solver.assignments()))?;
        let mut sampler = Sampler::new(&model);
        if let (Some(path), Some(class)) = (&self.classifier, self.class) {
            sampler.guide(&Classifier::open(path, device)?, class, self.guidance)?;
        }
        Ok((model, sampler))
    }
}
