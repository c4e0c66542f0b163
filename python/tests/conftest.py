import json
import subprocess
import sys

import numpy as np
import pytest
import score_engine as se


@pytest.fixture(scope="session")
def model():
    return se.load(device="cpu")


@pytest.fixture(scope="session")
def pictures(model):
    return model.sample(3, seed=1, steps=6)


@pytest.fixture
def points():
    return np.random.default_rng(0).standard_normal((3, 1, 28, 28)).astype(np.float32)


@pytest.fixture
def tiny():
    """Keywords of `train` for a network that learns nothing, at once."""
    settings = {"model.nf": 8, "training.snapshot_sampling": False, "training.log_freq": 2, "optim.warmup": 1}
    return {"batch": 4, "device": "cpu", "set": settings}


@pytest.fixture
def engine(tmp_path, monkeypatch):
    """Runs the command in the test's own folder, on arrays that it saves under their keywords' names."""
    monkeypatch.chdir(tmp_path)

    def run(line, **arrays):
        for name, array in arrays.items():
            np.save(f"{name}.npy", array)
        command = [sys.executable, "-m", "score_engine", *line.split(), "--device", "cpu", "--json"]
        report = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        return np.load("out.npy") if "--out out.npy" in line else report

    return run
