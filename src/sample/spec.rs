//! The `sampling` section, resolved once for a batch into the parts that it names. No solver reads a setting.

use super::corrector::{self, Corrector};
use super::ode::Tolerance;
use super::pc::Ending;
use super::predictor::{Ancestral, Predictor, ReverseSde};
use super::schedule::Schedule;
use super::solvers::{Churn, Ddim, DpmOptions, DpmSolver, Heun};
use super::task::Task;
use crate::config::{Method, Posterior, PredictorKind, Sampling, SdeKind, Variance};
use crate::sde::Sde;

pub struct SamplerSpec {
    pub prior: Prior,
    pub solver: Solver,
    pub corrector: Option<Box<dyn Corrector>>,
    /// How often a corrector, built in or the caller's, moves in each step.
    pub corrections: usize,
    pub ending: Ending,
    /// Whether the grid is of whole timesteps, as in diffusers.
    pub is_on_timesteps: bool,
}

/// The noise that a batch starts from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prior {
    Normal,
    /// Normal, around the model's own mean image.
    Centred,
    /// Uniform between black and white.
    Uniform,
}

/// What takes `x` from one noise level to the next.
#[derive(Clone, Copy)]
pub enum Solver {
    /// Dormand-Prince, which chooses its own steps.
    Adaptive(Tolerance),
    Ddim(Ddim),
    Dpm(DpmOptions),
    Heun(Churn),
    /// One of the paper's predictors. Under `flow` it follows the probability flow.
    Paper {
        kind: PredictorKind,
        flow: bool,
        variance: Variance,
    },
}

impl SamplerSpec {
    pub fn of(settings: &Sampling, has_own_predictor: bool) -> Self {
        let is_pc = settings.method == Method::Pc;
        let is_on_timesteps = settings.spacing.is_of_timesteps();
        // A corrector forgets where it started. Any other sampler would take uniform noise for the mean image.
        let prior = if settings.uniform_prior && settings.has_corrector_alone() && !has_own_predictor {
            Prior::Uniform
        // The paper's stochastic samplers forget an offset of the prior.
        } else if settings.centered_prior && !is_pc {
            Prior::Centred
        } else {
            Prior::Normal
        };
        // Diffusers leaves the noise out at timestep 0 only, and the ancestral predictor knows that.
        let keeps_last_noise =
            settings.predictor == PredictorKind::AncestralSampling && is_on_timesteps && !has_own_predictor;
        let ending = match settings.method {
            Method::Ode if settings.noise_removal || settings.tweedie => Ending::Tweedie,
            Method::Pc if settings.tweedie => Ending::Tweedie,
            Method::Pc if settings.noise_removal && !keeps_last_noise => Ending::Mean,
            // The other solvers' grids end at the clean data, if the noise is to be removed.
            _ => Ending::Plain,
        };
        Self {
            prior,
            solver: Solver::of(settings),
            corrector: corrector::built_in(settings),
            corrections: if is_pc { settings.n_steps_each } else { 0 },
            ending,
            is_on_timesteps,
        }
    }
}

impl Solver {
    fn of(settings: &Sampling) -> Self {
        match settings.method {
            Method::Ode => Self::Adaptive(Tolerance::of(settings)),
            Method::Ddim => Self::Ddim(Ddim { eta: settings.eta }),
            Method::Euler => Self::Ddim(Ddim { eta: 0.0 }),
            Method::Dpmpp => Self::Dpm(DpmOptions {
                order: settings.solver_order,
                second_order: settings.solver_type,
                eta: settings.eta,
                lower_order_final: settings.lower_order_final,
                euler_at_final: settings.euler_at_final,
            }),
            Method::Heun => Self::Heun(Churn {
                amount: settings.churn,
                sigma_min: settings.churn_min,
                sigma_max: if settings.churn_max == 0.0 { f64::INFINITY } else { settings.churn_max },
                noise: settings.churn_noise,
            }),
            Method::Pc => Self::Paper {
                kind: settings.predictor,
                flow: settings.probability_flow || settings.predictor == PredictorKind::ProbabilityFlow,
                variance: settings.variance_type,
            },
        }
    }

    /// The predictor for a grid of `steps` steps, if there is one. On the published code's grid, `published_scales` is
    /// the number of the model's noise scales.
    pub fn predictor(
        self,
        sde: &Sde,
        steps: usize,
        published_scales: Option<usize>,
    ) -> Option<Box<dyn Predictor>> {
        // The published step of VP is made for the training's βs. With fewer steps it would leave noise behind.
        let suits_published_ancestral =
            published_scales.is_some_and(|scales| sde.kind != SdeKind::Vp || steps >= scales);
        Some(match self {
            Self::Adaptive(_) | Self::Paper { kind: PredictorKind::None, .. } => return None,
            Self::Ddim(ddim) => Box::new(ddim),
            Self::Dpm(options) => Box::new(DpmSolver::new(options, steps)),
            Self::Heun(churn) => Box::new(Heun::new(churn, steps)),
            Self::Paper { kind: PredictorKind::AncestralSampling, variance, .. }
                if variance != Variance::Auto || !suits_published_ancestral =>
            {
                Box::new(Ancestral { variance })
            }
            Self::Paper { kind, flow, .. } => Box::new(ReverseSde {
                kind,
                flow,
                schedule: published_scales.map(|_| Schedule::new(sde, steps)),
            }),
        })
    }
}

impl Tolerance {
    pub fn of(settings: &Sampling) -> Self {
        Self { rtol: settings.rtol, atol: settings.atol, max_evaluations: settings.max_evaluations }
    }
}

/// The way in which a measurement is imposed.
#[derive(Clone, Copy, PartialEq)]
pub enum PosteriorSpec {
    Replace,
    Perturbed,
    Moments { iterations: usize },
    Dps { zeta: f64 },
}

impl PosteriorSpec {
    pub fn of(task: Task, settings: &Sampling) -> Self {
        match settings.posterior {
            Posterior::Auto if task == Task::Complete && settings.method == Method::Pc => Self::Replace,
            Posterior::Auto | Posterior::Moments => {
                Self::Moments { iterations: settings.posterior_iterations }
            }
            Posterior::Replace => Self::Replace,
            Posterior::Perturbed => Self::Perturbed,
            Posterior::Dps => Self::Dps { zeta: settings.dps_scale },
        }
    }

    /// Whether it takes vector-Jacobian products.
    pub fn pulls_back(self) -> bool {
        matches!(self, Self::Dps { .. } | Self::Moments { iterations: 1.. })
    }
}
