//! A diffusers scheduler's settings as an SDE and a sampler.

use std::f64::consts::FRAC_PI_2;

use anyhow::{Result, ensure};

use super::Keys;
use crate::config::{Config, Method, Prediction, PredictorKind, SdeKind};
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
        (model.sigma_min, model.sigma_max) = (keys.get("sigma_min", 0.01)?, keys.get("sigma_max", 1348.0)?);
        (sampling.snr, sampling.n_steps_each) = (keys.get("snr", 0.15)?, keys.get("correct_steps", 1)?);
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
            (model.beta_min, model.beta_max) = (low, high)
        }
        _ => model.betas = betas,
    }
    match scheduler {
        "DDPMScheduler" => sampling.predictor = PredictorKind::AncestralSampling,
        "DPMSolverMultistepScheduler" => sampling.method = Method::Dpmpp,
        _ => sampling.method = Method::Ddim,
    }
    let clips_by_default = matches!(scheduler, "DDPMScheduler" | "DDIMScheduler");
    for (key, default) in [("clip_sample", clips_by_default), ("thresholding", false)] {
        if keys.get(key, default)? {
            report::warn(format!(
                "the scheduler's {key} is not applied: scores match diffusers', but samples are clipped only at the end"
            ));
        }
    }
    Ok(())
}

/// Every step's β, and whether they are evenly spaced.
fn betas(keys: &Keys, count: usize) -> Result<(Vec<f64>, bool)> {
    let are_valid =
        |betas: &[f64]| betas.len() == count && betas.iter().all(|&beta| 0.0 < beta && beta < 1.0);
    if let Some(betas) = keys.get::<Option<Vec<f64>>>("trained_betas", None)? {
        ensure!(are_valid(&betas), "trained_betas must be num_train_timesteps values between 0 and 1");
        return Ok((betas, false));
    }
    let (start, end): (f64, f64) = (keys.get("beta_start", 1e-4)?, keys.get("beta_end", 0.02)?);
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
