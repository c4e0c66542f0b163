//! The drawing commands: imported schedulers, latents, likelihoods, masks and conditions.

use serde_json::{Value, json};

use crate::filled::*;
use crate::support::*;

/// An untrained network of this kind is the exact score of normal data around mid-grey, of deviation 0.1.
const GAUSSIAN: &str = "--steps 0 --set model.sigma_data=0.2 --set model.nf=4 --set model.ch_mult=1 --set training.snapshot_sampling=false";

/// A run of [`GAUSSIAN`], and `x.npy` with `count` images of 4 by 4 pixels at the level 204.
fn gaussian(count: usize) -> Workplace {
    let place = Workplace::new();
    place.write_array("x.npy", "|u1", &format!("({count}, 4, 4, 1)"), &vec![204_u8; 16 * count]);
    place.run(&format!("train --data x.npy --layout nhwc {GAUSSIAN} --out run"));
    place
}

fn mean(values: impl IntoIterator<Item = f32>) -> f32 {
    let values: Vec<f32> = values.into_iter().collect();
    values.iter().sum::<f32>() / values.len() as f32
}

/// `tools/check_schedulers.py` ran diffusers for the expected values.
#[test]
fn an_imported_model_draws_what_its_scheduler_draws() {
    let place = Workplace::new();
    let network = json_fixture("diffusers/ddpm.json");
    place.write("model/unet/config.json", network["unet"].to_string());
    place.write("model/unet/diffusion_pytorch_model.safetensors", weights_file(&network, str::to_owned));
    let latents = fill("x", 192, 0.0, 1.0);
    let image: Vec<f32> = (0..192).map(|index| (latents[index % 3 * 64 + index / 3] + 1.0) / 2.0).collect();
    place.write_array("z.npy", "<f4", "(1, 3, 8, 8)", &latents);
    place.write_array("x.npy", "<f4", "(1, 8, 8, 3)", &image);
    for case in json_fixture("diffusers/schedulers.json").as_array().unwrap() {
        place.write("model/scheduler/scheduler_config.json", case["scheduler"].to_string());
        place.run("import model --out ours");
        place.run(case["line"].as_str().unwrap());
        let ours = place.array::<f32>("out.npy").0;
        let theirs: Vec<f32> = parsed(&case["expected"]);
        let levels = ours.iter().zip(&theirs).map(|(a, b)| 255.0 * (a - b).abs()).fold(0.0, f32::max);
        assert!(
            ours.len() == theirs.len() && levels < 0.25,
            "{levels}: {} {}",
            case["scheduler"],
            case["line"]
        );
    }
}

#[test]
fn latents_follow_the_sampler_that_is_asked_for() {
    let place = gaussian(2);
    for (command, evaluations) in [
        ("encode run --data x.npy --layout nhwc --sampler ddim --steps 6 --out z.npy", 6),
        ("decode run --latents z.npy --steps 5 --out s.npy", 5),
        ("decode run --latents z.npy --set sampling.method=heun --set sampling.steps=4 --out s.npy", 7),
    ] {
        assert_eq!(place.run(command)["nfe"], evaluations, "{command}");
    }
    place.fails("encode run --data x.npy --layout nhwc --sampler dpmpp --out z.npy", 2, "--sampler ode");

    // Every pixel has the same level, so only dequantising makes their latents differ, by up to a 25th.
    place.run("encode run --data x.npy --layout nhwc --out z.npy");
    let latents = place.array::<f32>("z.npy").0;
    let spread =
        latents.iter().fold(f32::MIN, |a, &b| a.max(b)) - latents.iter().fold(f32::MAX, |a, &b| a.min(b));
    assert!((0.03..0.045).contains(&spread), "{spread}");
}

#[test]
fn a_sample_takes_another_size_or_a_start() {
    let place = gaussian(2);
    place.run("sample run --count 1 --size 6x3 --out s.npy");
    assert!(place.array::<u8>("s.npy").1.contains("(1,6,3,1"));
    let varied = |strength: f64| {
        let report = place
            .run(&format!("sample run --from x.npy --count 20 --strength {strength} --float --out s.npy"));
        assert_eq!(report["count"], 20);
        mean(place.array("s.npy").0)
    };
    assert!(
        (varied(0.0) - 0.8).abs() < 1e-5
            && (0.68..0.76).contains(&varied(0.05))
            && (varied(1.0) - 0.5).abs() < 0.02
    );
    place.fails("sample run --from x.npy --strength 2 --out s.npy", 2, "--strength");
}

#[test]
fn the_score_is_taken_at_a_noise_level() {
    let place = gaussian(2);
    place.write_array("z.npy", "<f4", "(1, 1, 4, 4)", &[1.0_f32; 16]);
    place.run("score run --input z.npy --sigma 2 --out s.npy");
    // Under VP, the data keep a variance of 0.04 / 5 there, and the noise has 4 / 5.
    assert!((mean(place.array("s.npy").0) + 5.0 / 4.04).abs() < 1e-4);
    place.fails("score run --input z.npy --sigma 1000 --out s.npy", 1, "from 0.0010 to 152");
}

#[test]
fn restoring_uses_the_models_own_variance_and_takes_masks() {
    let place = gaussian(40);
    place.write_array("mask.npy", "|u1", "(4, 4)", &[[0_u8; 8], [255; 8]].concat());
    place.run("restore run --data x.npy --layout nhwc --measured --operator mask:mask.npy,noise:0.1 --float --out s.npy");
    let restored = place.array::<f32>("s.npy").0;
    let half = |half: usize| mean(restored.chunks(8).skip(half).step_by(2).flatten().copied());
    // The measurement is as sure as the prior, so the posterior lies halfway. Under the mask it is the prior.
    assert!((half(0) - 0.65).abs() < 0.015 && (half(1) - 0.5).abs() < 0.02, "{} {}", half(0), half(1));
    place.fails("restore run --operator noise:0.1 --posterior replace --out s.npy", 2, "--posterior moments");
}

#[test]
fn a_likelihood_names_its_split_and_examples_and_has_the_datas_units() {
    let place = Workplace::new();
    // The model's data are then normal around 500, with a deviation of 100.
    let values: Vec<f32> = (0..32).map(|index| 400.5 + 7.0 * index as f32).collect();
    place.write_array("x.npy", "<f4", "(2, 4, 4, 1)", &values);
    place.run(&format!("train --data x.npy --layout nhwc --range 0,1000 {GAUSSIAN} --out run"));
    let report = place.run("likelihood run --data x.npy --layout nhwc --csv each.csv");
    for (image, found) in values.chunks(16).zip(parsed::<Vec<f32>>(&report["log_p_per_image"])) {
        let density =
            |x: &f32| -0.5 * ((x - 500.0) / 100.0).powi(2) - (100.0 * std::f32::consts::TAU.sqrt()).ln();
        assert!((found - image.iter().map(density).sum::<f32>()).abs() < 0.02, "{found}");
    }
    assert_eq!([&report["names"], &report["split"]], [&json!(["0", "1"]), &Value::Null]);
    assert_eq!(String::from_utf8(place.read("each.csv")).unwrap().lines().count(), 3);

    let place = gaussian(2);
    let likelihood = |flags: &str| {
        place.output(&format!("likelihood run --count 1 --rtol 0.01 --atol 0.01 --json {flags}"))
    };
    for split in ["train", "test"] {
        place.write_array(&format!("both/x_{split}.npy"), "|u1", "(5, 4, 4, 1)", &[100_u8; 80]);
    }
    let warns = |flags: &str| String::from_utf8_lossy(&likelihood(flags).stderr).contains("--split test");
    assert!(warns("--data both --layout nhwc") && !warns("--data both --layout nhwc --split train"));
    let report = |flags: &str| serde_json::from_slice::<Value>(&likelihood(flags).stdout).unwrap();
    assert_eq!(report("--data both --layout nhwc")["split"], "train");
    let once = report("--data x.npy --layout nhwc");
    let averaged = report("--data x.npy --layout nhwc --dequantizations 3");
    assert!(averaged["nfe"].as_u64() > once["nfe"].as_u64() && averaged["bpd"] != once["bpd"]);
    assert!((averaged["bpd"].as_f64().unwrap() - once["bpd"].as_f64().unwrap()).abs() < 0.05);
}

/// A few large steps of training make the network depend on its condition, though not sensibly.
fn conditional(flags: &str) -> Workplace {
    let place = Workplace::new();
    let pixels: Vec<u8> = (0..96).map(|index| (index * 37 % 251) as u8).collect();
    place.write_array("x.npy", "|u1", "(6, 4, 4, 1)", &pixels);
    place.write_array("v.npy", "<f4", "(6, 2)", &fill("v", 12, 0.0, 5.0));
    place.write("labels.txt", "bag\ncoat\nshoe\nbag\ncoat\nshoe\n");
    let network = "--set model.nf=4 --set model.ch_mult=1 --set training.snapshot_sampling=false";
    place.run(&format!("train --data x.npy --layout nhwc {flags} {network} --steps 6 --batch 6 --set optim.warmup=1 --set optim.lr=0.03 --out run"));
    place
}

#[test]
fn classes_are_drawn_in_turn_by_name_and_with_guidance() {
    let place = conditional("--labels labels.txt --condition labels");
    let draw = |flags: &str| {
        place.run(&format!("sample run --count 3 --batch 2 --steps 3 --float --out s.npy {flags}"));
        place.array::<f32>("s.npy").0
    };
    let in_turn = draw("");
    let shoes = draw("--class shoe");
    assert!(shoes == draw("--class 2") && shoes[32..] == in_turn[32..] && shoes[..16] != in_turn[..16]);
    assert!(draw("--guidance 3") != in_turn && draw("--guidance 3 --guidance-interval 500,600") == in_turn);
    assert_eq!(draw("--guidance 0 --class bag"), draw("--guidance 0 --class shoe"));

    let bits = |flags: &str| {
        let report = place.run(&format!(
            "likelihood run --data x.npy --layout nhwc --count 2 --batch 1 --rtol 0.1 --atol 0.1 {flags}"
        ));
        parsed::<Vec<f64>>(&report["per_image"])
    };
    let own = bits("--labels labels.txt");
    let coats = bits("--class coat");
    assert!(own[0] != coats[0] && own[1] == coats[1]);
    place.fails("encode run --data x.npy --layout nhwc --out z.npy", 2, "--class");
    place.fails("sample run --class hat --out s.png", 2, "bag, coat, shoe");
    place.fails("sample run --condition v.npy --out s.png", 2, "one of 3 classes");
    place.fails("sample small --class 1 --out s.png", 2, "--classifier");
}

#[test]
fn each_vector_gets_its_own_image() {
    let place = conditional("--condition v.npy");
    let draw = |flags: &str| {
        place.run(&format!("sample run --steps 3 --float --out s.npy {flags}"));
        place.array::<f32>("s.npy").0
    };
    let each = draw("--condition v.npy --batch 4");
    assert_eq!(each.len(), 6 * 16);
    place.write_array("last.npy", "<f4", "(1, 2)", &fill("v", 12, 0.0, 5.0)[10..]);
    let last = draw("--condition last.npy --count 6");
    assert!(
        relative_difference(&last[80..], &each[80..]) < 1e-5
            && relative_difference(&last[..16], &each[..16]) > 1e-4
    );
    place.write_array("mask.npy", "|u1", "(4, 4)", &[[0_u8; 8], [255; 8]].concat());
    for condition in ["v.npy", "last.npy"] {
        let line = format!(
            "inpaint run --data x.npy --layout nhwc --mask mask.npy --condition {condition} --guidance 2 --steps 2 --out s.npy"
        );
        assert_eq!(place.run(&line)["count"], 6);
    }
    place.fails("sample run --out s.npy", 2, "--condition");
    place.write_array("z.npy", "<f4", "(2, 1, 4, 4)", &[0_f32; 32]);
    place.fails("decode run --latents z.npy --condition v.npy --out s.npy", 1, "6 conditions for 2");
}
