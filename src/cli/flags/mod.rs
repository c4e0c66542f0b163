//! Groups of flags that several commands take.
//!
//! A flag that stands for a setting has that setting's key as its `id`. Advice from the library names the key,
//! and so finds the flag.

mod condition;
mod data;
mod model;
mod sampler;
mod settings;

pub use condition::*;
pub use data::*;
pub use model::*;
pub use sampler::*;
pub use settings::*;
