//! The products that only some GPUs run, and the kernels that only large batches reach.

use super::{open, simulated};
use crate::backend::conformance::{Case, cases};
use crate::runtime::{Device, Precision};

/// Checks the variants that `is_wanted`, on every `stride`-th case that has one. Returns how many it checked.
fn check_variants(device: &Device, stride: usize, is_wanted: impl Fn(&str) -> bool) -> usize {
    let wanted = |case: &Case| {
        let mut variants = device.backend().variants(&case.op(device).unwrap());
        variants.retain(|variant| is_wanted(variant));
        variants
    };
    let mut count = 0;
    for case in cases().iter().filter(|case| !wanted(case).is_empty()).step_by(stride) {
        for variant in wanted(case) {
            assert_eq!(case.check_variant(device, Some(variant)).unwrap().failure(), None);
            count += 1;
        }
    }
    count
}

#[test]
fn wgmma_conforms() {
    simulated(&[("CUDASIM_ARCH", "sm_90")], || {
        let is_wgmma = |variant: &str| variant.contains("wgmma");
        assert!(check_variants(&open(Precision::Bf16).unwrap(), 1, is_wgmma) > 50);
        // The two precisions differ only in the instruction's types and in their conversions.
        assert!(check_variants(&open(Precision::F16).unwrap(), 7, is_wgmma) > 5);
    });
}

#[test]
fn the_f16_modules_of_later_gpus_conform() {
    simulated(&[("CUDASIM_ARCH", "sm_89")], || {
        assert_eq!(open(Precision::Fast).unwrap().info().precision, Precision::Bf16);
        let device = open(Precision::F16).unwrap();
        assert!(
            check_variants(&device, 5, |variant| variant.contains('x') || variant.contains("slice")) > 30
        );
    });
}
