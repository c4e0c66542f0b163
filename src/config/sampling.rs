//! The `sampling` section: how images are drawn.

use anyhow::{Result, ensure};

use super::section::{section, within};
use crate::choice::choices;

choices! {
    /// A sampler.
    Method { Pc = "pc", Ode = "ode", Heun = "heun", Dpmpp = "dpmpp", Ddim = "ddim" }
    /// A predictor of the predictor-corrector sampler.
    PredictorKind {
        EulerMaruyama = "euler_maruyama",
        ReverseDiffusion = "reverse_diffusion",
        AncestralSampling = "ancestral_sampling",
        ProbabilityFlow = "probability_flow",
        StochasticHeun = "stochastic_heun",
        None = "none",
    }
    /// A corrector of the predictor-corrector sampler.
    CorrectorKind { Langevin = "langevin", Ald = "ald", Hmc = "hmc", None = "none" }
}

section! {
    /// The `sampling` section.
    Sampling {
        method: Method = Method::Pc,
        predictor: PredictorKind = PredictorKind::EulerMaruyama,
        corrector: CorrectorKind = CorrectorKind::None,
        n_steps_each: usize = 1,
        noise_removal: bool = true,
        probability_flow: bool = false,
        snr: f64 = 0.16,
        /// 0 for the method's own default.
        steps: usize = 0,
        tweedie: bool = false,
        per_image_norms: bool = false,
        leapfrog_steps: usize = 3,
        churn: f64 = 0.0,
        rtol: f64 = 1e-5,
        atol: f64 = 1e-5,
        max_evaluations: usize = 20_000,
    }
}

impl Sampling {
    pub(super) fn validate(&self) -> Result<()> {
        let sampling = self;
        within!(
            sampling.n_steps_each in 0..=100,
            sampling.snr in 0.0..=10.0,
            sampling.steps in 0..=1_000_000,
            sampling.leapfrog_steps in 1..=100,
            sampling.churn in 0.0..=1e6,
            sampling.rtol in 1e-7..=1.0,
            sampling.atol in 1e-12..=1.0,
            sampling.max_evaluations in 1..=1 << 30,
        );
        ensure!(
            !(sampling.method == Method::Pc
                && sampling.probability_flow
                && sampling.predictor == PredictorKind::AncestralSampling),
            "ancestral_sampling has no probability flow; unset sampling.probability_flow, or pick another predictor"
        );
        Ok(())
    }

    /// Why `key` changes nothing under these settings, if so.
    pub(super) fn why_idle(&self, key: &str) -> Option<&'static str> {
        Some(match key {
            "predictor" | "corrector" | "probability_flow" | "snr" | "n_steps_each" | "per_image_norms"
            | "leapfrog_steps"
                if self.method != Method::Pc =>
            {
                "only the pc sampler uses it"
            }
            "snr" | "n_steps_each" if self.corrector == CorrectorKind::None => "there is no corrector",
            "per_image_norms" if self.corrector != CorrectorKind::Langevin => {
                "only the langevin corrector uses it"
            }
            "leapfrog_steps" if self.corrector != CorrectorKind::Hmc => "only the hmc corrector uses it",
            "churn" if self.method != Method::Heun => "only the heun sampler uses it",
            "steps" if self.method == Method::Ode => {
                "the ode sampler chooses its own steps, by <sampling.rtol> and <sampling.atol>"
            }
            _ => return None,
        })
    }
}
