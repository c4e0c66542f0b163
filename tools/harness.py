"""What the checks against PyTorch packages share: calling the engine, and weights made from their names."""

import argparse
import json
import math
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

ROOT = Path(__file__).resolve().parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
Recipe = tuple[str, list[int], float, float]


class Harness:
    """Runs the engine, and counts the comparisons that fail."""

    def __init__(self, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--engine", default=ROOT / "target/release/engine")
        parser.add_argument("--fixtures", action="store_true", help="rewrite the fixtures of `cargo test` too")
        arguments = parser.parse_args()
        self.binary, self.writes_fixtures = arguments.engine, arguments.fixtures
        self.failures = 0

    def engine(self, *arguments: object) -> Any:
        command = [str(part) for part in (self.binary, *arguments, "--json", "--quiet")]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
        return json.loads(done.stdout)

    def compare(self, what: str, ours: Any, theirs: Any, tolerance: float) -> None:
        """By relative L2 error."""
        ours, theirs = np.asarray(ours, np.float64), np.asarray(theirs, np.float64)
        error = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs) if ours.shape == theirs.shape else math.inf
        passed = error <= tolerance
        self.failures += not passed
        print(f"{'ok' if passed else 'FAILED':6} {error:8.1e}  {what}", flush=True)

    def fixture(self, name: str, contents: object) -> None:
        if self.writes_fixtures:
            (FIXTURES / name).parent.mkdir(parents=True, exist_ok=True)
            (FIXTURES / name).write_text(json.dumps(contents, separators=(",", ":")) + "\n")

    def finish(self) -> None:
        sys.exit(f"{self.failures} comparisons failed" if self.failures else 0)


def fill(name: str, shape: list[int], offset: float = 0, scale: float = 1) -> NDArray[np.float32]:
    """SplitMix64, seeded with the name's FNV-1a hash, as uniform values within `scale` of `offset`."""
    seed = 0xCBF29CE484222325
    for byte in name.encode():
        seed = (seed ^ byte) * 0x100000001B3 % 2**64
    steps = np.arange(1, math.prod(shape) + 1, dtype=np.uint64)
    bits = np.uint64(seed) + steps * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    unit = ((bits ^ bits >> np.uint64(31)) >> np.uint64(40)) / 2**23 - 1
    return np.asarray(offset + scale * unit, np.float32).reshape(shape)


def fill_module(module: Any, gain: float) -> list[Recipe]:
    """Gives every tensor a value that matters, and returns the arguments of `fill` for each."""
    recipes = []
    for name, tensor in module.state_dict().items():
        if not tensor.is_floating_point():
            continue
        if tensor.ndim > 1:
            offset, scale = 0.0, round(math.sqrt(gain / tensor[0].numel()), 4)
        else:
            offset, scale = float(name.endswith(("weight", "running_var"))), 0.25
        recipes.append((name, list(tensor.shape), offset, scale))
        tensor.copy_(torch.from_numpy(fill(*recipes[-1])))
    return recipes


def rounded(values: Any) -> list[float]:
    return [float(f"{value:.7g}") for value in np.ravel(values)]
