//! The backend on the simulator. Each test runs itself again under `tools/cudasim/run`.

mod failures;
mod queue;

use std::process::Command;

use serde_json::Value;

use crate::backend::DeviceOptions;
use crate::backend::conformance::assert_conforms;
use crate::runtime::{Device, DeviceKind, Precision};

/// Set in the process that runs on the simulator.
const INSIDE: &str = "ENGINE_TEST_SIMULATED";

/// Runs the tests that `filter` picks on the simulator. They must pass, and there must be some.
fn run_tests(filter: &[&str], variables: &[(&str, &str)]) {
    let tests = std::env::current_exe().unwrap();
    let output = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tools/cudasim/run"))
        .arg(&tests)
        .args(filter)
        // The simulator is a development dependency, so cargo has built it beside the tests.
        .env("CUDASIM_LIBRARY", tests.with_file_name("libcudasim.so"))
        .env(INSIDE, "1")
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let report =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).concat();
    assert!(output.status.success() && !report.contains("ok. 0 passed"), "{report}");
}

/// Runs `test`, which is the whole of the calling test, in a process whose driver is the simulator.
fn simulated(variables: &[(&str, &str)], test: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        return test();
    }
    run_tests(&["--exact", std::thread::current().name().unwrap()], variables);
}

/// As [`simulated`]. `test` gets a function that returns the driver's events since its last call.
fn counted(test: impl FnOnce(&dyn Fn() -> Vec<Value>)) {
    let file = tempfile::NamedTempFile::new().unwrap();
    simulated(&[("CUDASIM_COUNTERS", file.path().to_str().unwrap())], || {
        test(&|| {
            let path = std::env::var("CUDASIM_COUNTERS").unwrap();
            let lines = std::fs::read_to_string(&path).unwrap();
            std::fs::write(path, "").unwrap();
            lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
        })
    });
}

fn open(precision: impl Into<Option<Precision>>) -> anyhow::Result<Device> {
    super::open(0, &DeviceOptions { precision: precision.into(), ..DeviceOptions::default() })
}

#[test]
fn conforms_in_tf32_which_is_the_default() {
    simulated(&[], || {
        let device = open(None).unwrap();
        assert_eq!((device.info().precision, device.info().kind), (Precision::Tf32, DeviceKind::Software));
        assert_conforms(&device);
    });
}

#[test]
fn conforms_in_bf16() {
    simulated(&[], || assert_conforms(&open(Precision::Bf16).unwrap()));
}

#[test]
fn conforms_in_f32() {
    simulated(&[], || assert_conforms(&open(Precision::F32).unwrap()));
}

#[test]
fn conforms_as_sm_75_in_f32_alone() {
    simulated(&[("CUDASIM_ARCH", "sm_75")], || {
        let refusal = open(Precision::Bf16).err().unwrap().to_string();
        assert!(refusal.ends_with("(sm_75) does not compute in bf16; use --precision f32"), "{refusal}");
        assert_conforms(&open(None).unwrap());
    });
}
