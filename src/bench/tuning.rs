//! Choosing kernel variants by timing them, and the cache of those choices.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::workload::{Mode, Workload};
use crate::backend::cache::Entry;
use crate::config::Config;
use crate::ranks::World;
use crate::report::Progress;
use crate::runtime::{Device, DeviceInfo, Tuning};

/// Times every variant of every op of a training step, which has the forward pass's ops too.
pub fn tune(config: &Config, device: &Device, budget: u64) -> Result<Tuning> {
    let workload =
        |tuning| Workload::new(config, Mode::Train, &device.with_tuning(tuning), budget, &World::alone());
    let ops = workload(Tuning::new())?.plan.ops().to_vec();
    let offers: BTreeMap<String, Vec<&str>> =
        ops.iter().map(|op| (op.signature(), device.backend().variants(op))).collect();
    let names: BTreeSet<&str> = offers.values().flatten().copied().collect();
    let mut progress = Progress::new("tune", 0, names.len() as u64);
    // This holds the least time so far for each signature, and the variant that took it.
    let mut best = BTreeMap::new();
    for (name, done) in names.into_iter().zip(1..) {
        let tuning: Tuning = offers
            .iter()
            .filter(|(_, offered)| offered.contains(&name))
            .map(|(op, _)| (op.clone(), name.into()))
            .collect();
        let mut workload = workload(tuning.clone())?;
        workload.step()?;
        for timing in workload.time_ops()?.into_iter().filter(|timing| tuning.contains_key(&timing.name)) {
            if best.get(&timing.name).is_none_or(|&(seconds, _)| timing.seconds < seconds) {
                best.insert(timing.name, (timing.seconds, name));
            }
        }
        progress.set(done);
    }
    Ok(best.into_iter().map(|(op, (_, name))| (op, name.to_owned())).collect())
}

#[derive(Serialize, Deserialize)]
struct Cache {
    variants: Tuning,
}

impl Device {
    /// The same device, with the kernel variants that `engine tune` chose for it.
    pub fn tuned(&self) -> Self {
        self.with_tuning(cached_tuning(self.info()))
    }
}

/// It is empty when the cache is missing, stale or damaged.
fn cached_tuning(info: &DeviceInfo) -> Tuning {
    Entry::new("tune", &[info]).load().map(|cache: Cache| cache.variants).unwrap_or_default()
}

/// Adds `chosen` to the device's cache, and returns where that is.
pub fn save_tuning(info: &DeviceInfo, chosen: &Tuning) -> Result<PathBuf> {
    let variants = cached_tuning(info).into_iter().chain(chosen.clone()).collect();
    Entry::new("tune", &[info]).store(&Cache { variants })
}
