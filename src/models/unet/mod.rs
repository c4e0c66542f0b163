//! The U-Nets of score_sde and diffusers, which are one network with options.
//!
//! Each family describes itself as a [`Design`](design::Design) and names its parts. One builder does the rest.

mod build;
mod design;
mod diffusers;
mod network;
mod parts;
mod pyramid;
mod score_sde;

use anyhow::Result;

use self::build::Builder;
use self::network::UNet;
use crate::config::Config;
use crate::nn::{NoiseFeatures, Parameters};

/// The U-Net that `config` describes, and the sinusoids that it reads.
pub fn build(parameters: &mut Parameters, config: &Config) -> Result<(NoiseFeatures, UNet)> {
    match &config.model.diffusers {
        Some(layout) => {
            let design = diffusers::design(config, layout);
            Builder::build(parameters, config, &design, &mut diffusers::Names(layout))
        }
        None => {
            let design = score_sde::design(config);
            Builder::build(parameters, config, &design, &mut score_sde::Names::new(&design))
        }
    }
}
