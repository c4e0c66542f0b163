//! Folders that diffusers' `save_pretrained` wrote, for pipelines around a `UNet2DModel`.

mod equivalent;
mod export;
mod import;
mod keys;
mod names;
mod network;
mod schedule;
mod weights;

pub use self::export::export_diffusers;
pub use self::import::{import, is_model_folder};
use self::keys::Keys;
