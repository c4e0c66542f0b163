//! Models in and out: score_sde's `.pth` files, diffusers' folders, and slim weights.

mod diffusers;
mod imported;
mod score_sde;
mod slim;
#[cfg(test)]
mod tests;

use std::path::Path;

use anyhow::{Context, Result};

pub use self::imported::Imported;
pub use self::score_sde::export_score_sde;
pub use self::slim::export_weights;
use crate::config::Settings;
use crate::io::torch::{is_safetensors, map_file};

/// Opens a score_sde `.pth` file or a diffusers folder. The keys that `settings` set outrank what the source
/// reveals, which outranks their preset.
pub fn open(path: &Path, settings: &Settings) -> Result<Imported> {
    let import = if path.is_dir() { diffusers::import } else { score_sde::import };
    import(path, settings).with_context(|| format!("cannot import {}", path.display()))
}

/// Whether `path` is for [`open`], and not one of our checkpoints or run folders.
pub fn is_foreign(path: &Path) -> bool {
    if path.is_dir() {
        diffusers::is_model_folder(path)
    } else {
        map_file(path).is_ok_and(|file| !is_safetensors(file.bytes()))
    }
}
