//! What the commands say to a person.

use crate::support::*;

/// All that a command which succeeds prints.
fn said(place: &Workplace, line: &str) -> String {
    let output = place.output(line);
    let said = String::from_utf8_lossy(&[output.stderr, output.stdout].concat()).into_owned();
    assert!(output.status.success(), "{line}: {said}");
    said
}

#[test]
fn one_of_a_thing_is_singular() {
    let place = Workplace::new();
    assert!(
        said(&place, "sample --count 1 --steps 1 --out one.png")
            .contains("1 image to one.png, with 1 evaluation ")
    );
    assert!(
        said(&place, &format!("train {TINY} --data one.png --steps 1 --out run")).contains(" on 1 image of ")
    );
}

#[test]
fn a_finished_run_does_not_claim_to_train() {
    let place = Workplace::new();
    place.run(&format!("train {TINY} --steps 2 --out run"));
    let said = said(&place, "train --out run --resume");
    assert!(said.contains("has already taken its 2 steps") && !said.contains("training "), "{said}");
}

#[test]
fn advice_has_no_negative_zero() {
    let place = Workplace::new();
    let decibels: Vec<f32> = (0..784).map(|index| -0.5 - index as f32 / 10.0).collect();
    place.write_array("decibels.npy", "<f4", "(1, 28, 28)", &decibels);
    place.fails("encode --data decibels.npy --out z.npy", 1, "--range=-79,0");
}

#[test]
fn nothing_is_said_twice() {
    let place = Workplace::new();
    place.write_array(
        "waves.npy",
        "<f4",
        "(4, 8, 8)",
        &(0..256).map(|index| index as f32 / 255.0).collect::<Vec<_>>(),
    );
    place.run("train-classifier --steps 1 --batch 2 --set classifier.widen=1 --out guide");
    let said = said(&place, "eval --data waves.npy --samples waves.npy --features guide");
    let lines: Vec<&str> = said.lines().collect();
    assert!(
        said.contains("as black") && (0..lines.len()).all(|index| !lines[..index].contains(&lines[index])),
        "{said}"
    );
}

#[test]
fn annealing_that_cannot_follow_the_noise_says_so() {
    let place = Workplace::new();
    let tiny = "--size 6 --batch 1 --set model.nf=4 --set training.snapshot_sampling=false";
    place.run(&format!("train --preset ve/ncsnv2/cifar10 {tiny} --steps 0 --out run"));
    assert!(said(&place, "sample run --count 1 --steps 60 --out few.png").contains("--corrector-steps 10"));
    assert!(!said(&place, "sample run --count 1 --out published.png").contains("too few"));
}
