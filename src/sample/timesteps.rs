//! The timesteps that diffusers' schedulers choose, from the most noise to the least.
//!
//! Each scheduler reads `timestep_spacing` in its own way, and an imported model must meet the same timesteps.

use anyhow::{Result, ensure};

use crate::advice;
use crate::config::{Sampling, Spacing};

pub struct Timesteps<'a> {
    pub settings: &'a Sampling,
    pub steps: usize,
    /// How many timesteps the model was trained on.
    pub scales: usize,
}

/// `count` values from `last` down to 0, evenly spaced, as NumPy's `linspace` computes them.
fn linspace(last: usize, count: usize) -> impl Iterator<Item = f64> {
    let stride = last as f64 / (count - 1).max(1) as f64;
    (0..count).rev().map(move |index| (index as f64 * stride).min(last as f64))
}

impl Timesteps<'_> {
    /// Of `DDPMScheduler` and `DDIMScheduler`.
    pub fn of_ddpm(&self) -> Result<Vec<f64>> {
        Ok(self.of_euler()?.into_iter().map(f64::round_ties_even).collect())
    }

    /// Of `EulerDiscreteScheduler`, which leaves evenly spaced timesteps unrounded.
    pub fn of_euler(&self) -> Result<Vec<f64>> {
        self.check_steps(self.scales)?;
        match self.settings.spacing {
            Spacing::Leading => self.leading(self.scales / self.steps, 0),
            Spacing::Trailing => Ok(self.trailing(self.scales)),
            // One step from timestep 0 would return the noise, so it starts from the top.
            _ if self.steps == 1 => Ok(vec![(self.scales - 1) as f64]),
            _ => Ok(linspace(self.scales - 1, self.steps).collect()),
        }
    }

    /// Of `DPMSolverMultistepScheduler`, which takes only the first `usable` timesteps, and spaces one more than
    /// it visits.
    pub fn of_dpm_solver(&self, usable: usize) -> Result<Vec<f64>> {
        self.check_steps(usable.saturating_sub(1))?;
        match self.settings.spacing {
            Spacing::Leading => self.leading(usable / (self.steps + 1), 1),
            Spacing::Trailing => Ok(self.trailing(usable)),
            _ => {
                Ok(linspace(usable - 1, self.steps + 1).take(self.steps).map(f64::round_ties_even).collect())
            }
        }
    }

    /// Multiples of `stride`, from the multiple `lowest` up.
    fn leading(&self, stride: usize, lowest: usize) -> Result<Vec<f64>> {
        let timestep = |index: usize| (lowest + index) * stride + self.settings.steps_offset;
        let top = timestep(self.steps - 1);
        ensure!(
            top < self.scales,
            "with its offset the first timestep is {top}, and the model's last is {}{}",
            self.scales - 1,
            advice::ways(&["lower <sampling.steps>", "use <sampling.steps_offset=0>"])
        );
        ensure!(
            self.steps > 1 || lowest > 0,
            "one step of the leading spacing starts where there is no noise{}",
            advice::ways(&["raise <sampling.steps>", "use <sampling.spacing=trailing>"])
        );
        Ok((0..self.steps).rev().map(|index| timestep(index) as f64).collect())
    }

    /// Even strides down from the last of `usable` timesteps.
    fn trailing(&self, usable: usize) -> Vec<f64> {
        let stride = self.scales as f64 / self.steps as f64;
        // NumPy's `arange` takes its stride from its first two values, which decides how halves are rounded.
        let stride = usable as f64 - (usable as f64 - stride);
        let timestep = |index: usize| (usable as f64 - index as f64 * stride).round_ties_even() - 1.0;
        (0..self.steps).map(timestep).filter(|&timestep| timestep >= 0.0).collect()
    }

    fn check_steps(&self, most: usize) -> Result<()> {
        ensure!(
            self.steps <= most,
            "the model's timesteps give at most {most} steps, not {}{}",
            self.steps,
            advice::ways(&["lower <sampling.steps>", "use <sampling.spacing=uniform>"])
        );
        Ok(())
    }
}
