"""Checks `engine eval` against pytorch-fid, with random Inception weights."""

import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg
import torch
from harness import Harness, fill, fill_module
from PIL import Image
from pytorch_fid import fid_score, inception

# Grey and enlarged; then colour, enlarged one way and shrunk the other.
SETS = {"real": [3, 28, 28, 1], "fake": [3, 40, 320, 3]}


def random_inception(path: Path) -> tuple[Any, Any, Any]:
    """pytorch-fid's network, its last layer and its tensors' recipes. The weights are saved to `path`."""
    whole = inception._inception_v3(num_classes=1008, aux_logits=False, weights=None)
    recipes = fill_module(whole, 6)
    torch.save(whole.state_dict(), path, _use_new_zipfile_serialization=False)
    with mock.patch.object(inception, "load_state_dict_from_url", return_value=whole.state_dict()):
        return inception.InceptionV3(), whole.fc, recipes


def write_images(name: str, folder: Path) -> list[Path]:
    """Noise that is darker in each image than in the next. The sets lie apart, or KID would be mostly rounding."""
    folder.mkdir()
    for index, noise in enumerate(fill(name, SETS[name], 20, 20).astype(np.uint8)):
        Image.fromarray(noise.squeeze() * (index + 1) + 128 * (name == "fake")).save(folder / f"{index}.png")
    return sorted(folder.iterdir())


def frechet_distance(*statistics: Any) -> float:
    """pytorch-fid's, which passes SciPy's root an argument that newer versions have dropped."""
    root = scipy.linalg.sqrtm
    with mock.patch.object(
        scipy.linalg, "sqrtm", lambda matrix, disp=True: root(matrix) if disp else (root(matrix), 0)
    ):
        return float(fid_score.calculate_frechet_distance(*statistics))


def kernel_distance(x: Any, y: Any) -> float:
    xx, yy, xy = ((a @ b.T / x.shape[1] + 1) ** 3 for a, b in ((x, x), (y, y), (x, y)))
    return float(sum(k[~np.eye(len(k), dtype=bool)].mean() for k in (xx, yy)) - 2 * xy.mean())


def check_images(harness: Harness, folder: Path) -> None:
    weights = folder / "inception.pth"
    network, head, recipes = random_inception(weights)
    real, fake = (
        fid_score.get_activations(write_images(name, folder / name), network, 3, num_workers=0) for name in SETS
    )
    statistics = [part for rows in (real, fake) for part in (rows.mean(0), np.cov(rows, rowvar=False))]
    logs = head(torch.from_numpy(fake).float()).double().log_softmax(1)
    theirs = {
        "fid": frechet_distance(*statistics),
        "is": float((logs.exp() * (logs - logs.exp().mean(0).log())).sum(1).mean().exp()),
        "kid": kernel_distance(real, fake),
    }
    saved = folder / "real.npz"
    ours = harness.engine(
        "eval", "--data", folder / "real", "--samples", folder / "fake", "--features", weights, "--save-stats", saved
    )
    for name, value in theirs.items():
        harness.compare(f"{name} = {value:.6g}", ours[name], value, 1e-6 if name == "is" else 1e-4)
    mean, covariance = fid_score.compute_statistics_of_path(str(saved), None, 0, 0, None)
    harness.compare("the mean that pytorch-fid reads from our file", mean, statistics[0], 1e-5)
    harness.compare("the covariance", covariance, statistics[1], 1e-4)
    harness.fixture("inception.json", theirs | {"tensors": recipes, "sets": SETS})


def check_statistics(harness: Harness, folder: Path) -> None:
    """Full-rank statistics of the real size, saved as pytorch-fid saves them."""
    statistics: list[Any] = []
    for name in SETS:
        rows = fill(name, [3000, 2048], 0.3).astype(np.float64) * fill(name + ".scales", [2048], 0.6, 0.5)
        statistics += rows.mean(0), np.cov(rows + rows[:, :1], rowvar=False)
        np.savez_compressed(folder / f"{name}.npz", mu=statistics[-2], sigma=statistics[-1])
    ours = harness.engine("eval", "--data", folder / "real.npz", "--samples", folder / "fake.npz")
    harness.compare("fid of two statistics files", ours["fid"], frechet_distance(*statistics), 1e-8)


def main() -> None:
    harness = Harness(__doc__)
    for check in (check_images, check_statistics):
        with tempfile.TemporaryDirectory() as folder, torch.no_grad():
            check(harness, Path(folder))
    harness.finish()


if __name__ == "__main__":
    main()
