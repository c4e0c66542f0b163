//! What every backend must do besides conforming.

#[cfg(any(feature = "cuda", feature = "wgpu"))]
pub mod coverage;
pub mod passes;
