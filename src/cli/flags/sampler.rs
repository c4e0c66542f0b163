//! The flags that choose a sampler and an ODE solver's tolerances.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::model::ModelFlags;
use crate::cli::session::Session;
use crate::cli::values::{positive, value_enums};
use crate::config::{CorrectorKind, Method, PredictorKind, Settings};
use crate::models::{Classifier, Model};
use crate::runtime::Device;
use crate::sample::Sampler;

value_enums!(Method, PredictorKind, CorrectorKind);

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

#[derive(Args)]
#[command(next_help_heading = "Sampler")]
pub struct SamplerFlags {
    /// The method [default: the checkpoint's; pc with --predictor or --corrector]
    #[arg(id = "sampling.method", long = "sampler", value_name = "SAMPLER", ignore_case = true)]
    sampler: Option<Method>,
    /// Steps from noise to image [default: 20 for dpmpp, 18 for heun, 50 for ddim, model.num_scales for pc]
    #[arg(id = "sampling.steps", long = "steps", value_name = "N", value_parser = positive)]
    steps: Option<usize>,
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
    pub fn apply(&self, settings: &mut Settings) {
        settings
            .sampling()
            .method(self.sampler)
            .steps(self.steps)
            .predictor(self.predictor)
            .corrector(self.corrector)
            .n_steps_each(self.corrector_steps)
            .snr(self.snr)
            .per_image_norms(self.per_image_norms.then_some(true))
            .churn(self.churn)
            .tweedie(self.tweedie.then_some(true))
            .noise_removal(self.no_denoise.then_some(false));
        self.solver.apply(settings);
    }

    /// The model, and its sampler.
    pub fn open(&self, model: &ModelFlags, session: &Session, device: &Device) -> Result<(Model, Sampler)> {
        let model = model.open(session, device, |settings| self.apply(settings))?;
        let mut sampler = Sampler::new(&model);
        if let (Some(path), Some(class)) = (&self.classifier, self.class) {
            sampler.guide(&Classifier::open(path, device)?, class, self.guidance)?;
        }
        Ok((model, sampler))
    }
}
