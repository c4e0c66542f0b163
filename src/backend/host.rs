//! What the operating system tells about this machine.

use std::fs::read_to_string;

/// The value after `name` in a file of `name: value` lines.
fn field(path: &str, name: &str) -> Option<String> {
    let text = read_to_string(path).ok()?;
    text.lines()
        .find_map(|line| Some(line.strip_prefix(name)?.trim_start_matches([' ', '\t', ':']).to_owned()))
}

fn kibibytes(path: &str, name: &str) -> Option<u64> {
    Some(field(path, name)?.strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
}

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
