//! The device that the simulator poses as, chosen by environment variables.

use crate::error::{Result, bail, error};
use std::{env, path::PathBuf, str::FromStr};

/// Shared memory that a block may use without opting in to more.
pub const DEFAULT_SHARED_LIMIT: usize = 48 << 10;
pub const MAX_THREADS: u32 = 1024;
pub const MAX_BLOCK: [u32; 3] = [1024, 1024, 64];
pub const MAX_GRID: [u32; 3] = [i32::MAX as u32, 65535, 65535];

pub struct Config {
    /// 75 or 80.
    pub arch: u32,
    pub devices: u32,
    /// How many of the first devices are sm_70 cards, which load no module of a later target.
    pub old_devices: u32,
    /// Whether initialisation fails as it does between a driver's update and the restart.
    pub is_mismatched: bool,
    /// Kernels whose launches do nothing, as if the driver had compiled them wrongly.
    pub broken_kernels: Vec<String>,
    pub multiprocessors: u32,
    pub memory: usize,
    /// As `cuDriverGetVersion` gives it: 12040 is CUDA 12.4.
    pub driver_version: u32,
    pub counters: Option<PathBuf>,
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn number<T: FromStr>(name: &str, default: T) -> Result<T> {
    variable(name).map_or(Ok(default), |text| {
        text.parse().map_err(|_| error!(InvalidValue, "{name} must be a whole number, not `{text}`"))
    })
}

impl Config {
    pub fn from_env() -> Result<Self> {
        let arch = match variable("CUDASIM_ARCH").as_deref() {
            None | Some("sm_80") => 80,
            Some("sm_75") => 75,
            Some(other) => bail!(InvalidValue, "CUDASIM_ARCH must be sm_80 or sm_75, not `{other}`"),
        };
        Ok(Self {
            arch,
            devices: number("CUDASIM_DEVICES", 1)?,
            old_devices: number("CUDASIM_OLD_DEVICES", 0)?,
            is_mismatched: variable("CUDASIM_DRIVER_MISMATCH").is_some(),
            broken_kernels: variable("CUDASIM_BROKEN_KERNELS")
                .map_or_else(Vec::new, |list| list.split(',').map(String::from).collect()),
            multiprocessors: number("CUDASIM_MULTIPROCESSORS", if arch == 80 { 108 } else { 40 })?.max(1),
            memory: number("CUDASIM_MEMORY", 16 << 30)?,
            driver_version: number("CUDASIM_DRIVER_VERSION", 13000)?,
            counters: variable("CUDASIM_COUNTERS").map(PathBuf::from),
        })
    }

    pub fn arch_of(&self, device: u32) -> u32 {
        if device < self.old_devices { 70 } else { self.arch }
    }

    /// Shared memory that a block may use after opting in.
    pub fn shared_limit(&self) -> usize {
        if self.arch == 80 { 163 << 10 } else { 64 << 10 }
    }

    /// The newest PTX ISA version that this driver reads, as (major, minor).
    pub fn newest_ptx(&self) -> (u32, u32) {
        match (self.driver_version / 1000, self.driver_version % 1000 / 10) {
            (12, minor @ (6 | 8 | 9)) => (8, minor - 1),
            (major, minor) => (major.saturating_sub(4), minor),
        }
    }
}
