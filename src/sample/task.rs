//! What a sampler is asked for, and the method that serves it where none was chosen.

use crate::config::{
    Config, CorrectorKind, Method, Posterior, PredictorKind, Sampling, Settings, Spacing, Variance,
};

/// The steps of the default sampler for `moments`.
const MOMENTS_STEPS: usize = 30;
/// The other ways to impose a measurement move a little at a time, and need many more.
const GRADUAL_STEPS: usize = 250;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Task {
    Sample,
    /// Drawing what is missing, where the rest is known exactly: inpainting and colorization.
    Complete,
    Restore,
    Decode,
    Encode,
    /// Encoding and decoding by one and the same method.
    Interpolate,
    Likelihood,
    /// The score at given points.
    Score,
}

impl Task {
    /// The settings of `config` for this task. Keys that `chosen` set on purpose are kept.
    pub fn sampling(self, config: &Config, chosen: &Settings) -> Sampling {
        let any_chosen =
            |keys: &[&str]| keys.iter().any(|key| chosen.is_explicit(&format!("sampling.{key}")));
        let has_method = any_chosen(&["method", "predictor", "corrector"]);
        let mut sampling = config.sampling.clone();
        match self {
            Self::Complete | Self::Restore if !has_method => {
                self.choose_for_measurement(&mut sampling, any_chosen)
            }
            Self::Decode | Self::Encode | Self::Interpolate if !has_method => {
                sampling.method = self.method_for_latents(&sampling, any_chosen);
                if !any_chosen(&["churn"]) {
                    sampling.churn = 0.0;
                }
            }
            Self::Likelihood => sampling.method = Method::Ode,
            _ => (),
        }
        sampling
    }

    /// A model's own sampler is made for speed, and a deterministic one cannot mend an early guess that goes
    /// against the measurement. So the default draws noise, unless the model has the paper's whole sampler.
    fn choose_for_measurement(self, sampling: &mut Sampling, any_chosen: impl Fn(&[&str]) -> bool) {
        let has_corrector = sampling.method == Method::Pc && sampling.corrector != CorrectorKind::None;
        let replaces =
            matches!(sampling.posterior, Posterior::Auto | Posterior::Replace) && self == Self::Complete;
        if has_corrector && replaces || any_chosen(&["churn", "rtol", "atol", "snr", "n_steps_each"]) {
            return;
        }
        let mut default = sampling.clone();
        default.spacing = Spacing::Karras;
        default.steps = GRADUAL_STEPS;
        match sampling.posterior {
            Posterior::Auto | Posterior::Moments => {
                default.method = Method::Dpmpp;
                default.eta = 1.0;
                default.steps = MOMENTS_STEPS;
            }
            Posterior::Dps => {
                default.method = Method::Pc;
                default.predictor = PredictorKind::AncestralSampling;
                default.corrector = CorrectorKind::None;
                default.variance_type = Variance::FixedSmall;
            }
            Posterior::Replace | Posterior::Perturbed => {
                default.method = Method::Pc;
                default.predictor = PredictorKind::ReverseDiffusion;
                default.corrector = CorrectorKind::Langevin;
            }
        }
        *sampling = Sampling {
            steps: if any_chosen(&["steps"]) { sampling.steps } else { default.steps },
            spacing: if any_chosen(&["spacing"]) { sampling.spacing } else { default.spacing },
            eta: if any_chosen(&["eta"]) { sampling.eta } else { default.eta },
            ..default
        };
    }

    /// The ODE, unless steps were asked for or the model came with a deterministic scheduler of its own.
    fn method_for_latents(self, sampling: &Sampling, any_chosen: impl Fn(&[&str]) -> bool) -> Method {
        let is_fit = match sampling.method {
            Method::Ddim | Method::Heun | Method::Euler => true,
            Method::Dpmpp => self == Self::Decode,
            Method::Pc | Method::Ode => false,
        };
        let has_scheduler = sampling.spacing != Spacing::Auto && self != Self::Interpolate;
        if any_chosen(&["steps", "spacing", "eta"]) {
            if is_fit { sampling.method } else { Method::Ddim }
        } else if is_fit && has_scheduler && !any_chosen(&["rtol", "atol", "max_evaluations"]) {
            sampling.method
        } else {
            Method::Ode
        }
    }
}
