//! Training on conditions, signals and tables, and classes by their names.

use serde_json::json;

use crate::support::*;

const SMALL: &str = "--batch 4 --set model.nf=8 --set model.ch_mult=1 --set sampling.steps=2";

fn picture_size(place: &Workplace, name: &str) -> (u32, u32) {
    let picture = image::load_from_memory(&place.read(name)).unwrap();
    (picture.width(), picture.height())
}

/// A folder for each of the classes, with one 4x4 picture whose level follows its name.
fn write_classes(place: &Workplace, folder: &str, classes: &[&str]) {
    for class in classes {
        let mut png = std::io::Cursor::new(Vec::new());
        let picture = image::GrayImage::from_fn(4, 4, |x, y| [class.as_bytes()[(x * y) as usize % 3]].into());
        picture.write_to(&mut png, image::ImageFormat::Png).unwrap();
        place.write(&format!("{folder}/{class}/0.png"), png.into_inner());
    }
}

#[test]
fn a_class_model_starts_from_an_unconditional_score_and_keeps_its_names() {
    let place = Workplace::new();
    write_classes(&place, "all", &["bird", "cat", "dog"]);
    place.run(&format!("train {SMALL} --data all --steps 3 --set optim.warmup=0 --out plain"));
    place.run("train --init plain --data all --condition labels --steps 0 --out classes");
    let config = &place.run("info classes")["config"];
    assert_eq!(config["data"]["class_names"], json!(["bird", "cat", "dog"]));
    assert_eq!(config["training"]["condition_dropout"], 0.1);
    assert_eq!(config["model"]["class_gain"], 16.0);
    // Three columns of 21 images, 2 pixels apart.
    assert_eq!(picture_size(&place, "classes/samples.png"), (16, 124));
    let loss = |line: &str| place.run(&format!("eval {line}"))["loss"].as_f64().unwrap();
    assert!((loss("classes --data all") / loss("plain --data all") - 1.0).abs() < 1e-5);

    place.run("train --out classes --resume --steps 4");
    assert!(
        place.tensors("classes/latest.safetensors", "model.condition").iter().any(|&weight| weight != 0.0)
    );
    write_classes(&place, "other", &["cat", "cow"]);
    place.fails("eval classes --data other", 1, "`cow`");
    place.fails("train --out plain --resume --condition labels", 1, "model.condition");
}

#[test]
fn numbered_classes_take_their_names_from_the_settings() {
    let place = Workplace::new();
    place.write_array("x.npy", "|u1", "(2, 4, 4)", &(0..32).collect::<Vec<u8>>());
    place.write("y.txt", "0\n1\n");
    let train = format!("train {SMALL} --data x.npy --labels y.txt --condition labels --steps 1");
    place.fails(&format!("{train} --set data.class_names=cat --out few"), 1, "1 name, and the data have 2");
    place.run(&format!("{train} --set data.class_names=Cat,dog --out run"));
    place.run("train --out run --resume --steps 2");
    assert_eq!(place.run("info run")["config"]["data"]["class_names"], json!(["Cat", "dog"]));
    place.run("sample run --class dog --count 1 --out dog.png");
}

#[test]
fn a_condition_that_is_always_dropped_is_never_learnt() {
    let place = Workplace::new();
    write_classes(&place, "all", &["cat", "dog"]);
    let train = format!(
        "train {SMALL} --data all --condition labels --set optim.warmup=0 --set training.snapshot_sampling=false"
    );
    for (dropout, is_learnt) in [(0, true), (1, false)] {
        place.run(&format!("{train} --steps 3 --set training.condition_dropout={dropout} --out {dropout}"));
        let moments = place.tensors(&format!("{dropout}/latest.safetensors"), "adam_second.condition");
        assert!(!moments.is_empty() && moments.iter().any(|&moment| moment > 0.0) == is_learnt);
    }
}

#[test]
fn classify_matches_classes_by_name_and_names_each_file() {
    let place = Workplace::new();
    write_classes(&place, "all", &["bird", "cat", "dog"]);
    write_classes(&place, "some", &["cat", "dog", "yak"]);
    place.run("train-classifier --data all --steps 1 --batch 2 --set classifier.widen=1 --out guide");
    let report = place.run("classify guide --data some --csv found.csv");
    assert_eq!(report["names"], json!(["cat/0.png", "dog/0.png", "yak/0.png"]));
    let right = u8::from(report["classes"][0] == 1) + u8::from(report["classes"][1] == 2);
    assert_eq!(report["accuracy"], f64::from(right) / 2.0);
    let table = String::from_utf8(place.read("found.csv")).unwrap();
    let labels: Vec<_> = table.lines().map(|line| line.rsplit(',').next().unwrap()).collect();
    assert_eq!(labels, ["label", "cat", "dog", ""]);
    assert!(table.starts_with("index,name,class,class_name,label\n0,cat/0.png,"), "{table}");
}

#[test]
fn pairs_are_trained_on_previewed_beside_their_samples_and_evaluated() {
    let place = Workplace::new();
    let levels = |count: usize| (0..count).map(|index| (index * 37 % 256) as u8).collect::<Vec<_>>();
    place.write_array("x.npy", "|u1", "(2, 4, 4, 3)", &levels(96));
    place.write_array("coarse.npy", "|u1", "(2, 2, 2, 1)", &levels(8));
    place.run(&format!("train {SMALL} --data x.npy --condition coarse.npy --steps 2 --out run"));
    assert_eq!(picture_size(&place, "run/samples.png"), (10, 10));
    assert_eq!(place.run("train --out run --resume --steps 3")["step"], 3);
    assert_eq!(place.run("eval run --data x.npy --condition coarse.npy")["loss_count"], 2);
    place.fails("eval run --data x.npy", 2, "--condition");
}

#[test]
fn a_table_gets_its_own_network_and_comes_back_in_its_units() {
    let place = Workplace::new();
    let rows: String = (0..64)
        .map(|row| format!("{},{}\n", f64::from(row % 8) * 1e-3, 5e6 + f64::from(row / 8) * 1e3))
        .collect();
    place.write("rows.csv", format!("tiny,huge\n{rows}"));
    place.run("train --data rows.csv --steps 2 --batch 8 --set model.nf=8 --set sampling.steps=8 --out run");
    assert_eq!(place.run("info run")["config"]["model"]["name"], "mlp");
    place.run("train --out run --resume --preset quick --set model.nf=8 --steps 3");
    place.run("sample run --count 200 --out drawn.csv");
    let table = String::from_utf8(place.read("drawn.csv")).unwrap();
    assert!(table.starts_with("tiny,huge\n"));
    // An untrained network draws from the Gaussian with the data's own moments.
    for (column, mean, deviation) in [(0, 3.5e-3, 2.29e-3), (1, 5_003_500.0, 2290.0)] {
        let cells =
            table.lines().skip(1).map(|line| line.split(',').nth(column).unwrap().parse::<f64>().unwrap());
        let squares: f64 = cells.map(|value| ((value - mean) / deviation).powi(2)).sum();
        assert!((0.5..2.0).contains(&(squares / 200.0)), "column {column}: {squares}");
    }
}

#[test]
fn signals_of_an_odd_length_come_back_in_their_layout() {
    let place = Workplace::new();
    let values: Vec<f32> = (0..4 * 2 * 19).map(|index| 100.0 * (index as f32).sin()).collect();
    place.write_array("x.npy", "<f4", "(4, 2, 19)", &values);
    place.run("train --data x.npy --layout ncl --steps 2 --batch 2 --set model.nf=8 --set sampling.steps=2 --out run");
    assert_eq!(place.run("info run")["config"]["model"]["dims"], 1);
    assert_eq!(picture_size(&place, "run/samples.png"), (1280, 1200));
    place.run("sample run --count 3 --out drawn.npy");
    let header = place.array::<f32>("drawn.npy").1;
    assert!(header.contains("<f4") && header.contains("(3,2,19"), "{header}");
}
