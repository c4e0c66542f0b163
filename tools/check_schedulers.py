#!/usr/bin/env python3
"""Checks that an imported model draws what diffusers' schedulers draw, from the same latents and the same noise."""

import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import diffusers
import numpy as np
import torch
from check_diffusers import PLAIN
from harness import Harness, fill, fill_module
from numpy.typing import NDArray

SHAPE = [1, 3, 8, 8]
# A random network that predicts noise draws values in the hundreds, which would hide the last steps.
VELOCITY = {"prediction_type": "v_prediction"}
COSINE = {"beta_schedule": "squaredcos_cap_v2"}
UNCLIPPED = VELOCITY | {"clip_sample": False}
THRESHOLD = {"thresholding": True, "sample_max_value": 3.0, "dynamic_thresholding_ratio": 0.9}


@dataclass
class Case:
    """A scheduler with its settings, and a command with its flags. `runs_as` is the scheduler that those ask for."""

    scheduler: str
    settings: dict[str, Any]
    command: str = "sample"
    steps: int = 7
    flags: str = ""
    runs_as: str | None = None
    eta: float = 0.0
    strength: float = 1.0


CASES = [
    Case("DDPM", {}),
    Case("DDPM", COSINE | {"timestep_spacing": "linspace"}),
    Case("DDPM", UNCLIPPED | {"variance_type": "fixed_large", "timestep_spacing": "trailing"}),
    Case("DDPM", VELOCITY | THRESHOLD | {"variance_type": "fixed_small_log", "steps_offset": 1}),
    Case("DDPM", VELOCITY | COSINE, "decode", flags="--sampler ddim", runs_as="DDIM"),
    Case("DDPM", VELOCITY, "decode", flags="--sampler dpmpp", runs_as="DPMSolverMultistep"),
    Case("DDIM", {"clip_sample_range": 0.7}, "decode"),
    Case("DDIM", UNCLIPPED | {"set_alpha_to_one": False, "steps_offset": 1, "beta_schedule": "scaled_linear"}),
    Case("DDIM", UNCLIPPED | COSINE | {"timestep_spacing": "trailing"}, steps=16),
    Case("DDIM", {"prediction_type": "sample", "timestep_spacing": "linspace"}, flags="--eta 0.6", eta=0.6),
    Case("DDIM", UNCLIPPED, flags="--from x.npy --strength 0.6", strength=0.6),
    Case("DDIM", {"clip_sample": False}, "encode", runs_as="DDIMInverse"),
    Case("DPMSolverMultistep", {"thresholding": True}, "decode"),
    Case("DPMSolverMultistep", VELOCITY | COSINE | {"lambda_min_clipped": -5.1, "final_sigmas_type": "sigma_min"}),
    Case("DPMSolverMultistep", VELOCITY | {"solver_order": 3, "timestep_spacing": "trailing"}),
    Case("DPMSolverMultistep", VELOCITY | {"solver_type": "heun", "final_sigmas_type": "sigma_min"}, steps=15),
    Case("DPMSolverMultistep", VELOCITY | {"algorithm_type": "sde-dpmsolver++", "timestep_spacing": "leading"}),
    Case("DPMSolverMultistep", VELOCITY | {"use_karras_sigmas": True}),
    Case("EulerDiscrete", VELOCITY, steps=8),
]


def engine_noise(step: int, shape: list[int]) -> Any:
    """The engine's first normal draw of a sampler's step, under the seed 0: Philox4x32-10 and Box-Muller."""
    count, channels, height, width = shape
    image, block = np.meshgrid(np.arange(count), np.arange(channels * height * width // 4), indexing="ij")
    words: list[Any] = [np.broadcast_to(word, block.shape).astype(np.uint64) for word in (block, image, step, 2 << 24)]
    mask = 2**32 - 1
    for turn in range(10):
        low, high = words[0] * 0xD2511F53, words[2] * 0xCD9E8D57
        keys = [turn * stride & mask for stride in (0x9E3779B9, 0xBB67AE85)]
        words = [high >> 32 ^ words[1] ^ keys[0], high & mask, low >> 32 ^ words[3] ^ keys[1], low & mask]
    uniform = [((word >> 9) + 0.5) / 2**23 for word in words]
    normals = [
        np.sqrt(-2 * np.log(radius)) * wave(np.pi * (2 * angle - 1))
        for radius, angle in (uniform[:2], uniform[2:])
        for wave in (np.cos, np.sin)
    ]
    return torch.tensor(np.stack(normals, -1).reshape(count, height, width, channels)).permute(0, 3, 1, 2).float()


def theirs(unet: Any, scheduler: Any, case: Case, given: NDArray[np.float32]) -> NDArray[np.float32]:
    """What diffusers makes, in the layout and range in which the engine writes it."""
    scheduler.set_timesteps(case.steps)
    timesteps = scheduler.timesteps
    shape = list(given.shape)
    x = torch.from_numpy(given)
    if case.strength < 1:
        timesteps = timesteps[case.steps - int(case.steps * case.strength) :]
        x = scheduler.add_noise(x, engine_noise(0, shape), timesteps[:1])
    elif case.command == "sample":
        x = engine_noise(0, shape) * scheduler.init_noise_sigma
    for index, t in enumerate(timesteps):
        noise = engine_noise(index + 1, shape)
        vars(sys.modules[type(scheduler).__module__])["randn_tensor"] = lambda *_, noise=noise, **__: noise
        output = unet(scheduler.scale_model_input(x, t), t).sample
        x = scheduler.step(output, t, x, **({"eta": case.eta} if case.eta else {})).prev_sample
    result: NDArray[np.float32] = (x if case.command == "encode" else (x.permute(0, 2, 3, 1) + 1) / 2).numpy()
    return result


def check(harness: Harness, unet: Any, case: Case, shape: list[int], folder: Path) -> dict[str, Any]:
    scheduler = getattr(diffusers, f"{case.scheduler}Scheduler")(**case.settings)
    unet.save_pretrained(folder / "model/unet")
    scheduler.save_pretrained(folder / "model/scheduler")
    given = fill("x", shape)
    np.save(folder / "z.npy", given)
    np.save(folder / "x.npy", (given.transpose(0, 2, 3, 1) + 1) / 2)
    inputs = {"sample": f"--count {shape[0]} --float", "decode": "--latents z.npy --float", "encode": "--data x.npy"}
    line = f"{case.command} ours {inputs[case.command]} --steps {case.steps} --seed 0 --out out.npy {case.flags}"
    harness.engine("import", folder / "model", "--out", folder / "ours")
    harness.engine(*(folder / word if word == "ours" or word.endswith(".npy") else word for word in line.split()))
    runner = getattr(diffusers, f"{case.runs_as or case.scheduler}Scheduler").from_pretrained(
        folder / "model/scheduler"
    )
    expected = theirs(unet, runner, case, given)
    levels = 255 * np.abs(np.load(folder / "out.npy") - expected).max()
    harness.failures += not levels < 0.25
    print(
        f"{'ok' if levels < 0.25 else 'FAILED':6} {levels:7.3f} grey levels  {case.scheduler} {case.settings}: {line}"
    )
    settings = case.settings | {"_class_name": type(scheduler).__name__}
    return {"scheduler": settings, "line": line.strip(), "expected": np.round(expected.ravel().tolist(), 4).tolist()}


def main() -> None:
    harness = Harness(__doc__)
    diffusers.logging.set_verbosity_error()
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        # This is the network of the fixture diffusers/ddpm.json.
        unet = diffusers.UNet2DModel(**PLAIN).eval()
        fill_module(unet, 3)
        results = [check(harness, unet, case, SHAPE, Path(folder)) for case in CASES]
    harness.fixture("diffusers/schedulers.json", results)
    harness.finish()


if __name__ == "__main__":
    main()
