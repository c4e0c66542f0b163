//! What a backend finds on this machine.

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::advice;
use crate::runtime::{DeviceInfo, Precision};

#[derive(Default, Serialize)]
pub struct Survey {
    /// Those that can be opened, in the order of their indices.
    pub devices: Vec<DeviceInfo>,
    pub passed_over: Vec<PassedOver>,
}

/// A GPU, or a whole driver, that cannot be used.
#[derive(Clone, Serialize)]
pub struct PassedOver {
    pub device: String,
    pub reason: String,
    /// Whether there is any sign of it here. Nobody wants a warning about a driver that they never installed.
    #[serde(skip)]
    pub is_installed: bool,
}

/// Fails, naming the alternatives, unless the device computes in `precision`.
pub fn check_precision(info: &DeviceInfo, precision: Precision) -> Result<()> {
    let offered: Vec<_> = info.precisions.iter().map(Precision::to_string).collect();
    ensure!(
        precision == Precision::Fast || info.precisions.contains(&precision),
        "{} ({}) does not compute in {precision}{}",
        info.id,
        info.name,
        advice::ways(&[&format!("use <precision={}>", offered.join(" or "))])
    );
    Ok(())
}
