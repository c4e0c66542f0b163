//! Layers. Each records its forward ops, returns what its backward needs, and records that beside it.
//!
//! A backward returns a new gradient for the layer's input, and never changes the one it was given. Weight
//! gradients are overwritten, added to or skipped, as the [`Pass`] says.

mod attention;
mod block;
mod conv;
mod embedding;
mod layout;
mod norm;
mod parameters;
mod pass;
mod resample;

pub use attention::{AttentionBlock, AttentionSaved};
pub use block::{BlockSaved, BlockSettings, ResidualBlock};
pub use conv::{Conv, Epilogue};
pub use embedding::{Embedding, EmbeddingSaved, Features, TimeEmbedding, TimeFeatures};
pub use layout::Layout;
pub use norm::{Norm, NormSettings};
pub use parameters::{Init, Param, Parameters, Spec, Weights};
pub use pass::Pass;
pub use resample::{Direction, Resampler, ResamplerSaved};
