//! A training run, from its first check to its last checkpoint.

use std::fs;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::folder::RunFolder;
use super::objective::{BoundObjective, Goal};
use super::saved::InitRecord;
use super::steps::{Ending, Steps};
use super::trainer::{Split, Trainer};
use super::watch::{Callback, Watch};
use crate::config::Config;
use crate::io::checkpoint::{Checkpoint, Progress, Role};
use crate::io::data::{Dataset, Kind};
use crate::io::run_files::LATEST;
use crate::nn::Blueprint;
use crate::ranks::World;
use crate::runtime::{Bytes, Device, Shape};
use crate::{advice, report};

/// Where the weights come from.
pub enum Start {
    New,
    Resume(Box<Checkpoint>),
    FineTune(Box<Checkpoint>, InitRecord),
}

impl Start {
    pub fn checkpoint(&self) -> Option<&Checkpoint> {
        match self {
            Self::New => None,
            Self::Resume(checkpoint) | Self::FineTune(checkpoint, _) => Some(checkpoint),
        }
    }
}

pub struct Job<'a> {
    pub config: Config,
    pub role: Role,
    pub goal: Goal,
    pub blueprint: Option<Blueprint>,
    pub data: Dataset,
    pub folder: PathBuf,
    pub device: Device,
    pub world: &'a World,
    /// The bytes of the device's memory that the run may plan with.
    pub budget: u64,
}

pub struct Outcome {
    pub step: u64,
    pub loss: Option<f64>,
    pub split: Split,
    pub planned_bytes: u64,
    pub ending: Ending,
}

impl Job<'_> {
    pub fn run(mut self, start: Start, callback: Option<Callback>) -> Result<Outcome> {
        let started = Instant::now();
        let (mut trainer, planned_bytes) = self.prepare(&start)?;
        self.announce(&trainer, planned_bytes);
        let folder = self.world.is_root().then(|| self.open_folder(&start, &trainer)).transpose()?;
        // An imported source is held in memory.
        drop(start);
        let mut watch = folder.map(|folder| Watch::new(folder, &trainer, &self.data, callback));
        let steps = Steps {
            config: &self.config,
            data: &self.data,
            folder: &self.folder,
            device: &self.device,
            world: self.world,
            budget: self.budget,
            trainer: &mut trainer,
            watch: watch.as_mut(),
        };
        let ending = steps.run(started)?;
        Ok(Outcome {
            step: trainer.state.progress.step,
            loss: watch.and_then(|watch| watch.last_loss),
            split: trainer.split,
            planned_bytes,
            ending,
        })
    }

    /// A trainer with its weights, and the bytes that it plans with.
    fn prepare(&mut self, start: &Start) -> Result<(Trainer, u64)> {
        let fingerprint = self.data.fingerprint();
        let info = self.device.info();
        let device_name = format!("{} {} {}", info.name, info.driver, info.precision);
        let resumed = match start {
            Start::Resume(checkpoint) => checkpoint.header.progress.clone(),
            _ => Progress::default(),
        };
        ensure!(
            resumed.data_fingerprint.as_ref().is_none_or(|known| *known == fingerprint),
            "the data are not those that the run in {} started with{}",
            self.folder.display(),
            advice::ways(&["pass those with <data.path>", "fine-tune in a new folder with <init>"])
        );
        if resumed.tuned_device.as_ref() == Some(&device_name) {
            self.device = self.device.with_tuning(resumed.tuning);
        }
        self.world.check_agreement(&self.config, &fingerprint, resumed.step)?;

        let objective = BoundObjective::new(&self.config, self.role, self.blueprint.as_ref())?;
        let objective = objective.with_goal(self.goal.clone());
        objective.network.check(&self.config, &self.device)?;
        let images = self.config.training.batch_size.div_ceil(self.world.size);
        let mut trainer = Trainer::new(objective, &self.device, images, self.world.reducer(&self.device)?);
        let budget = self.world.min(self.budget);
        let planned_bytes = trainer.fit(images, resumed.micro_batch.unwrap_or(images), budget)?;
        let planned_bytes = trainer.allocate(images, planned_bytes, self.world)?;
        let parameters = trainer.objective.parameters();
        match start {
            Start::New => trainer.state.initialize(parameters, self.config.seed)?,
            Start::Resume(checkpoint) => trainer.state.resume(parameters, checkpoint)?,
            Start::FineTune(checkpoint, init) => trainer
                .state
                .fine_tune(parameters, checkpoint, init.raw_weights)
                .with_context(|| advice::word("<init> does not fit these settings"))?,
        }
        let progress = &mut trainer.state.progress;
        progress.data_fingerprint = Some(fingerprint);
        progress.micro_batch = (trainer.split.rounds > 1).then_some(trainer.split.micro_batch);
        progress.tuning = (**self.device.tuning()).clone();
        progress.tuned_device = Some(device_name);
        Ok((trainer, planned_bytes))
    }

    fn announce(&self, trainer: &Trainer, planned_bytes: u64) {
        let step = trainer.state.progress.step;
        if step > 0 && step >= self.config.training.n_iters {
            let way = advice::ways(&["raise <training.n_iters> to go on"]);
            return report::note(format!(
                "the run has already taken its {}{way}",
                report::counted(step as usize, "steps")
            ));
        }
        let Shape { h, w, c, .. } = self.data.shape();
        let plural = self.data.kind().plural();
        let size = match self.data.kind() {
            Kind::Images => format!("{h}x{w}x{c}"),
            Kind::Signals => format!("{w}x{c}"),
            Kind::Table => {
                report::counted(self.data.rows().map_or(c, |rows| rows.codec.spans().count()), "columns")
            }
        };
        let info = self.device.info();
        report::note(format!(
            "training {} parameters on {} of {size}, on {} ({}), in {}",
            trainer.objective.parameters().count(),
            report::counted(self.data.len(), plural),
            info.id,
            info.name,
            self.folder.display()
        ));
        let Split { micro_batch, rounds, recompute } = trainer.split;
        let passes = if rounds > 1 {
            format!("gradient accumulation over {rounds} micro-batches")
        } else {
            "one pass".into()
        };
        let recomputation = if recompute { ", with recomputation of residual blocks" } else { "" };
        let planned = Bytes(planned_bytes);
        report::note(format!(
            "memory: {planned} planned, for {passes} of {}{recomputation}",
            report::counted(micro_batch, plural)
        ));
    }

    fn open_folder(&self, start: &Start, trainer: &Trainer) -> Result<RunFolder> {
        let init = if let Start::FineTune(_, init) = start { Some(init) } else { None };
        let folder = RunFolder::open(&self.folder, &self.config, trainer.state.progress.step, init)?;
        let latest = self.folder.join(LATEST);
        if matches!(start, Start::Resume(checkpoint) if checkpoint.path != latest) {
            // What could not be read here may still be of use to someone.
            if latest.symlink_metadata().is_ok() {
                let aside = (1..)
                    .map(|index| self.folder.join(format!("{LATEST}.damaged-{index}")))
                    .find(|path| !path.exists());
                fs::rename(&latest, aside.unwrap_or_default())
                    .with_context(|| format!("cannot move {} aside", latest.display()))?;
            }
            trainer.state.save(&latest, &trainer.objective)?;
        }
        Ok(folder)
    }
}
