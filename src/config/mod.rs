//! Typed settings. Sections and keys are those of score_sde; the engine's own keys default to doing nothing.

mod data;
mod layers;
mod model;
mod presets;
mod root;
mod sampling;
mod section;
mod spelling;
mod text;
mod training;
mod validate;

pub use data::*;
pub use layers::Settings;
pub use model::*;
pub(crate) use presets::STARTERS;
pub use presets::preset_names;
pub use root::Config;
pub use sampling::*;
pub use section::Setter;
pub(crate) use text::{decode_text, read_text};
pub use training::*;
