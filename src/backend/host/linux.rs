//! Free memory on Linux.

use std::fs::read_to_string;

use super::text::{field, kibibytes};

/// The free memory, or what a container or scheduler still allows if that is less.
pub fn free_bytes() -> Option<u64> {
    let group = format!("/sys/fs/cgroup{}", field("/proc/self/cgroup", "0::").unwrap_or_default());
    let allowance = |folder: &std::path::Path| {
        let limit: u64 = read_to_string(folder.join("memory.max")).ok()?.trim().parse().ok()?;
        let used: u64 = field(folder.join("memory.stat").to_str()?, "anon ")?.parse().ok()?;
        Some(limit.saturating_sub(used))
    };
    let allowances = std::path::Path::new(&group).ancestors().filter_map(allowance);
    allowances.chain(kibibytes("/proc/meminfo", "MemAvailable")).min()
}
