//! The loop of a run: its steps, and the records, checkpoints and previews between them.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};

use super::batches::{Batches, Packer};
use super::objective::LossScale;
use super::optimizer::Optimizer;
use super::state::State;
use super::trainer::Trainer;
use super::watch::Watch;
use crate::config::{Config, Training};
use crate::io::data::Dataset;
use crate::io::run_files::{self, BEFORE_DIVERGENCE, LATEST};
use crate::ranks::World;
use crate::runtime::Device;
use crate::{advice, report};

/// How often half precision's loss scale may be halved before the run counts as diverged.
const MOST_HALVINGS: u32 = 40;

/// Why a run ended. It is saved in every case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// It reached `training.n_iters`.
    Finished,
    /// It reached `training.max_minutes`.
    OutOfTime,
    /// The callback asked it to stop.
    Stopped,
    /// The [`Reporter`](crate::Reporter) said that it was interrupted.
    Interrupted,
}

/// What is due after a step.
struct Due {
    log: bool,
    evaluation: bool,
    save: bool,
    snapshot: bool,
}

impl Due {
    fn at(step: u64, training: &Training) -> Self {
        Self {
            log: step.is_multiple_of(training.log_freq),
            evaluation: step.is_multiple_of(training.eval_freq),
            save: step.is_multiple_of(training.snapshot_freq_for_preemption),
            snapshot: step.is_multiple_of(training.snapshot_freq),
        }
    }

    fn records(&self) -> bool {
        self.log || self.evaluation
    }

    fn writes_weights(&self) -> bool {
        self.save || self.snapshot
    }
}

pub struct Steps<'a, 'callback> {
    pub config: &'a Config,
    pub data: &'a Dataset,
    pub folder: &'a Path,
    pub device: &'a Device,
    pub world: &'a World,
    pub budget: u64,
    pub trainer: &'a mut Trainer,
    /// Only the root rank has one, and writes files.
    pub watch: Option<&'a mut Watch<'callback>>,
}

impl Steps<'_, '_> {
    pub fn run(mut self, started: Instant) -> Result<Ending> {
        let ending = self.take_steps(started)?;
        let reason = match ending {
            Ending::Finished => None,
            Ending::OutOfTime => Some("training.max_minutes is up"),
            Ending::Stopped => Some("stopped"),
            Ending::Interrupted => Some("interrupted"),
        };
        if let Some(reason) = reason {
            let way = advice::word("<resume> goes on from here");
            report::note(format!("{reason} at step {}; saving. {way}", self.step()));
        }
        self.record(false)?;
        self.save_latest()?;
        self.preview();
        Ok(ending)
    }

    fn step(&self) -> u64 {
        self.trainer.state.progress.step
    }

    fn take_steps(&mut self, started: Instant) -> Result<Ending> {
        let training = &self.config.training;
        let mut batches = self.batches()?;
        // The device keeps each step's loss, so that the host waits for it only now and then.
        let mut first_unread = self.step();
        let mut last_read = Instant::now();
        while self.step() < training.n_iters {
            let uploads = batches.next();
            // The steps so far are sound when only the data failed.
            if uploads.is_err() && self.trainer.read_log(first_unread).is_ok() {
                self.save(LATEST)?;
            }
            self.tell_time(started);
            self.trainer.step(&uploads?)?;
            let step = self.step();
            let minutes = started.elapsed().as_secs_f64() / 60.0;
            let [is_interrupted, is_late, is_stale] = self.world.any([
                report::interrupted(),
                training.max_minutes > 0.0 && minutes > training.max_minutes,
                last_read.elapsed() > Duration::from_secs(1),
            ]);
            let mut ending = match step {
                _ if step == training.n_iters => Some(Ending::Finished),
                _ if is_interrupted => Some(Ending::Interrupted),
                _ => is_late.then_some(Ending::OutOfTime),
            };
            let due = Due::at(step, training);
            let is_log_full = step - first_unread == Optimizer::LOG_ROWS;
            if !(ending.is_some() || is_stale || is_log_full || due.records() || due.writes_weights()) {
                continue;
            }

            let are_sound = self.read_log(first_unread)?;
            first_unread = self.step();
            last_read = Instant::now();
            if !are_sound {
                batches = self.batches()?;
                continue;
            }
            if due.records() && self.world.any([self.record(due.evaluation)?]) == [true] {
                ending.get_or_insert(Ending::Stopped);
            }
            if (due.writes_weights() || ending.is_some()) && self.trainer.state.has_exploded()? {
                let what = format!("the weights blew up by step {step}, and the loss would not be finite");
                return Err(self.diverged(&what));
            }
            if due.snapshot {
                self.save(&run_files::snapshot(step))?;
            }
            if let Some(ending) = ending {
                return Ok(ending);
            }
            if due.writes_weights() {
                self.save_latest()?;
            }
            if due.snapshot {
                self.preview();
            }
        }
        Ok(Ending::Finished)
    }

    fn tell_time(&mut self, started: Instant) {
        let max_minutes = self.config.training.max_minutes;
        if self.config.optim.decay_by_clock && max_minutes > 0.0 {
            // All ranks must step at the same rate, or their weights would part.
            let microseconds = self.world.min(started.elapsed().as_micros() as u64);
            self.trainer.set_time_used(microseconds as f64 / 60e6 / max_minutes);
        }
    }

    fn batches(&self) -> Result<Batches> {
        let trainer = &*self.trainer;
        let batch = self.config.training.batch_size;
        let packer = Packer {
            features: trainer.objective.features().resolve(&trainer.state.weights)?,
            objective: trainer.objective.clone(),
            data: self.data.clone(),
            is_training: true,
            micro_batch: trainer.split.micro_batch,
            scale: LossScale { share: (batch as f64).recip(), gradient: trainer.gradient_scale() },
        };
        Batches::start(packer, self.world.share(batch), trainer.split, self.step())
    }

    /// Reads the losses from step `first` on. Returns false if half precision overflowed, in which case the run is
    /// back at that step with a lower loss scale.
    fn read_log(&mut self, first: u64) -> Result<bool> {
        let rows = self.trainer.read_log(first)?;
        let sound = (self.step() - first) as usize;
        if let Some(watch) = &mut self.watch {
            watch.observe(self.trainer, &rows[..sound]);
        }
        let Some(failed) = rows.get(sound) else { return Ok(true) };
        let halvings = &mut self.trainer.state.progress.loss_scale_halvings;
        if self.device.info().needs_loss_scale() && failed.loss.is_finite() && *halvings < MOST_HALVINGS {
            *halvings += 1;
            return Ok(false);
        }
        let what = if failed.loss.is_finite() { "gradient" } else { "loss" };
        Err(self.diverged(&format!("the {what} is not finite at step {}", self.step() + 1)))
    }

    fn diverged(&mut self, what: &str) -> anyhow::Error {
        let kept = self.keep_good_weights();
        // The others wait, so that none ends the job while the first still writes.
        self.world.any([true]);
        match kept.with_context(|| what.to_owned()) {
            Err(error) => error,
            Ok(()) => anyhow!(
                "{what}; the last good weights are in {}{}",
                self.folder.join(LATEST).display(),
                advice::ways(&["lower <optim.lr>", "check the data"])
            ),
        }
    }

    /// Leaves the last saved checkpoint as it is, since the weights that led here may be of no use.
    fn keep_good_weights(&mut self) -> Result<()> {
        if self.watch.is_none() {
            return Ok(());
        }
        self.record(false)?;
        let has_exploded = self.trainer.state.has_exploded()?;
        if self.folder.join(LATEST).exists() {
            return if has_exploded { Ok(()) } else { self.save(BEFORE_DIVERGENCE) };
        }
        if has_exploded {
            // New weights would take the place of those that the run was to start from.
            let init = self.folder.join(run_files::INIT);
            anyhow::ensure!(!init.exists(), "nothing was saved{}", advice::ways(&["lower <optim.lr>"]));
            let trainer = &mut *self.trainer;
            trainer.release();
            trainer.state = State::zeros(trainer.objective.parameters(), self.device);
            trainer.state.initialize(trainer.objective.parameters(), self.config.seed)?;
        }
        self.save(LATEST)
    }

    /// Returns whether the callback asks for a stop.
    fn record(&mut self, evaluates: bool) -> Result<bool> {
        let Some(watch) = &mut self.watch else { return Ok(false) };
        Ok(watch.record(self.trainer, self.device, evaluates)?.is_break())
    }

    fn save(&self, name: &str) -> Result<()> {
        if self.watch.is_none() {
            return Ok(());
        }
        self.trainer.state.save(&self.folder.join(name), &self.trainer.objective)
    }

    fn save_latest(&self) -> Result<()> {
        self.save(LATEST)?;
        self.watch.as_ref().map_or(Ok(()), |watch| watch.folder.draw_losses())
    }

    /// A failed preview must not cost the run.
    fn preview(&mut self) {
        if let Some(watch) = &mut self.watch
            && self.config.training.snapshot_sampling
            && !report::interrupted()
            && let Err(error) = watch.preview(self.trainer, self.device, self.budget)
        {
            report::warn(format!("no preview: {error:#}"));
        }
    }
}
