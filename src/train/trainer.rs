//! One optimiser step as one plan: forward, backward, clipping, the update and the moving average.
//!
//! A batch that does not fit is split. The plan then has a stage that clears the gradients, stages that add one
//! micro-batch's, and a stage that updates. Among ranks, a stage ends as each bucket's gradients are complete.

use std::ops::Range;

use anyhow::{Context, Result};

use super::objective::{BoundObjective, Stores};
use super::optimizer::{Optimizer, StepLog};
use super::state::State;
use crate::nn::Pass;
use crate::ranks::World;
use crate::report;
use crate::runtime::op::{Combine, Fill};
use crate::runtime::{
    Array, Bytes, Device, Executable, Graph, OutOfMemory, Plan, Reducer, Shape, largest_batch,
};

/// A micro-batch's upload starts with the optimiser's settings, and four ones with which to sum the losses.
const SETTINGS: usize = Optimizer::SETTINGS + 4;

/// How one rank's images of a step are fitted into memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Split {
    pub micro_batch: usize,
    pub rounds: usize,
    pub recompute: bool,
}

pub struct Trainer {
    pub objective: BoundObjective,
    pub state: State,
    pub split: Split,
    device: Device,
    optimizer: Optimizer,
    reducer: Option<Box<dyn Reducer>>,
    compiled: Option<(Executable, Bindings)>,
}

struct Bindings {
    upload: Array,
    losses: Array,
    /// The stages of one micro-batch. The update is the next one, or part of the last.
    stages: Range<usize>,
    /// The bucket that each of those stages completes.
    finished_buckets: Vec<usize>,
}

impl Trainer {
    /// It allocates nothing yet, and takes `images` at once until [`fit`](Self::fit) says otherwise.
    pub fn new(
        objective: BoundObjective,
        device: &Device,
        images: usize,
        reducer: Option<Box<dyn Reducer>>,
    ) -> Self {
        Self {
            state: State::zeros(objective.parameters(), device),
            split: Split { micro_batch: images, rounds: 1, recompute: false },
            device: device.clone(),
            optimizer: Optimizer::new(
                objective.parameters(),
                device,
                &objective.config.optim,
                objective.config.model.ema_rate,
            ),
            objective,
            reducer,
            compiled: None,
        }
    }

    /// Meets `budget` by gradient accumulation, and failing that by recomputation too. Returns the bytes needed.
    pub fn fit(&mut self, images: usize, largest: usize, budget: u64) -> Result<u64> {
        let split = |micro_batch: usize, recompute| Split {
            micro_batch,
            rounds: images.div_ceil(micro_batch),
            recompute,
        };
        let search = |recompute| {
            let needs = |micro_batch| self.device.footprint(&self.plan_for(split(micro_batch, recompute))?.0);
            largest_batch(images, largest, budget, needs)
                .map(|(micro_batch, bytes)| (split(micro_batch, recompute), bytes))
        };
        let (split, bytes) = search(false).or_else(|_| search(true))?;
        self.split = split;
        Ok(bytes)
    }

    /// Compiles the step that [`fit`](Self::fit) planned in `planned_bytes`. While any rank cannot allocate that after
    /// all, it plans again with less. Returns the bytes of the last plan.
    pub fn allocate(&mut self, images: usize, mut planned_bytes: u64, world: &World) -> Result<u64> {
        loop {
            let failure = match self.compile().map(drop) {
                Err(error) if !error.is::<OutOfMemory>() => return Err(error),
                outcome => outcome.err(),
            };
            if world.any([failure.is_some()]) == [false] {
                return Ok(planned_bytes);
            }
            self.release();
            // Some drivers give memory back only once their queue is empty.
            self.device.backend().synchronize()?;
            let refused = Bytes(planned_bytes);
            let smaller = self.fit(images, self.split.micro_batch.div_ceil(2), planned_bytes - 1);
            planned_bytes = smaller.map_err(|error| failure.unwrap_or(error))?;
            report::note(format!("memory: {refused} could not be allocated, so planning again with less"));
        }
    }

    /// Waits for the last step, and reads the gradient of each bucket.
    pub fn gradients(&self) -> Result<Vec<Vec<f32>>> {
        self.optimizer.gradients.buckets().iter().map(Array::download).collect()
    }

    pub fn plan(&self) -> Result<Plan> {
        Ok(self.plan_for(self.split)?.0)
    }

    /// Tells the schedule what share of `training.max_minutes` has passed.
    pub fn set_time_used(&mut self, share: f64) {
        self.optimizer.time_used = share;
    }

    pub fn learning_rate(&self) -> f64 {
        self.optimizer.learning_rate(self.state.progress.step.saturating_sub(1))
    }

    /// What gradients are multiplied by, so that in half precision they do not vanish.
    pub fn gradient_scale(&self) -> f64 {
        if !self.device.info().needs_loss_scale() {
            return 1.0;
        }
        let config = &self.objective.config;
        let averaged = config.training.batch_size
            * if config.training.reduce_mean { config.image_shape().per_image() } else { 1 };
        averaged.next_power_of_two() as f64 / f64::from(self.state.progress.loss_scale_halvings).exp2()
    }

    /// Queues one step, given each micro-batch's upload.
    pub fn step(&mut self, uploads: &[Vec<f32>]) -> Result<()> {
        let settings = self.optimizer.settings(&self.state.progress, self.gradient_scale());
        self.compile()?;
        let (executable, Bindings { upload, losses, stages, finished_buckets }) =
            self.compiled.as_mut().context("no plan")?;
        (0..stages.start).try_for_each(|stage| executable.run_stage(stage))?;
        for (round, values) in uploads.iter().enumerate() {
            upload.upload(&[&settings[..], &[1.0; 4], values].concat())?;
            for stage in stages.clone() {
                executable.run_stage(stage)?;
                let bucket =
                    finished_buckets.get(stage - stages.start).filter(|_| round + 1 == uploads.len());
                if let (Some(reducer), Some(&bucket)) = (&mut self.reducer, bucket) {
                    reducer.start(&self.optimizer.gradients.buckets()[bucket])?;
                }
            }
        }
        if let Some(reducer) = &mut self.reducer {
            // A bucket with a tensor that the loss does not depend on is never reported as finished.
            let mut left = self.optimizer.buckets.iter().filter(|bucket| !finished_buckets.contains(bucket));
            left.try_for_each(|&bucket| reducer.start(&self.optimizer.gradients.buckets()[bucket]))?;
            reducer.start(losses)?;
            reducer.finish()?;
        }
        if self.split.rounds > 1 || self.reducer.is_some() {
            executable.run_stage(stages.end)?;
        }
        self.state.progress.step += 1;
        Ok(())
    }

    /// The compiled step.
    pub fn compile(&mut self) -> Result<&mut Executable> {
        let compiled = match self.compiled.take() {
            Some(compiled) => compiled,
            None => self
                .plan_for(self.split)
                .and_then(|(plan, bindings)| Ok((self.device.compile(&plan)?, bindings)))?,
        };
        Ok(&mut self.compiled.insert(compiled).0)
    }

    /// Frees the workspace until the next step, for previews to use.
    pub fn release(&mut self) {
        self.compiled = None;
    }

    /// See [`Optimizer::read_log`].
    pub fn read_log(&mut self, first: u64) -> Result<Vec<StepLog>> {
        self.optimizer.read_log(first, &mut self.state.progress)
    }

    fn plan_for(&self, split: Split) -> Result<(Plan, Bindings)> {
        let accumulates = split.rounds > 1;
        let size = self.objective.upload_size(split.micro_batch)?;
        let upload = Array::zeros(&self.device, Shape::vector(SETTINGS + size));
        let losses = Array::zeros(&self.device, Shape::rows(split.micro_batch, 1));
        let mut graph = Graph::new(&self.device);
        let inputs = graph.bind(&upload);
        let totals = graph.bind(&losses);
        if accumulates {
            let gradients =
                self.optimizer.buckets.iter().map(|&bucket| &self.optimizer.gradients.buckets()[bucket]);
            for array in gradients.chain([&losses]) {
                let y = graph.bind(array);
                graph.push(Fill { y, value: 0.0 });
            }
            graph.end_stage();
        }

        let fresh = if accumulates { graph.like(totals) } else { totals };
        let mut pass = Pass::inference(&mut graph, &self.state.weights)
            .with_gradients(&self.optimizer.gradients, accumulates);
        pass.recompute = split.recompute;
        pass.finished_buckets = self.reducer.as_ref().map(|_| Vec::new());
        let stores = Stores { weights: &self.state.weights, average: &self.state.average };
        self.objective.record(&mut pass, stores, inputs.slice(SETTINGS, Shape::vector(size)), fresh)?;
        let finished_buckets = pass.finished_buckets.take().unwrap_or_default();
        if accumulates {
            let ones = inputs.slice(Optimizer::SETTINGS, Shape::vector(2));
            graph.push(Combine::of(&[totals, fresh], ones, totals));
        }
        let last = if accumulates || self.reducer.is_some() { graph.end_stage() } else { 0 };

        self.optimizer.record(&mut graph, &self.state, inputs, totals);
        graph.drop_unused_ops();
        let stages = usize::from(accumulates)..last + 1;
        Ok((graph.finish()?, Bindings { upload, losses, stages, finished_buckets }))
    }
}
