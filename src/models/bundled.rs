//! The model that comes with the engine. `assets/README.md` has the commands that made it.

use anyhow::Result;

use super::Model;
use crate::io::checkpoint::Checkpoint;
use crate::runtime::Device;

pub fn bundled_checkpoint() -> Result<Checkpoint> {
    Checkpoint::embedded(include_bytes!("../../assets/small.safetensors"), "small")
}

impl Model {
    /// The `small` preset, trained on Fashion-MNIST.
    pub fn bundled(device: &Device) -> Result<Self> {
        Self::from_checkpoint(&bundled_checkpoint()?, device, false)
    }
}
