//! The flags that tell a conditional model what to draw.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use clap::Args;

use crate::advice::{self, wrong_call};
use crate::config::{ConditionKind, Config, Data, Settings};
use crate::io::data::Dataset;
use crate::models::{Classifier, Condition, ConditionInput};
use crate::report;
use crate::sample::Sampler;

#[derive(Args)]
#[command(next_help_heading = "Condition")]
pub struct ConditionFlags {
    /// The class, by its name or counted from 0 [default: each in turn, or the labels of --data]
    #[arg(long, value_name = "K|NAME")]
    pub class: Option<String>,
    /// Paired images or an array of vectors, for a model that was trained on such
    #[arg(long, value_name = "PATH", conflicts_with = "class")]
    condition: Option<PathBuf>,
    /// Classifier-free guidance: 1 is the conditional score, and 0 the unconditional [default: 1; with --classifier it
    /// is that one's strength, 8]
    #[arg(id = "sampling.guidance", long = "guidance", alias = "guidance-scale", value_name = "W")]
    guidance: Option<f64>,
    /// Guide only where noise over signal is within this interval
    #[arg(long, value_name = "LOW,HIGH", value_parser = interval)]
    guidance_interval: Option<Interval>,
}

#[derive(Clone, Copy)]
struct Interval {
    low: f64,
    high: f64,
}

fn interval(text: &str) -> Result<Interval, String> {
    let parse = || {
        let (low, high) = text.split_once(',')?;
        let interval = Interval { low: low.trim().parse().ok()?, high: high.trim().parse().ok()? };
        (0.0 <= interval.low && interval.low < interval.high).then_some(interval)
    };
    parse().ok_or("write it as two noise levels, the lower first, such as 0.3,5".into())
}

impl ConditionFlags {
    /// With a classifier, `--guidance` is that one's strength, and no setting.
    pub fn apply(&self, settings: &mut Settings, has_classifier: bool) {
        let interval = self.guidance_interval;
        settings
            .sampling()
            .guidance(self.guidance.filter(|_| !has_classifier))
            .guidance_min(interval.map(|interval| interval.low))
            .guidance_max(
                interval.map(|interval| if interval.high.is_finite() { interval.high } else { 0.0 }),
            );
    }

    pub fn has_class(&self) -> bool {
        self.class.is_some()
    }

    /// Tells `sampler` its class, and checks that the flags are of the kind that its model takes.
    pub fn steer(&self, sampler: &mut Sampler, classifier: Option<&Classifier>) -> Result<()> {
        let config = sampler.config().clone();
        let takes_class = config.model.condition == ConditionKind::Class;
        let takes = ConditionInput::asked(&config).map_or("no condition".into(), ConditionInput::describe);
        if let Some(path) = &self.condition {
            let is_fit = if path == Path::new(Data::LABELS) { takes_class } else { takes_entries(&config) };
            let ways = if takes_class { advice::ways(&["give a <class>"]) } else { String::new() };
            ensure!(
                is_fit,
                wrong_call(format!("--condition does not fit the model, which takes {takes}{ways}"))
            );
        }
        if self.guidance_interval.is_some() && classifier.is_none() && config.sampling.guidance == 1.0 {
            report::warn("--guidance-interval has no effect without --guidance");
        }
        let Some(class) = &self.class else { return Ok(()) };
        if let Some(classifier) = classifier {
            sampler.guide_by_name(classifier, class, self.guidance)?;
        } else if !takes_class {
            let ways = advice::ways(&["guide it with a <classifier>", "train one with `--condition labels`"]);
            bail!(wrong_call(format!("--class does not fit the model, which takes {takes}{ways}")));
        }
        if takes_class {
            sampler.condition(Condition::Classes(vec![config.class_index(class).map_err(wrong_call)?]))?;
        }
        Ok(())
    }

    /// The file or folder of `--condition`, for a model that reads one.
    pub fn path(&self, config: &Config) -> Option<&Path> {
        self.condition.as_deref().filter(|_| takes_entries(config))
    }

    /// The paired images or vectors, for a command that reads no data.
    pub fn entries(&self, config: &Config) -> Result<Option<Dataset>> {
        self.path(config).map(|path| Dataset::open_condition(path, config)).transpose()
    }

    /// Gives each of `data` its paired image or vector.
    pub fn pair(&self, data: Dataset, config: &Config) -> Result<Dataset> {
        self.path(config).map_or(Ok(data.clone()), |path| data.paired_with(path, config))
    }
}

fn takes_entries(config: &Config) -> bool {
    matches!(config.model.condition, ConditionKind::Paired | ConditionKind::Vector)
}
