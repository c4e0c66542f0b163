"""Trains a tiny run, resumes it from an earlier step, and opens its events with TensorBoard's own reader.

Usage: python tools/check_tensorboard.py ENGINE
"""

import json
import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

SETTINGS = ["model.nf=8", "model.ch_mult=1,2", "training.log_freq=1", "training.snapshot_freq=3"]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder) / "run"
        train = [sys.argv[1], "train", "--out", str(run), "--size", "8", "--batch", "4", "--device", "cpu", "--quiet"]
        train += [word for setting in SETTINGS for word in ("--set", setting)]
        subprocess.run([*train, "--steps", "5"], check=True)
        # As after a crash: steps 4 and 5 were logged, but not saved.
        shutil.copy(run / "step-0000003.safetensors", run / "latest.safetensors")
        subprocess.run([*train, "--steps", "8", "--resume"], check=True)

        events = EventAccumulator(str(run)).Reload()
        metrics = [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]
        for tag in ["loss", "grad_norm", "lr", "images_per_second"]:
            scalars = events.Scalars(tag)
            steps = [scalar.step for scalar in scalars]
            assert steps == list(range(1, 9)), f"{tag} has the steps {steps}"
            for scalar, record in zip(scalars, metrics, strict=True):
                assert math.isclose(scalar.value, record[tag], rel_tol=1e-6), (tag, scalar, record)
        grid = events.Images("samples")[-1]
        assert (grid.step, grid.encoded_image_string) == (8, (run / "samples.png").read_bytes())
    print("TensorBoard reads each step once, and the last grid")


if __name__ == "__main__":
    main()
