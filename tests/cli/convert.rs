//! `import`, `export` and `train --init`. PyTorch and diffusers made the fixtures, through the scripts in tools/.

use serde_json::{Value, json};

use crate::filled::*;
use crate::support::*;

/// The tiny network's configuration, and its checkpoint in both of PyTorch's containers.
fn with_torch_files() -> Workplace {
    let place = Workplace::new();
    for name in ["tiny.toml", "zip.pth", "legacy.pth"] {
        place.write(name, fixture(&format!("torch/{name}")));
    }
    place
}

fn write_pipeline(place: &Workplace, folder: &str, case: &Value) {
    place.write(&format!("{folder}/unet/config.json"), case["unet"].to_string());
    place.write(&format!("{folder}/scheduler/scheduler_config.json"), case["scheduler"].to_string());
    place.write(
        &format!("{folder}/unet/diffusion_pytorch_model.safetensors"),
        weights_file(case, str::to_owned),
    );
}

fn score(place: &Workplace, checkpoint: &str, shape: [usize; 4], t: f64) -> Vec<f32> {
    let [n, c, h, w] = shape;
    place.write_array("x.npy", "<f4", &format!("({n}, {c}, {h}, {w})"), &fill("x", n * c * h * w, 0.0, 1.0));
    place.run(&format!("score {checkpoint} --input x.npy --t {t} --out score.npy"));
    place.array("score.npy").0
}

#[test]
fn old_and_new_containers_give_the_same_checkpoint() {
    let place = with_torch_files();
    for name in ["zip", "legacy"] {
        let report = place.run(&format!("import {name}.pth --config tiny.toml --out {name}"));
        assert_eq!(
            [&report["step"], &report["ema"], &report["adam"]],
            [&json!(3), &json!(true), &json!(true)]
        );
    }
    assert!(place.read("zip") == place.read("legacy"));
    // The output convolution has one channel, so PyTorch's [1, 4, 3, 3] is our [3, 3, 4, 1] transposed.
    let theirs = fill("ema.module.all_modules.11.weight", 36, 0.0, 1.0);
    let expected: Vec<f32> = (0..36).map(|index| theirs[index % 4 * 9 + index / 4]).collect();
    assert_eq!(place.tensors("zip", "ema.all_modules.11.weight"), expected);
}

#[test]
fn an_export_comes_back_whole_and_training_goes_on_from_it() {
    let place = with_torch_files();
    place.run("train --config tiny.toml --set optim.warmup=1 --steps 2 --out run");
    place.run("export run --format score-sde --out run.pth");
    place.run("import run.pth --out copy/latest.safetensors");
    for folder in ["run", "copy"] {
        place.run(&format!("train --out {folder} --resume --steps 4"));
    }
    assert_eq!(place.tensors("copy/latest.safetensors", ""), place.tensors("run/latest.safetensors", ""));
    place.fails("export run --out run/latest.safetensors", 1, "is being read");
    place.fails("import run.pth --out run/latest.safetensors", 1, "is a run's checkpoint");
}

#[test]
fn slim_weights_keep_the_score_and_fine_tune() {
    let place = Workplace::new();
    place.write("full", fixture("fashion.safetensors"));
    let expected = score(&place, "full", [1, 1, 28, 28], 0.3);
    let tensor_bytes =
        |name: &str| safetensors::SafeTensors::read_metadata(&place.read(name)).unwrap().1.data_len() as f64;
    for (dtype, tolerance, share) in [("f32", 0.0, 1.0), ("f16", 2e-3, 0.51), ("bf16", 2e-2, 0.51)] {
        let report = place.run(&format!("export full --dtype {dtype} --out {dtype}"));
        assert_eq!(report["bytes"], place.read(dtype).len());
        assert!(tensor_bytes(dtype) <= share * tensor_bytes("full"), "{dtype}");
        assert!(
            relative_difference(&score(&place, dtype, [1, 1, 28, 28], 0.3), &expected) <= tolerance,
            "{dtype}"
        );
    }
    place.run("sample f16 --count 1 --steps 2 --out drawn.png");
    place.run("export bf16 --dtype bf16 --out bf16.pth");
    for source in ["bf16", "bf16.pth"] {
        place.run(&format!("train --init {source} --steps 1 --batch 1 --set training.snapshot_sampling=false --out {source}-run"));
        let trained = score(&place, &format!("{source}-run"), [1, 1, 28, 28], 0.3);
        assert!(relative_difference(&trained, &expected) < 2e-2, "{source}");
    }
}

#[test]
fn slim_weights_do_not_say_where_the_data_was() {
    let place = Workplace::new();
    place.write_array("private/set.npy", "|u1", "(4, 8, 8)", &(0..=255).collect::<Vec<u8>>());
    place.run(&format!("train {TINY} --steps 1 --data private/set.npy --out run"));
    place.run("export run --out slim");
    let names_it = |name: &str| place.run(&format!("info {name}")).to_string().contains("private");
    assert!(names_it("run") && !names_it("slim"));
}

#[test]
fn fourier_frequencies_are_never_rounded() {
    let place = with_torch_files();
    place.run("import zip.pth --config tiny.toml --out full");
    place.run("export full --dtype bf16 --out slim");
    place.run("export full --dtype bf16 --out slim.pth");
    place.run("import slim.pth --out back");
    for name in ["slim", "back"] {
        assert_eq!(place.tensors(name, "ema.all_modules.0.W"), fill("module.all_modules.0.W", 4, 0.0, 1.0));
    }
}

#[test]
fn a_bad_pth_is_refused_with_its_cause_and_nothing_is_written() {
    let place = with_torch_files();
    let (zip, legacy) = (place.read("zip.pth"), place.read("legacy.pth"));
    let mut flipped = zip.clone();
    flipped[1000] ^= 1;
    for (bytes, cause) in [
        (&[][..], "empty"),
        (&zip[..zip.len() / 2], "cut short"),
        (&legacy[..legacy.len() - 1], "cut short"),
        (&flipped, "data.pkl is damaged"),
        (b"<html>", "not a file that torch.save wrote"),
        (b"\x80\x02cmath\nsqrt\nK\x04\x85R.", "`math.sqrt`, which is not allowed"),
    ] {
        place.write("bad.pth", bytes);
        place.fails("import bad.pth --config tiny.toml --out out", 1, cause);
    }
    let mismatch = "all_modules.0.W is [4] in the file, but the network needs [8]";
    place.fails("import zip.pth --config tiny.toml --set model.nf=8 --out out", 1, mismatch);
    place.fails("import zip.pth --out out", 1, "fit no published preset");
    assert!(!place.path("out").exists());
}

#[test]
fn diffusers_models_give_the_scores_that_diffusers_does() {
    let place = Workplace::new();
    for name in ["ddpm", "velocity", "ncsnpp"] {
        let case = json_fixture(&format!("diffusers/{name}.json"));
        write_pipeline(&place, name, &case);
        place.run(&format!("import {name} --out ours"));
        let ours = score(&place, "ours", parsed(&case["shape"]), parsed(&case["t"]));
        assert!(relative_difference(&ours, &parsed::<Vec<f32>>(&case["score"])) < 2e-4, "{name}");
        place.run("sample ours --count 1 --steps 3 --out drawn.png");
        let tuning = "--steps 2 --batch 1 --set optim.warmup=1 --set training.snapshot_sampling=false";
        place.run(&format!("train --init {name} {tuning} --out {name}-run"));
        let [before, after] = ["ours".into(), format!("{name}-run/latest.safetensors")]
            .map(|file| place.tensors(&file, "model."));
        assert!((1e-6..1e-2).contains(&relative_difference(&after, &before)), "{name}");
    }
}

#[test]
fn a_diffusers_model_with_classes_scale_shift_and_a_learned_variance_gives_its_score() {
    let place = Workplace::new();
    let case = json_fixture("diffusers/classes.json");
    write_pipeline(&place, "model", &case);
    let ours = score(&place, "model --class 3", parsed(&case["shape"]), parsed(&case["t"]));
    assert!(relative_difference(&ours, &parsed::<Vec<f32>>(&case["score"])) < 2e-4);
}

#[test]
fn an_early_diffusers_folder_gives_the_same_checkpoint() {
    let (place, case) = (Workplace::new(), json_fixture("diffusers/ddpm.json"));
    let names = [("to_q", "query"), ("to_k", "key"), ("to_v", "value"), ("to_out.0", "proj_attn")];
    let rename = |name: &str| names.iter().fold(name.to_owned(), |name, (new, old)| name.replace(new, old));
    write_pipeline(&place, "new", &case);
    place.write("old/diffusion_pytorch_model.fp16.safetensors", weights_file(&case, rename));
    place.write("old/config.json", format!("\u{feff}{:#}", case["unet"]).replace('\n', "\r\n"));
    place.write("old/scheduler_config.json", case["scheduler"].to_string());
    place.run("import old --out old.safetensors");
    place.run("import new --out new.safetensors");
    assert!(place.read("old.safetensors") == place.read("new.safetensors"));
}

#[test]
fn what_cannot_run_is_refused_by_the_settings_name() {
    let place = Workplace::new();
    for (file, key, value) in [
        ("unet", "_class_name", json!("UNet2DConditionModel")),
        ("unet", "act_fn", json!("mish")),
        ("unet", "class_embed_type", json!("timestep")),
        ("unet", "time_embedding_type", json!("learned")),
        ("unet", "resnet_time_scale_shift", json!("ada_group")),
        ("unet", "down_block_types", json!(["DownBlock2D", "CrossAttnDownBlock2D"])),
        ("unet", "up_block_types", json!(["SkipUpBlock2D", "UpBlock2D"])),
        ("unet", "out_channels", json!(5)),
        ("unet", "attention_head_dim", json!(5)),
        ("unet", "attention_head_dim", json!(2)),
        ("unet", "norm_num_groups", json!(5)),
        ("unet", "block_out_channels", json!([])),
        ("unet", "block_out_channels", json!([16, 30])),
        ("unet", "sample_size", json!(null)),
        ("unet", "layers_per_block", json!(-1)),
        ("scheduler", "rescale_betas_zero_snr", json!(true)),
        ("scheduler", "beta_schedule", json!("laplace")),
        ("scheduler", "prediction_type", json!("flow_prediction")),
        ("scheduler", "trained_betas", json!([0.1])),
    ] {
        let mut case = json_fixture("diffusers/ddpm.json");
        case[file][key] = value;
        write_pipeline(&place, "model", &case);
        place.fails("import model --out out", 1, key);
    }
}
