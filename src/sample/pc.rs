//! The predictor-corrector sampler. As in the published code, the corrector goes first.

use anyhow::{Result, ensure};

use super::observation::Observation;
use super::{Corrector, Field, Schedule, Step};
use crate::config::{PredictorKind, Sampling};

/// Takes `x` from time 1 to the end. What is `known` is put back, freshly perturbed, after each update.
pub fn sample(
    step: &mut Step,
    x: &Field,
    settings: &Sampling,
    steps: usize,
    corrector: Option<&dyn Corrector>,
    known: Option<&Observation>,
) -> Result<()> {
    let (schedule, predicts) = (Schedule::new(&step.sde, steps), settings.predictor != PredictorKind::None);
    let corrections = if corrector.is_some() { settings.n_steps_each } else { 0 };
    ensure!(
        predicts || corrections > 0,
        "with no predictor and no corrector step, nothing would remove the noise"
    );
    let last_time = schedule.time(steps - 1);
    for index in 0..steps {
        let (t, gives_mean) =
            (schedule.time(index), index + 1 == steps && settings.noise_removal && !settings.tweedie);
        for (corrector, remaining) in
            corrector.iter().flat_map(|&corrector| std::iter::repeat(corrector).zip((0..corrections).rev()))
        {
            step.noise_gain = if gives_mean && !predicts && remaining == 0 { 0.0 } else { 1.0 };
            let corrected = corrector.correct(step, x, t, 1.0 - schedule.beta(index))?;
            step.assign(x, &corrected);
            known.inspect(|known| known.replace(step, x, Some(t)));
        }
        if settings.tweedie && index + 1 == steps {
            let denoised = step.denoise(x, t)?;
            step.assign(x, &denoised);
        } else {
            step.noise_gain = if gives_mean { 0.0 } else { 1.0 };
            schedule.predict(step, settings.predictor, settings.probability_flow, x, index)?;
            known.inspect(|known| known.replace(step, x, Some(schedule.time(index + 1).max(last_time))));
        }
        step.end((index + 1) as f64 / steps as f64)?;
    }
    Ok(())
}
