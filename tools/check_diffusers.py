"""Checks `engine import` and `export` against diffusers' own scores, on models with random weights."""

import json
import tempfile
from pathlib import Path
from typing import Any

import diffusers
import numpy as np
import torch
from harness import Harness, fill, fill_module, rounded

PLAIN = {
    "sample_size": 8,
    "block_out_channels": (16, 32),
    "layers_per_block": 1,
    "norm_num_groups": 8,
    "down_block_types": ("DownBlock2D", "AttnDownBlock2D"),
    "up_block_types": ("AttnUpBlock2D", "UpBlock2D"),
}
ATTENDING = PLAIN | {"down_block_types": ("AttnDownBlock2D",) * 2, "up_block_types": ("AttnUpBlock2D",) * 2}
HO = {"attention_head_dim": None, "downsample_padding": 0, "flip_sin_to_cos": False, "freq_shift": 1, "norm_eps": 1e-6}
NCSNPP = {
    "sample_size": 8,
    "block_out_channels": (32, 32, 64),
    "layers_per_block": 1,
    "down_block_types": ("SkipDownBlock2D", "AttnSkipDownBlock2D", "SkipDownBlock2D"),
    "up_block_types": ("SkipUpBlock2D", "AttnSkipUpBlock2D", "SkipUpBlock2D"),
    "time_embedding_type": "fourier",
    "center_input_sample": True,
    "mid_block_scale_factor": 2**0.5,
    "norm_num_groups": None,
    "attention_head_dim": None,
}
ODD = {
    "sample_size": (8, 12),
    "in_channels": 1,
    "out_channels": 1,
    "downsample_type": "resnet",
    "upsample_type": "resnet",
    "time_embedding_dim": 24,
    "attn_norm_num_groups": 2,
    "mid_block_scale_factor": 1.5,
    "center_input_sample": True,
    "norm_eps": 1e-2,
}
CONDITIONAL = {"num_class_embeds": 5, "resnet_time_scale_shift": "scale_shift", "out_channels": 6}
CLASS = 3
TRAINED_BETAS = list(np.geomspace(1e-3, 0.2, 41))

# Each has the network's settings, the scheduler with its settings, and how the folder is saved.
CASES: dict[str, tuple[Any, str, Any, str]] = {
    "ddpm": (PLAIN, "DDPM", {}, "safetensors"),
    "velocity": (
        ATTENDING | ODD,
        "DDIM",
        {"beta_schedule": "squaredcos_cap_v2", "prediction_type": "v_prediction"},
        "bin",
    ),
    "ncsnpp": (NCSNPP, "ScoreSdeVe", {"sigma_max": 90.0}, "safetensors"),
    "original": (PLAIN | HO | {"layers_per_block": 2}, "DDPM", {"beta_end": 0.012}, "early"),
    "sample": (
        PLAIN | {"add_attention": False},
        "DDPM",
        {"beta_schedule": "scaled_linear", "prediction_type": "sample"},
        "shards",
    ),
    "no middle": (
        PLAIN | {"mid_block_type": None, "downsample_type": "resnet"},
        "DDPM",
        {"beta_schedule": "sigmoid"},
        "fp16",
    ),
    "trained betas": (
        PLAIN | {"attention_head_dim": 4},
        "DDIM",
        {"trained_betas": TRAINED_BETAS, "num_train_timesteps": 41},
        "bin",
    ),
    "classes": (
        ATTENDING | CONDITIONAL | {"downsample_type": "resnet", "upsample_type": "resnet"},
        "DDPM",
        {"variance_type": "learned_range"},
        "safetensors",
    ),
    "skip classes": (NCSNPP | CONDITIONAL | {"out_channels": 3}, "ScoreSdeVe", {}, "safetensors"),
    "plain VE": (PLAIN | {"time_embedding_type": "fourier"}, "ScoreSdeVe", {}, "safetensors"),
    "positional VE": (PLAIN | {"block_out_channels": (24, 40)}, "ScoreSdeVe", {"sigma_max": 20.0}, "bin"),
    "skip DDPM": (
        NCSNPP | {"time_embedding_type": "positional", "norm_num_groups": 4, "attention_head_dim": 8},
        "DDPM",
        {},
        "early",
    ),
}
# Our own networks that diffusers has a layout for, each as a preset and the keys that make it small.
EXPORTS = {
    "DDPM": ("vp/ddpm/cifar10", "model.nf=32", "model.ch_mult=1,2", "model.attn_resolutions=4"),
    "continuous DDPM": ("vp/ddpm/cifar10_continuous", "model.nf=32", "model.ch_mult=1,1"),
    "DDPM of classes": ("vp/ddpm/cifar10", "model.nf=32", "model.ch_mult=1,1", "data.condition=labels"),
    "NCSN++": ("ve/church_ncsnpp_continuous", "model.nf=16", "model.ch_mult=1,2,8", "model.attn_resolutions=2"),
}
FIXTURE_CASES = ("ddpm", "velocity", "ncsnpp", "classes")
EARLY_NAMES = {".to_q.": ".query.", ".to_k.": ".key.", ".to_v.": ".value.", ".to_out.0.": ".proj_attn."}


def save(unet: Any, scheduler: Any, style: str, folder: Path) -> None:
    if style == "early":
        unet.save_config(folder)
        scheduler.save_config(folder)
        state = dict(unet.state_dict())
        for new, old in EARLY_NAMES.items():
            state = {name.replace(new, old): tensor for name, tensor in state.items()}
        torch.save(state, folder / "diffusion_pytorch_model.bin", _use_new_zipfile_serialization=False)
        return
    options: dict[str, Any] = {
        "bin": {"safe_serialization": False},
        "shards": {"max_shard_size": "100KB"},
        "fp16": {"variant": "fp16"},
    }
    pipeline = getattr(diffusers, type(scheduler).__name__.replace("Scheduler", "Pipeline"))
    pipeline(unet.half() if style == "fp16" else unet, scheduler).save_pretrained(folder, **options.get(style, {}))
    unet.float()


def their_score(unet: Any, scheduler: Any, x: Any, fraction: float, classes: Any = None) -> tuple[float, Any]:
    """The time nearest `fraction` at which the scheduler has a step, and the score there."""
    settings = scheduler.config
    if "sigma_max" in settings:
        sigma = settings.sigma_min * (settings.sigma_max / settings.sigma_min) ** fraction
        return fraction, unet(x, torch.full((len(x),), sigma), classes).sample
    last = settings.num_train_timesteps - 1
    step = round(fraction * last)
    # The scheduler turns each prediction type into a clean image, and Tweedie's formula that into the score.
    unclipped = type(scheduler).from_config(settings, clip_sample=False)
    unclipped.set_timesteps(last + 1)
    clean = unclipped.step(unet(x, step, classes).sample.double(), step, x.double()).pred_original_sample
    signal = scheduler.alphas_cumprod[step].double()
    return step / last, (signal.sqrt() * clean - x) / (1 - signal)


def check(harness: Harness, name: str, folder: Path) -> None:
    network, kind, schedule, style = CASES[name]
    unet = diffusers.UNet2DModel(**network).eval()
    scheduler = getattr(diffusers, f"{kind}Scheduler")(**schedule)
    tensors = fill_module(unet, 3)
    save(unet, scheduler, style, folder / "model")
    harness.engine("import", folder / "model", "--out", folder / "ours.safetensors")
    shape = [2, unet.config.in_channels, *np.broadcast_to(unet.config.sample_size, 2).tolist()]
    x = fill("x", shape)
    np.save(folder / "x.npy", x)
    classes = torch.full((len(x),), CLASS) if unet.config.num_class_embeds else None
    for fraction in (0.9, 0.3):
        t, theirs = their_score(unet, scheduler, torch.from_numpy(x), fraction, classes)
        at = ["--input", folder / "x.npy", "--t", t, *(["--class", CLASS] if unet.config.num_class_embeds else [])]
        harness.engine("score", folder / "ours.safetensors", *at, "--out", folder / "s.npy")
        harness.compare(f"{name} ({style}) at t = {t:.2f}", np.load(folder / "s.npy"), theirs, 2e-4)
    if name in FIXTURE_CASES:
        configs = {"unet": json.loads(unet.to_json_string()), "scheduler": json.loads(scheduler.to_json_string())}
        harness.fixture(
            f"diffusers/{name}.json", configs | {"tensors": tensors, "shape": shape, "t": t, "score": rounded(theirs)}
        )


def check_export(harness: Harness, name: str, folder: Path) -> None:
    preset, *keys = EXPORTS[name]
    # Large steps move the layers that start at zero.
    keys += ["model.num_res_blocks=1", "optim.warmup=0", "optim.lr=0.01", "training.snapshot_sampling=false"]
    settings = [word for key in keys for word in ("--set", key)]
    harness.engine(
        "train", "--preset", preset, *settings, "--size", 8, "--batch", 2, "--steps", 3, "--out", folder / "run"
    )
    harness.engine("export", folder / "run", "--format", "diffusers", "--out", folder / "model")
    pipeline = diffusers.DiffusionPipeline.from_pretrained(folder / "model")
    x = fill("x", [2, 3, 8, 8])
    np.save(folder / "x.npy", x)
    has_classes = pipeline.unet.config.num_class_embeds is not None
    classes = torch.tensor([3, 3]) if has_classes else None
    flags = ["--class", 3] if has_classes else []
    for fraction in (0.9, 0.3):
        t, theirs = their_score(pipeline.unet, pipeline.scheduler, torch.from_numpy(x), fraction, classes)
        harness.engine(
            "score", folder / "run", *flags, "--input", folder / "x.npy", "--t", t, "--out", folder / "s.npy"
        )
        harness.compare(f"export of {name} at t = {t:.2f}", np.load(folder / "s.npy"), theirs, 2e-4)


def main() -> None:
    harness = Harness(__doc__)
    diffusers.logging.set_verbosity_error()
    for name in CASES:
        with tempfile.TemporaryDirectory() as folder, torch.no_grad():
            check(harness, name, Path(folder))
    for name in EXPORTS:
        with tempfile.TemporaryDirectory() as folder, torch.no_grad():
            check_export(harness, name, Path(folder))
    harness.finish()


if __name__ == "__main__":
    main()
