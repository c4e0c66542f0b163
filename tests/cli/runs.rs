//! Training runs: what they leave, and what they survive.

use std::process::Stdio;

use crate::support::*;

const RICH: &str = "--set model.dropout=0.2 --set data.random_flip=true --set training.log_freq=1";

fn steps_logged(place: &Workplace, folder: &str) -> Vec<u64> {
    let text = String::from_utf8(place.read(&format!("{folder}/metrics.jsonl"))).unwrap();
    text.lines()
        .map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()["step"].as_u64().unwrap())
        .collect()
}

#[test]
fn a_run_learns_and_leaves_its_folder() {
    let place = Workplace::new();
    let first = place.run(&format!("train {TINY} --steps 5"));
    let later = place.run(
        "train --resume --steps 300 --set training.snapshot_sampling=true --set training.snapshot_freq=200",
    );
    assert!(later["loss"].as_f64().unwrap() < 0.7 * first["loss"].as_f64().unwrap(), "{first} {later}");
    for name in ["latest.safetensors", "step-0000200.safetensors", "config.toml", "samples.png", "loss.png"] {
        assert!(place.path("runs/quick-1").join(name).exists(), "{name}");
    }
    assert!(String::from_utf8_lossy(&place.read("runs/quick-1/metrics.jsonl")).contains("eval_loss"));
    assert_eq!(place.run("info runs/quick-1")["step"], 300);
    assert_eq!(place.run("train --config runs/quick-1/config.toml --steps 1")["out"], "runs/quick-2");
}

#[test]
fn a_run_that_the_clock_cuts_short_ends_at_a_low_rate() {
    let place = Workplace::new();
    let rate = |folder: &str, flags: &str| {
        place.run(&format!("train {TINY} --set optim.warmup=0 --set optim.lr=0.02 --out {folder} {flags}"));
        assert_eq!(steps_logged(&place, folder), [1]);
        let metrics = place.read(&format!("{folder}/metrics.jsonl"));
        serde_json::from_slice::<serde_json::Value>(&metrics).unwrap()["lr"].as_f64().unwrap()
    };
    let late = "--set training.max_minutes=1e-9";
    assert_eq!(rate("late", late), 0.001);
    assert_eq!(rate("as-released", &format!("{late} --set optim.decay_by_clock=false")), 0.02);
    assert_eq!(rate("in-time", "--set training.max_minutes=1e3 --steps 1"), 0.02);
}

#[test]
fn a_run_resumes_with_its_own_optimiser_unless_another_is_named() {
    let place = Workplace::new();
    let weights = |folder: &str| place.tensors(&format!("{folder}/latest.safetensors"), "");
    let adam = format!("train {TINY} --set optim.optimizer=Adam");
    place.run(&format!("{adam} --steps 8 --out whole"));
    for (folder, flags) in [("same", "--preset quick"), ("changed", "--set optim.optimizer=Muon")] {
        place.run(&format!("{adam} --steps 4 --out {folder}"));
        place.run(&format!("train {TINY} --resume --steps 8 --out {folder} {flags}"));
    }
    assert!(weights("same") == weights("whole"));
    assert!(weights("changed") != weights("whole"));
    place.fails("train --set optim.optimizer=SGD", 1, "only `Adam`, `AdamW` and `Muon` are built");
}

#[test]
fn a_killed_run_resumes_bit_for_bit_on_any_number_of_threads() {
    let (place, train) = (
        Workplace::new(),
        format!("train {TINY} {RICH} --steps 150 --set training.snapshot_freq_for_preemption=7"),
    );
    place.run(&format!("{train} --out whole"));
    for awaited in ["config.toml", "latest.safetensors", "loss.png"] {
        let mut child = place
            .command(&[], &format!("{train} --out cut --resume --quiet"))
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        place.wait_for(&format!("cut/{awaited}"));
        child.kill().and_then(|()| child.wait()).unwrap();
    }
    place.run("train --out cut --resume --threads 3");
    assert!(place.read("whole/latest.safetensors") == place.read("cut/latest.safetensors"));
    assert_eq!(steps_logged(&place, "cut"), (1..=150).collect::<Vec<_>>());
}

#[test]
#[cfg(unix)]
fn a_signal_saves_first() {
    for (folder, number) in [("interrupt", libc::SIGINT), ("terminate", libc::SIGTERM)] {
        let place = Workplace::new();
        let line = format!(
            "train {TINY} --steps 10000000 --out {folder} --json --quiet --set training.snapshot_freq_for_preemption=0"
        );
        let child = place.command(&[], &line).stdout(Stdio::piped()).spawn().unwrap();
        place.wait_for(&format!("{folder}/metrics.jsonl"));
        place.fails(&format!("train --out {folder} --resume"), 1, "another run");
        signal(child.id(), number);
        let report: serde_json::Value =
            serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
        assert_eq!(
            (&report["interrupted"], &place.run(&format!("info {folder}"))["step"]),
            (&true.into(), &report["step"])
        );
    }
}

#[test]
#[cfg(unix)]
fn a_full_disk_leaves_the_last_checkpoint() {
    let place = Workplace::new();
    place.run(&format!("train {TINY} --steps 2 --out run"));
    let before = place.read("run/latest.safetensors");
    let limited = ["sh", "-c", "trap '' XFSZ; ulimit -f 64; exec \"$0\" \"$@\""];
    let output = place.command(&limited, "train --out run --resume --steps 4").output().unwrap();
    assert!(
        output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains("cannot write")
    );
    assert!(place.read("run/latest.safetensors") == before);
}

#[test]
fn an_old_run_is_never_overwritten_or_changed_in_meaning() {
    let place = Workplace::new();
    place.run(&format!("train {TINY} --steps 2 --out run"));
    let before = place.read("run/latest.safetensors");
    place.write_array("other.npy", "|u1", "(2, 8, 8)", &[7_u8; 128]);
    place.fails(&format!("train {TINY} --steps 3 --out run"), 1, "--resume");
    place.fails("train --out run --resume --set model.nf=16", 1, "model.nf");
    place.fails("train --out run --resume --sde ve", 1, "cannot change");
    place.fails("train --out run --resume --preset small", 1, "cannot change");
    place.fails("train --out run --resume --data other.npy", 1, "--init");
    place.fails("train-classifier --out run --resume", 1, "a score model");
    assert!(place.read("run/latest.safetensors") == before);
}

#[test]
fn a_diverging_run_names_the_step_and_keeps_good_weights() {
    let place = Workplace::new();
    place.run(&format!("train {TINY} --steps 3 --out run"));
    let before = place.read("run/latest.safetensors");
    place.fails("train --out run --resume --steps 20 --set optim.lr=1e30", 1, "not finite at step 5");
    place.fails("train --out run --resume --steps 20 --set optim.lr=1e30 --set training.snapshot_freq_for_preemption=1", 1, "step 4");
    assert!(place.read("run/latest.safetensors") == before);
    place.fails(&format!("train {TINY} --steps 20 --out new --set optim.lr=1e30"), 1, "not finite at step 3");
    place.run("sample new --count 1 --out s.png");
}

#[test]
fn a_memory_budget_changes_only_the_rounding() {
    let (place, train) = (
        Workplace::new(),
        format!(
            "train {RICH} --batch 5 --steps 4 --set model.nf=8 --set model.num_res_blocks=3 --set training.snapshot_sampling=false"
        ),
    );
    let mut bytes = place.run(&format!("{train} --out free"))["planned_bytes"].as_u64().unwrap();
    let mut choices = Vec::new();
    while choices.last().is_none_or(|(_, recomputes)| !recomputes) {
        let report = place.run(&format!("{train} --out {bytes} --memory {}", bytes - 1));
        let [ours, free] = [&bytes.to_string(), "free"]
            .map(|folder| place.tensors(&format!("{folder}/latest.safetensors"), "adam_first"));
        assert!(relative_difference(&ours, &free) < 1e-3);
        choices.push((report["micro_batch"].as_u64().unwrap(), report["recompute"] == true));
        assert!(report["planned_bytes"].as_u64().unwrap() < bytes);
        bytes = report["planned_bytes"].as_u64().unwrap();
    }
    assert!(choices[0] == (3, false), "{choices:?}");
    place.fails(&format!("{train} --out none --memory 1M"), 1, "this needs");
    assert!(!place.path("none").exists());
}

#[test]
fn every_sde_and_loss_trains_and_samples() {
    let place = Workplace::new();
    for (index, settings) in [
        "--sde ve",
        "--sde subvp --set training.likelihood_weighting=true",
        "--sde flow --set training.time_shift=2 --set training.huber_delta=1 --set optim.optimizer=adamw",
        "--sde ve --set training.continuous=false",
        "--set training.continuous=false --set sampling.predictor=ancestral_sampling",
        "--set model.prediction=velocity --set model.conditional=false",
        "--preset ve/church_ncsnpp_continuous",
    ]
    .into_iter()
    .enumerate()
    {
        assert!(
            place.run(&format!("train {TINY} {settings} --steps 3 --out {index}"))["loss"].as_f64().unwrap()
                > 0.0
        );
        assert_eq!(
            place.run(&format!(
                "sample {index} --count 2 --sampler pc --corrector langevin --steps 7 --out s.npy"
            ))["nfe"],
            14
        );
    }
    assert!(place.run("info 0")["config"]["model"]["sigma_max"].as_f64().unwrap() < 8.0);
}

#[test]
fn fine_tuning_starts_from_the_average() {
    let place = Workplace::new();
    place.run(&format!("train {TINY} --steps 9 --out first"));
    assert_eq!(place.run("train --init first --steps 1 --out second")["step"], 1);
    assert_eq!(
        place.tensors("second/latest.safetensors", "model."),
        place.tensors("first/latest.safetensors", "ema.")
    );
    place.fails("train --init first --set model.nf=16 --out third", 1, "the network needs");
}

#[test]
fn a_run_keeps_the_variants_that_it_started_with() {
    let (place, network) =
        (Workplace::new(), "--batch 4 --set data.image_size=8 --set model.nf=16 --set model.ch_mult=1");
    let train = format!("train {network} --set training.snapshot_sampling=false");
    let tuned = place.run(&format!("tune {network}"));
    assert!(!tuned["variants"].as_object().unwrap().is_empty());
    place.run(&format!("{train} --steps 6 --out whole"));
    place.run(&format!("{train} --steps 3 --out cut"));
    assert!(String::from_utf8_lossy(&place.read("cut/latest.safetensors")).contains("ConvWeightGrad"));
    std::fs::write(tuned["cache"].as_str().unwrap(), "{damaged").unwrap();
    place.run("train --steps 6 --out cut --resume");
    assert!(place.read("whole/latest.safetensors") == place.read("cut/latest.safetensors"));
}

#[test]
fn a_run_folder_of_format_1_opens_and_resumes() {
    let place = Workplace::new();
    for name in ["latest.safetensors", "config.toml", "metrics.jsonl"] {
        place.write(&format!("run/{name}"), fixture(&format!("format-1/{name}")));
    }
    place.write("expected.npy", fixture("format-1/samples.npy"));
    place.run("sample run --count 2 --float --out s.npy");
    assert!(relative_difference(&place.array("s.npy").0, &place.array("expected.npy").0) < 1e-4);
    assert_eq!(place.run("train --out run --resume --steps 101")["step"], 101);
    assert_eq!(steps_logged(&place, "run"), [50, 100, 101]);
    assert_eq!(place.run("train --config run/config.toml --out new --steps 1")["step"], 1);
}

#[test]
fn a_run_folder_of_format_2_opens_and_resumes() {
    let place = Workplace::new();
    for name in ["latest.safetensors", "config.toml", "metrics.jsonl"] {
        place.write(&format!("run/{name}"), fixture(&format!("format-2/{name}")));
    }
    place.write("expected.npy", fixture("format-2/samples.npy"));
    // The stored samples are from noise around 0.
    let prior = "--set sampling.centered_prior=false";
    place.run(&format!("sample run --class sneaker --guidance 2 --count 2 --float --out s.npy {prior}"));
    assert!(relative_difference(&place.array("s.npy").0, &place.array("expected.npy").0) < 1e-4);
    assert_eq!(place.run("train --out run --resume --steps 101")["step"], 101);
    assert_eq!(steps_logged(&place, "run"), [50, 100, 101]);
}

#[test]
#[cfg(not(feature = "mpi"))]
fn a_build_without_mpi_refuses_to_be_one_of_several_ranks() {
    let output = Workplace::new().command(&[], "train").env("OMPI_COMM_WORLD_SIZE", "2").output().unwrap();
    assert!(
        output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains("--features mpi")
    );
}
