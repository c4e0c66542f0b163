//! What the files of score_sde hold besides weights, as both import and export need it.

use crate::config::Config;
use crate::io::checkpoint::Group;
use crate::sde::{Scales, Sde};

/// Where our own exports keep their configuration. The published code ignores it.
pub const CONFIG_KEY: &str = "score_engine_config";
pub const MOMENTS: [(Group, &str); 2] = [(Group::AdamFirst, "exp_avg"), (Group::AdamSecond, "exp_avg_sq")];

/// The published `sigmas` buffer: every noise scale, the largest first.
pub fn sigmas(config: &Config) -> Vec<f64> {
    let scales = Scales::new(&Sde::new(config), config.model.num_scales);
    (0..scales.count()).rev().map(|index| scales.sigma(index)).collect()
}

pub fn has_sigmas(config: &Config, found: &[f64]) -> bool {
    let expected = sigmas(config);
    // Loose enough for a model that was saved in half precision.
    expected.len() == found.len()
        && expected.iter().zip(found).all(|(ours, theirs)| (theirs / ours - 1.0).abs() < 2e-3)
}
