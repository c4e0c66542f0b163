//! The `cuda` backend.

use super::DeviceOptions;
use crate::runtime::{Device, DeviceInfo};

/// The devices in index order, real GPUs first. It is empty when the driver is missing.
pub fn list() -> Vec<DeviceInfo> {
    Vec::new()
}

pub fn open(_index: usize, _options: &DeviceOptions) -> anyhow::Result<Device> {
    anyhow::bail!("the cuda backend is not built yet")
}
