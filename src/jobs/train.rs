//! Starting, resuming and fine-tuning a run.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::convert::open_any;
use super::workers::Workers;
use crate::config::{ConditionKind, Config, Data, Purpose, Settings};
use crate::io::checkpoint::{Checkpoint, Role};
use crate::io::data::{Dataset, Kind};
use crate::io::guard::check_output;
use crate::io::run_files::{LOSSES, SAMPLES, is_run_folder};
use crate::models::Architecture;
use crate::nn::Blueprint;
use crate::runtime::Device;
use crate::sde::GeneralSde;
use crate::train::{
    self, Callback, Ending, Goal, InitRecord, Job, Metrics, Objective, RunFolder, Saved, Sliced, Start,
    check_resumable, fit_for, open_dataset, settle,
};
use crate::{advice, report};

/// Trains a score model into the new run folder `folder`, on the data that `data.path` names.
///
/// [`TrainingRun`] does this and more.
pub fn train(settings: &Settings, folder: impl AsRef<Path>, device: &Device) -> Result<()> {
    TrainingRun::new(settings, folder, device).train().map(drop)
}

/// Goes on with the run in `folder`. Keys that `settings` set, such as `training.n_iters`, replace the run's own.
pub fn resume(settings: &Settings, folder: impl AsRef<Path>, device: &Device) -> Result<TrainingOutcome> {
    TrainingRun::new(settings, folder, device).resume(true).train()
}

/// A training run that is about to start.
///
/// ```no_run
/// # use std::ops::ControlFlow;
/// # use score_engine::{Device, DeviceOptions, DeviceSelector, Settings, TrainingRun};
/// let device = Device::open(DeviceSelector::Auto, &DeviceOptions::default())?;
/// let outcome = TrainingRun::new(&Settings::default(), "runs/mine", &device)
///     .resume(true)
///     .on_metrics(|metrics| if metrics.loss < 0.2 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
///     .train()?;
/// println!("stopped at step {}", outcome.step);
/// # anyhow::Ok(())
/// ```
pub struct TrainingRun<'a> {
    settings: Settings,
    folder: PathBuf,
    device: Device,
    data: Option<Dataset>,
    workers: Option<&'a Workers>,
    resumes: bool,
    init: Option<PathBuf>,
    raw_weights: bool,
    goal: Goal,
    blueprint: Option<Blueprint>,
    callback: Option<Callback<'a>>,
}

/// How a run ended.
#[derive(Clone)]
#[non_exhaustive]
pub struct TrainingOutcome {
    /// The steps taken, those of earlier calls included.
    pub step: u64,
    /// The last logged loss, if this call took a step.
    pub loss: Option<f64>,
    /// Why it ended.
    pub ending: Ending,
    /// The examples in one pass, after fitting the batch into memory.
    pub micro_batch: usize,
    /// The passes in one step.
    pub accumulation: usize,
    /// Whether activations were recomputed to save memory.
    pub recompute: bool,
    /// The bytes of the device's memory that a step was planned to take.
    pub planned_bytes: u64,
    pub(crate) data: Dataset,
}

/// The settings of a run over what they start from, and the origin of its weights.
struct Plan {
    settings: Settings,
    start: Start,
    /// Whether no earlier run has fitted the settings to the data.
    is_new: bool,
}

impl<'a> TrainingRun<'a> {
    /// A new run of a score model, in `folder`, on the data that `data.path` names.
    pub fn new(settings: &Settings, folder: impl AsRef<Path>, device: &Device) -> Self {
        Self {
            settings: settings.clone(),
            folder: folder.as_ref().to_owned(),
            device: device.clone(),
            data: None,
            workers: None,
            resumes: false,
            init: None,
            raw_weights: false,
            goal: Goal::usual(Role::Score),
            blueprint: None,
            callback: None,
        }
    }

    /// Trains on `data` in place of what `data.path` names. If they come with a condition, the model takes it.
    /// Resuming takes the same data again.
    pub fn data(self, data: Dataset) -> Self {
        Self { data: Some(data), ..self }
    }

    /// Goes on with the run in the folder, or starts it if nothing was saved yet.
    pub fn resume(self, resumes: bool) -> Self {
        Self { resumes, ..self }
    }

    /// Fine-tunes: takes the weights of a checkpoint, or of anything that [`import`](crate::import) opens.
    pub fn init(self, source: impl AsRef<Path>) -> Self {
        Self { init: Some(source.as_ref().to_owned()), ..self }
    }

    /// Takes the weights of [`init`](Self::init) as trained, and not their moving average.
    pub fn raw_weights(self, raw_weights: bool) -> Self {
        Self { raw_weights, ..self }
    }

    /// Trains one's own network in place of the engine's. Resuming takes the same blueprint again.
    pub fn network(mut self, blueprint: &Blueprint) -> Self {
        self.settings.model().custom(blueprint.name().to_owned());
        Self { blueprint: Some(blueprint.clone()), ..self }
    }

    /// Trains a classifier of noisy images on the data's labels, in place of a score model.
    pub fn classifier(self) -> Self {
        Self { goal: Goal::Classifier, ..self }
    }

    /// Trains with this objective in place of the engine's. Resuming takes one of the same name again, and sampling
    /// needs none.
    pub fn objective(self, objective: impl Objective + 'static) -> Self {
        Self { goal: Goal::Denoiser(Arc::new(objective)), ..self }
    }

    /// Trains the score of a table's rows under `sde`, by sliced score matching, for
    /// [`GeneralModel::open`](crate::GeneralModel::open). The SDE acts on rows in the model's own range. Checkpoints
    /// store `name`, and resuming takes the same again.
    pub fn general_sde(self, name: &str, sde: impl GeneralSde + Send + Sync + 'static) -> Self {
        Self { goal: Goal::GeneralScore(Sliced::new(name, Arc::new(sde))), ..self }
    }

    /// Calls `callback` with each record, every `training.log_freq` steps and at the end. On `Break`, the run
    /// saves and stops at that step.
    pub fn on_metrics(self, callback: impl FnMut(&Metrics) -> ControlFlow<()> + 'a) -> Self {
        Self { callback: Some(Box::new(callback)), ..self }
    }

    /// Stays within the memory of `workers`, by gradient accumulation and recomputation.
    pub fn workers(self, workers: &'a Workers) -> Self {
        Self { workers: Some(workers), ..self }
    }

    /// Runs it to its end.
    pub fn train(self) -> Result<TrainingOutcome> {
        let is_classifier = matches!(self.goal, Goal::Classifier);
        ensure!(
            matches!(self.goal, Goal::Denoiser(_)) || self.blueprint.is_none(),
            "a Blueprint describes a score network, not a classifier or a model of a general SDE"
        );
        let Plan { settings, start, is_new } = self.plan()?;
        let data = self.open_data(&settings, &start)?;
        let mut for_goal = settings.clone();
        if is_new && !matches!(self.goal, Goal::Denoiser(_)) {
            for_goal.model().known_cells(false);
        }
        let config = settle(&for_goal, &data, is_new)?;
        let mut config =
            Architecture::describe(config, self.blueprint.as_ref(), matches!(start, Start::Resume(_)))?;
        if let Some(earlier) = start.checkpoint().map(|checkpoint| &checkpoint.header.config) {
            // A class that only the earlier data had is still known.
            let is_new_class =
                |class: &usize| !earlier.model.takes_class() || *class >= earlier.model.condition_size;
            config
                .data
                .empty_classes
                .retain(|class| is_new_class(class) || earlier.data.empty_classes.contains(class));
        }
        let purpose = if is_classifier { Purpose::ClassifierTraining } else { Purpose::Training };
        settings.idle_keys(&config, purpose).into_iter().for_each(report::warn);
        let role = self.role(&config, &data)?;
        let earlier = start.checkpoint();
        if let Some(checkpoint) = earlier {
            let found = checkpoint.header.role;
            ensure!(
                found == role,
                "{} holds {found}, and this would train {role}",
                checkpoint.path.display()
            );
        }
        self.goal.record_in(&mut config)?;
        if let Start::Resume(checkpoint) = &start {
            // The data may have changed the model too, by bringing a condition.
            check_resumable(&checkpoint.header.config, &config, &["data.", "model.class_gain"])?;
        }
        let changes_sde =
            earlier.is_some_and(|earlier| earlier.header.config.training.sde != config.training.sde);
        if role == Role::Score && (is_new || changes_sde) {
            train::check_learnable(&config)?;
        }
        self.check_pictures(&config)?;

        let alone = Workers::default();
        let workers = self.workers.unwrap_or(&alone);
        let job = Job {
            config,
            role,
            goal: self.goal,
            blueprint: self.blueprint,
            data: data.clone(),
            folder: self.folder,
            budget: workers.budget(&self.device),
            device: self.device,
            world: &workers.world,
        };
        report::catch_interrupts();
        let outcome = job.run(start, self.callback)?;
        Ok(TrainingOutcome {
            step: outcome.step,
            loss: outcome.loss,
            ending: outcome.ending,
            micro_batch: outcome.split.micro_batch,
            accumulation: outcome.split.rounds,
            recompute: outcome.split.recompute,
            planned_bytes: outcome.planned_bytes,
            data,
        })
    }

    fn plan(&self) -> Result<Plan> {
        let folder = &self.folder;
        ensure!(!folder.is_file(), "{} is a file, and a run needs a folder", folder.display());
        let saved = if self.resumes {
            Saved::find(folder)?
        } else {
            RunFolder::check_unused(folder).map(|()| Saved::Nothing)?
        };
        let (begun, remembered) = match saved {
            Saved::Checkpoint(checkpoint) => return self.plan_to_resume(checkpoint),
            Saved::Begun { config, init } => (config.filter(|_| !self.settings.names_a_base()), init),
            Saved::Nothing => (None, None),
        };
        if self.resumes {
            report::note(format!(
                "nothing was saved in {} yet, so the run starts at step 0",
                folder.display()
            ));
        }
        let restarted = begun.map(|config| self.settings.over(*config)).transpose()?;
        let start = self.open_init(restarted.as_ref().unwrap_or(&self.settings), remembered)?;
        let is_new = restarted.is_none() && start.checkpoint().is_none();
        let settings = match (restarted, start.checkpoint()) {
            (Some(settings), _) => settings,
            (None, Some(source)) if !self.settings.names_a_base() => {
                let mut inherited = source.header.config.clone();
                inherited.data = inherited.data.without_source();
                inherited.training.objective.clear();
                self.settings.over(inherited)?
            }
            (None, _) => self.settings.clone(),
        };
        Ok(Plan { settings, start, is_new })
    }

    fn plan_to_resume(&self, checkpoint: Box<Checkpoint>) -> Result<Plan> {
        let saved = &checkpoint.header.config;
        let settings = self.settings.over(saved.clone())?;
        check_resumable(saved, &settings.settled(), &[])?;
        if self.settings.names_a_base() {
            // These may have followed from the data, from other keys, or from the objective that is given.
            let derived = [
                "data.",
                "model.sigma_max",
                "model.beta_max",
                "model.scale_by_sigma",
                "model.condition",
                "model.layers",
                "training.objective",
            ];
            let mut asked = Config { data: saved.data.clone(), ..self.settings.settled() };
            let mut as_begun = self.settings.clone();
            as_begun.model().known_cells(saved.model.known_cells);
            asked.model.known_cells = saved.model.known_cells;
            train::suit_kind(&mut asked, &as_begun, 1);
            check_resumable(saved, &asked, &derived)?;
        }
        let step = checkpoint.header.progress.step;
        report::note(format!(
            "resuming {} at step {step}, with its own weights and settings",
            self.folder.display()
        ));
        Ok(Plan { settings, start: Start::Resume(checkpoint), is_new: false })
    }

    /// The weights that the caller names, or else those that the run was begun with.
    fn open_init(&self, settings: &Settings, remembered: Option<InitRecord>) -> Result<Start> {
        if let Some(path) = &self.init {
            let checkpoint = open_any(path, settings)?;
            // The name of the bundled model is no path.
            let path = if path.exists() { std::path::absolute(path)? } else { path.clone() };
            let record = InitRecord {
                path: path.to_string_lossy().into_owned(),
                raw_weights: self.raw_weights,
                step: checkpoint.header.progress.step,
            };
            return Ok(Start::FineTune(checkpoint.into(), record));
        }
        let Some(record) = remembered else { return Ok(Start::New) };
        let reopen = || {
            let checkpoint = open_any(Path::new(&record.path), settings)?;
            let step = checkpoint.header.progress.step;
            ensure!(step == record.step, "it was at step {} then, and is at {step} now", record.step);
            Ok(checkpoint)
        };
        let checkpoint = reopen().with_context(|| {
            let way = advice::word("name its weights again with <init>");
            format!("the run was begun from {}, which cannot be taken as it was ({way})", record.path)
        })?;
        report::note(format!("taking the weights of {}, as the run did when it was begun", record.path));
        Ok(Start::FineTune(checkpoint.into(), record))
    }

    fn open_data(&self, settings: &Settings, start: &Start) -> Result<Dataset> {
        let fingerprint = match start {
            Start::Resume(checkpoint) => checkpoint.header.progress.data_fingerprint.as_deref(),
            _ => None,
        };
        let mut data = match &self.data {
            Some(data) if data.rows().is_some() => data.clone(),
            Some(data) => data.fitted(fit_for(settings)?)?,
            None => open_dataset(settings, fingerprint)?,
        };
        let config = settings.settled();
        let takes_class = config.data.condition == Data::LABELS || config.model.takes_class();
        if takes_class || matches!(self.goal, Goal::Classifier) {
            data = data.with_labels_apart()?;
        }
        data = match (start, fingerprint) {
            (Start::FineTune(checkpoint, _), _) => data.continuing(&checkpoint.header.config.data)?,
            (Start::Resume(checkpoint), Some(known)) if self.data.is_some() => {
                data.resumed(&checkpoint.header.config.data, known)
            }
            _ => data,
        };
        data.fitted(fit_for(settings)?)
    }

    fn role(&self, config: &Config, data: &Dataset) -> Result<Role> {
        match self.goal {
            Goal::Denoiser(_) => return Ok(Role::Score),
            Goal::GeneralScore(_) => {
                let is_plain = config.model.condition == ConditionKind::None && !config.model.learn_sigma;
                ensure!(
                    data.kind() == Kind::Table && is_plain,
                    "a general SDE needs a table, with no condition and no model.learn_sigma"
                );
                return Ok(Role::GeneralScore);
            }
            Goal::Classifier => (),
        }
        ensure!(
            config.model.condition == ConditionKind::None,
            "a classifier takes no condition; leave out data.condition"
        );
        Ok(Role::Classifier { classes: train::count_classes(data)? })
    }

    /// A run's pictures must not replace data of the same name.
    fn check_pictures(&self, config: &Config) -> Result<()> {
        if is_run_folder(&self.folder) {
            return Ok(());
        }
        let data = &config.data;
        let paths = [data.path.as_str(), data.condition_path().unwrap_or_default()];
        let inputs: Vec<_> = paths.into_iter().filter(|path| !path.is_empty()).map(Path::new).collect();
        [SAMPLES, LOSSES].iter().try_for_each(|name| check_output(&self.folder.join(name), &inputs))
    }
}
