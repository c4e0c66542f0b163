//! Jobs under a real `mpirun`.

use std::process::{Command, Stdio};

use crate::support::*;

pub fn mpirun(place: &Workplace, ranks: usize, line: &str) -> Command {
    place.command(
        &["mpirun", "--oversubscribe", "--allow-run-as-root", "--bind-to", "none", "-n", &ranks.to_string()],
        line,
    )
}

#[test]
fn two_and_three_ranks_give_the_weights_of_one() {
    let place = Workplace::new();
    for (batch, condition) in [(5, "--condition labels"), (2, "")] {
        let train = format!(
            "train {} {condition} --set model.dropout=0.2 --set data.random_flip=true --json",
            TINY.replace("--batch 4", &format!("--batch {batch}"))
        );
        let alone = json_of(place.command(&[], &format!("{train} --steps 6 --out {batch}")));
        for ranks in [2, 3] {
            // The run is resumed under the other number of ranks.
            json_of(mpirun(&place, ranks, &format!("{train} --steps 3 --out {batch}-{ranks}")));
            assert_eq!(
                json_of(mpirun(
                    &place,
                    5 - ranks,
                    &format!("{train} --steps 6 --out {batch}-{ranks} --resume")
                ))["step"],
                alone["step"]
            );
            for group in ["adam_first", "ema"] {
                let [ours, expected] = [format!("{batch}-{ranks}"), batch.to_string()]
                    .map(|folder| place.tensors(&format!("{folder}/latest.safetensors"), group));
                assert!(relative_difference(&ours, &expected) < 1e-3, "{batch} {ranks} {group}");
            }
        }
    }
}

#[test]
fn ranks_share_sampling_and_likelihoods() {
    let place = Workplace::new();
    place.run(&format!("train {TINY} --condition labels --steps 20 --out run"));
    place.run("sample run --count 7 --float --out one.npy");
    json_of(mpirun(&place, 3, "sample run --count 7 --batch 2 --float --out three.npy --json"));
    assert!(relative_difference(&place.array("three.npy").0, &place.array("one.npy").0) < 1e-4);
    let line = "likelihood run --count 3 --batch 1";
    assert_eq!(
        json_of(mpirun(&place, 2, &format!("{line} --json")))["per_image"],
        place.run(line)["per_image"]
    );
}

#[test]
fn ranks_that_differ_are_refused() {
    let (place, line) = (Workplace::new(), format!("train {TINY} --out run --device cpu --threads 1"));
    let output =
        mpirun(&place, 1, &format!("{line} : -n 1 {ENGINE} {line} --set optim.lr=0.5")).output().unwrap();
    assert!(
        !output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains("optim.lr")
            && !place.path("run").exists()
    );
}

#[test]
fn a_dying_rank_ends_the_job_with_a_good_checkpoint() {
    for number in [libc::SIGKILL, libc::SIGTERM] {
        let (place, line) = (
            Workplace::new(),
            format!("train {TINY} --steps 10000000 --out run --set training.snapshot_freq_for_preemption=5"),
        );
        let mut job = mpirun(&place, 2, &line).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        place.wait_for("run/latest.safetensors");
        let children = Command::new("pgrep").args(["-P", &job.id().to_string()]).output().unwrap();
        signal(String::from_utf8_lossy(&children.stdout).lines().last().unwrap().parse().unwrap(), number);
        assert_eq!(job.wait().unwrap().success(), number == libc::SIGTERM);
        let step = place.run("info run")["step"].as_u64().unwrap();
        assert_eq!(place.run(&format!("train --out run --resume --steps {}", step + 1))["step"], step + 1);
    }
}
