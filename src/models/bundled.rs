//! The models that come with the engine. `assets/README.md` has the commands that made them.

use std::path::Path;

use anyhow::Result;

use super::score::Model;
use crate::io::checkpoint::Checkpoint;
use crate::runtime::Device;

/// A model that the binary embeds.
#[derive(Clone, Copy)]
pub struct Bundled {
    name: &'static str,
    bytes: &'static [u8],
}

impl Bundled {
    pub const SMALL: Self = Self { name: "small", bytes: SMALL };
    pub const WITH_CLASSES: Self = Self { name: "small-classes", bytes: WITH_CLASSES };

    /// The model that `path` stands for, unless a file has that name.
    pub fn named(path: &Path) -> Option<Self> {
        [Self::SMALL, Self::WITH_CLASSES]
            .into_iter()
            .find(|model| path.as_os_str() == model.name && !path.exists())
    }

    pub fn open(self) -> Result<Checkpoint> {
        Checkpoint::embedded(self.bytes, self.name)
    }
}

static SMALL: &[u8] = include_bytes!("../../assets/small.safetensors");
static WITH_CLASSES: &[u8] = include_bytes!("../../assets/small-classes.safetensors");

impl Model {
    /// The `small` preset, trained on Fashion-MNIST.
    pub fn bundled(device: &Device) -> Result<Self> {
        Self::from_checkpoint(&Bundled::SMALL.open()?, device, false)
    }

    /// The same, conditioned on Fashion-MNIST's ten classes.
    pub fn bundled_with_classes(device: &Device) -> Result<Self> {
        Self::from_checkpoint(&Bundled::WITH_CLASSES.open()?, device, false)
    }
}
