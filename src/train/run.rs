//! A training run, from its first check to its last checkpoint.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::batches::{Batches, Packer};
use super::optimizer::Optimizer;
use super::watch::Watch;
use super::{LossScale, Objective, RunFolder, Trainer, open_dataset, settle};
use crate::config::{Config, Settings};
use crate::io::checkpoint::{Checkpoint, LATEST, Role};
use crate::io::data::Dataset;
use crate::ranks::World;
use crate::report;
use crate::runtime::{Bytes, Device, Precision};

const MOST_HALVINGS: u32 = 40;

/// Trains a score model into the new run folder `folder`, on the data that `data.path` names.
pub fn train(settings: &Settings, folder: impl AsRef<Path>, device: &Device) -> Result<()> {
    RunFolder::check_unused(folder.as_ref())?;
    let (data, world) = (open_dataset(settings)?, World::alone());
    let config = settle(settings, &data, true)?;
    let budget = device.default_budget();
    let job = Job {
        config,
        role: Role::Score,
        data,
        folder: folder.as_ref().into(),
        start: None,
        device: device.clone(),
        world: &world,
        budget,
    };
    job.run().map(drop)
}

/// Where the weights come from, when they are not new.
pub enum Start {
    Resume(Checkpoint),
    FineTune { checkpoint: Checkpoint, raw: bool },
}

pub struct Job<'a> {
    pub config: Config,
    pub role: Role,
    pub data: Dataset,
    pub folder: PathBuf,
    pub start: Option<Start>,
    pub device: Device,
    pub world: &'a World,
    /// Bytes of the device's memory.
    pub budget: u64,
}

pub struct Outcome {
    pub step: u64,
    pub loss: Option<f64>,
    pub split: super::Split,
    pub planned_bytes: u64,
    pub was_interrupted: bool,
}

impl Job<'_> {
    pub fn run(mut self) -> Result<Outcome> {
        let started = Instant::now();
        let (mut trainer, planned_bytes) = self.prepare()?;
        let folder = self
            .world
            .is_root()
            .then(|| RunFolder::open(&self.folder, &self.config, trainer.state.progress.step))
            .transpose()?;
        let mut watch = folder.map(|folder| Watch::new(folder, &trainer, self.data.held_out()));

        let was_interrupted = self.take_steps(&mut trainer, &mut watch, started)?;
        if let Some(watch) = &mut watch {
            watch.record(&mut trainer, &self.device, false)?;
            self.save(&trainer, LATEST)?;
            watch.folder.draw_losses()?;
            self.preview(watch, &mut trainer);
        }
        let loss = watch.and_then(|watch| watch.last_loss);
        Ok(Outcome {
            step: trainer.state.progress.step,
            loss,
            split: trainer.split,
            planned_bytes,
            was_interrupted,
        })
    }

    fn prepare(&mut self) -> Result<(Trainer, u64)> {
        let (fingerprint, info) = (self.data.fingerprint(), self.device.info());
        let device_name = format!("{} {} {}", info.name, info.driver, info.precision);
        let resumed = if let Some(Start::Resume(checkpoint)) = &self.start {
            checkpoint.header.progress.clone()
        } else {
            Default::default()
        };
        ensure!(
            resumed.data_fingerprint.as_ref().is_none_or(|known| *known == fingerprint),
            "the data are not those that the run in {} started with; pass those with --data, or fine-tune in a new folder with --init",
            self.folder.display()
        );
        if resumed.tuned_device.as_ref() == Some(&device_name) {
            self.device = self.device.with_tuning(resumed.tuning);
        }
        self.world.check_agreement(&self.config, &fingerprint, resumed.step)?;
        let objective = Objective::new(&self.config, self.role, None)?;
        let (images, count) =
            (self.config.training.batch_size.div_ceil(self.world.size), objective.parameters().count());
        let mut trainer = Trainer::new(objective, &self.device, images, self.world.reducer(&self.device)?);
        let budget = self.world.min(self.budget);
        let planned_bytes = trainer.fit(images, resumed.micro_batch.unwrap_or(images), budget)?;
        let (parameters, split) = (trainer.objective.parameters(), trainer.split);
        match self.start.take() {
            None => trainer.state.initialize(parameters, self.config.seed)?,
            Some(Start::Resume(checkpoint)) => trainer.state.resume(parameters, &checkpoint)?,
            Some(Start::FineTune { checkpoint, raw }) => trainer
                .state
                .fine_tune(parameters, &checkpoint, raw)
                .context("--init does not fit these settings")?,
        }
        let (progress, shape) = (&mut trainer.state.progress, self.data.shape());
        (progress.data_fingerprint, progress.micro_batch) =
            (Some(fingerprint), (split.rounds > 1).then_some(split.micro_batch));
        (progress.tuning, progress.tuned_device) = ((**self.device.tuning()).clone(), Some(device_name));
        report::note(format!(
            "training {count} parameters on {} images of {}x{}x{}, on {} ({}), in {}",
            self.data.len(),
            shape.h,
            shape.w,
            shape.c,
            self.device.info().id,
            self.device.info().name,
            self.folder.display()
        ));
        report::note(format!(
            "memory: {} planned, for {} of {} images{}",
            Bytes(planned_bytes),
            if split.rounds > 1 {
                format!("gradient accumulation over {} micro-batches", split.rounds)
            } else {
                "one pass".into()
            },
            split.micro_batch,
            if split.recompute { ", with recomputation of residual blocks" } else { "" }
        ));
        Ok((trainer, planned_bytes))
    }

    fn batches(&self, trainer: &Trainer) -> Result<Batches> {
        let (objective, batch) = (trainer.objective.clone(), self.config.training.batch_size);
        let packer = Packer {
            features: objective.features().resolve(&trainer.state.weights)?,
            objective,
            data: self.data.clone(),
            flips: self.config.data.random_flip,
            micro_batch: trainer.split.micro_batch,
            scale: LossScale { share: (batch as f64).recip(), gradient: trainer.gradient_scale() },
        };
        Batches::start(packer, self.world.share(batch), trainer.split, trainer.state.progress.step)
    }

    /// Returns whether it was asked to stop early.
    fn take_steps(&self, trainer: &mut Trainer, watch: &mut Option<Watch>, started: Instant) -> Result<bool> {
        let (training, mut batches) = (&self.config.training, self.batches(trainer)?);
        let (mut unread, mut last_read) = (trainer.state.progress.step, Instant::now());
        while trainer.state.progress.step < training.n_iters {
            let uploads = batches.next();
            // The steps so far are sound when only the data failed.
            if uploads.is_err() && watch.is_some() && trainer.read_log(unread).is_ok() {
                self.save(trainer, LATEST)?;
            }
            trainer.step(&uploads?)?;
            let step = trainer.state.progress.step;
            let is_late =
                training.max_minutes > 0.0 && started.elapsed().as_secs_f64() > 60.0 * training.max_minutes;
            let [stops, is_late, is_stale] = self.world.any([
                report::interrupted(),
                is_late,
                last_read.elapsed() > Duration::from_secs(1),
            ]);
            let [logs, evaluates, saves, snapshots] = [
                training.log_freq,
                training.eval_freq,
                training.snapshot_freq_for_preemption,
                training.snapshot_freq,
            ]
            .map(|period| step.is_multiple_of(period));
            let ends = stops || is_late || step == training.n_iters;
            if !(ends
                || is_stale
                || logs
                || evaluates
                || saves
                || snapshots
                || step - unread == Optimizer::LOG_ROWS)
            {
                continue;
            }
            let rows = trainer.read_log(unread)?;
            let sound = (trainer.state.progress.step - unread) as usize;
            (unread, last_read) = (trainer.state.progress.step, Instant::now());
            watch.iter_mut().for_each(|watch| watch.observe(trainer, &rows[..sound]));
            if let Some(&[loss, _]) = rows.get(sound) {
                let halvings = &mut trainer.state.progress.loss_scale_halvings;
                if self.device.info().precision != Precision::F16
                    || !loss.is_finite()
                    || *halvings >= MOST_HALVINGS
                {
                    let what = if loss.is_finite() { "gradient" } else { "loss" };
                    return self.diverged(
                        trainer,
                        watch,
                        &format!("the {what} is not finite at step {}", unread + 1),
                    );
                }
                *halvings += 1;
                batches = self.batches(trainer)?;
                continue;
            }
            if (saves || snapshots || ends) && trainer.state.has_exploded()? {
                return self.diverged(
                    trainer,
                    watch,
                    &format!("the weights blew up by step {step}, and the loss would not be finite"),
                );
            }
            if let Some(watch) = watch {
                if logs || evaluates {
                    watch.record(trainer, &self.device, evaluates)?;
                }
                if snapshots {
                    self.save(trainer, &format!("step-{step:07}.safetensors"))?;
                }
                if (saves || snapshots) && !ends {
                    self.save(trainer, LATEST)?;
                    watch.folder.draw_losses()?;
                }
                if snapshots && !ends {
                    self.preview(watch, trainer);
                }
            }
            if ends && step < training.n_iters {
                let reason = if stops { "interrupted" } else { "training.max_minutes is up" };
                report::note(format!("{reason} at step {step}; saving. --resume goes on from here"));
                return Ok(stops);
            }
        }
        Ok(false)
    }

    /// Leaves the last saved checkpoint as it is, since the weights that led here may be of no use.
    fn diverged(&self, trainer: &mut Trainer, watch: &mut Option<Watch>, what: &str) -> Result<bool> {
        let (latest, mut kept) = (self.folder.join(LATEST), Ok(()));
        if let Some(watch) = watch {
            watch.record(trainer, &self.device, false)?;
            kept = match (latest.exists(), trainer.state.has_exploded()?) {
                (true, true) => Ok(()),
                (true, false) => self.save(trainer, "before-divergence.safetensors"),
                (false, false) => self.save(trainer, LATEST),
                (false, true) => {
                    trainer.release();
                    trainer.state = super::State::zeros(trainer.objective.parameters(), &self.device);
                    trainer
                        .state
                        .initialize(trainer.objective.parameters(), self.config.seed)
                        .and_then(|()| self.save(trainer, LATEST))
                }
            };
        }
        // The others wait, so that none ends the job while the first still writes.
        self.world.any([true]);
        kept.with_context(|| what.to_owned())?;
        bail!("{what}; the last good weights are in {}. Lower optim.lr, or check the data", latest.display())
    }

    fn save(&self, trainer: &Trainer, name: &str) -> Result<()> {
        trainer.state.save(&self.folder.join(name), &trainer.objective)
    }

    /// A failed preview must not cost the run.
    fn preview(&self, watch: &mut Watch, trainer: &mut Trainer) {
        if self.config.training.snapshot_sampling
            && !report::interrupted()
            && let Err(error) = watch.preview(trainer, &self.device, self.budget)
        {
            report::warn(format!("no preview: {error:#}"));
        }
    }
}
