//! The devices. Nothing outside this folder names one.

pub mod cache;
pub mod conformance;
pub mod cpu;
pub mod cuda;
mod first_contact;
mod gpu;
pub mod host;
mod options;
mod race;
pub mod reference;
mod select;
mod survey;
#[cfg(test)]
mod tests;
pub mod wgpu;

pub use options::{DeviceOptions, DeviceSelector};
pub use select::survey;
