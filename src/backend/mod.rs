//! The devices. Nothing outside this folder names one.

// Some of what the GPU backends share serves only one of them.
#![cfg_attr(not(all(feature = "cuda", feature = "wgpu")), allow(dead_code, unused_imports))]

pub mod cache;
pub mod conformance;
pub mod cpu;
#[cfg(feature = "cuda")]
pub mod cuda;
mod first_contact;
#[cfg(any(feature = "cuda", feature = "wgpu"))]
mod gpu;
pub mod host;
mod options;
mod race;
pub mod reference;
mod select;
mod survey;
#[cfg(test)]
mod tests;
#[cfg(feature = "wgpu")]
pub mod wgpu;

pub use options::{DeviceOptions, DeviceSelector};
pub use select::survey;
