//! The U-Nets of score_sde, diffusers, ADM and EDM, which are one network with options.
//!
//! Each family describes itself as a [`Design`](design::Design) and names its parts. One builder does the rest.

mod adm;
mod build;
mod design;
mod diffusers;
mod edm;
mod network;
mod parts;
mod pyramid;
mod score_sde;

use anyhow::Result;

use self::build::Builder;
use self::network::UNet;
use crate::config::{Config, NetworkName};
use crate::nn::{NoiseFeatures, Parameters};

/// The U-Net that `config` describes, and the sinusoids that it reads.
pub fn build(parameters: &mut Parameters, config: &Config) -> Result<(NoiseFeatures, UNet)> {
    if let Some(layout) = &config.model.diffusers {
        let design = diffusers::design(config, layout);
        return Builder::build(parameters, config, &design, &mut diffusers::Names(layout));
    }
    match config.model.name {
        NetworkName::Adm => {
            Builder::build(parameters, config, &adm::design(config), &mut adm::Names::default())
        }
        NetworkName::SongUnet | NetworkName::DhariwalUnet => {
            Builder::build(parameters, config, &edm::design(config), &mut edm::Names::new(config))
        }
        _ => {
            let design = score_sde::design(config);
            Builder::build(parameters, config, &design, &mut score_sde::Names::new(&design))
        }
    }
}
