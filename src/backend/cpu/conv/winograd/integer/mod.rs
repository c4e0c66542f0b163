//! Winograd's method with the planes multiplied as [integers](crate::backend::cpu::integer).
//!
//! The transforms stay in floats. Every plane has scales of its own, for each tile or channel and each chunk of the
//! depth, since the planes' magnitudes differ a hundredfold. That keeps a layer's error near 1e-3, where bfloat16
//! planes would give 1e-2.

pub mod convolve;
mod factor;
pub mod weight_grad;
mod weights;
