//! The kernels, handed to other compilers for `tools/wgpu/check.py`, which judges what they say.

use std::collections::{BTreeMap, BTreeSet};

use super::super::kernels::source;
use super::super::prelude::Form;
use super::super::{Wgpu, adapter, lowering};
use super::counts::{DDPMPP, training_step};
use crate::backend::gpu::Launch;
use crate::backend::tests::coverage::checked_launches;
use crate::runtime::{Device, Op, Precision};

fn open() -> Wgpu {
    let adapter = adapter::find(0).unwrap();
    Wgpu::new(adapter, Precision::F32, adapter.limits).unwrap()
}

fn form(launch: &Launch) -> Form {
    Form { is_group: !launch.siblings.is_empty(), ..Form::plain(launch.buffers.len()) }
}

/// Nothing is run, so a driver with no GPU behind it will do.
#[test]
#[ignore = "for tools/wgpu/check.py, which reads the driver's own output"]
fn compile_the_default_kernels() {
    let backend = open();
    let device = Device::new(backend.clone());
    let mut launches = BTreeMap::new();
    for (preset, batch) in [("quick", None), (DDPMPP, None), ("ve/cifar10_ncsnpp_continuous", Some(1))] {
        let lowered = lowering::lower(&training_step(&device, preset, batch), &backend.gpu.limits);
        launches.extend(lowered.into_iter().flat_map(|op| op.launches).map(|launch| (launch.path(), launch)));
    }
    let mut compiled = BTreeSet::new();
    for (path, launch) in &launches {
        // The phases of one kernel are one pipeline.
        if compiled.insert((launch.kernel, &launch.constants, launch.siblings.is_empty())) {
            // SAFETY: a null stream asks for all of C's streams to be flushed, of which the driver's listing is one.
            unsafe { libc::fflush(std::ptr::null_mut()) };
            eprintln!("KERNEL {path}");
            backend.gpu.pipelines.get(launch, &form(launch)).unwrap();
        }
    }
    assert!(compiled.len() > 20);
}

/// Cooperative matrices are wgpu's own extension, which no other front end reads.
#[test]
#[ignore = "for tools/wgpu/check.py, which names the folder"]
fn write_every_source() {
    let folder =
        std::path::PathBuf::from(std::env::var_os("ENGINE_WGSL_FOLDER").expect("ENGINE_WGSL_FOLDER is set"));
    let backend = open();
    let limits = backend.gpu.limits;
    let lower = |op: &Op, variant: Option<&str>| lowering::launches(op, variant, &limits);
    for launch in checked_launches(&Device::new(backend), &lower) {
        let own = form(&launch);
        let shared = Form { binding_of: vec![0; launch.buffers.len()], ..own.clone() };
        let group = if own.is_group { "group" } else { "alone" };
        for (name, form, precision, has_subgroups) in [
            ("f32", &own, Precision::F32, true),
            ("f16", &own, Precision::F16, false),
            ("shared", &shared, Precision::F32, false),
        ] {
            let path = folder.join(format!("{}.{group}.{name}.wgsl", launch.kernel));
            if !path.exists() {
                std::fs::write(path, source(&launch, form, precision, has_subgroups).unwrap()).unwrap();
            }
        }
    }
    assert!(std::fs::read_dir(folder).unwrap().count() > 100);
}
