"""Trains a model of each kind of data with the default settings, measures it, and draws docs/recipes.md's pictures."""

import argparse
import gzip
import json
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray
from PIL import Image

ROOT = Path(__file__).resolve().parent.parent
Array = NDArray[Any]


class Recipes:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.work: Path = args.work
        self.work.mkdir(parents=True, exist_ok=True)

    def engine(self, *words: object) -> Any:
        command = [
            str(word) for word in (self.args.engine, *words, "--json", "--quiet", "--threads", self.args.threads)
        ]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=self.work).stdout)

    def train(self, name: str, *words: object) -> None:
        """Takes all its steps, however slow the machine, and goes on with a run that was stopped."""
        steps = self.args.steps
        length = ["--steps", steps, "--set", f"optim.decay_steps={steps}"] if steps else []
        self.engine("train", *words, *length, "--out", name, "--resume", "--set", "training.max_minutes=0")

    def sample(self, *words: object) -> Array:
        out = self.work / "drawn.npy"
        out.unlink(missing_ok=True)
        self.engine("sample", *words, "--out", out.name)
        return np.asarray(np.load(out))

    def fashion(self, part: str) -> tuple[Array, Array]:
        def read(name: str, header: int) -> Array:
            return np.frombuffer(gzip.decompress((self.args.fashion / name).read_bytes()), np.uint8, offset=header)

        return read(f"{part}-images-idx3-ubyte.gz", 16).reshape(-1, 28, 28), read(f"{part}-labels-idx1-ubyte.gz", 8)

    def save_rows(self, name: str, rows: list[Array]) -> None:
        grid = np.vstack([np.hstack(list(row.reshape(-1, 28, 28))) for row in rows])
        picture = Image.fromarray(grid).resize((2 * grid.shape[1], 2 * grid.shape[0]), Image.Resampling.NEAREST)
        picture.save(self.args.pictures / f"{name}.png", optimize=True)

    def save_plot(self, name: str) -> None:
        plt.tight_layout()
        plt.savefig(self.args.pictures / f"{name}.png", dpi=80)
        plt.close()

    def judge(self) -> Callable[[Array], Array]:
        """A classifier that shares no code with the engine: a small PyTorch network, trained for two epochs."""
        import torch
        from torch import nn

        def pixels(images: Array) -> Any:
            return torch.tensor(images.reshape(-1, 1, 28, 28) / 255, dtype=torch.float32)

        torch.manual_seed(0)
        torch.set_num_threads(self.args.threads)
        network = nn.Sequential(
            *(nn.Conv2d(1, 16, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()),
            *(nn.Conv2d(16, 32, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(32 * 49, 96), nn.ReLU(), nn.Linear(96, 10)),
        )
        saved = self.work / "judge.pt"
        if not saved.exists():
            images, labels = self.fashion("train")
            batches = [batch for _ in range(2) for batch in torch.randperm(len(labels)).split(100)]
            optimizer = torch.optim.Adam(network.parameters())
            schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=len(batches))
            for batch in batches:
                optimizer.zero_grad()
                nn.functional.cross_entropy(network(pixels(images[batch])), torch.tensor(labels[batch])).backward()
                optimizer.step()
                schedule.step()
            torch.save(network.state_dict(), saved)
        network.load_state_dict(torch.load(saved))
        network.requires_grad_(False)
        return lambda images: np.asarray(network(pixels(images)).argmax(1).numpy())

    def agreement(self, model: str) -> Array:
        judge = self.judge()
        images, labels = self.fashion("t10k")
        drawn = self.sample(model, "--count", 500, "--guidance", 2)
        agrees = np.mean(judge(drawn) == np.arange(len(drawn)) % 10)
        print(f"{model}: the classifier agrees with {agrees:.1%} of {len(drawn)} samples", end="")
        print(f", and with {np.mean(judge(images) == labels):.1%} of the test images")
        return drawn

    def classes(self) -> None:
        self.train("classes", "--condition", "labels")
        self.save_rows("classes", list(self.agreement("classes")[:40].reshape(4, 10, -1)))

    def bundled(self) -> None:
        self.agreement("small-classes")

    def outlines(self) -> None:
        def silhouettes(images: Array) -> Array:
            return np.asarray(images.reshape(-1, 28, 28) > 20)

        def outlines_of(images: Array) -> Array:
            inside = np.pad(silhouettes(images), ((0, 0), (1, 1), (1, 1)))
            core = inside[:, :-2, 1:-1] & inside[:, 2:, 1:-1] & inside[:, 1:-1, :-2] & inside[:, 1:-1, 2:]
            return np.asarray(255 * (inside[:, 1:-1, 1:-1] & ~core), np.uint8)

        def overlap(a: Array, b: Array) -> float:
            a, b = silhouettes(a), silhouettes(b)
            return float(np.mean((a & b).sum((1, 2)) / (a | b).sum((1, 2))))

        garments, held_out = self.fashion("train")[0], self.fashion("t10k")[0][:200]
        np.save(self.work / "garments.npy", garments)
        np.save(self.work / "outlines.npy", outlines_of(garments))
        np.save(self.work / "new-outlines.npy", outlines_of(held_out))
        self.train("fill", "--data", "garments.npy", "--condition", "outlines.npy")
        drawn = self.sample("fill", "--condition", "new-outlines.npy")
        print(f"outlines: a sample's silhouette overlaps its own garment's by {overlap(drawn, held_out):.3f}", end="")
        print(f", and another's by {overlap(drawn, np.roll(held_out, 1, axis=0)):.3f}")
        self.save_rows("outlines", [outlines_of(held_out[:10]), drawn[:10], held_out[:10]])

    def ring(self) -> None:
        random = np.random.default_rng(0)
        angles = np.arange(8) * np.pi / 4
        centres, deviation = np.stack([np.cos(angles), np.sin(angles)], axis=1), 0.08
        units = np.array([1e-3, 1e3])

        def write(name: str, count: int) -> Array:
            points = centres[random.integers(8, size=count)] + deviation * random.standard_normal((count, 2))
            np.savetxt(self.work / name, points * units, delimiter=",", header="metres,pascals", comments="")
            return np.asarray(points)

        data, held_out = write("ring.csv", 10_000), write("held-out.csv", 2000)
        self.train("ring", "--data", "ring.csv")
        drawn = self.sample("ring", "--count", 2000) / units
        distances = np.linalg.norm(drawn[:, None] - centres, axis=2)
        shares = np.mean(distances < 3 * deviation, axis=0)
        print(f"ring: a mode has {shares.min():.1%} to {shares.max():.1%} of the samples; all have {shares.sum():.1%}")
        squares = np.sum((held_out[:, None] - centres) ** 2, axis=2)
        density = np.mean(np.exp(-squares / (2 * deviation**2)), axis=1) / (2 * np.pi * deviation**2 * units.prod())
        ours = np.array(self.engine("likelihood", "ring", "--data", "held-out.csv", "--count", 2000)["log_p_per_image"])
        gap = ours - np.log(density)
        error = gap.std() / len(gap) ** 0.5
        print(f"ring: log p is {ours.mean():.3f} nats, off the true one by {gap.mean():.3f} ± {error:.3f}")
        plt.figure(figsize=(4.5, 4))
        for points, label in ((data[:2000] * units, "data"), (drawn * units, "samples")):
            plt.scatter(points[:, 0], points[:, 1], s=2, label=label)
        plt.gca().set(xlabel="metres", ylabel="pascals")
        plt.locator_params(nbins=4)
        plt.legend(loc="center")
        self.save_plot("ring")

    def sinusoids(self) -> None:
        random = np.random.default_rng(0)
        time, amplitude = np.linspace(0, 2 * np.pi, 101), 5.0
        phases = random.uniform(1, 5, (10_000, 1, 1)) * time + random.uniform(0, 2 * np.pi, (10_000, 1, 1))
        np.save(self.work / "waves.npy", (amplitude * np.sin(phases)).astype(np.float32))
        self.train("waves", "--data", "waves.npy", "--layout", "ncl")
        drawn = self.sample("waves", "--count", 200)[:, 0]
        fits = []
        for cycles in np.linspace(0.5, 6, 2000):
            basis = np.stack([np.sin(cycles * time), np.cos(cycles * time)], axis=1)
            weights, squares, *_ = np.linalg.lstsq(basis, drawn.T)
            fits.append((np.sqrt(squares / len(time)), np.linalg.norm(weights, axis=0)))
        errors, amplitudes = np.array(fits).transpose(1, 0, 2)
        found = amplitudes[errors.argmin(axis=0), np.arange(len(drawn))]
        print(f"sinusoids: the amplitude is {found.mean():.2f} ± {found.std():.2f}, for {amplitude}", end="")
        print(f", and a sample's median RMS distance from a sinusoid is {np.median(errors.min(axis=0)):.3f}")
        plt.figure(figsize=(7, 2.4))
        plt.plot(drawn[:4].T)
        self.save_plot("sinusoids")


def main() -> None:
    names = ["classes", "bundled", "outlines", "ring", "sinusoids"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="*", default=names, help=f"some of {', '.join(names)}")
    parser.add_argument("--engine", type=Path, default=ROOT / "target/release/engine")
    parser.add_argument("--fashion", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    parser.add_argument("--work", type=Path, default=ROOT / "runs/recipes")
    parser.add_argument("--pictures", type=Path, default=ROOT / "docs/pictures")
    parser.add_argument("--steps", type=int, help="train for this many steps, in place of the default's")
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    recipes = Recipes(args)
    for name in args.recipes:
        getattr(recipes, name)()


if __name__ == "__main__":
    main()
