//! The loop of every sampler that has a grid. As in the published code, the corrector goes first.

use anyhow::{Result, ensure};

use super::corrector::Corrector;
use super::field::Field;
use super::grid::{Grid, Transition};
use super::predictor::Predictor;
use super::replacement::Replacement;
use super::schedule::Schedule;
use super::step::Step;

/// What becomes of the last step.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// It is like the others.
    Plain,
    /// It gives its mean, and adds no noise.
    Mean,
    /// Tweedie's formula takes the predictor's place.
    Tweedie,
}

pub struct PredictorCorrector<'a> {
    pub predictor: Option<&'a mut dyn Predictor>,
    /// One entry for each correction of a step.
    pub corrections: Vec<&'a dyn Corrector>,
    pub ending: Ending,
    /// Present on the published code's grid, whose βs the corrector is then told.
    pub schedule: Option<Schedule>,
    /// What is known is put back, freshly perturbed, after each update.
    pub known: Option<&'a Replacement>,
}

impl PredictorCorrector<'_> {
    /// Takes `x` from the start of `grid` to its end.
    pub fn run(mut self, step: &mut Step, mut x: Field, grid: &Grid) -> Result<Field> {
        ensure!(
            self.predictor.is_some() || !self.corrections.is_empty(),
            "with no predictor and no corrector step, nothing would remove the noise"
        );
        if let Some(predictor) = &mut self.predictor {
            predictor.start(step, &x)?;
        }
        step.end(&x, 0.0)?;
        let steps = grid.0.len();
        for (index, &transition) in grid.0.iter().enumerate() {
            let ending = if index + 1 == steps { self.ending } else { Ending::Plain };
            x = self.correct(step, x, transition, ending)?;
            x = self.predict(step, x, transition, ending)?;
            step.end(&x, (index + 1) as f64 / steps as f64)?;
        }
        Ok(x)
    }

    fn correct(
        &self,
        step: &mut Step,
        mut x: Field,
        transition: Transition,
        ending: Ending,
    ) -> Result<Field> {
        let Transition { from, to } = transition;
        let alpha = match &self.schedule {
            Some(schedule) => 1.0 - schedule.beta(schedule.index(from.t)),
            None => (from.mean / to.mean).powi(2),
        };
        for (index, corrector) in self.corrections.iter().enumerate() {
            let is_last_update = self.predictor.is_none() && index + 1 == self.corrections.len();
            step.noise_gain = if is_last_update && ending == Ending::Mean { 0.0 } else { 1.0 };
            x = corrector.correct(step, &x, from.t, alpha)?;
            if let Some(known) = self.known {
                x = known.perturbed(step, &x, from);
            }
        }
        Ok(x)
    }

    fn predict(
        &mut self,
        step: &mut Step,
        mut x: Field,
        transition: Transition,
        ending: Ending,
    ) -> Result<Field> {
        let Transition { from, to } = transition;
        if ending == Ending::Tweedie {
            return step.denoise(&x, from.t);
        }
        step.noise_gain = if ending == Ending::Mean { 0.0 } else { 1.0 };
        if let Some(predictor) = &mut self.predictor {
            x = predictor.predict(step, &x, from, to)?;
        }
        Ok(match self.known {
            Some(known) => known.perturbed(step, &x, to),
            None => x,
        })
    }
}
