//! The `cpu` backend.

use super::DeviceOptions;
use crate::runtime::{Device, DeviceInfo};

/// The devices in index order, real GPUs first. It is empty when the driver is missing.
pub fn list() -> Vec<DeviceInfo> {
    Vec::new()
}

pub fn open(_options: &DeviceOptions) -> anyhow::Result<Device> {
    Ok(super::reference::open())
}
