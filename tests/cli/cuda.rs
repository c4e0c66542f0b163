//! The shipped binary with the simulator as its CUDA driver.

use std::process::Command;

use serde_json::Value;

use crate::support::*;

const SIMULATOR: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tools/cudasim/run");

fn simulated(place: &Workplace, launcher: &[&str], line: &str) -> Command {
    on_simulator(place.command(&[&[SIMULATOR], launcher].concat(), &format!("{line} --device cuda --json")))
}

fn on_simulator(mut command: Command) -> Command {
    // The simulator is a development dependency, so cargo has built it beside the tests.
    command.env("CUDASIM_LIBRARY", std::env::current_exe().unwrap().with_file_name("libcudasim.so"));
    // Each test has an empty cache, so only the tests of the first check pay for it.
    command.env("ENGINE_SKIP_FIRST_CHECK", "1");
    command
}

fn run(place: &Workplace, line: &str) -> Value {
    json_of(simulated(place, &[], line))
}

fn first_moments(place: &Workplace, run: &str) -> Vec<f32> {
    place.tensors(&format!("{run}/latest.safetensors"), "adam_first")
}

#[test]
fn without_a_driver_it_says_what_is_missing() {
    let place = Workplace::new();
    if place.run("devices").to_string().contains("cuda:0") {
        return crate::skip::skip("this machine has an NVIDIA driver");
    }
    place.fails("check --device cuda", 1, "no NVIDIA driver");
}

#[test]
fn check_passes_and_calls_the_simulator_software() {
    let report = run(&Workplace::new(), "check resample --precision bf16");
    assert!(report["passed"].as_u64() > Some(0) && report["failed"] == 0, "{report}");
    assert_eq!(report["device"]["kind"], "software");
}

#[test]
fn a_whole_step_is_checked_against_the_cpu() {
    let place = Workplace::new();
    let check = |broken: &str| {
        let mut command = on_simulator(place.command(&[SIMULATOR], "check --device cuda --precision bf16"));
        command.arg("step of quick").env("CUDASIM_BROKEN_KERNELS", broken).output().unwrap()
    };
    let sound = check("");
    assert!(
        sound.status.success() && String::from_utf8_lossy(&sound.stdout).contains("1 passed"),
        "{sound:?}"
    );
    let broken = check("group_norm_affine");
    assert!(
        !broken.status.success() && String::from_utf8_lossy(&broken.stdout).contains("an error of"),
        "{broken:?}"
    );
}

#[test]
fn a_report_has_the_device_and_the_checks_and_timings_of_each_precision() {
    let place = Workplace::new();
    let mut command = simulated(&place, &[], "bench report squared_loss --out gpu.md");
    command.env("CUDASIM_MULTIPROCESSORS", "1");
    json_of(command);
    let report = String::from_utf8(place.read("gpu.md")).unwrap();
    for part in ["## Devices", "## Checks in f32", "0 failed", "## Kernels in bf16", "imitated in software"] {
        assert!(report.contains(part), "{report}");
    }
    place.fails("bench report nonsense", 2, "no check or timing");
}

#[test]
fn training_and_sampling_agree_with_the_cpu() {
    let place = Workplace::new();
    let train = format!("train {TINY} --set model.dropout=0.2 --set model.init_scale=1 --steps 3");
    let sample = "--count 3 --steps 4 --sampler pc --corrector langevin --float";
    place.run(&format!("{train} --out cpu"));
    place.run(&format!("sample cpu {sample} --out cpu.npy"));
    for (precision, limit) in [("f32", 1e-3), ("tf32", 1e-2), ("bf16", 5e-2)] {
        run(&place, &format!("{train} --precision {precision} --out {precision}"));
        let moments = relative_difference(&first_moments(&place, precision), &first_moments(&place, "cpu"));
        run(&place, &format!("sample {precision} {sample} --precision {precision} --out {precision}.npy"));
        let images =
            relative_difference(&place.array(&format!("{precision}.npy")).0, &place.array("cpu.npy").0);
        assert!(moments < limit && images < limit, "{precision}: {moments} and {images}");
    }
}

#[test]
fn the_fast_precision_works_everywhere_and_says_what_it_became() {
    let place = Workplace::new();
    let on_cpu = place.run(&format!("train {TINY} --steps 1 --precision fast --out run"));
    assert!(on_cpu["precision"] == "int16" || on_cpu["precision"] == "f32");
    for (architecture, precision) in [("sm_75", "f16"), ("sm_90", "bf16")] {
        let line = format!("sample run --count 1 --steps 2 --precision fast --out {precision}.npy");
        let mut command = simulated(&place, &[], &line);
        command.env("CUDASIM_ARCH", architecture);
        assert_eq!(json_of(command)["precision"], precision);
    }
}

#[test]
fn a_further_sampler_step_is_one_graph_launch_with_no_allocation_and_no_wait() {
    let place = Workplace::new();
    place.run(&format!("train {TINY} --steps 1 --out run"));
    let [(graphs, others), more] = [3, 5].map(|steps| {
        let line = format!(
            "sample run --count 2 --sampler pc --corrector langevin --steps {steps} --out {steps}.npy"
        );
        let (mut command, file) =
            (simulated(&place, &[], &format!("{line} --precision bf16")), format!("{steps}.jsonl"));
        command.env("CUDASIM_COUNTERS", &file);
        json_of(command);
        let events = String::from_utf8(place.read(&file)).unwrap();
        let events: Vec<Value> = events.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        let of = |name: &str| events.iter().filter(|event| event["event"] == name).count() as u64;
        let in_graphs: u64 = events.iter().filter_map(|event| event["nodes"].as_u64()).sum();
        (of("graph_launch"), [of("launch") - in_graphs, of("alloc"), of("read_back"), of("synchronize")])
    });
    assert_eq!(more, (graphs + 2, others));
}

/// Samples from `run` on a driver that compiles `broken` wrongly. Returns whether it succeeded, and what it said.
fn sample_with_broken_kernels(place: &Workplace, broken: &str, out: &str) -> (bool, String) {
    let mut command = simulated(place, &[], &format!("{SAMPLE} --precision f32 --out {out}"));
    let output =
        command.env_remove("ENGINE_SKIP_FIRST_CHECK").env("CUDASIM_BROKEN_KERNELS", broken).output().unwrap();
    (output.status.success(), String::from_utf8_lossy(&output.stderr).into_owned())
}

const SAMPLE: &str = "sample run --count 1 --steps 2 --sampler pc --corrector none --float";

#[test]
fn a_kernel_that_fails_its_first_check_is_named_and_replaced_and_the_verdict_is_kept() {
    let place = Workplace::new();
    place.run(&format!("train {TINY} --set model.init_scale=1 --steps 3 --out run"));
    place.run(&format!("{SAMPLE} --out cpu.npy"));
    for (out, is_first) in [("first.npy", true), ("second.npy", false)] {
        let (succeeded, said) = sample_with_broken_kernels(&place, "conv_64x64,conv_64x64_group", out);
        assert!(
            succeeded && said.contains("kernel conv_64x64 fails") && said.contains("takes its place"),
            "{said}"
        );
        assert_eq!(said.contains("kernels against the CPU"), is_first, "{said}");
        assert!(relative_difference(&place.array(out).0, &place.array("cpu.npy").0) < 1e-4);
    }
}

#[test]
fn a_kernel_with_no_sound_variant_stops_the_run() {
    let place = Workplace::new();
    place.run(&format!("train {TINY} --steps 1 --out run"));
    let (succeeded, said) = sample_with_broken_kernels(&place, "combine", "wrong.npy");
    assert!(!succeeded && said.contains("kernel combine fails") && said.contains("--device cpu"), "{said}");
    assert!(!place.path("wrong.npy").exists());
}

#[test]
fn auto_and_devices_say_why_the_driver_was_passed_over() {
    let place = Workplace::new();
    for line in ["devices", "check fill --device auto --quiet"] {
        let mut command = on_simulator(place.command(&[SIMULATOR], line));
        let output = command.env("CUDASIM_DRIVER_MISMATCH", "1").output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(
            output.status.success() && said.contains("passed over") && said.contains("restart"),
            "{said}"
        );
    }
}

#[cfg(feature = "mpi")]
#[test]
fn two_ranks_sum_their_gradients_with_nccl() {
    let (place, train) = (Workplace::new(), format!("train {TINY} --steps 3 --precision f32"));
    run(&place, &format!("{train} --out one"));
    let mpirun = ["mpirun", "--oversubscribe", "--allow-run-as-root", "--bind-to", "none", "-n", "2"];
    let mut command = simulated(&place, &mpirun, &format!("{train} --out two"));
    command.env("CUDASIM_DEVICES", "2").env("CUDASIM_COUNTERS", place.path("events"));
    json_of(command);
    assert!(String::from_utf8(place.read("events")).unwrap().contains("all_reduce"));
    assert!(relative_difference(&first_moments(&place, "two"), &first_moments(&place, "one")) < 1e-3);
}
