//! The commands that use a trained model, and those that describe the machine.

use crate::support::*;

fn trained() -> Workplace {
    let place = Workplace::new();
    place.run(&format!("train {TINY} --steps 60 --out run"));
    place
}

#[test]
fn the_bundled_model_draws_with_no_checkpoint() {
    let place = Workplace::new();
    assert_eq!(place.run("sample --count 4 --out s.npy")["nfe"], 20);
    let (pixels, header) = place.array::<u8>("s.npy");
    assert!(header.contains("(4,28,28,1"), "{header}");
    // Clothes on black: dark corners, and something in the middle.
    for image in pixels.chunks(784) {
        assert!(image[0] < 16 && image[783] < 16 && image[280..504].iter().any(|&pixel| pixel > 64));
    }
}

#[test]
fn an_image_depends_on_its_seed_and_index_alone() {
    let place = trained();
    let draw = |flags: &str| {
        place.run(&format!("sample run --count 5 --steps 8 --predictor euler_maruyama --corrector ald --float --out s.npy {flags}"));
        place.array::<f32>("s.npy").0
    };
    assert!(relative_difference(&draw("--batch 2"), &draw("")) < 1e-4);
    assert!(relative_difference(&draw("--seed 1"), &draw("")) > 0.1);
    assert!(relative_difference(&draw("--raw-weights"), &draw("")) > 1e-3);
}

#[test]
fn latents_lead_back_to_their_images() {
    let place = trained();
    let pixels: Vec<u8> = (0..192).map(|index| (index * 37 % 200) as u8).collect();
    place.write_array("x.npy", "|u1", "(3, 8, 8)", &pixels);
    place.run("encode run --data x.npy --out z.npy");
    assert!(place.array::<f32>("z.npy").1.contains("(3,1,8,8"));
    // Decoding stops at t = 0.001, where the noise is 1.3 grey levels.
    let is_near = |found: &[u8], expected: &[u8]| {
        let levels: usize = found.iter().zip(expected).map(|(a, b)| usize::from(a.abs_diff(*b))).sum();
        found.len() == expected.len() && levels < 2 * found.len()
    };
    place.run("decode run --latents z.npy --out back.npy");
    assert!(is_near(&place.array("back.npy").0, &pixels));
    place.run("decode run --latents z.npy --temperature 0.5 --out cool.npy");
    assert!(!is_near(&place.array("cool.npy").0, &pixels));
    assert_eq!(place.run("interpolate run --data x.npy --frames 3 --out path.npy")["count"], 6);
    let path = place.array::<u8>("path.npy").0;
    assert!(is_near(&path[..64], &pixels[..64]) && is_near(&path[320..], &pixels[128..]));
    let report = place.run("likelihood run --data x.npy --probes 2");
    let bits: Vec<f64> = serde_json::from_value(report["per_image"].clone()).unwrap();
    assert!(
        (bits.iter().sum::<f64>() / 3.0 - report["bpd"].as_f64().unwrap()).abs() < 1e-9
            && report["stderr"].as_f64().unwrap() > 0.0
    );
    place.run("score run --input z.npy --t 1 --out score.npy");
    let opposite: Vec<f32> = place.array::<f32>("z.npy").0.iter().map(|z| -z).collect();
    assert!(relative_difference(&place.array("score.npy").0, &opposite) < 0.05);
}

#[test]
fn conditioning_keeps_what_is_known() {
    let place = Workplace::new();
    let pixels: Vec<u8> = (0..384).map(|index| (100 + index % 7 * 9) as u8).collect();
    place.write_array("x.npy", "|u1", "(2, 8, 8, 3)", &pixels);
    place.write_array("mask.npy", "|u1", "(8, 8)", &[[0_u8; 32], [255; 32]].concat());
    place.run(&format!("train {TINY} --data x.npy --steps 20 --out run"));
    for sampler in ["pc", "dpmpp"] {
        let draw = |command: &str| {
            place.run(&format!(
                "{command} run --data x.npy --sampler {sampler} --steps 50 --float --out s.npy"
            ));
            place.array::<f32>("s.npy").0.iter().map(|value| 255.0 * value).collect::<Vec<_>>()
        };
        let (filled, known) = (
            draw("inpaint --mask mask.npy"),
            pixels.iter().map(|&pixel| f32::from(pixel)).collect::<Vec<_>>(),
        );
        assert!(
            relative_difference(&filled[..96], &known[..96]) < 1e-5
                && relative_difference(&filled[96..192], &known[96..192]) > 0.01
        );
        let sums = |values: &[f32], length: usize| {
            values.chunks(length).map(|chunk| chunk.iter().sum()).collect::<Vec<f32>>()
        };
        assert!(relative_difference(&sums(&draw("colorize"), 3), &sums(&known, 3)) < 1e-5);
        assert!(
            relative_difference(&sums(&draw("restore --operator downsample:2"), 48), &sums(&known, 48))
                < 0.01
        );
    }
    place.write_array("small.npy", "|u1", "(1, 4, 4, 3)", &pixels[..48]);
    assert_eq!(
        place.run("restore run --data small.npy --measured --operator downsample:2 --out big.npy")["count"],
        1
    );
}

#[test]
fn a_classifier_learns_and_guides() {
    let place = Workplace::new();
    // Class 0 is bright on top, and class 1 below.
    let image = |class: usize| (0..64).map(move |pixel| if pixel / 32 == class { 230_u8 } else { 20 });
    place.write_array(
        "x.npy",
        "|u1",
        "(16, 8, 8)",
        &(0..16).flat_map(|index| image(index % 2)).collect::<Vec<_>>(),
    );
    place.write_array("labels.npy", "|u1", "(16,)", &[0_u8, 1].repeat(8));
    place.fails("train-classifier --data x.npy", 1, "--labels");
    place.run(&format!("train {TINY} --data x.npy --steps 300 --out run"));
    let report = place.run(&format!("train-classifier {TINY} --data x.npy --labels labels.npy --steps 200 --set optim.lr=1e-3 --set classifier.widen=1 --out guide"));
    assert!(
        report["accuracy"][0]["accuracy"] == 1.0 && report["accuracy"][7]["accuracy"].as_f64().unwrap() < 1.0,
        "{report}"
    );
    for class in 0..2 {
        place.run(&format!("sample run --classifier guide --class {class} --count 16 --out s.npy"));
        let half = |image: &[u8], half: usize| {
            image[32 * half..][..32].iter().map(|&pixel| u32::from(pixel)).sum::<u32>()
        };
        assert!(
            place
                .array::<u8>("s.npy")
                .0
                .chunks(64)
                .filter(|image| half(image, class) > half(image, 1 - class))
                .count()
                >= 14
        );
    }
    assert_eq!(
        place.run("classify guide --data x.npy --batch 5")["classes"],
        serde_json::json!([0, 1].repeat(8))
    );
    place.fails("sample run --classifier guide --class 2 --out s.png", 1, "no class 2");
    place.fails("sample guide --out s.png", 1, "a classifier");
}

#[test]
fn wrong_calls_and_bad_files_are_named() {
    let place = trained();
    let whole = place.read("run/latest.safetensors");
    place.write("cut.safetensors", &whole[..whole.len() - 9]);
    place.write("empty.safetensors", "");
    place.write("bad.toml", "[model]\nnf = \"wide\"");
    place.write_array("wide.npy", "<f4", "(1, 1, 8, 4)", &[0_f32; 32]);
    for (line, status, cause) in [
        ("train --preset quik", 2, "`quick`"),
        ("train --set optim.rl=1", 2, "optim.lr"),
        ("train --set optim.lr", 2, "section.key=value"),
        ("train --batch 0", 2, "--batch"),
        ("train --set model.nf=48", 1, "model.nf"),
        ("train --config bad.toml", 1, "bad.toml"),
        ("train --data nowhere", 1, "nowhere"),
        ("sample cut.safetensors --out s.png", 1, "cut short"),
        ("sample empty.safetensors --out s.png", 1, "empty"),
        ("sample run --out s.png --device tpu", 2, "not a device"),
        ("sample run --out s.png --precision bf16", 1, "does not compute in bf16"),
        ("sample run --out s.png --predictor none --corrector none", 1, "no predictor"),
        ("sample run --out s.png --memory 1K", 1, "this needs"),
        ("score run --input wide.npy --t 0.5 --out s.npy", 1, "wide.npy"),
        ("restore run --operator downsample:3 --out s.png", 2, "does not divide"),
        ("colorize run --out s.png", 1, "one channel"),
    ] {
        place.fails(line, status, cause);
    }
    assert!(!place.path("s.png").exists() && !place.path("runs").exists());
}

#[test]
fn listings_checks_and_benchmarks_report_in_json() {
    let place = Workplace::new();
    assert_eq!(place.run("presets")["presets"].as_array().unwrap().len(), 47);
    assert!(place.run("devices")["devices"].as_array().unwrap().iter().any(|device| device["id"] == "cpu"));
    assert!(place.run("check adam")["passed"].as_u64().unwrap() > 0);
    assert!(place.run("completions bash")["script"].as_str().unwrap().contains("--predictor"));
    assert!(place.run("bench kernels squared")["ops"][0]["bytes_per_second"].as_f64().unwrap() > 0.0);
    let flops = |mode| {
        let line = format!("bench model --batch 1 --steps 1 --mode {mode} --set optim.optimizer=Adam");
        place.run(&line)["flops"].as_f64().unwrap()
    };
    assert!((flops("train") / flops("forward") - 3.0).abs() < 0.05);
}
