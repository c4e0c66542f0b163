//! Runs the commands of the manual, on stand-ins for the files that they name and with few steps.
//!
//! A line of an `sh` block is an `engine` command, which runs here, or a command that `.ci/run` has too. A block with
//! any other must start with a comment that says that it is not run.

use std::path::{Path, PathBuf};

use crate::support::*;

const NOT_RUN: &str = "# Not run by the tests";
const SIDE: u32 = 8;
const NETWORK: &str = "--batch 2 --set model.nf=8 --set model.ch_mult=1";

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn pages() -> Vec<PathBuf> {
    let in_docs = std::fs::read_dir(root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let others = ["README.md", "CONTRIBUTING.md", "assets/README.md"].map(|name| root().join(name));
    in_docs.filter(|path| path.extension().is_some_and(|suffix| suffix == "md")).chain(others).collect()
}

/// The commands of a page, in order and without their comments.
fn commands(page: &str) -> Vec<String> {
    let page = page.replace("\r\n", "\n");
    let blocks = page.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let lines = blocks.filter(|block| !block.contains(NOT_RUN)).flat_map(str::lines);
    let commands = lines.flat_map(|line| line.split('#').next().unwrap().split("&&"));
    commands.map(|command| command.trim().to_owned()).filter(|command| !command.is_empty()).collect()
}

fn write_pictures(place: &Workplace, folder: &str) {
    for index in 0..4 {
        let pixel = |x: u32, y: u32| [(30 * x) as u8, (30 * y) as u8, 60 * index].into();
        let path =
            place.path(&format!("{folder}/{}/{index}.png", ["bag", "sneaker"][usize::from(index % 2)]));
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        image::RgbImage::from_fn(SIDE, SIDE, pixel).save(path).unwrap();
    }
}

/// Makes what the manual calls `name`, if it is one of its inputs and is not there yet.
fn provide(place: &Workplace, name: &str) {
    let wave = |count: usize| (0..count).map(|index| (index as f32 * 0.7).sin()).collect::<Vec<_>>();
    let train = |command: &str| {
        provide(place, "labelled");
        place.run(&format!(
            "{command} --data labelled --steps 1 --set training.snapshot_sampling=false --out {name}"
        ));
    };
    match name {
        _ if place.path(name).exists() => {}
        "my-pictures" | "pictures" | "photos/" | "outlines/" | "labelled" | "others" | "sketches"
        | "grey" | "PATH" => {
            write_pictures(place, name);
        }
        "table.csv" | "gaps.csv" => {
            let price = |row: usize| if row.is_multiple_of(5) { String::new() } else { format!("{row}.5") };
            let rows: String =
                (0..20).map(|row| format!("{},{}\n", ["north", "south"][row % 2], price(row))).collect();
            place.write(name, format!("shop,price\n{rows}"));
        }
        "measurements.csv" | "ring.csv" | "held-out.csv" => {
            let rows = wave(40).chunks(2).map(|row| format!("{},{}\n", row[0], row[1])).collect::<String>();
            place.write(name, format!("a,b\n{rows}"));
        }
        "garments.npy" | "outlines.npy" | "new-outlines.npy" => {
            place.write_array(name, "|u1", "(4, 8, 8)", &(0..=255).collect::<Vec<u8>>());
        }
        "waves.npy" => place.write_array(name, "<f4", "(4, 1, 20)", &wave(80)),
        "x.npy" => place.write_array(name, "<f4", "(1, 1, 28, 28)", &wave(784)),
        "mask.png" => {
            image::GrayImage::from_fn(SIDE, SIDE, |x, _| [255 * u8::from(x > 3)].into())
                .save(place.path(name))
                .unwrap();
        }
        "RUN" => train(&format!("train {NETWORK}")),
        "CONDITIONAL-RUN" => train(&format!("train {NETWORK} --condition labels")),
        // `--features` takes a classifier of one's own as well.
        "INCEPTION" | "runs/guide" => train("train-classifier --batch 2 --set classifier.widen=1"),
        "samples.npz" => {
            provide(place, "INCEPTION");
            place.run("eval --data labelled --features INCEPTION --save-stats samples.npz");
        }
        "ddpm-cifar10-32" => {
            let tiny =
                "--size 8 --batch 2 --set model.nf=32 --set model.ch_mult=1 --set model.attn_resolutions=[]";
            provide(place, "labelled");
            place.run(&format!("train --preset vp/ddpm/cifar10 {tiny} --data labelled --steps 0 --set training.snapshot_sampling=false --out ddpm"));
            place.run(&format!("export ddpm --format diffusers --out {name}"));
        }
        _ => {}
    }
}

/// The same command with so little work that it ends at once.
fn shortened(command: &str) -> String {
    let mut words: Vec<&str> = command.split_whitespace().collect();
    for index in 1..words.len() {
        if ["--steps", "--count"].contains(&words[index - 1]) {
            words[index] = "2";
        }
    }
    let has = |flag: &str| words.contains(&flag);
    let more = match words[0] {
        "train" if has("--init") || has("--resume") => "--steps 2 --batch 2 --set sampling.steps=2",
        "train" => &format!("--steps 1 {NETWORK} --set training.snapshot_sampling=false"),
        "train-classifier" => "--steps 1 --batch 2 --set classifier.widen=1",
        "sample" | "restore" | "inpaint" | "colorize" => "--count 2 --steps 2",
        "likelihood" | "encode" | "interpolate" => "--count 2 --rtol 0.3 --atol 0.3",
        "decode" => "--rtol 0.3 --atol 0.3",
        "eval" if has("RUN") && has("--features") => "--count 4 --steps 2",
        _ => "",
    };
    let more: Vec<&str> = more.split_whitespace().collect();
    let added = more.chunks(2).filter(|pair| pair[0] == "--set" || !has(pair[0])).flatten();
    words.iter().chain(added).copied().collect::<Vec<_>>().join(" ")
}

#[test]
fn every_command_runs_or_is_marked() {
    let ci = std::fs::read_to_string(root().join(".ci/run")).unwrap();
    let mut failures = Vec::new();
    let mut count = 0;
    for page in pages() {
        let place = Workplace::new();
        for command in commands(&std::fs::read_to_string(&page).unwrap()) {
            let Some(line) =
                ["engine ", "cargo run --release -- "].iter().find_map(|start| command.strip_prefix(start))
            else {
                if !ci.contains(&command) {
                    failures.push(format!("{}: nothing runs `{command}`", page.display()));
                }
                continue;
            };
            let words: Vec<&str> = line.split_whitespace().collect();
            words.windows(2).filter(|pair| pair[0] != "--out").for_each(|pair| provide(&place, pair[1]));
            let output = place.output(&shortened(line));
            if !output.status.success() {
                failures.push(format!(
                    "{}: `{command}`: {}",
                    page.display(),
                    String::from_utf8_lossy(&output.stderr)
                ));
            }
            count += 1;
        }
    }
    assert!(failures.is_empty() && count > 40, "{count} ran\n{}", failures.join("\n"));
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| -> String {
        let kept = heading
            .trim_start_matches(['#', ' '])
            .chars()
            .filter(|c| c.is_alphanumeric() || " -_".contains(*c));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    let mut broken = Vec::new();
    for page in pages() {
        let text = std::fs::read_to_string(&page).unwrap();
        for link in text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            let has_heading = || {
                let text = std::fs::read_to_string(&target).unwrap();
                text.lines().any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            if !(link.starts_with("http") || target.exists() && (heading.is_empty() || has_heading())) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
