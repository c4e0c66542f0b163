//! What the operating system tells about this machine.

#[cfg_attr(target_os = "macos", path = "macos.rs")]
#[cfg_attr(windows, path = "windows.rs")]
#[cfg_attr(not(any(target_os = "macos", windows)), path = "linux.rs")]
mod system;
mod text;

use std::fs::read_to_string;

pub use self::system::free_bytes;
use self::text::{field, kibibytes};

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The cores for one of several processes, whether or not their launcher has bound each to its own.
pub fn cores_for_one_of(processes: usize) -> usize {
    let listed = read_to_string("/proc/cpuinfo")
        .map_or(0, |text| text.lines().filter(|line| line.starts_with("processor")).count());
    (listed.max(cores()) / processes).clamp(1, cores())
}

pub fn processor_name() -> String {
    field("/proc/cpuinfo", "model name").unwrap_or_else(|| format!("{} processor", std::env::consts::ARCH))
}

/// The most memory that this process has held so far.
pub fn peak_resident_bytes() -> Option<u64> {
    kibibytes("/proc/self/status", "VmHWM")
}

/// One core's second-level cache, or a typical size where the system does not tell.
pub fn cache_bytes() -> usize {
    let size = read_to_string("/sys/devices/system/cpu/cpu0/cache/index2/size").ok();
    let kibibytes = size.and_then(|size| size.trim().strip_suffix('K')?.parse::<usize>().ok());
    kibibytes.unwrap_or(1024).clamp(512, 4096) << 10
}
