//! The flags that choose a sampler and an ODE solver's tolerances.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::condition::ConditionFlags;
use super::model::ModelFlags;
use crate::cli::session::Session;
use crate::cli::values::{positive, value_enums};
use crate::config::{CorrectorKind, Method, Posterior, PredictorKind, Settings, Spacing};
use crate::models::{Classifier, Model};
use crate::report;
use crate::runtime::Device;
use crate::sample::{Sampler, Task};

value_enums!(Method, PredictorKind, CorrectorKind, Spacing, Posterior);

#[derive(Args)]
#[command(next_help_heading = "ODE solver")]
pub struct SolverFlags {
    /// The relative tolerance [default: 1e-5]
    #[arg(id = "sampling.rtol", long = "rtol", value_name = "RTOL")]
    rtol: Option<f64>,
    /// The absolute tolerance [default: 1e-5]
    #[arg(id = "sampling.atol", long = "atol", value_name = "ATOL")]
    atol: Option<f64>,
    /// Give up after this many evaluations of the score [default: 20000]
    #[arg(id = "sampling.max_evaluations", long = "max-evaluations", value_name = "N", value_parser = positive)]
    max_evaluations: Option<usize>,
}

impl SolverFlags {
    pub fn apply(&self, settings: &mut Settings) {
        settings.sampling().rtol(self.rtol).atol(self.atol).max_evaluations(self.max_evaluations);
    }
}

/// The flags of a sampler's steps, which `encode` and `decode` have too.
#[derive(Args)]
#[command(next_help_heading = "Sampler")]
pub struct StepFlags {
    /// The method [default: the checkpoint's; pc with --predictor or --corrector; for latents, ode or an imported scheduler]
    #[arg(id = "sampling.method", long = "sampler", value_name = "SAMPLER", ignore_case = true)]
    sampler: Option<Method>,
    /// Steps from noise to image [default: 20 for dpmpp, or 64 on tables; 18 for heun, 50 for ddim and euler, model.num_scales for pc]
    #[arg(id = "sampling.steps", long = "steps", value_name = "N", value_parser = positive)]
    steps: Option<usize>,
    /// How the steps are spaced; leading, trailing and linspace are diffusers' timesteps [default: the checkpoint's]
    #[arg(id = "sampling.spacing", long = "spacing", value_name = "SPACING", ignore_case = true)]
    spacing: Option<Spacing>,
    /// The fresh noise that ddim and dpmpp draw in each step, from 0 to 1 [default: 0]
    #[arg(id = "sampling.eta", long = "eta", value_name = "ETA")]
    eta: Option<f64>,
    /// Keep each denoised image between black and white
    #[arg(id = "sampling.clip", long = "clip")]
    clip: bool,
    /// Do not clip or threshold denoised images, even if the model's scheduler does
    #[arg(long, conflicts_with = "sampling.clip")]
    no_clip: bool,
}

impl StepFlags {
    pub fn apply(&self, settings: &mut Settings) {
        let sampling =
            settings.sampling().method(self.sampler).steps(self.steps).spacing(self.spacing).eta(self.eta);
        if self.no_clip {
            sampling.clip(false).clip_sample(false).thresholding(false);
        } else {
            sampling.clip(self.clip.then_some(true));
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Sampler")]
pub struct SamplerFlags {
    #[command(flatten)]
    steps: StepFlags,
    /// The predictor of pc
    #[arg(id = "sampling.predictor", long = "predictor", value_name = "PREDICTOR", ignore_case = true)]
    predictor: Option<PredictorKind>,
    /// The corrector of pc
    #[arg(id = "sampling.corrector", long = "corrector", value_name = "CORRECTOR", ignore_case = true)]
    corrector: Option<CorrectorKind>,
    /// Corrector steps at each time
    #[arg(id = "sampling.n_steps_each", long = "corrector-steps", value_name = "N")]
    corrector_steps: Option<usize>,
    /// The corrector's signal-to-noise ratio
    #[arg(id = "sampling.snr", long = "snr", value_name = "R")]
    snr: Option<f64>,
    /// Size each image's Langevin step by its own norms, not the batch's mean
    #[arg(long)]
    per_image_norms: bool,
    /// The noise that heun adds along the way; 0 is deterministic, and 10 to 40 is usual
    #[arg(id = "sampling.churn", long = "churn", value_name = "CHURN")]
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
    #[command(flatten)]
    pub condition: ConditionFlags,
    #[command(flatten)]
    solver: SolverFlags,
}

impl SamplerFlags {
    pub fn apply(&self, settings: &mut Settings) {
        settings
            .sampling()
            .predictor(self.predictor)
            .corrector(self.corrector)
            .n_steps_each(self.corrector_steps)
            .snr(self.snr)
            .per_image_norms(self.per_image_norms.then_some(true))
            .churn(self.churn)
            .tweedie(self.tweedie.then_some(true))
            .noise_removal(self.no_denoise.then_some(false));
        self.steps.apply(settings);
        self.solver.apply(settings);
        self.condition.apply(settings, self.classifier.is_some());
    }

    /// The model, and its sampler for drawing new images.
    pub fn open(&self, model: &ModelFlags, session: &Session, device: &Device) -> Result<(Model, Sampler)> {
        self.open_for(Task::Sample, model, session, device, |_| ())
    }

    /// The model, and its sampler for `task`. `flags` sets what the command's other flags stand for.
    pub fn open_for(
        &self,
        task: Task,
        model: &ModelFlags,
        session: &Session,
        device: &Device,
        flags: impl FnOnce(&mut Settings),
    ) -> Result<(Model, Sampler)> {
        let wants_class = self.condition.has_class() && self.classifier.is_none();
        let (model, mut sampler) = open_for_task(task, model, wants_class, session, device, |settings| {
            self.apply(settings);
            flags(settings);
        })?;
        let classifier = self.classifier.as_ref().map(|path| Classifier::open(path, device)).transpose()?;
        self.condition.steer(&mut sampler, classifier.as_ref())?;
        Ok((model, sampler))
    }
}

/// The sampler of a command that has no [`SamplerFlags`]. `flags` sets what its other flags stand for.
pub fn open_sampler(
    task: Task,
    model: &ModelFlags,
    condition: &ConditionFlags,
    session: &Session,
    flags: impl FnOnce(&mut Settings),
) -> Result<Sampler> {
    let (_, mut sampler) =
        open_for_task(task, model, condition.has_class(), session, &session.device()?, |settings| {
            condition.apply(settings, false);
            flags(settings);
        })?;
    condition.steer(&mut sampler, None)?;
    Ok(sampler)
}

fn open_for_task(
    task: Task,
    model: &ModelFlags,
    wants_class: bool,
    session: &Session,
    device: &Device,
    flags: impl FnOnce(&mut Settings),
) -> Result<(Model, Sampler)> {
    let mut chosen = Settings::default();
    let model = model.open(wants_class, session, device, |settings| {
        flags(settings);
        // The task's own defaults are filled in first, so that a key without effect is told by the sampler that runs.
        let sampling = task.sampling(&settings.config, settings);
        if settings.is_explicit("sampling.method") && sampling.method != settings.config.sampling.method {
            report::warn("sampling.method has no effect: only the ode sampler gives a likelihood");
        }
        settings.config.sampling = sampling;
        chosen = settings.clone();
    })?;
    let sampler = Sampler::with_settings(&model, chosen);
    Ok((model, sampler))
}
