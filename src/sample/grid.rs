//! The noise levels that a sampler passes through.

use anyhow::{Result, ensure};

use super::timesteps::Timesteps;
use crate::config::{Method, PredictorKind, Sampling, Spacing};
use crate::sde::{Level, Sde};

/// Karras et al. (2022) space σ evenly in its ρ-th root.
const RHO: f64 = 7.0;
/// Below this, noise is a quarter of a grey level.
const LEAST_SIGMA: f64 = 0.002;

/// The two ends of one step. A step mostly starts where the one before it ended, but not under diffusers' DDIM.
#[derive(Clone, Copy, Debug)]
pub struct Transition {
    pub from: Level,
    pub to: Level,
}

/// One step or more, from the most noise to the least.
#[derive(Clone, Debug)]
pub struct Grid(pub Vec<Transition>);

/// `count` values from `first` to `last`, evenly spaced.
fn evenly(first: f64, last: f64, count: usize) -> impl Iterator<Item = f64> {
    (0..count).map(move |index| first + (last - first) * index as f64 / (count - 1).max(1) as f64)
}

impl Grid {
    /// The grid of `steps` steps that `settings` ask for, for a model with `scales` discrete noise scales.
    pub fn new(sde: &Sde, settings: &Sampling, steps: usize, scales: usize) -> Result<Self> {
        let is_pc = settings.method == Method::Pc;
        let spacing = match settings.spacing {
            Spacing::Auto if is_pc => Spacing::Uniform,
            Spacing::Auto => Spacing::Karras,
            spacing => spacing,
        };
        if spacing.is_of_timesteps() {
            return Self::of_timesteps(sde, settings, steps, scales);
        }
        // The predictor-corrector sampler keeps or removes the noise within its last step.
        let ends_clean = is_pc || settings.noise_removal || settings.tweedie;
        let count = steps + usize::from(!ends_clean);
        let sigma_max = sde.noise_level(sde.first_time());
        let sigma_min = sde.noise_level(sde.last_time()).max(LEAST_SIGMA);
        let times: Vec<f64> = match spacing {
            Spacing::Karras => evenly(sigma_max.powf(RHO.recip()), sigma_min.powf(RHO.recip()), count)
                .map(|root| sde.time_of(root.powf(RHO)))
                .collect(),
            Spacing::Exponential => {
                evenly(sigma_max.ln(), sigma_min.ln(), count).map(|log| sde.time_of(log.exp())).collect()
            }
            _ => evenly(sde.first_time(), sde.last_time(), count).collect(),
        };
        let mut levels: Vec<Level> = times.into_iter().map(|t| sde.level(t)).collect();
        if ends_clean {
            levels.push(if settings.final_sigma_min && !is_pc {
                sde.level(sde.last_time())
            } else {
                Level::CLEAN
            });
        }
        Ok(Self::through(&levels))
    }

    /// A grid of one's own. A last time of 0 stands for the clean data, and `ends_clean` adds it if it is missing.
    pub fn of_times(sde: &Sde, times: &[f64], ends_clean: bool) -> Result<Self> {
        let level = |&t: &f64| if t == 0.0 { Level::CLEAN } else { sde.level(t) };
        let mut levels: Vec<Level> = times.iter().map(level).collect();
        if ends_clean && times.last() != Some(&0.0) {
            levels.push(Level::CLEAN);
        }
        ensure!(levels.len() >= 2, "one time makes no step; add a 0 after it");
        ensure!(
            levels[0].sigma().is_finite(),
            "nothing is left of the data at t = {}; start earlier",
            times[0]
        );
        ensure!(
            times[0] <= sde.latest(),
            "the first time is {}, and the process ends at {}",
            times[0],
            sde.latest()
        );
        Ok(Self::through(&levels))
    }

    fn of_timesteps(sde: &Sde, settings: &Sampling, steps: usize, scales: usize) -> Result<Self> {
        let time = |timestep: f64| timestep / (scales - 1) as f64 * sde.latest();
        let level = |timestep: f64| sde.level(time(timestep).max(sde.last_time()));
        let timesteps = Timesteps { settings, steps, scales };
        let stays_noisy = match settings.method {
            Method::Ddim => !settings.set_alpha_to_one,
            Method::Pc => false,
            _ => settings.final_sigma_min,
        };
        let ends_clean = !stays_noisy && (settings.noise_removal || settings.tweedie);
        let end = if ends_clean { Level::CLEAN } else { level(0.0) };

        if settings.method == Method::Ddim {
            // Diffusers' DDIM always steps down by the same stride, wherever its next timestep lies.
            let stride = (scales / steps) as f64;
            let transition = |timestep: f64| Transition {
                from: level(timestep),
                to: if timestep >= stride { level(timestep - stride) } else { end },
            };
            return Ok(Self(timesteps.of_ddpm()?.into_iter().map(transition).collect()));
        }
        let starts = match settings.method {
            Method::Dpmpp => {
                let is_usable = |&scale: &usize| {
                    settings.sigma_limit == 0.0 || level(scale as f64).sigma() <= settings.sigma_limit
                };
                timesteps.of_dpm_solver((0..scales).take_while(is_usable).count())?
            }
            Method::Euler => timesteps.of_euler()?,
            _ => timesteps.of_ddpm()?,
        };
        let mut levels: Vec<Level> = starts.into_iter().map(level).collect();
        let is_ancestral =
            settings.method == Method::Pc && settings.predictor == PredictorKind::AncestralSampling;
        let follows_diffusers = is_ancestral || matches!(settings.method, Method::Dpmpp | Method::Euler);
        if !follows_diffusers && levels[0].t > sde.first_time() {
            levels.retain(|level| level.t < sde.first_time());
            levels.insert(0, sde.level(sde.first_time()));
        }
        levels.push(end);
        Ok(Self::through(&levels))
    }

    fn through(levels: &[Level]) -> Self {
        Self(levels.windows(2).map(|pair| Transition { from: pair[0], to: pair[1] }).collect())
    }

    pub fn start(&self) -> Level {
        self.0[0].from
    }

    /// The part of the grid below `start`, which is then its first level.
    pub fn starting_at(mut self, start: Level) -> Self {
        let end = self.0[self.0.len() - 1].to;
        // A first step of next to no length would make the slopes of a multistep solver noisy.
        let is_passed = |step: &Transition| step.to.t > start.t - 0.25 * (step.from.t - step.to.t);
        self.0.retain(|step| !is_passed(step));
        match self.0.first_mut() {
            Some(first) => first.from = start,
            None => {
                self.0.push(Transition { from: start, to: if end.t < start.t { end } else { Level::CLEAN } })
            }
        }
        self
    }

    /// The last `share` of the steps, and at least one. This is how diffusers reads a strength.
    pub fn last_share(mut self, share: f64) -> Self {
        let kept = ((self.0.len() as f64 * share) as usize).clamp(1, self.0.len());
        self.0.drain(..self.0.len() - kept);
        self
    }

    /// The same steps from the least noise to the most.
    pub fn reversed(self) -> Self {
        Self(self.0.into_iter().rev().map(|step| Transition { from: step.to, to: step.from }).collect())
    }
}
