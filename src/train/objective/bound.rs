//! An objective together with the network that it trains: all that the loop knows of either.

use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, ensure};

use super::Objective;
use super::batch::Batch;
use super::classification::Classification;
use super::denoising::Denoising;
use super::program::{Program, Stores};
use super::sliced::Sliced;
use super::spec::LossSpec;
use crate::config::Config;
use crate::io::checkpoint::Role;
use crate::models::{Architecture, ConditionInput, Preconditioner};
use crate::nn::{Blueprint, Frequencies, NoiseFeatures, Parameters, Pass};
use crate::runtime::Tensor;
use crate::runtime::philox::Key;

/// What a run trains, and by which objective.
#[derive(Clone)]
pub enum Goal {
    Denoiser(Arc<dyn Objective>),
    Classifier,
    GeneralScore(Sliced),
}

impl Goal {
    /// The engine's own objective for a network in `role`.
    pub fn usual(role: Role) -> Self {
        match role {
            Role::Score => Self::Denoiser(Arc::new(Denoising::new())),
            Role::Classifier { .. } => Self::Classifier,
            Role::GeneralScore => Self::GeneralScore(Sliced::of_diffused_examples()),
        }
    }

    /// Names the objective in `config`, unless it is a usual one. Fails if `config` asks for another.
    pub fn record_in(&self, config: &mut Config) -> Result<()> {
        let name = self.objective().name();
        ensure!(!name.is_empty(), "an objective needs a name");
        let asked = &config.training.objective;
        ensure!(
            // A config file's text is read in lower case.
            asked.is_empty() || asked.to_lowercase() == name.to_lowercase(),
            "training.objective is `{asked}`, and this would train with `{name}`; only the program that defines an \
             objective can train with it"
        );
        let is_usual = matches!(self, Self::Classifier) || name == Denoising::new().name();
        config.training.objective = if is_usual { String::new() } else { name.into() };
        Ok(())
    }

    pub fn objective(&self) -> &dyn Objective {
        match self {
            Self::Denoiser(objective) => &**objective,
            Self::Classifier => &Classification,
            Self::GeneralScore(sliced) => sliced,
        }
    }
}

#[derive(Clone)]
pub struct BoundObjective {
    pub config: Arc<Config>,
    pub network: Arc<Architecture>,
    pub goal: Goal,
    /// Whether examples bring their own noise. Otherwise the device draws it.
    pub is_noise_given: bool,
    /// Whether examples say which of their values are known.
    pub has_gaps: bool,
    role: Role,
    pub(super) spec: LossSpec,
    pub(super) preconditioner: Arc<Preconditioner>,
    /// What the objective did when it was first asked. The public fields must not change after that.
    program: Arc<OnceLock<Program>>,
}

#[derive(Default)]
pub struct Example<'a> {
    /// In the model's range. They are finite, even in a gap.
    pub pixels: &'a [f32],
    pub t: f64,
    /// What a classifier is to answer.
    pub class: u32,
    /// This example's part of [`ConditionInput::encode`]. It is empty where the condition is dropped.
    pub condition: &'a [f32],
    /// Read under [`BoundObjective::is_noise_given`].
    pub noise: &'a [f32],
    /// 1 for each value that is known, and 0 for each gap. Read under [`BoundObjective::has_gaps`].
    pub known: &'a [f32],
}

/// What each example's loss is multiplied by.
#[derive(Clone, Copy)]
pub struct LossScale {
    /// The example's share of the batch.
    pub share: f64,
    /// A further factor on the gradient alone, which keeps it in the range of half precision.
    pub gradient: f64,
}

impl BoundObjective {
    /// The usual objective for `role`. A network that `model.custom` names needs its `blueprint`.
    pub fn new(config: &Config, role: Role, blueprint: Option<&Blueprint>) -> Result<Self> {
        let network = match role {
            Role::Score | Role::GeneralScore => Architecture::new(config, blueprint)?,
            Role::Classifier { classes } => Architecture::classifier(config, classes),
        };
        Ok(Self::of(config, role, Arc::new(network)))
    }

    pub fn of(config: &Config, role: Role, network: Arc<Architecture>) -> Self {
        Self {
            config: Arc::new(config.clone()),
            network,
            goal: Goal::usual(role),
            is_noise_given: false,
            has_gaps: config.model.known_cells,
            role,
            spec: LossSpec::of(config, role),
            preconditioner: Arc::new(Preconditioner::new(config)),
            program: Arc::default(),
        }
    }

    pub fn with_goal(self, goal: Goal) -> Self {
        Self { goal, program: Arc::default(), ..self }
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn parameters(&self) -> &Parameters {
        &self.network.parameters
    }

    pub fn features(&self) -> &NoiseFeatures {
        &self.network.features
    }

    /// How the network reads its condition, if it has one.
    pub fn condition_input(&self) -> Option<ConditionInput> {
        ConditionInput::of(&self.config).filter(|_| self.role == Role::Score)
    }

    /// The time at which the batch's image `image` is perturbed.
    pub fn draw_time(&self, key: Key, image: usize) -> f64 {
        self.spec.times.draw(&self.preconditioner.sde, key, image)
    }

    /// The same, with `factor` times the noise.
    pub fn draw_noisier_time(&self, key: Key, image: usize, factor: f64) -> f64 {
        self.spec.times.noisier(factor).draw(&self.preconditioner.sde, key, image)
    }

    pub fn upload_size(&self, count: usize) -> Result<usize> {
        Ok(self.program()?.upload_size(count))
    }

    /// The upload for `count` images, of which those past `examples` weigh nothing.
    pub fn pack(
        &self,
        frequencies: &Frequencies,
        examples: &[Example],
        count: usize,
        key: Key,
        scale: LossScale,
    ) -> Result<Vec<f32>> {
        let recorded = self.program()?;
        if examples.is_empty() {
            return Ok(recorded.finish(Vec::new(), count, key));
        }
        let (program, upload) =
            self.describe(Batch::new(self, Some(frequencies), examples, count, key, scale))?;
        ensure!(
            program == *recorded,
            "the objective `{}` made other calls than at first; give a term the factor 0 rather than leave it out",
            self.goal.objective().name()
        );
        Ok(recorded.finish(upload, count, key))
    }

    /// Records each image's loss and, if the pass wants them, the weights' gradients.
    pub fn record(&self, pass: &mut Pass, stores: Stores, upload: Tensor, losses: Tensor) -> Result<()> {
        let program = self.program()?;
        let backend = pass.graph.device().backend();
        ensure!(
            program.teachers().all(|teacher| std::ptr::addr_eq(teacher.device.backend(), backend)),
            "a teacher must be opened on the very `Device` that the run trains on"
        );
        program.record(pass, &self.network, stores, upload, losses);
        Ok(())
    }

    /// The objective's calls for one blank example.
    fn program(&self) -> Result<&Program> {
        if let Some(program) = self.program.get() {
            return Ok(program);
        }
        let key = Key { seed: self.config.seed, step: 0, first_image: 0 };
        let blank = [Example { t: self.draw_time(key, 0), ..Example::default() }];
        let scale = LossScale { share: 1.0, gradient: 1.0 };
        let (program, _) = self.describe(Batch::new(self, None, &blank, 1, key, scale))?;
        Ok(self.program.get_or_init(|| program))
    }

    fn describe(&self, mut batch: Batch) -> Result<(Program, Vec<f32>)> {
        let objective = self.goal.objective();
        let described = objective.loss(&mut batch).and_then(|()| batch.finish());
        described.with_context(|| format!("the objective `{}` failed", objective.name()))
    }
}
