//! The commands on a wgpu adapter, against the CPU. The library's tests run the whole conformance table.

use crate::support::*;

/// Whether the first adapter offers `precision`. Where it does not, a test says so and passes, except in CI.
fn offers(place: &Workplace, precision: &str) -> bool {
    let output = place.output(&format!("check --device wgpu --precision {precision} fill"));
    let said = String::from_utf8_lossy(&output.stderr);
    let missing = said.contains("no wgpu adapter") || said.contains("does not compute in");
    assert!(output.status.success() || missing, "{said}");
    if missing {
        crate::skip::skip(said);
    }
    !missing
}

/// Each step's loss and gradient norm.
fn metrics(place: &Workplace, folder: &str) -> Vec<f32> {
    let text = String::from_utf8(place.read(&format!("{folder}/metrics.jsonl"))).unwrap();
    let rows = text.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    rows.flat_map(|row| ["loss", "grad_norm"].map(|key| row[key].as_f64().unwrap() as f32)).collect()
}

fn trains_and_samples_as_the_cpu_does(precision: &str, tolerance: f32, pixel_tolerance: f32) {
    let (place, device) = (Workplace::new(), format!("--device wgpu --precision {precision}"));
    if !offers(&place, precision) {
        return;
    }
    let train =
        format!("train {TINY} --set model.init_scale=1 --set model.dropout=0.2 --set training.log_freq=1");
    place.run(&format!("{train} --steps 3 --out cpu"));
    place.run(&format!("{train} --steps 3 --out whole {device}"));
    let difference = relative_difference(&metrics(&place, "whole"), &metrics(&place, "cpu"));
    assert!(difference < tolerance, "{difference}");

    place.run(&format!("{train} --steps 2 --out resumed {device}"));
    place.run(&format!("train --resume --steps 3 --out resumed {device}"));
    assert!(place.tensors("whole/latest.safetensors", "") == place.tensors("resumed/latest.safetensors", ""));

    let levels = |name: &str, device: &str| {
        place.run(&format!(
            "sample whole --sampler pc --corrector langevin --steps 4 --count 3 --out {name} {device}"
        ));
        place.array::<u8>(name).0.into_iter().map(f32::from).collect::<Vec<_>>()
    };
    let difference = relative_difference(&levels("wgpu.npy", &device), &levels("cpu.npy", ""));
    assert!(difference < pixel_tolerance, "{difference}");
}

#[test]
fn f32_trains_and_samples_as_the_cpu_does() {
    trains_and_samples_as_the_cpu_does("f32", 1e-4, 2e-3);
}

#[test]
fn f16_trains_and_samples_as_the_cpu_does() {
    trains_and_samples_as_the_cpu_does("f16", 1e-2, 5e-2);
}

#[test]
fn what_an_adapter_lacks_is_named() {
    let place = Workplace::new();
    if offers(&place, "f32") {
        place.fails("check --device wgpu:99", 1, "there is no wgpu:99");
        place.fails(
            "check --device wgpu --precision bf16",
            1,
            "does not compute in bf16; use --precision f32",
        );
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_missing_driver_is_named() {
    let place = Workplace::new();
    let mut command = place.command(&[], "check --device wgpu");
    let nothing = place.path("no-driver.json");
    let output = command.env("VK_ICD_FILENAMES", &nothing).env("VK_DRIVER_FILES", &nothing).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("no wgpu adapter was found"));
}
