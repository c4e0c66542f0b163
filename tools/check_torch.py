"""Checks `engine import` and `engine export` against `torch.save` and `torch.load`."""

import argparse
import shutil
import tempfile
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from harness import FIXTURES, Harness, fill

CONFIG = FIXTURES / "torch" / "tiny.toml"
STEPS = 3


def trained(shapes: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint as score_sde saves it, after a few steps of PyTorch's Adam."""
    sigmas = shapes.pop("module.sigmas")
    parameters = {
        name: torch.nn.Parameter(torch.from_numpy(fill(name, list(like.shape)))) for name, like in shapes.items()
    }
    parameters["module.all_modules.0.W"].requires_grad = False
    trainable = {name: tensor for name, tensor in parameters.items() if tensor.requires_grad}
    optimizer = torch.optim.Adam(parameters.values())
    optimizer.param_groups[0]["lr"] = np.float64(1e-3)
    for _ in range(STEPS):
        optimizer.zero_grad()
        torch.stack([tensor.square().sum() for tensor in trainable.values()]).sum().backward()
        optimizer.step()
    shadows = [torch.from_numpy(fill("ema." + name, list(tensor.shape))) for name, tensor in trainable.items()]
    return {
        "optimizer": optimizer.state_dict(),
        "model": OrderedDict(
            {"module.sigmas": sigmas} | {name: tensor.detach() for name, tensor in parameters.items()}
        ),
        "ema": {"decay": 0.999, "num_updates": STEPS, "shadow_params": shadows},
        "step": STEPS,
    }


def aged(state: dict[str, Any]) -> dict[str, Any]:
    """The same with no prefix, with strided views, and with Adam's state as PyTorch 1.5 kept it."""

    def view(tensor: Any) -> Any:
        return torch.stack([tensor * 0, tensor], -1)[..., 1]

    optimizer = state["optimizer"]
    addresses = [140_000_000_000_000 - 72 * key for key in optimizer["param_groups"][0]["params"]]
    return state | {
        "model": OrderedDict((name.removeprefix("module."), view(tensor)) for name, tensor in state["model"].items()),
        "ema": state["ema"]
        | {"shadow_params": [torch.nn.Parameter(tensor) for tensor in state["ema"]["shadow_params"]]},
        "optimizer": {
            "state": {addresses[key]: moments | {"step": STEPS} for key, moments in optimizer["state"].items()},
            "param_groups": [optimizer["param_groups"][0] | {"params": addresses}],
        },
    }


def wrapped(state: dict[str, Any]) -> dict[str, Any]:
    """The weights as Lightning saves them, among objects that are not plain data, and with other noise scales."""
    weights = state["model"] | {"module.sigmas": torch.from_numpy(np.geomspace(378, 0.01, 30))}
    return {
        "global_step": STEPS,
        "state_dict": OrderedDict((name.replace("module.", "score_model."), tensor) for name, tensor in weights.items())
        | {"loss.total": torch.zeros(1)},
        "hyper_parameters": argparse.Namespace(folder=Path("data"), tags={"a"}, dtype=torch.float32),
        "random_state": np.random.default_rng(0),
    }


def flat(state: dict[str, Any]) -> list[Any]:
    """The weights, their average, and each part of Adam's state."""
    adam = [
        [torch.as_tensor(each[key]) for each in state["optimizer"]["state"].values()]
        for key in ("exp_avg", "exp_avg_sq", "step")
    ]
    groups = [state["model"].values(), state["ema"]["shadow_params"], *adam]
    return [torch.cat([tensor.double().flatten() for tensor in group]) for group in groups]


def check(harness: Harness, folder: Path) -> None:
    def exported(source: Path, dtype: str = "f32") -> Any:
        harness.engine("export", source, "--format", "score-sde", "--dtype", dtype, "--out", folder / "out.pth")
        return torch.load(folder / "out.pth", weights_only=True)

    harness.engine("train", "--config", CONFIG, "--steps", 1, "--out", folder / "run")
    state = trained(exported(folder / "run")["model"])
    for name, contents, is_zip, protocol in (
        ("zip", state, True, 2),
        ("legacy", aged(state), False, 2),
        ("protocol 5", state, True, 5),
    ):
        path, ours = folder / f"{name}.pth", folder / f"{name}.safetensors"
        torch.save(contents, path, _use_new_zipfile_serialization=is_zip, pickle_protocol=protocol)
        harness.engine("import", path, "--config", CONFIG, "--out", ours)
        parts = ("weights", "average", "first moment", "second moment", "steps")
        for part, back, before in zip(parts, flat(exported(ours)), flat(state), strict=True):
            harness.compare(f"{name}: {part} in and out", back, before, 0)
        if harness.writes_fixtures and protocol == 2:
            shutil.copy(path, CONFIG.parent)
    torch.save(wrapped(state), folder / "lightning.ckpt")
    harness.engine("import", folder / "lightning.ckpt", "--config", CONFIG, "--out", folder / "lightning.safetensors")
    weights = flat(state | {"model": exported(folder / "lightning.safetensors")["model"]})[0]
    harness.compare("Lightning: weights in and out", weights, flat(state)[0], 0)
    if harness.writes_fixtures:
        shutil.copy(folder / "lightning.ckpt", CONFIG.parent)
    for dtype, kind in (("f16", torch.float16), ("bf16", torch.bfloat16)):
        harness.compare(
            f"{dtype} rounds as PyTorch does", flat(exported(ours, dtype))[1], flat(state)[1].to(kind).double(), 0
        )

    def next_step(checkpoint: Any) -> Any:
        parameters = [torch.nn.Parameter(tensor.clone()) for tensor in list(checkpoint["model"].values())[1:]]
        optimizer = torch.optim.Adam(parameters)
        optimizer.load_state_dict(checkpoint["optimizer"])
        optimizer.param_groups[0]["lr"] = 0.1
        torch.stack([tensor.sum() for tensor in parameters[1:]]).sum().backward()
        optimizer.step()
        return torch.cat([tensor.detach().flatten() for tensor in parameters])

    harness.compare("PyTorch's Adam goes on from our export", next_step(exported(ours)), next_step(state), 0)


def main() -> None:
    harness = Harness(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        check(harness, Path(folder))
    harness.finish()


if __name__ == "__main__":
    main()
