//! The SDE that a sampler reverses, and how its times relate to those that a network was trained on.

use crate::config::{Config, Interpolation, Sampling, SdeKind, Spacing};
use crate::sde::Sde;

/// What a network is told at a time of the sampler's SDE.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    /// The time itself, as in the published code.
    Published,
    /// The fractional index of a discrete noise scale. Its output is read with the sampler's marginal.
    BetweenScales,
    /// The nearest discrete scale. Its output is read with the sampler's marginal.
    NearestScale,
    /// The discrete scale below, whose score then stands in.
    ScaleBelow,
    /// The time at which its own SDE has the same noise over signal.
    SameNoise,
}

#[derive(Clone)]
pub struct Timeline {
    pub sde: Sde,
    pub timing: Timing,
}

fn is_discrete_vp(config: &Config) -> bool {
    !config.training.continuous && config.training.sde == SdeKind::Vp
}

impl Timeline {
    /// As in the published code.
    pub fn published(config: &Config) -> Self {
        Self { sde: Sde::new(config), timing: Timing::Published }
    }

    /// With the very marginals that the model was trained on.
    pub fn exact(config: &Config) -> Self {
        let timing = if is_discrete_vp(config) { Timing::BetweenScales } else { Timing::Published };
        Self { sde: Sde::exact(config), timing }
    }

    /// For the probability flow, where score_sde reads even a discrete VP model with the continuous deviation.
    pub fn for_flow(config: &Config) -> Self {
        let timing = if is_discrete_vp(config) { Timing::BetweenScales } else { Timing::Published };
        Self { sde: Sde::new(config), timing }
    }

    /// For a sampler that steps along a grid.
    pub fn for_grid(config: &Config, settings: &Sampling) -> Self {
        let timeline =
            if has_published_grid(config, settings) { Self::published(config) } else { Self::exact(config) };
        let timing = match settings.interpolation {
            _ if config.training.continuous => Timing::Published,
            Interpolation::Auto => timeline.timing,
            Interpolation::Linear => Timing::BetweenScales,
            Interpolation::Rounding => Timing::ScaleBelow,
            Interpolation::Nearest => Timing::NearestScale,
        };
        Self { timing, ..timeline }
    }
}

/// Whether the settings ask for each method's own grid, on a schedule that the published formulas are made for.
pub fn has_published_grid(config: &Config, settings: &Sampling) -> bool {
    settings.spacing == Spacing::Auto
        && config.training.sde.is_published()
        && config.model.tabulated_betas().is_empty()
}
