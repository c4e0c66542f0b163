//! The devices. Nothing outside this folder names one.

pub mod conformance;
pub mod cpu;
pub mod cuda;
mod gpu;
pub mod host;
pub mod reference;
mod select;
#[cfg(test)]
mod tests;
pub mod wgpu;

pub use select::{DeviceOptions, DeviceSelector, list};
