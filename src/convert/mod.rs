//! Models in and out: the files of score_sde, NCSN, ADM and EDM, diffusers' folders, and slim weights.

mod diffusers;
pub mod families;
mod imported;
mod rearrangement;
mod score_sde;
mod slim;
#[cfg(test)]
mod tests;

use std::path::Path;

use anyhow::{Context, Result};

pub use self::diffusers::export_diffusers;
pub use self::imported::Imported;
pub use self::score_sde::export_score_sde;
pub use self::slim::export_weights;
use crate::config::Settings;
use crate::io::torch::{is_safetensors, map_file};

/// Opens another program's file, or a diffusers folder. The keys that `settings` set outrank what the source
/// reveals, which outranks their preset.
pub fn open(path: &Path, settings: &Settings) -> Result<Imported> {
    let import = || match path.is_dir() {
        true => diffusers::import(path, settings),
        false => families::import(path, settings)?.map_or_else(|| score_sde::import(path, settings), Ok),
    };
    import().with_context(|| format!("cannot import {}", path.display()))
}

/// Whether `path` is for [`open`], and not one of our checkpoints or run folders.
pub fn is_foreign(path: &Path) -> bool {
    if path.is_dir() {
        diffusers::is_model_folder(path)
    } else {
        map_file(path).is_ok_and(|file| !is_safetensors(file.bytes()))
    }
}
