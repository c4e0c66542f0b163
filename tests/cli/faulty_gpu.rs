//! The commands on a Vulkan driver that fails as real GPUs do: `tools/faulty-vulkan`, around lavapipe.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use crate::support::*;

const INTEGRATED: (&str, &str) = ("FAULTY_DEVICE_TYPE", "1");
const DISCRETE: (&str, &str) = ("FAULTY_DEVICE_TYPE", "2");
/// A network with few kinds of kernel, since lavapipe is slow to compile them.
const TRAIN: &str =
    "train --size 4 --batch 2 --set model.nf=8 --set model.ch_mult=1 --set training.snapshot_sampling=false";
const SAMPLE: &str = "sample run --steps 2 --sampler pc --corrector none --float";

/// Builds the driver, and returns the file that shows it to Vulkan's loader.
fn manifest() -> &'static PathBuf {
    static MANIFEST: LazyLock<PathBuf> = LazyLock::new(|| {
        std::fs::create_dir_all(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let library = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("libfaulty_vulkan.so");
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tools/faulty-vulkan/src/lib.rs");
        let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or("rustc".into()));
        rustc.args(["--edition", "2024", "--crate-type", "cdylib", source, "-o"]).arg(&library);
        assert!(rustc.status().unwrap().success());
        let manifest = library.with_extension("json");
        let driver = serde_json::json!({"api_version": "1.3.0", "library_path": library});
        std::fs::write(
            &manifest,
            serde_json::json!({"file_format_version": "1.0.0", "ICD": driver}).to_string(),
        )
        .unwrap();
        manifest
    });
    &MANIFEST
}

struct Ending {
    succeeded: bool,
    stdout: String,
    stderr: String,
    submissions: usize,
}

impl Ending {
    fn json(&self) -> serde_json::Value {
        assert!(self.succeeded, "{}", self.stderr);
        serde_json::from_str(&self.stdout).unwrap()
    }

    fn assert_says(&self, succeeded: bool, text: &str) {
        assert!(self.succeeded == succeeded && self.stderr.contains(text), "{}", self.stderr);
    }
}

fn run(place: &Workplace, line: &str, faults: &[(&str, &str)]) -> Ending {
    let device = if line.contains("--device") { "" } else { "--device wgpu" };
    let mut command = place.command(&[], &format!("{line} {device} --json"));
    command.env("VK_ICD_FILENAMES", manifest()).env("VK_DRIVER_FILES", manifest());
    command
        .env("FAULTY_COUNT", "submissions")
        .env("ENGINE_SKIP_FIRST_CHECK", "1")
        .envs(faults.iter().copied());
    // Mesa's cache of compiled kernels would otherwise be as new as the workplace.
    let output = command.env("MESA_SHADER_CACHE_DIR", env!("CARGO_TARGET_TMPDIR")).output().unwrap();
    let count = std::fs::read_to_string(place.path("submissions")).unwrap_or_default();
    Ending {
        succeeded: output.status.success(),
        stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
        stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        submissions: count.parse().unwrap_or(0),
    }
}

/// A workplace, unless lavapipe is missing. Then the test says so and passes, except in CI.
fn workplace() -> Option<Workplace> {
    let place = Workplace::new();
    if run(&place, "devices", &[]).stdout.contains("wgpu:0") {
        return Some(place);
    }
    crate::skip::skip("lavapipe is not installed");
    None
}

#[test]
fn sampling_fails_when_uploads_a_step_or_the_read_back_is_dropped() {
    let Some(place) = workplace() else { return };
    place.run(&format!("{TRAIN} --steps 1 --out run"));
    let sound = run(&place, &format!("{SAMPLE} --count 1 --out sound.npy"), &[]);
    assert!(sound.succeeded && sound.submissions >= 3, "{}", sound.stderr);
    let last = sound.submissions.to_string();
    let before_last = (sound.submissions - 1).to_string();
    // wgpu puts a submission's uploads in its second command buffer.
    let uploads = [("FAULTY_SKIP", "1"), ("FAULTY_ONLY_BUFFER", "1")];
    for faults in [&uploads[..], &[("FAULTY_SKIP", before_last.as_str())], &[("FAULTY_SKIP", last.as_str())]]
    {
        run(&place, &format!("{SAMPLE} --count 1 --out wrong.npy"), faults)
            .assert_says(false, "dropped work");
        assert!(!place.path("wrong.npy").exists());
    }
}

#[test]
fn training_on_a_gpu_that_drops_work_keeps_the_last_good_checkpoint() {
    let Some(place) = workplace() else { return };
    place.run(&format!("{TRAIN} --steps 1 --out run"));
    let before = place.read("run/latest.safetensors");
    run(&place, "train --resume --steps 4 --out run", &[("FAULTY_SKIP", "3")])
        .assert_says(false, "dropped work");
    assert!(place.read("run/latest.safetensors") == before);
    let all = [("FAULTY_SKIP_FROM", "1")];
    run(&place, &format!("{TRAIN} --steps 2 --out new"), &all).assert_says(false, "dropped work");
    assert!(!place.path("new/latest.safetensors").exists());
}

#[test]
fn a_hardware_adapter_has_a_budget() {
    let Some(place) = workplace() else { return };
    let small = [DISCRETE, ("FAULTY_HEAP", "100000000")];
    let listed = run(&place, "devices", &small).json();
    let adapter =
        listed["devices"].as_array().unwrap().iter().find(|device| device["id"] == "wgpu:0").unwrap();
    assert!(adapter["kind"] == "gpu" && adapter["free_bytes"] == 100_000_000, "{adapter}");
    run(&place, "bench model --preset ve/cifar10_ncsnpp_continuous", &small)
        .assert_says(false, "the budget is 85.84 MiB");
}

#[test]
fn timestamps_of_zero_give_way_to_the_clock() {
    let Some(place) = workplace() else { return };
    let timed = run(&place, "bench kernels squared_loss", &[("FAULTY_TIMESTAMPS", "0")]).json();
    assert!(timed["ops"][0]["seconds"].as_f64() > Some(1e-6), "{timed}");
}

#[test]
fn auto_races_an_integrated_gpu_once_and_says_what_it_chose() {
    let Some(place) = workplace() else { return };
    let line = "check fill --device auto";
    let first = run(&place, line, &[INTEGRATED]);
    first.assert_says(true, "since the CPU is");
    assert!(first.json()["device"]["id"] == "cpu" && first.submissions > 1);
    // Its one submission only shows that the GPU works.
    assert_eq!(run(&place, line, &[INTEGRATED]).submissions, 1);
    let discrete = run(&place, line, &[DISCRETE]);
    discrete.assert_says(true, "chose wgpu:0");
    assert_eq!(discrete.json()["device"]["id"], "wgpu:0");
}

#[test]
fn auto_falls_back_from_a_gpu_that_does_not_work() {
    let Some(place) = workplace() else { return };
    for fault in [("FAULTY_SKIP_FROM", "1"), ("FAULTY_LARGEST_BUFFER", "0")] {
        let ending = run(&place, "check fill --device auto", &[DISCRETE, fault]);
        ending.assert_says(true, "passed over wgpu:0");
        assert_eq!(ending.json()["device"]["id"], "cpu");
    }
}

/// The budget says that everything fits, and the driver then refuses the arena of a whole batch.
#[test]
fn a_refused_allocation_is_planned_again_with_less() {
    let Some(place) = workplace() else { return };
    let refusing = [("FAULTY_LARGEST_BUFFER", "150000")];
    let train = format!("{} --set model.init_scale=1 --steps 1", TRAIN.replace("--batch 2", "--batch 16"));
    place.run(&format!("{train} --out run"));
    run(&place, &format!("{train} --out gpu"), &refusing).assert_says(true, "planning again with less");
    let [cpu, gpu] =
        ["run", "gpu"].map(|run| place.tensors(&format!("{run}/latest.safetensors"), "adam_first"));
    assert!(relative_difference(&gpu, &cpu) < 1e-3);

    let sample = format!("{SAMPLE} --count 64 --batch 64");
    place.run(&format!("{sample} --out cpu.npy"));
    run(&place, &format!("{sample} --out gpu.npy"), &refusing).assert_says(true, "could not be allocated");
    assert!(relative_difference(&place.array("gpu.npy").0, &place.array("cpu.npy").0) < 1e-3);
}
