//! A diffusers scheduler's settings as an SDE and a sampler.

use std::f64::consts::FRAC_PI_2;

use anyhow::{Result, ensure};

use super::Keys;
use crate::config::{
    Config, Interpolation, Method, Prediction, PredictorKind, Sampling, SdeKind, SolverType, Spacing,
    Variance,
};
use crate::report;

/// All but the last describe a discrete VP model by the same keys and defaults.
const SCHEDULERS: [&str; 6] = [
    "DDPMScheduler",
    "DDIMScheduler",
    "PNDMScheduler",
    "DPMSolverMultistepScheduler",
    "EulerDiscreteScheduler",
    "ScoreSdeVeScheduler",
];

pub fn apply(keys: &Keys, config: &mut Config) -> Result<()> {
    let scheduler = keys.choice("_class_name", &SCHEDULERS)?;
    config.training.continuous = scheduler == "ScoreSdeVeScheduler";
    config.use_sde(if config.training.continuous { SdeKind::Ve } else { SdeKind::Vp });
    let Config { model, sampling, training, .. } = config;
    let count = keys.get("num_train_timesteps", if training.continuous { 2000 } else { 1000 })?;
    ensure!((2..=100_000).contains(&count), keys.refuse("num_train_timesteps", "must be from 2 to 100000"));
    model.num_scales = count;
    if training.continuous {
        model.sigma_min = keys.get("sigma_min", 0.01)?;
        model.sigma_max = keys.get("sigma_max", 1348.0)?;
        sampling.snr = keys.get("snr", 0.15)?;
        sampling.n_steps_each = keys.get("correct_steps", 1)?;
        return Ok(());
    }

    ensure!(
        !keys.is_set("rescale_betas_zero_snr"),
        keys.refuse("rescale_betas_zero_snr", "the engine cannot run: no VP SDE loses all of the signal")
    );
    ensure!(
        keys.get("timestep_type", "discrete".to_owned())? == "discrete",
        keys.refuse("timestep_type", "the engine cannot run")
    );
    model.prediction = match keys.choice("prediction_type", &["epsilon", "v_prediction", "sample"])? {
        "v_prediction" => Prediction::Velocity,
        // Early versions had a flag for this.
        "epsilon" if keys.get("predict_epsilon", true)? => Prediction::Published,
        _ => Prediction::Sample,
    };
    let (betas, is_linear) = betas(keys, count)?;
    let range = [betas[0], betas[count - 1]].map(|beta| beta * count as f64);
    match range {
        [low, high] if is_linear && 1e-6 <= low && low <= high && high <= 100.0 => {
            model.beta_min = low;
            model.beta_max = high;
        }
        _ => model.betas = betas,
    }
    match scheduler {
        "DDPMScheduler" => ddpm(keys, sampling),
        "DDIMScheduler" => ddim(keys, sampling),
        "DPMSolverMultistepScheduler" => dpm_solver(keys, sampling),
        "EulerDiscreteScheduler" => euler(keys, sampling),
        _ => pndm(keys, sampling),
    }
}

fn ddpm(keys: &Keys, sampling: &mut Sampling) -> Result<()> {
    sampling.predictor = PredictorKind::AncestralSampling;
    let variances = ["fixed_small", "fixed_small_log", "fixed_large", "fixed_large_log", "learned_range"];
    sampling.variance_type = match keys.choice("variance_type", &variances)? {
        "fixed_small" | "fixed_small_log" => Variance::FixedSmall,
        "fixed_large" | "fixed_large_log" => Variance::FixedLarge,
        _ => Variance::LearnedRange,
    };
    timesteps(keys, sampling, "leading")?;
    clipping(keys, sampling, true)
}

fn ddim(keys: &Keys, sampling: &mut Sampling) -> Result<()> {
    sampling.method = Method::Ddim;
    timesteps(keys, sampling, "leading")?;
    clipping(keys, sampling, true)
}

fn pndm(keys: &Keys, sampling: &mut Sampling) -> Result<()> {
    report::warn("PNDM's own steps are not built, so the model will sample by ddim on the same timesteps");
    sampling.method = Method::Ddim;
    timesteps(keys, sampling, "leading")?;
    sampling.set_alpha_to_one = keys.get("set_alpha_to_one", false)?;
    clipping(keys, sampling, false)
}

fn euler(keys: &Keys, sampling: &mut Sampling) -> Result<()> {
    sampling.method = Method::Euler;
    timesteps(keys, sampling, "linspace")?;
    sigmas(keys, sampling)?;
    if keys.get("interpolation_type", "linear".to_owned())? != "linear" {
        warn_of_difference("interpolation_type");
    }
    clipping(keys, sampling, false)
}

fn dpm_solver(keys: &Keys, sampling: &mut Sampling) -> Result<()> {
    sampling.method = Method::Dpmpp;
    let algorithm = keys.get("algorithm_type", "dpmsolver++".to_owned())?;
    sampling.eta = f64::from(algorithm.starts_with("sde-"));
    if algorithm.ends_with("dpmsolver") {
        warn_of_difference("algorithm_type");
    }
    sampling.solver_order = keys.get("solver_order", 2)?;
    ensure!((1..=3).contains(&sampling.solver_order), keys.refuse("solver_order", "must be from 1 to 3"));
    if sampling.solver_order == 3 && sampling.eta > 0.0 {
        warn_of_difference("solver_order");
    }
    if keys.get("solver_type", "midpoint".to_owned())? == "heun" {
        sampling.solver_type = SolverType::Heun;
    }
    sampling.lower_order_final = keys.get("lower_order_final", true)?;
    sampling.euler_at_final = keys.get("euler_at_final", false)?;
    // Its default of minus infinity is no number in JSON, and means no limit.
    let lambda_min = keys.get("lambda_min_clipped", f64::NEG_INFINITY).unwrap_or(f64::NEG_INFINITY);
    sampling.sigma_limit = if lambda_min > -60.0 { (-lambda_min).exp() } else { 0.0 };
    timesteps(keys, sampling, "linspace")?;
    sigmas(keys, sampling)?;
    if !sampling.spacing.is_of_timesteps() {
        sampling.interpolation = Interpolation::Nearest;
    }
    clipping(keys, sampling, false)
}

/// `default` is the scheduler's own spacing.
fn timesteps(keys: &Keys, sampling: &mut Sampling, default: &'static str) -> Result<()> {
    let mut spacings = ["leading", "trailing", "linspace"];
    spacings.sort_by_key(|spacing| *spacing != default);
    sampling.spacing = match keys.choice("timestep_spacing", &spacings)? {
        "leading" => Spacing::Leading,
        "trailing" => Spacing::Trailing,
        _ => Spacing::Linspace,
    };
    sampling.steps_offset = keys.get("steps_offset", 0)?;
    sampling.set_alpha_to_one = keys.get("set_alpha_to_one", true)?;
    Ok(())
}

/// The keys of the schedulers that step in σ.
fn sigmas(keys: &Keys, sampling: &mut Sampling) -> Result<()> {
    ensure!(!keys.is_set("use_flow_sigmas"), keys.refuse("use_flow_sigmas", "the engine cannot run"));
    if keys.is_set("use_karras_sigmas") {
        sampling.spacing = Spacing::Karras;
    } else if keys.is_set("use_exponential_sigmas") || keys.is_set("use_lu_lambdas") {
        sampling.spacing = Spacing::Exponential;
    }
    for key in ["use_beta_sigmas", "sigma_min", "sigma_max"] {
        if keys.is_set(key) {
            warn_of_difference(key);
        }
    }
    sampling.final_sigma_min = keys.choice("final_sigmas_type", &["zero", "sigma_min"])? == "sigma_min";
    Ok(())
}

/// Even a scheduler that does not clip keeps these keys, for the one that a user changes to.
fn clipping(keys: &Keys, sampling: &mut Sampling, clips_by_default: bool) -> Result<()> {
    sampling.clip_sample = keys.get("clip_sample", clips_by_default)?;
    sampling.clip_range = keys.get("clip_sample_range", 1.0)?;
    sampling.thresholding = keys.get("thresholding", false)?;
    sampling.threshold_ratio = keys.get("dynamic_thresholding_ratio", 0.995)?;
    sampling.threshold_max = keys.get("sample_max_value", 1.0)?;
    Ok(())
}

fn warn_of_difference(key: &str) {
    report::warn(format!(
        "the scheduler's {key} is not followed, so samples will differ a little from diffusers'"
    ));
}

/// Every step's β, and whether they are evenly spaced.
fn betas(keys: &Keys, count: usize) -> Result<(Vec<f64>, bool)> {
    let are_valid =
        |betas: &[f64]| betas.len() == count && betas.iter().all(|&beta| 0.0 < beta && beta < 1.0);
    if let Some(betas) = keys.get::<Option<Vec<f64>>>("trained_betas", None)? {
        ensure!(are_valid(&betas), "trained_betas must be num_train_timesteps values between 0 and 1");
        return Ok((betas, false));
    }
    let start: f64 = keys.get("beta_start", 1e-4)?;
    let end: f64 = keys.get("beta_end", 0.02)?;
    let schedule =
        keys.choice("beta_schedule", &["linear", "scaled_linear", "squaredcos_cap_v2", "sigmoid"])?;
    // Nichol and Dhariwal (2021), equation 17.
    let signal = |step: usize| ((step as f64 / count as f64 + 0.008) / 1.008 * FRAC_PI_2).cos().powi(2);
    let beta = |step: usize| {
        let between = |from: f64, to: f64| from + (to - from) * step as f64 / (count - 1) as f64;
        match schedule {
            "linear" => between(start, end),
            "scaled_linear" => between(start.sqrt(), end.sqrt()).powi(2),
            "sigmoid" => start + (end - start) / (1.0 + between(6.0, -6.0).exp()),
            _ => (1.0 - signal(step + 1) / signal(step)).min(0.999),
        }
    };
    let betas: Vec<f64> = (0..count).map(beta).collect();
    ensure!(are_valid(&betas), "beta_start and beta_end must lie between 0 and 1");
    Ok((betas, schedule == "linear"))
}
