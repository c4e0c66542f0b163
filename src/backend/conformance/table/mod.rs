//! The shapes at which ops are checked, and those at which they are timed, with a file for each family of ops.

mod attention;
mod conv;
mod norm;
mod pointwise;
mod rearrange;
mod reduce;
mod spatial;
mod training;

use super::case::Case;

/// Small cases whose sizes leave ragged tiles, odd channel counts and groups that straddle vectors.
pub fn cases() -> Vec<Case> {
    let families = [
        conv::cases,
        norm::cases,
        attention::cases,
        spatial::cases,
        rearrange::cases,
        pointwise::cases,
        reduce::cases,
        training::cases,
    ];
    families.into_iter().flat_map(|family| family()).collect()
}

/// The [workloads](workloads_at) at a batch that suits a CPU.
pub fn workloads() -> Vec<Case> {
    workloads_at(8)
}

/// The shapes of the CIFAR-10 networks at batch `n`, of the small presets and signals at four times that, and of tables.
pub fn workloads_at(n: usize) -> Vec<Case> {
    let families = [
        conv::workloads,
        norm::workloads,
        attention::workloads,
        spatial::workloads,
        rearrange::workloads,
        pointwise::workloads,
        reduce::workloads,
        training::workloads,
    ];
    families.into_iter().flat_map(|family| family(n)).collect()
}
