//! The backend on the simulator. Each test runs itself again under `tools/cudasim/run`.

mod counts;
mod failures;
mod first_contact;
mod queue;
mod tiles;

use std::process::Command;

use serde_json::Value;

use crate::backend::DeviceOptions;
use crate::backend::conformance::assert_conforms;
use crate::runtime::{Device, DeviceKind, Precision};

/// Set in the process that runs on the simulator.
const INSIDE: &str = "ENGINE_TEST_SIMULATED";

/// Runs the named tests on the simulator. All must exist and pass.
fn run_tests(names: &[&str], variables: &[(&str, &str)]) {
    let tests = std::env::current_exe().unwrap();
    let output = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tools/cudasim/run"))
        .arg(&tests)
        .args(["--exact", "--include-ignored", "--show-output"])
        .args(names)
        // The simulator is a development dependency, so cargo has built it beside the tests.
        .env("CUDASIM_LIBRARY", tests.with_file_name("libcudasim.so"))
        .env(INSIDE, "1")
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let report =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).concat();
    print!("{report}");
    assert!(output.status.success() && report.contains(&format!("ok. {} passed", names.len())), "{report}");
}

/// Runs `test`, which is the whole of the calling test, in a process whose driver is the simulator.
fn simulated(variables: &[(&str, &str)], test: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        return test();
    }
    run_tests(&[std::thread::current().name().unwrap()], variables);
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
fn conforms_in_f32_which_is_the_default_of_sm_75() {
    simulated(&[("CUDASIM_ARCH", "sm_75")], || {
        let device = open(None).unwrap();
        assert_eq!(device.info().precision, Precision::F32);
        assert_conforms(&device);
    });
}

#[test]
fn conforms_as_sm_75_in_f16_which_is_its_fastest() {
    simulated(&[("CUDASIM_ARCH", "sm_75")], || {
        let refusal = open(Precision::Bf16).err().unwrap().to_string();
        assert!(
            refusal.ends_with("sm_75) does not compute in bf16; use `precision = f32 or f16`"),
            "{refusal}"
        );
        let device = open(Precision::Fast).unwrap();
        assert_eq!(device.info().precision, Precision::F16);
        assert_conforms(&device);
    });
}

#[test]
fn passes_keep_results() {
    simulated(&[], || {
        for precision in [Precision::F32, Precision::Tf32, Precision::Bf16] {
            crate::backend::tests::passes::assert_passes_keep_results(&open(precision).unwrap());
        }
    });
}

const NETWORKS: &str = "oracle::networks::tiny_networks_match";
const SCORES: &str = "oracle::networks::tiny_scores_and_input_gradients_match";
const ROUNDING: &str = "oracle::rounding::weight_gradients_are_within_the_noise_of_their_storage";
const MUON: &str = "oracle::muon::steps_follow_the_definition";
const TRAINING: &str = "oracle::training::eight_steps_match";

fn run_oracle(names: &[&str], precision: &str, architecture: &str) {
    let variables = [
        ("ENGINE_TEST_DEVICE", "cuda"),
        ("ENGINE_TEST_PRECISION", precision),
        ("CUDASIM_ARCH", architecture),
        // Whole steps with their uploads and read-backs would show a missing wait.
        ("CUDASIM_STREAMS", "late"),
    ];
    run_tests(names, &variables);
}

#[test]
fn networks_and_training_match_in_tf32() {
    run_oracle(&[NETWORKS, TRAINING, MUON], "tf32", "sm_80");
}

#[test]
fn one_network_of_each_family_matches() {
    run_oracle(&["oracle::families::one_of_each_family_matches"], "f32", "sm_80");
}

#[test]
fn networks_and_training_match_in_f32_as_sm_75() {
    run_oracle(&[NETWORKS, TRAINING, MUON], "f32", "sm_75");
}

#[test]
fn scores_input_gradients_and_training_match_in_bf16() {
    run_oracle(&[SCORES, TRAINING, MUON], "bf16", "sm_80");
}

#[test]
fn scores_input_gradients_and_training_match_in_f16_as_sm_75() {
    run_oracle(&[SCORES, TRAINING, MUON], "f16", "sm_75");
}

#[test]
fn every_weight_gradient_matches_in_bf16() {
    run_oracle(&[ROUNDING], "bf16", "sm_80");
}
