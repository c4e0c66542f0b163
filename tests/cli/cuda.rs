//! The shipped binary with the simulator as its CUDA driver.

use std::process::Command;

use serde_json::Value;

use crate::support::*;

const SIMULATOR: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tools/cudasim/run");

fn simulated(place: &Workplace, launcher: &[&str], line: &str) -> Command {
    let mut command =
        place.command(&[&[SIMULATOR], launcher].concat(), &format!("{line} --device cuda --json"));
    // The simulator is a development dependency, so cargo has built it beside the tests.
    command.env("CUDASIM_LIBRARY", std::env::current_exe().unwrap().with_file_name("libcudasim.so"));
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
        return eprintln!("skipped: this machine has an NVIDIA driver");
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
fn training_and_sampling_agree_with_the_processor() {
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
