//! `eval`.

use std::process::Stdio;

use serde_json::Value;

use crate::filled::*;
use crate::support::*;

const DRAW: &str = "eval model --features classifier --data-count 40 --steps 4 --batch 4";

fn with_networks() -> Workplace {
    let place = Workplace::new();
    place.run(&format!("train {TINY} --steps 5 --out model"));
    place.run("train-classifier --size 8 --batch 4 --steps 5 --set classifier.widen=1 --out classifier");
    place
}

fn assert_close(ours: &Value, theirs: &Value, keys: &[&str], tolerance: f64) {
    for &key in keys {
        let [ours, theirs] = [ours, theirs].map(|report| parsed::<f64>(&report[key]));
        assert!((ours - theirs).abs() <= tolerance * theirs.abs(), "{key}: {ours} is not {theirs}");
    }
}

fn unfinished_bytes(place: &Workplace) -> u64 {
    let files = std::fs::read_dir(place.path("")).unwrap().map(Result::unwrap);
    files
        .filter(|file| file.path().extension().is_some_and(|suffix| suffix == "unfinished"))
        .map(|file| file.metadata().unwrap().len())
        .sum()
}

/// tools/check_fid.py made the fixture, with pytorch-fid.
#[test]
fn inception_gives_the_figures_that_pytorch_fid_does() {
    let (place, case) = (Workplace::new(), json_fixture("inception.json"));
    place.write("weights", weights_file(&case, str::to_owned));
    for (name, lift) in [("real", 0), ("fake", 128)] {
        let [n, h, w, c]: [usize; 4] = parsed(&case["sets"][name]);
        let noise = fill(name, n * h * w * c, 20.0, 20.0).into_iter().enumerate();
        let pixels: Vec<u8> =
            noise.map(|(index, noise)| lift + noise as u8 * (1 + index / (h * w * c)) as u8).collect();
        place.write_array(name, "|u1", &format!("({n}, {h}, {w}, {c})"), &pixels);
    }
    let report = place.run("eval --data real --samples fake --features weights --batch 2");
    assert_close(&report, &case, &["fid", "kid"], 1e-4);
    // Random weights leave it only just above 1.
    assert_close(&report, &case, &["is"], 1e-6);
    assert_eq!(report["comparable"], true);
}

#[test]
fn the_loss_of_a_trained_model_is_near_its_training_loss_at_any_batch() {
    let place = Workplace::new();
    place.write("model", fixture("fashion.safetensors"));
    let report = place.run("eval model --count 96");
    let [loss, stderr] = ["loss", "loss_stderr"].map(|key| parsed::<f64>(&report[key]));
    assert!((loss - 0.047).abs() < 3.0 * stderr && stderr < 0.02, "{report}");
    let [three, one] = [3, 1].map(|batch| place.run(&format!("eval model --count 10 --batch {batch}")));
    assert_close(&three, &one, &["loss"], 1e-5);
}

#[test]
fn drawn_samples_saved_samples_and_statistics_agree() {
    let place = with_networks();
    let drawn = place.run(&format!("{DRAW} --count 10 --save-stats data.npz"));
    assert!(drawn["comparable"] == false && parsed::<String>(&drawn["note"]).contains("not comparable"));
    assert!(parsed::<f64>(&drawn["fid"]) > 0.0 && unfinished_bytes(&place) == 0);

    place.run("sample model --count 10 --steps 4 --batch 4 --out drawn.npz");
    let saved = place.run("eval --samples drawn.npz --features classifier --data-count 40");
    assert_close(&saved, &drawn, &["fid", "is", "kid"], 1e-4);
    let against_statistics = place.run("eval --data data.npz --samples drawn.npz --features classifier");
    assert_close(&against_statistics, &drawn, &["fid", "is"], 1e-4);
    assert!(against_statistics["kid"].is_null());
    place.run("eval --data drawn.npz --features classifier --save-stats samples.npz");
    assert_close(&place.run("eval --data data.npz --samples samples.npz"), &drawn, &["fid"], 1e-4);

    place.fails("eval --data data.npz --samples drawn.npz", 2, "--features");
    place.fails("eval model --data data.npz", 2, "--features");
    place.fails("eval model --features model", 1, "not a classifier");
    place.fails(&format!("{DRAW} --count 1"), 1, "at least 2 images");
    place.fails("eval --data drawn.npz --features classifier --save-stats drawn.npz", 1, "is being read");
    place.write("other.pth", weights_file(&json_fixture("diffusers/ddpm.json"), str::to_owned));
    place.fails("eval model --features other.pth", 1, "no tensor Conv2d_1a_3x3.conv.weight");
}

#[test]
fn a_killed_evaluation_goes_on_to_the_same_figures() {
    let (place, line) =
        (with_networks(), "eval model --features classifier --data-count 4 --steps 20 --batch 4 --count 400");
    let unbroken = place.run(line);
    let mut child = place.command(&[], line).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    // Past the journal's header and its first batches.
    while unfinished_bytes(&place) < 10_000 {
        assert!(child.try_wait().unwrap().is_none(), "it ended before it was seen to save");
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    child.kill().unwrap();
    child.wait().unwrap();
    let resumed = place.output(&format!("{line} --json"));
    assert!(String::from_utf8_lossy(&resumed.stderr).contains("going on after"));
    assert_eq!(serde_json::from_slice::<Value>(&resumed.stdout).unwrap(), unbroken);
    assert_eq!(unfinished_bytes(&place), 0);
}

#[cfg(feature = "mpi")]
#[test]
fn three_ranks_give_the_figures_of_one() {
    let (place, line) = (with_networks(), format!("{DRAW} --count 18 --json"));
    let shared = json_of(crate::ranks::mpirun(&place, 3, &line));
    assert_close(&shared, &json_of(place.command(&[], &line)), &["loss", "fid", "is", "kid"], 1e-6);
}
