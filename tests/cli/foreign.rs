//! The right weights and settings are taken from other software's files, and ours go back to it.

use serde_json::json;

use crate::filled::*;
use crate::support::*;

const WEIGHTS: &str = "unet/diffusion_pytorch_model";

/// A diffusers folder with no scheduler, and the checkpoint that it gives.
fn with_network() -> (Workplace, Vec<u8>) {
    let place = Workplace::new();
    let case = json_fixture("diffusers/ddpm.json");
    place.write("model/unet/config.json", case["unet"].to_string());
    place.write(&format!("model/{WEIGHTS}.safetensors"), weights_file(&case, str::to_owned));
    let output = place.output("import model --out expected");
    assert!(String::from_utf8_lossy(&output.stderr).contains("has no scheduler"));
    let expected = place.read("expected");
    (place, expected)
}

#[test]
fn only_the_weights_that_diffusers_would_load_are_read() {
    let (place, expected) = with_network();
    let whole = place.read(&format!("model/{WEIGHTS}.safetensors"));
    let gives_the_same = || {
        place.run("import model --out found");
        place.read("found") == expected
    };
    for stray in ["_old.safetensors", ".fp16.safetensors", "-00001-of-00002.safetensors", ".bin"] {
        place.write(&format!("model/{WEIGHTS}{stray}"), "not weights");
    }
    assert!(gives_the_same());

    let shard = "diffusion_pytorch_model-00001-of-00001.safetensors";
    let names = safetensors::SafeTensors::deserialize(&whole).unwrap();
    let map: serde_json::Map<_, _> =
        names.names().into_iter().map(|name| (name.into(), shard.into())).collect();
    place.write(&format!("model/{WEIGHTS}.safetensors.index.json"), json!({"weight_map": map}).to_string());
    place.fails("import model --out found", 1, "which is missing");
    place.write(&format!("model/unet/{shard}"), &whole);
    place.write(&format!("model/{WEIGHTS}.safetensors"), "older weights");
    assert!(gives_the_same());
}

#[test]
fn a_lightning_checkpoint_gives_its_weights_and_its_noise_scales() {
    let place = Workplace::new();
    for name in ["tiny.toml", "zip.pth", "lightning.ckpt"] {
        place.write(name, fixture(&format!("torch/{name}")));
    }
    let config = String::from_utf8(place.read("tiny.toml")).unwrap();
    place.write(
        "short.toml",
        config.replace("sigma_max = 50", "").replace("num_scales = 20", "").replace("nf = 4", ""),
    );
    place.run("import zip.pth --config tiny.toml --out expected");
    assert_eq!(place.run("import lightning.ckpt --config short.toml --out found")["step"], 3);
    assert_eq!(place.tensors("found", "model."), place.tensors("expected", "model."));
    let model = |name: &str| place.run(&format!("info {name}"))["config"]["model"].clone();
    assert_eq!([&model("found")["sigma_max"], &model("found")["num_scales"]], [&json!(378.0), &json!(30)]);
    place.run("import lightning.ckpt --config tiny.toml --out told");
    assert_eq!(model("told")["sigma_max"], 50.0);
}

/// tools/check_diffusers.py runs such exports in diffusers itself.
#[test]
fn an_export_to_diffusers_comes_back_with_its_score() {
    let place = Workplace::new();
    let small = "--size 4 --batch 1 --steps 0 --set model.num_res_blocks=1 --set model.init_scale=1 --set training.snapshot_sampling=false";
    place.write_array("x.npy", "<f4", "(1, 3, 4, 4)", &fill("x", 48, 0.0, 1.0));
    for (name, settings) in [
        (
            "ddpm",
            "--preset vp/ddpm/cifar10 --set model.nf=32 --set model.ch_mult=1,1 --set model.attn_resolutions=2",
        ),
        ("ncsnpp", "--preset ve/church_ncsnpp_continuous --set model.nf=8 --set model.ch_mult=1,2"),
    ] {
        // DDPM's last layers start at zero, and a step at this rate moves them.
        place.run(&format!("train {small} {settings} --out {name}"));
        place.run(&format!("train --resume --steps 1 --set optim.warmup=0 --set optim.lr=0.02 --out {name}"));
        place.run(&format!("export {name} --format diffusers --out {name}-pipeline"));
        place.run(&format!("import {name}-pipeline --out back"));
        let [ours, back] = [name, "back"].map(|model| {
            place.run(&format!("score {model} --input x.npy --t 0.4 --out score.npy"));
            place.array::<f32>("score.npy").0
        });
        assert!(relative_difference(&back, &ours) < 1e-4, "{name}");
    }
    place.fails("export small --format diffusers --out pipeline", 1, "model.prediction = edm");
    assert!(!place.path("pipeline").exists());
}
