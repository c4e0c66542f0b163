//! The `sampling` section: how images are drawn.

use anyhow::{Result, ensure};

use super::section::{section, within};
use crate::choice::choices;

choices! {
    /// A sampler.
    Method { Pc = "pc", Ode = "ode", Heun = "heun", Dpmpp = "dpmpp", Ddim = "ddim", Euler = "euler" }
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
    /// How a sampler's steps are spaced.
    Spacing {
        /// The published code's times under `pc`, and `karras` otherwise.
        Auto = "auto",
        /// Evenly in time.
        Uniform = "uniform",
        /// Evenly in the seventh root of σ.
        Karras = "karras",
        /// Evenly in ln σ.
        Exponential = "exponential",
        /// Whole timesteps, up from 0, as in diffusers.
        Leading = "leading",
        /// Whole timesteps, down from the last, as in diffusers.
        Trailing = "trailing",
        /// Whole timesteps from the last to 0, as in diffusers.
        Linspace = "linspace",
    }
    /// The variance of an ancestral step.
    Variance {
        /// `fixed_small`, except that VP takes β on the published grid of at least `model.num_scales` steps.
        Auto = "auto",
        /// The forward chain's posterior variance.
        FixedSmall = "fixed_small",
        /// The forward step's own variance, β.
        FixedLarge = "fixed_large",
        /// Between the two, as the network says.
        LearnedRange = "learned_range",
    }
    /// How DPM-Solver++ weighs its correction of second order.
    SolverType { Midpoint = "midpoint", Heun = "heun" }
    /// What a model with discrete noise scales is told at a time between two of them.
    Interpolation {
        /// `linear` for VP and `nearest` for VE, as in the published code.
        Auto = "auto",
        /// A fractional label.
        Linear = "linear",
        /// The scale below, as in appendix G.
        Rounding = "rounding",
        /// The nearest scale.
        Nearest = "nearest",
    }
    /// How a measurement steers sampling.
    Posterior {
        /// `replace` for what is known exactly under `pc`, and `moments` otherwise.
        Auto = "auto",
        /// The denoised image is conditioned on it, with the model's own covariance.
        Moments = "moments",
        /// Diffusion posterior sampling, by Chung et al. (2023).
        Dps = "dps",
        /// The paper's appendices I.2 and I.3: perturbed data overwrite what is known.
        Replace = "replace",
        /// The paper's appendix I.4: the likelihood of a perturbed measurement joins the score.
        Perturbed = "perturbed",
    }
}

impl Spacing {
    pub(crate) fn is_of_timesteps(self) -> bool {
        matches!(self, Self::Leading | Self::Trailing | Self::Linspace)
    }
}

section! {
    /// The `sampling` section.
    Sampling {
        /// The sampler.
        method: Method = Method::Pc,
        /// The predictor of `pc`.
        predictor: PredictorKind = PredictorKind::EulerMaruyama,
        /// The corrector of `pc`.
        corrector: CorrectorKind = CorrectorKind::None,
        /// The corrector's steps at each time.
        n_steps_each: usize = 1,
        /// Whether the last step leaves its noise out.
        noise_removal: bool = true,
        /// Whether the predictor follows the probability-flow ODE, and adds no noise.
        probability_flow: bool = false,
        /// The corrector's signal-to-noise ratio.
        snr: f64 = 0.16,
        /// The steps from noise to data, or 0 for the method's own default.
        steps: usize = 0,
        /// Whether Tweedie's formula takes the place of the last predictor step.
        tweedie: bool = false,
        /// Whether `langevin` sizes each image's step by its own norms, and not by the batch's mean.
        per_image_norms: bool = false,
        /// Whether `langevin` takes √d for the norm of its noise.
        expected_noise_norm: bool = false,
        /// The leapfrog steps of `hmc`.
        leapfrog_steps: usize = 3,
        /// The noise that `heun` adds along the way; 0 is deterministic.
        churn: f64 = 0.0,
        /// The least σ at which `heun` adds noise.
        churn_min: f64 = 0.0,
        /// The largest such σ, or 0 for no limit.
        churn_max: f64 = 0.0,
        /// It multiplies the noise that `heun` adds.
        churn_noise: f64 = 1.0,
        /// The ODE solver's relative tolerance.
        rtol: f64 = 1e-5,
        /// The ODE solver's absolute tolerance.
        atol: f64 = 1e-5,
        /// The evaluations of the score after which the ODE solver gives up.
        max_evaluations: usize = 20_000,
        /// How the steps are spaced.
        spacing: Spacing = Spacing::Auto,
        /// How a discrete model is read between its noise levels.
        interpolation: Interpolation = Interpolation::Auto,
        /// How much fresh noise `ddim` and `dpmpp` draw in each step, from 0 to 1.
        eta: f64 = 0.0,
        /// The variance of an ancestral step.
        variance_type: Variance = Variance::Auto,
        /// Added to every timestep of the `leading` spacing.
        steps_offset: usize = 0,
        /// Whether `ddim` on timesteps ends at the clean data, and not at timestep 0.
        set_alpha_to_one: bool = true,
        /// Whether `dpmpp`, `heun` and `euler` end at the least noise level, and not at the clean data.
        final_sigma_min: bool = false,
        /// `dpmpp` leaves out the timesteps whose σ is above this. 0 for no limit.
        sigma_limit: f64 = 0.0,
        /// The order of `dpmpp`, from 1 to 3.
        solver_order: usize = 2,
        /// The second-order step of `dpmpp`.
        solver_type: SolverType = SolverType::Midpoint,
        /// Whether `dpmpp` lowers its order towards the end, when it has fewer than 15 steps.
        lower_order_final: bool = false,
        /// Whether the last step of `dpmpp` is always of first order.
        euler_at_final: bool = false,
        /// Whether every sampler clips its denoised images.
        clip: bool = false,
        /// Whether the samplers clip whose schedulers do so in diffusers: `pc`, `ddim` and `heun`.
        clip_sample: bool = false,
        /// Where denoised images are clipped, with black at −1 and white at 1.
        clip_range: f64 = 1.0,
        /// Whether each denoised image is clipped at its own quantile, and shrunk by it.
        thresholding: bool = false,
        /// That quantile.
        threshold_ratio: f64 = 0.995,
        /// The largest threshold.
        threshold_max: f64 = 1.0,
        /// Whether a model starts from noise around its own mean image, and not around 0.
        centered_prior: bool = false,
        /// Whether a corrector with no predictor starts from uniform noise between black and white, as NCSN's does.
        uniform_prior: bool = false,
        /// The weight of classifier-free guidance: 1 is the conditional score, and 0 the unconditional.
        guidance: f64 = 1.0,
        /// The least σ at which guidance acts.
        guidance_min: f64 = 0.0,
        /// The largest such σ, or 0 for no limit.
        guidance_max: f64 = 0.0,
        /// How a measurement steers the sampler.
        posterior: Posterior = Posterior::Auto,
        /// The most vector-Jacobian products that `moments` takes for each score.
        posterior_iterations: usize = 4,
        /// The step size ζ of `dps`.
        dps_scale: f64 = 0.5,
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
            sampling.churn_min in 0.0..=1e6,
            sampling.churn_max in 0.0..=1e6,
            sampling.churn_noise in 0.0..=2.0,
            sampling.rtol in 1e-7..=1.0,
            sampling.atol in 1e-12..=1.0,
            sampling.max_evaluations in 1..=1 << 30,
            sampling.eta in 0.0..=1.0,
            sampling.steps_offset in 0..=1_000_000,
            sampling.sigma_limit in 0.0..=1e30,
            sampling.solver_order in 1..=3,
            sampling.clip_range in 1e-6..=1e6,
            sampling.threshold_ratio in 0.0..=1.0,
            sampling.threshold_max in 1.0..=1e6,
            sampling.guidance in -1e3..=1e3,
            sampling.guidance_min in 0.0..=1e30,
            sampling.guidance_max in 0.0..=1e30,
            sampling.posterior_iterations in 0..=1000,
            sampling.dps_scale in 0.0..=1e6,
        );
        ensure!(
            !(sampling.method == Method::Pc
                && sampling.probability_flow
                && sampling.predictor == PredictorKind::AncestralSampling),
            "ancestral_sampling has no probability flow; unset sampling.probability_flow, or pick another predictor"
        );
        ensure!(
            sampling.guidance_max == 0.0 || sampling.guidance_min < sampling.guidance_max,
            "sampling.guidance_min must be below sampling.guidance_max"
        );
        Ok(())
    }

    /// Whether the sampler draws noise after its start.
    pub(crate) fn is_stochastic(&self) -> bool {
        match self.method {
            Method::Pc => {
                let flows = self.probability_flow || self.predictor == PredictorKind::ProbabilityFlow;
                !flows || self.corrector != CorrectorKind::None && self.n_steps_each > 0
            }
            Method::Heun => self.churn > 0.0,
            Method::Ddim | Method::Dpmpp => self.eta > 0.0,
            Method::Ode | Method::Euler => false,
        }
    }

    /// Whether a corrector does all the work, as in annealed Langevin dynamics.
    pub(crate) fn has_corrector_alone(&self) -> bool {
        self.method == Method::Pc && self.predictor == PredictorKind::None
    }

    /// Why `key` changes nothing under these settings, if so.
    pub(super) fn why_idle(&self, key: &str) -> Option<&'static str> {
        let method = self.method;
        Some(match key {
            "predictor"
            | "corrector"
            | "probability_flow"
            | "snr"
            | "n_steps_each"
            | "per_image_norms"
            | "expected_noise_norm"
            | "leapfrog_steps"
            | "variance_type"
                if method != Method::Pc =>
            {
                "only the pc sampler uses it"
            }
            "snr" | "n_steps_each" if self.corrector == CorrectorKind::None => "there is no corrector",
            "per_image_norms" | "expected_noise_norm" if self.corrector != CorrectorKind::Langevin => {
                "only the langevin corrector uses it"
            }
            "uniform_prior" if !self.has_corrector_alone() => {
                "only a corrector with no predictor starts from it"
            }
            "leapfrog_steps" if self.corrector != CorrectorKind::Hmc => "only the hmc corrector uses it",
            "variance_type" if self.predictor != PredictorKind::AncestralSampling => {
                "only the ancestral_sampling predictor uses it"
            }
            "churn" | "churn_min" | "churn_max" | "churn_noise" if method != Method::Heun => {
                "only the heun sampler uses it"
            }
            "churn_min" | "churn_max" | "churn_noise" if self.churn == 0.0 => "<sampling.churn> is 0",
            "steps" | "spacing" | "interpolation" if method == Method::Ode => {
                "the ode sampler chooses its own steps, by <sampling.rtol> and <sampling.atol>"
            }
            "rtol" | "atol" | "max_evaluations" if method != Method::Ode => "only the ode sampler uses it",
            "eta" if !matches!(method, Method::Ddim | Method::Dpmpp) => "only ddim and dpmpp use it",
            "steps_offset" if self.spacing != Spacing::Leading => "only the leading spacing uses it",
            "set_alpha_to_one" if method != Method::Ddim || !self.spacing.is_of_timesteps() => {
                "only ddim uses it, with the leading, trailing or linspace spacing"
            }
            "solver_order" | "solver_type" | "lower_order_final" | "euler_at_final" | "sigma_limit"
                if method != Method::Dpmpp =>
            {
                "only the dpmpp sampler uses it"
            }
            "clip_sample"
                if self.clip_sample && matches!(method, Method::Dpmpp | Method::Euler | Method::Ode) =>
            {
                "this sampler clips only with <sampling.clip>"
            }
            "clip_range" if !self.clip && !self.clip_sample => "nothing is clipped without <sampling.clip>",
            "threshold_ratio" | "threshold_max" if !self.thresholding => "<sampling.thresholding> is off",
            "dps_scale" if self.posterior != Posterior::Dps => "<sampling.posterior> is not dps",
            _ => return None,
        })
    }
}
