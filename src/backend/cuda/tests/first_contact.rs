//! Kernels are checked before their first use, and the checks reach all of them.

use std::collections::BTreeSet;

use super::{open, simulated};
use crate::backend::cuda::kernels::entry_point;
use crate::backend::cuda::target::Target;
use crate::backend::tests::coverage::{assert_checks_reach_every_path_of_real_steps, checked_launches};
use crate::runtime::{Op, Precision};

/// The entry points of one precision's PTX files.
fn entry_points(precision: Precision) -> Vec<String> {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/kernels/ptx")).unwrap();
    let files = folder.map(|entry| entry.unwrap().path());
    let own = files.filter(|path| path.to_string_lossy().ends_with(&format!(".{precision}.ptx")));
    let text: String = own.map(|path| std::fs::read_to_string(path).unwrap()).collect();
    text.split(".entry ").skip(1).map(|entry| entry.split('(').next().unwrap().to_owned()).collect()
}

#[test]
fn the_conformance_table_reaches_every_kernel_and_every_path_of_real_steps() {
    assert_reaches_all_but("wgmma", "sm_89");
}

#[test]
fn the_conformance_table_reaches_every_kernel_and_every_path_of_hopper() {
    assert_reaches_all_but("256x128", "sm_90");
}

/// Kernels whose names end with `foreign` are those of other architectures.
fn assert_reaches_all_but(foreign: &str, architecture: &str) {
    simulated(&[("CUDASIM_ARCH", architecture)], || {
        for precision in open(None).unwrap().info().precisions.clone() {
            let device = open(precision).unwrap();
            let target = Target::of(device.info());
            let lower = |op: &Op, variant: Option<&str>| target.launches(op, variant);
            let reached: BTreeSet<_> = checked_launches(&device, &lower).iter().map(entry_point).collect();
            let mut missed = entry_points(precision);
            assert!(missed.len() > 10);
            // `peak` only measures. Casts are compiled with their family, and have no work where activations are f32.
            let is_wide = precision.activation_dtype().bytes() == 4;
            let is_idle = |name: &str| name == "peak" || is_wide && ["narrow", "widen"].contains(&name);
            missed.retain(|name| !reached.contains(name) && !is_idle(name) && !name.ends_with(foreign));
            assert!(missed.is_empty(), "no case reaches {missed:?} in {precision}");
            assert_checks_reach_every_path_of_real_steps(&device, &lower);
        }
    });
}
