//! The layers that networks are made of, and the [`Network`] trait.
//!
//! A layer's `forward` records its ops with a [`Pass`], and leaves its hand-written backward step there. The
//! pass runs those steps in reverse. So a block or a network is its forward pass and nothing else.
//!
//! Activations are NHWC. A signal is an image of one row, and a table's row is an image of one pixel.
//! `examples/custom_network.rs` defines, trains and samples a network.

mod attention;
mod blend;
mod block;
mod channels;
mod conv;
mod described;
mod embedding;
#[cfg(test)]
pub(crate) mod finite_differences;
mod gradients;
mod instance_norm;
mod layer_norm;
mod layout;
mod network;
mod noise_features;
mod norm;
mod parameter;
mod parameters;
mod pass;
mod pointwise;
mod rearrange;
mod resample;
mod spatial;
#[cfg(test)]
mod tests;

pub use attention::{AttentionBlock, CrossAttention};
pub use block::{BlockSettings, ResidualBlock};
pub use conv::{Conv, ConvBuilder, Epilogue};
pub(crate) use described::DescribedNetwork;
pub use described::Description;
pub(crate) use embedding::EmbeddingStyle;
pub use embedding::TimeEmbedding;
pub(crate) use instance_norm::InstanceNorm;
pub use layer_norm::LayerNorm;
pub(crate) use layout::Layout;
pub use network::{Blueprint, InputShapes, Inputs, Network};
pub(crate) use noise_features::{Frequencies, NoiseFeatures};
pub use norm::GroupNorm;
pub(crate) use norm::NormSettings;
pub use parameter::Parameter;
pub use parameters::Parameters;
pub(crate) use parameters::{Param, Spec, Weights};
pub use pass::Pass;
pub(crate) use resample::ConvResampling;
pub use resample::{Direction, Resampler};
pub use spatial::Axes;

pub use crate::runtime::op::Activation;
pub use crate::runtime::{Shape, Tensor};
