//! NCSN, ADM and EDM through the commands. `src/oracle/families.rs` checks their values.

use crate::support::*;

const SHORT: &str =
    "--size 6 --steps 2 --batch 2 --set optim.warmup=0 --set training.snapshot_sampling=false";

fn oracle_file(name: &str) -> Vec<u8> {
    fixture(&format!("../oracle/families/{name}"))
}

#[test]
fn each_family_trains_fine_tunes_and_serves_every_command() {
    let place = Workplace::new();
    place.write_array("mask.npy", "|u1", "(6, 6)", &[[255_u8; 18], [0; 18]].concat());
    for (name, settings) in [
        ("ncsn", "--preset ve/ncsn/cifar10 --set model.nf=4 --set sampling.n_steps_each=1"),
        ("ncsnv2", "--preset ve/ncsnv2/bedroom --set model.nf=4 --set model.num_scales=5"),
        ("adm", "--preset adm/64 --set model.nf=32 --set model.ch_mult=1,2 --set model.num_res_blocks=1"),
        ("edm", "--preset edm/cifar10_ncsnpp --set model.nf=8 --set model.num_res_blocks=1"),
    ] {
        place.run(&format!("train {settings} {SHORT} --out {name}"));
        place.run(&format!("train --init {name} --condition labels {SHORT} --out {name}-classes"));
        let samplers = [
            "--steps 3",
            "--sampler dpmpp --steps 3",
            "--sampler ddim --steps 3",
            "--sampler heun --steps 2",
        ];
        for sampler in samplers {
            place.run(&format!("sample {name} --count 1 {sampler} --float --out drawn.npy"));
            let (values, _) = place.array::<f32>("drawn.npy");
            assert!(values.len() == 108 && values.iter().all(|value| value.is_finite()), "{name} {sampler}");
        }
        let [first, second] = [0, 1].map(|class| {
            place.run(&format!(
                "sample {name}-classes --count 1 --steps 3 --class {class} --float --out drawn.npy"
            ));
            place.read("drawn.npy")
        });
        assert_ne!(first, second, "{name}");
        place.run(&format!("inpaint {name} --count 1 --steps 3 --mask mask.npy --out filled.png"));
        let report = place.run(&format!("likelihood {name} --count 1 --rtol 1e-2 --atol 1e-2"));
        assert!(report["bpd"].as_f64().is_some_and(|bits| bits > 1.0), "{name}: {report}");
    }
}

#[test]
fn a_file_draws_the_same_whether_or_not_it_is_imported_first() {
    let place = Workplace::new();
    for (file, flags, said) in [
        ("edm_ddpmpp_class.pkl", "--count 2", "non-commercial"),
        ("ncsn_v2.pth", "--count 1 --steps 2", "data.image_size = 32"),
    ] {
        place.write(file, oracle_file(file));
        let output = place.output(&format!("import {file} --out ours.safetensors"));
        assert!(String::from_utf8_lossy(&output.stderr).contains(said), "{output:?}");
        let report = place.run(&format!("sample {file} {flags} --float --out direct.npy"));
        place.run(&format!("sample ours.safetensors {flags} --float --out imported.npy"));
        assert!(place.read("direct.npy") == place.read("imported.npy"), "{file}");
        assert!(!file.starts_with("edm") || report["nfe"] == 35, "{report}");
    }
}

#[test]
fn a_cut_snapshot_is_refused() {
    let place = Workplace::new();
    let snapshot = oracle_file("edm_ddpmpp_class.pkl");
    place.write("cut.pkl", &snapshot[..snapshot.len() / 2]);
    place.fails("import cut.pkl --out ours.safetensors", 1, "cut short");
}
