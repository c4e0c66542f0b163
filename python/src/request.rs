//! What the Python half asks for. Each struct reads the dataclass of its name in `score_engine/_request.py`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use score_engine::{
    Classifier, Config, DataSource, Device, DeviceOptions, Model, Sampler, Settings, Workers, WrongCall,
};

use crate::table::{Column, table_of};

/// Keys with their values, as `--set` takes them.
pub type Assignments = Vec<(String, String)>;

fn assign(settings: &mut Settings, assignments: &Assignments) -> Result<()> {
    let pairs = assignments.iter().map(|(key, value)| (key.as_str(), value.as_str()));
    settings.set_all(pairs).map_err(WrongCall::of)
}

#[derive(FromPyObject)]
pub struct Machine {
    device: String,
    precision: Option<String>,
    threads: Option<usize>,
    memory: Option<String>,
}

impl Machine {
    pub fn device(&self) -> Result<Device> {
        let precision = |name: &String| serde_json::from_value(name.to_lowercase().into());
        let mut options = DeviceOptions::default();
        options.precision = self.precision.as_ref().map(precision).transpose().map_err(WrongCall::of)?;
        options.threads = self.threads;
        Ok(Device::open(self.device.parse().map_err(WrongCall::of)?, &options)?.tuned())
    }

    pub fn workers(&self) -> Result<Workers> {
        self.memory.as_deref().map_or(Ok(Workers::default()), Workers::within).map_err(WrongCall::of)
    }
}

#[derive(FromPyObject)]
pub struct Recipe {
    preset: Option<String>,
    config: Option<PathBuf>,
    sde: Option<String>,
    assignments: Assignments,
}

impl Recipe {
    pub fn settings(&self) -> Result<Settings> {
        let preset = self.preset.as_deref().map(Settings::preset).transpose().map_err(WrongCall::of)?;
        let mut settings = preset.unwrap_or_default();
        self.config.iter().try_for_each(|path| settings.read_file(path))?;
        assign(&mut settings, &self.assignments)?;
        if let Some(sde) = &self.sde {
            settings.use_sde(serde_json::from_value(sde.to_lowercase().into()).map_err(WrongCall::of)?);
        }
        Ok(settings)
    }
}

#[derive(FromPyObject)]
pub struct Source {
    path: Option<PathBuf>,
    npy: Option<PyBackedBytes>,
    table: Option<Vec<Column>>,
    /// Keys of the `data` section.
    assignments: Assignments,
}

impl Source {
    pub fn path(&self) -> Option<&PathBuf> {
        self.path.as_ref()
    }

    pub fn names_a_split(&self) -> bool {
        self.assignments.iter().any(|(key, _)| key == "data.split")
    }

    pub fn open(&self) -> Result<DataSource> {
        let in_memory = self.npy.as_ref().map(|bytes| DataSource::npy(bytes.to_vec()));
        let table = self.table.as_deref().map(table_of).transpose()?.map(DataSource::table);
        let source =
            in_memory.or(table).or(self.path.as_ref().map(DataSource::from)).context("there are no data")?;
        let mut settings = Settings::from(Config::default());
        assign(&mut settings, &self.assignments)?;
        Ok(source.read_as(settings.finish()?.data()))
    }
}

/// How to sample, and under which condition.
#[derive(FromPyObject)]
pub struct Steering {
    pub assignments: Assignments,
    /// Each is a name or a number.
    classes: Option<Vec<String>>,
    pub condition: Option<Source>,
    pub classifier: Option<PathBuf>,
    classifier_guidance: Option<f64>,
    pub batch: Option<usize>,
}

impl Steering {
    pub fn sampler(&self, model: &Model, device: &Device) -> Result<Sampler> {
        let mut sampler = Sampler::new(model);
        let mut assigned = Ok(());
        let configured = sampler.configure(|settings| assigned = assign(settings, &self.assignments));
        assigned.and(configured.map_err(WrongCall::of))?;
        if let Some(path) = &self.classifier {
            let Some([class]) = self.classes.as_deref() else {
                return Err(WrongCall::of("a classifier guides towards one class, so give one as `class_`"));
            };
            sampler.guide_by_name(&Classifier::open(path, device)?, class, self.classifier_guidance)?;
        }
        Ok(sampler)
    }

    /// The classes that the model itself is told, after checking that the condition is of the kind that it takes.
    pub fn classes(&self, config: &Config) -> Result<Option<Vec<usize>>> {
        use score_engine::config::ConditionKind::{Class, Paired, Vector};
        let kind = config.model().condition();
        let misfit =
            |name| WrongCall::of(format!("`{name}` does not fit the model, whose condition is {kind}"));
        if self.condition.is_some() && !matches!(kind, Paired | Vector) {
            return Err(misfit("condition"));
        }
        match &self.classes {
            Some(names) if kind == Class => names
                .iter()
                .map(|name| config.class_index(name).map_err(WrongCall::of))
                .collect::<Result<_>>()
                .map(Some),
            Some(_) if self.classifier.is_none() => Err(misfit("class_")),
            _ => Ok(None),
        }
    }
}

/// The examples that a job takes, and the form of its results.
#[derive(FromPyObject)]
pub struct Drawing {
    pub steering: Steering,
    pub count: Option<usize>,
    pub size: Option<(usize, usize)>,
    pub floats: bool,
    pub frame: Option<bool>,
    pub fixed: Assignments,
    pub draws: Option<usize>,
    pub out: Option<PathBuf>,
    pub mean: Option<PathBuf>,
    pub spread: Option<PathBuf>,
}
