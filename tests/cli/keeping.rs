//! Work is never lost: inputs and checkpoints are not written over, and a run goes on from what it has.

use crate::support::*;

fn trained() -> Workplace {
    let place = Workplace::new();
    place.write_array("x.npy", "|u1", "(4, 8, 8)", &(0..=255).collect::<Vec<u8>>());
    let often = "--set training.snapshot_freq=2 --set training.log_freq=1";
    place.run(&format!("train {TINY} {often} --data x.npy --steps 5 --out run"));
    place
}

fn said(place: &Workplace, line: &str) -> String {
    let output = place.output(line);
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{line}: {said}");
    said
}

#[test]
fn no_spelling_of_a_path_lets_an_output_replace_an_input_or_a_checkpoint() {
    let place = trained();
    place.write_array("z.npy", "<f4", "(1, 1, 8, 8)", &[0_f32; 64]);
    place.write("pictures/00000.png", fixture("data/noise.png"));
    let kept = ["x.npy", "z.npy", "pictures/00000.png", "run/latest.safetensors", "run/metrics.jsonl"];
    let before = kept.map(|name| place.read(name));
    for (line, cause) in [
        ("encode run --data x.npy --out ./x.npy", "is being read"),
        ("encode run --data x.npy --out new/../x.npy", "is being read"),
        ("decode run --latents z.npy --out z.npy", "is being read"),
        ("restore run --data pictures --operator noise:0.1 --out pictures", "is being read"),
        ("restore run --data . --operator noise:0.1 --out pictures/", "is being read"),
        ("score run --input z.npy --t 0.5 --out run/latest.safetensors", "is being read"),
        ("score run --input z.npy --t 0.5 --out run/step-0000002.safetensors", "a run's checkpoint"),
        ("score run --input z.npy --t 0.5 --out run/metrics.jsonl", "a run's checkpoint"),
    ] {
        place.fails(line, 1, cause);
    }
    place.write("mine/config.toml", "seed = 1 # my own");
    place.fails("train --config mine/config.toml --out mine --resume", 1, "is being read");
    #[cfg(unix)]
    {
        std::os::unix::fs::symlink("x.npy", place.path("link.npy")).unwrap();
        place.fails("encode run --data x.npy --out link.npy", 1, "is being read");
        place.fails("encode run --data link.npy --out x.npy", 1, "is being read");
    }
    assert!(kept.map(|name| place.read(name)) == before);
    // An earlier result may be replaced, also where it lies in a run or among the data.
    for _ in 0..2 {
        place.run("sample run --count 1 --steps 2 --out run/drawn.png");
        place.run("restore run --data pictures --operator noise:0.1 --steps 2 --out pictures/restored.png");
    }
}

#[test]
fn a_run_goes_on_from_its_newest_whole_snapshot() {
    let place = trained();
    let whole = place.read("run/latest.safetensors");
    let metrics = String::from_utf8(place.read("run/metrics.jsonl")).unwrap();
    std::fs::remove_file(place.path("run/latest.safetensors")).unwrap();
    assert!(said(&place, "train --out run --resume").contains("going on from run/step-0000004"));
    assert!(place.read("run/latest.safetensors") == whole);
    let undone = String::from_utf8(place.read("run/metrics-undone.jsonl")).unwrap();
    assert!(undone.lines().eq(metrics.lines().skip(4)));

    let cut = &whole[..whole.len() / 2];
    place.write("run/latest.safetensors", cut);
    place.write("run/step-0000004.safetensors", cut);
    assert!(said(&place, "train --out run --resume").contains("going on from run/step-0000002"));
    assert!(place.read("run/latest.safetensors") == whole);
    assert!(place.read("run/latest.safetensors.damaged-1") == cut);

    for name in ["latest", "step-0000002", "step-0000004"] {
        std::fs::remove_file(place.path(&format!("run/{name}.safetensors"))).unwrap();
    }
    let metrics = place.read("run/metrics.jsonl");
    place.fails("train --out run --resume", 1, "no whole snapshot");
    assert!(place.read("run/metrics.jsonl") == metrics);
}

#[test]
fn a_fine_tuning_run_that_saved_nothing_remembers_its_weights() {
    let place = trained();
    place.run("train --init run --raw-weights --data x.npy --steps 1 --out tuned");
    let expected = place.read("tuned/latest.safetensors");
    let forget = || {
        ["latest.safetensors", "loss.png"]
            .map(|name| std::fs::remove_file(place.path("tuned").join(name)).unwrap())
    };
    forget();
    place.run("train --out tuned --resume");
    assert!(place.read("tuned/latest.safetensors") == expected);
    forget();
    place.run("train --out run --resume --steps 6");
    place.fails("train --out tuned --resume", 1, "--init");
}

#[test]
fn control_characters_in_names_are_escaped() {
    let place = Workplace::new();
    for line in ["sample a\u{1b}[31m\u{9b}b --out s.png", "sample --count \u{9b}b"] {
        let said = String::from_utf8(place.output(line).stderr).unwrap();
        assert!(said.contains(r"\u{9b}b") && !said.contains(['\u{1b}', '\u{9b}']), "{said}");
    }
    let output = place.output("sample --count 1 --steps 1 --json --out a\u{9b}.npy");
    assert!(String::from_utf8(output.stdout).unwrap().contains(r"a\u009b.npy"));
}

#[test]
fn settings_that_would_train_to_noise_or_do_nothing_are_named() {
    let place = Workplace::new();
    place.write_array("x.npy", "|u1", "(4, 8, 8)", &(0..=255).collect::<Vec<u8>>());
    let train = format!(
        "train {TINY} --preset ve/church_ncsnpp_continuous --steps 1 --set training.sde=vpsde --data x.npy"
    );
    let warnings = said(&place, &format!("{train} --set eval.begin_ckpt=9 --out run"));
    for expected in ["model.scale_by_sigma = false", "mirror", "eval.begin_ckpt has no effect"] {
        assert!(warnings.contains(expected), "{warnings}");
    }
    place.fails(&format!("{train} --set model.scale_by_sigma=true"), 1, "--set model.scale_by_sigma=false");
    let warnings = said(&place, "likelihood run --count 1 --rtol 0.1 --atol 0.1 --set data.split=test");
    assert!(warnings.contains("data.split has no effect") && warnings.contains("use --split"), "{warnings}");
}
