//! The device that the simulator poses as, chosen by environment variables.

use crate::error::{Result, bail, error};
use std::{env, path::PathBuf, str::FromStr};

/// Shared memory that a block may use without opting in to more.
pub const DEFAULT_SHARED_LIMIT: usize = 48 << 10;
pub const MAX_THREADS: u32 = 1024;
pub const MAX_BLOCK: [u32; 3] = [1024, 1024, 64];
pub const MAX_GRID: [u32; 3] = [i32::MAX as u32, 65535, 65535];

/// The limits of a real GPU.
pub struct Card {
    /// 80 for `sm_80`.
    pub arch: u32,
    multiprocessors: u32,
    pub clock_khz: u32,
    pub memory_clock_khz: u32,
    pub bus_bits: u32,
    pub l2_bytes: u32,
    /// This and the next two are of one multiprocessor.
    pub threads: u32,
    pub blocks: u32,
    pub shared_bytes: u32,
    /// The shared memory that the driver keeps in each block.
    pub reserved_shared_bytes: u32,
}

const T4: Card = Card {
    arch: 75,
    multiprocessors: 40,
    clock_khz: 1_590_000,
    memory_clock_khz: 5_001_000,
    bus_bits: 256,
    l2_bytes: 4 << 20,
    threads: 1024,
    blocks: 16,
    shared_bytes: 64 << 10,
    reserved_shared_bytes: 0,
};
const A100: Card = Card {
    arch: 80,
    multiprocessors: 108,
    clock_khz: 1_410_000,
    memory_clock_khz: 1_215_000,
    bus_bits: 5120,
    l2_bytes: 40 << 20,
    threads: 2048,
    blocks: 32,
    shared_bytes: 164 << 10,
    reserved_shared_bytes: 1024,
};
const RTX_4090: Card = Card {
    arch: 89,
    multiprocessors: 128,
    clock_khz: 2_520_000,
    memory_clock_khz: 10_501_000,
    bus_bits: 384,
    l2_bytes: 72 << 20,
    threads: 1536,
    blocks: 24,
    shared_bytes: 100 << 10,
    reserved_shared_bytes: 1024,
};
const H100: Card = Card {
    arch: 90,
    multiprocessors: 132,
    clock_khz: 1_980_000,
    memory_clock_khz: 2_619_000,
    bus_bits: 5120,
    l2_bytes: 50 << 20,
    threads: 2048,
    blocks: 32,
    shared_bytes: 228 << 10,
    reserved_shared_bytes: 1024,
};

pub struct Config {
    pub card: &'static Card,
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
    /// Whether non-blocking streams run their work as late as they may, and not at once.
    pub has_late_streams: bool,
    /// Whether a launch runs only its first block, on zeros. The results mean nothing, and the counts are that block's.
    pub is_sampling: bool,
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn number<T: FromStr>(name: &str, default: T) -> Result<T> {
    variable(name).map_or(Ok(default), |text| {
        text.parse().map_err(|_| error!(InvalidValue, "{name} must be a whole number, not `{text}`"))
    })
}

/// The value that a variable names. The first is the default.
fn choice<T: Copy>(name: &str, choices: &[(&str, T)]) -> Result<T> {
    let Some(text) = variable(name) else { return Ok(choices[0].1) };
    let Some(&(_, value)) = choices.iter().find(|(word, _)| *word == text) else {
        let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
        bail!(InvalidValue, "{name} must be {}, not `{text}`", words.join(" or "))
    };
    Ok(value)
}

impl Config {
    pub fn from_env() -> Result<Self> {
        let cards = [("sm_80", &A100), ("sm_75", &T4), ("sm_89", &RTX_4090), ("sm_90", &H100)];
        let card = choice("CUDASIM_ARCH", &cards)?;
        Ok(Self {
            card,
            devices: number("CUDASIM_DEVICES", 1)?,
            old_devices: number("CUDASIM_OLD_DEVICES", 0)?,
            is_mismatched: variable("CUDASIM_DRIVER_MISMATCH").is_some(),
            broken_kernels: variable("CUDASIM_BROKEN_KERNELS")
                .map_or_else(Vec::new, |list| list.split(',').map(String::from).collect()),
            multiprocessors: number("CUDASIM_MULTIPROCESSORS", card.multiprocessors)?.max(1),
            memory: number("CUDASIM_MEMORY", 16 << 30)?,
            driver_version: number("CUDASIM_DRIVER_VERSION", 13000)?,
            counters: variable("CUDASIM_COUNTERS").map(PathBuf::from),
            has_late_streams: choice("CUDASIM_STREAMS", &[("early", false), ("late", true)])?,
            is_sampling: choice("CUDASIM_BLOCKS", &[("all", false), ("first", true)])?,
        })
    }

    pub fn arch_of(&self, device: u32) -> u32 {
        if device < self.old_devices { 70 } else { self.card.arch }
    }

    /// Shared memory that a block may use after opting in.
    pub fn shared_limit(&self) -> usize {
        (self.card.shared_bytes - self.card.reserved_shared_bytes) as usize
    }

    /// The newest PTX ISA version that this driver reads, as (major, minor).
    pub fn newest_ptx(&self) -> (u32, u32) {
        match (self.driver_version / 1000, self.driver_version % 1000 / 10) {
            (12, minor @ (6 | 8 | 9)) => (8, minor - 1),
            (major, minor) => (major.saturating_sub(4), minor),
        }
    }
}
