//! The names of the files in a run folder.

use std::path::Path;

/// The checkpoint that stands for a run folder.
pub const LATEST: &str = "latest.safetensors";
pub const BEFORE_DIVERGENCE: &str = "before-divergence.safetensors";
pub const CONFIG: &str = "config.toml";
pub const METRICS: &str = "metrics.jsonl";
/// The lines of steps that a resumed run took again.
pub const UNDONE_METRICS: &str = "metrics-undone.jsonl";
/// Says where the weights of a run came from, for as long as the run has saved none of its own.
pub const INIT: &str = "init.json";
pub const SAMPLES: &str = "samples.png";
pub const LOSSES: &str = "loss.png";

pub fn snapshot(step: u64) -> String {
    format!("step-{step:07}.safetensors")
}

/// The step of the snapshot with this name, if it is one.
pub fn snapshot_step(name: &str) -> Option<u64> {
    name.strip_prefix("step-")?.strip_suffix(".safetensors")?.parse().ok()
}

/// Whether the file `name` holds something of a run that cannot be made again.
pub fn is_state(name: &str) -> bool {
    [LATEST, BEFORE_DIVERGENCE, CONFIG, METRICS, INIT].contains(&name) || snapshot_step(name).is_some()
}

pub fn is_run_folder(folder: &Path) -> bool {
    folder.join(LATEST).exists() || folder.join(METRICS).exists() && folder.join(CONFIG).exists()
}
