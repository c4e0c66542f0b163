//! Few-step solvers of the probability flow. They step in the noise level σ = std / mean, which makes them
//! the same for every SDE.

use std::f64::consts::SQRT_2;

use anyhow::Result;

use super::{Field, Step};
use crate::config::{Method, Sampling};
use crate::sde::Sde;

/// Karras et al. (2022) space σ evenly in its seventh root.
const SPACING: f64 = 7.0;
/// Below this, noise is a quarter of a grey level.
const LEAST_NOISE: f64 = 0.002;

/// A point of the path. The last one of a denoised sample is the data itself.
#[derive(Clone, Copy)]
struct Level {
    t: f64,
    mean: f64,
    std: f64,
}

impl Level {
    const CLEAN: Self = Self { t: 0.0, mean: 1.0, std: 0.0 };

    fn of(sde: &Sde, sigma: f64) -> Self {
        let t = sde.time_of(sigma);
        Self { t, mean: sde.mean(t), std: sde.std(t) }
    }

    fn sigma(self) -> f64 {
        self.std / self.mean
    }
}

/// The ends of `steps` steps.
fn levels(sde: &Sde, steps: usize, denoise: bool) -> Vec<Level> {
    let [top, bottom] = [sde.noise_level(1.0), sde.noise_level(sde.last_time()).max(LEAST_NOISE)]
        .map(|sigma| sigma.powf(SPACING.recip()));
    let noisy = steps + usize::from(!denoise);
    let level = |index| {
        Level::of(sde, (top + (bottom - top) * index as f64 / (noisy - 1).max(1) as f64).powf(SPACING))
    };
    (0..noisy).map(level).chain(denoise.then_some(Level::CLEAN)).collect()
}

pub fn sample(step: &mut Step, x: &Field, settings: &Sampling, steps: usize) -> Result<()> {
    let levels = levels(&step.sde, steps, settings.noise_removal || settings.tweedie);
    let previous = step.sum(&[(0.0, x)]);
    step.hold()?;
    for index in 0..steps {
        let (from, to) = (levels[index], levels[index + 1]);
        if settings.method == Method::Heun {
            heun(step, x, from, to, (settings.churn / steps as f64).min(SQRT_2 - 1.0))?;
        } else {
            // DPM-Solver++(2M) extrapolates the denoised image in ln σ. DDIM is the same without that.
            let extrapolates = settings.method == Method::Dpmpp && index > 0 && to.std > 0.0 && to.t < from.t;
            let span = |from: Level, to: Level| (from.sigma() / to.sigma()).ln();
            let lead =
                if extrapolates { span(from, to) / (2.0 * span(levels[index - 1], from)) } else { 0.0 };
            let (denoised, kept) = (step.denoise(x, from.t)?, to.std / from.std);
            let gain = to.mean - kept * from.mean;
            step.combine(x, &[(kept, x), (gain * (1.0 + lead), &denoised), (-gain * lead, &previous)], None);
            step.assign(&previous, &denoised);
        }
        step.end((index + 1) as f64 / steps as f64)?;
    }
    Ok(())
}

/// Algorithm 2 of Karras et al. The slope of `x / mean` against σ is `-std * score`.
fn heun(step: &mut Step, x: &Field, mut from: Level, to: Level, churn: f64) -> Result<()> {
    if churn > 0.0 {
        let raised = Level::of(&step.sde, from.sigma() * (1.0 + churn));
        let added = (raised.sigma().powi(2) - from.sigma().powi(2)).max(0.0).sqrt();
        step.combine(x, &[(raised.mean / from.mean, x)], Some(raised.mean * added));
        from = raised;
    }
    let (score, fall) = (step.score(x, from.t)?, to.mean * (from.sigma() - to.sigma()));
    let guess = step.sum(&[(to.mean / from.mean, x), (fall * from.std, &score)]);
    if to.std == 0.0 {
        step.assign(x, &guess);
        return Ok(());
    }
    let second = step.score(&guess, to.t)?;
    step.combine(x, &[(1.0, &guess), (-fall * from.std / 2.0, &score), (fall * to.std / 2.0, &second)], None);
    Ok(())
}
