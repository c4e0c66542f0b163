//! Typed settings. Sections and keys are those of score_sde; the engine's own keys default to doing nothing.

mod classes;
mod data;
mod eval;
mod families;
mod idle;
mod implied;
mod model;
mod model_checks;
mod parse;
mod presets;
mod process_table;
#[cfg(test)]
mod reference;
mod root;
mod sampling;
mod section;
mod settings;
mod spelling;
mod text;
mod training;
mod validate;

pub use data::*;
pub use eval::*;
pub(crate) use idle::Purpose;
pub use model::*;
pub(crate) use presets::SCORE_SDE_PRESETS;
pub use presets::preset_names;
pub(crate) use process_table::ProcessRow;
pub use root::Config;
pub(crate) use root::Difference;
pub use sampling::*;
pub use section::Setter;
pub use settings::Settings;
pub(crate) use text::{decode_text, read_text};
pub use training::*;
