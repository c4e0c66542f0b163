#!/usr/bin/env python3
"""Tests the paper's claims on small Fashion-MNIST models, and prints the tables of docs/results.md.

It needs numpy and matplotlib. Each finished command is kept in the work folder, so a second run goes on.
"""

import argparse
import gzip
import hashlib
import json
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

ROOT = Path(__file__).resolve().parents[1]
# The network of `quick`, with the paper's parameterisation and uniform times.
PAPER = "--set model.prediction=published --set training.noise_distribution=uniform --set optim.lr=2e-3"
# These two models are trained briefly, at noise levels that do not depend on the data.
BRIEF = "--set training.noise_mean=-0.6 --set training.noise_std=1.5"
# `quick` with the optimiser and the noise of Karras et al. (2022), and a rate that does not heed the clock.
PLAIN = "--set optim.optimizer=Adam --set training.noise_distribution=lognormal --set optim.decay_by_clock=false"
HALF_AS_LONG = "--set training.n_iters=5000 --set optim.decay_steps=5000 --set training.max_minutes=4.5"
# The bundled model is a denoiser of any noise level, so it serves the VE SDE too.
AS_VE = "--set training.sde=vesde"
# How many test images are inpainted, restored and encoded.
FEW = 8
Pixels = NDArray[np.uint8]
Floats = NDArray[np.float64]


def read_images(path: Path) -> Pixels:
    return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=16).reshape(-1, 28, 28, 1)


def patches(images: Pixels) -> Floats:
    """Every 3 by 3 patch less its mean. They see noise and blur, and not what a picture shows."""
    windows = sliding_window_view(images[..., 0].astype(np.float64), (3, 3), axis=(1, 2)).reshape(-1, 9)
    centred: Floats = windows - windows.mean(1, keepdims=True)
    return centred


def thumbnails(images: Pixels) -> Floats:
    """The means of 4 by 4 blocks. They see shapes and brightness, and next to no noise."""
    means: Floats = images.reshape(-1, 7, 4, 7, 4).mean((2, 4)).reshape(-1, 49)
    return means


class Distance:
    """The sliced Wasserstein distance from real images, in grey levels: the mean gap between quantiles of features,
    along 64 fixed random directions."""

    def __init__(self, features: Callable[[Pixels], Floats], real: Pixels) -> None:
        self.features = features
        directions = np.random.default_rng(0).standard_normal((64, features(real[:1]).shape[1]))
        self.directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        self.real = self.quantiles(real)

    def quantiles(self, images: Pixels) -> Floats:
        ordered = np.sort(self.directions @ self.features(images).T)
        picked: Floats = ordered[:, ((np.arange(200) + 0.5) / 200 * ordered.shape[1]).astype(int)]
        return picked

    def __call__(self, images: Pixels) -> float:
        return float(np.abs(self.quantiles(images) - self.real).mean())


def grain(images: Pixels) -> float:
    """The median deviation within 3 by 3 patches at the left and right edges, where real images are mostly black."""
    margins = np.concatenate([images[:, :, :3], images[:, :, -3:]])
    return float(np.median(patches(margins).std(1)))


def errors(found: Pixels, truth: Pixels) -> Floats:
    """Each image's root mean square error, where black to white is 1."""
    each: Floats = np.sqrt((((found.astype(np.float64) - truth) / 255) ** 2).mean((1, 2, 3)))
    return each


def with_error(values: Floats, digits: int = 3) -> str:
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / np.sqrt(len(values)):.{digits}f}"


def table(*headings: str) -> None:
    print(f"\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


class Study:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.work: Path = args.work
        self.data: Path = args.data.resolve()
        self.work.mkdir(parents=True, exist_ok=True)
        args.pictures.mkdir(parents=True, exist_ok=True)
        self.training = read_images(self.data / "train-images-idx3-ubyte.gz")
        self.test = read_images(self.data / "t10k-images-idx3-ubyte.gz")
        self.few = self.test[:FEW]
        np.save(self.work / "few.npy", self.few)

    def engine(self, line: str) -> Any:
        """The JSON of one command, in which DATA stands for the data set."""
        kept = self.work / f"{hashlib.sha256(line.encode()).hexdigest()[:16]}.json"
        if not kept.exists():
            words = [str(self.data) if word == "DATA" else word for word in line.split()]
            command = [str(self.args.engine.resolve()), *words, "--json", "--quiet", "--threads", self.args.threads]
            kept.write_bytes(subprocess.run(command, cwd=self.work, check=True, stdout=subprocess.PIPE).stdout)
        return json.loads(kept.read_text())

    def draw(self, line: str) -> tuple[Any, int]:
        """The array that a command writes, and its evaluations of the score."""
        name = f"{hashlib.sha256(line.encode()).hexdigest()[:16]}.npy"
        calls = self.engine(f"{line} --out {name}")["nfe"]
        return np.load(self.work / name), calls

    def train(self, name: str, flags: str, steps: int = 2500, command: str = "train") -> None:
        if not (self.work / name / "latest.safetensors").exists():
            length = f"--steps {steps} --set optim.decay_steps={steps} --set training.snapshot_sampling=false"
            self.engine(f"{command} --out {name} {length} {PLAIN} {flags}")

    def sheet(self, name: str, rows: list[Pixels]) -> None:
        picture = np.vstack([np.hstack(list(images)) for images in rows]).repeat(2, 0).repeat(2, 1)
        plt.imsave(self.args.pictures / f"{name}.png", np.broadcast_to(picture, (*picture.shape[:2], 3)).copy())

    def recipe(self) -> None:
        """Times `quick`, so run it alone, with --threads 2."""
        count = self.args.recipe_count
        measures = [Distance(patches, self.test[:1000]), Distance(thumbnails, self.test)]
        table("Images", "Steps", "Texture", "Shapes")
        sets = self.training[: 10 * count].reshape(10, count, 28, 28, 1)
        values = np.array([[measure(images) for measure in measures] for images in sets])
        row("Real", "", *(f"{column.min():.2f} to {column.max():.2f}" for column in values.T))
        images, _ = self.draw(f"sample --count {count}")
        row("The bundled model", 28_000, *(f"{measure(images):.2f}" for measure in measures))
        for name, flags in {"quick": "", "plain": f"{PLAIN} {HALF_AS_LONG}"}.items():
            steps = self.engine(f"train --out {name} {flags}")["step"]
            prior = f"--set sampling.centered_prior={name == 'quick'}"
            images, _ = self.draw(f"sample {name} --count {count} {prior}")
            row(name, steps, *(f"{measure(images):.2f}" for measure in measures))

    def samplers(self) -> None:
        count = self.args.count
        measures: list[Callable[[Pixels], float]] = [
            Distance(patches, self.test[:1000]),
            grain,
            Distance(thumbnails, self.test),
        ]
        random = np.random.default_rng(0)
        table("Images", "Texture", "Grain", "Shapes")
        for noise in (0, 3, 12):
            sets = self.training[: 20 * count].reshape(20, count, 28, 28, 1)
            sets = np.clip(sets + noise * random.standard_normal(sets.shape), 0, 255).round().astype(np.uint8)
            values = np.array([[measure(images) for measure in measures] for images in sets])
            row(
                f"Real, noise of {noise}",
                *(f"{low:.1f} to {high:.1f}" for low, high in zip(values.min(0), values.max(0), strict=True)),
            )
        calls = self.args.calls
        # The paper's best ratio for C is 0.22 under VE and 0.27 under VP. For PC it is 0.16 under VE; its 0.01 under VP
        # would turn the corrector off.
        runs = {"The default": ""}
        for sde, flags, alone in [("VE", AS_VE, 0.22), ("VP", "", 0.27)]:
            predictor = f"{flags} --predictor reverse_diffusion"
            runs |= {
                f"{sde}: P{calls}": f"{predictor} --corrector none --steps {calls}",
                f"{sde}: PC{calls // 2}": f"{predictor} --corrector langevin --snr 0.16 --steps {calls // 2}",
                f"{sde}: C{calls}": f"{flags} --predictor none --corrector langevin --corrector-steps 2 --snr {alone} "
                f"--steps {calls // 2}",
            }
        for name, flags in runs.items():
            images, _ = self.draw(f"sample {flags} --count {count} --seed 0")
            row(name, *(f"{measure(images):.1f}" for measure in measures))

    def solvers(self) -> None:
        """Every deterministic sampler starts from the same noise, so each image has an exact answer."""
        start = f"sample --count {FEW} --seed 0"
        exact, _ = self.draw(f"{start} --sampler ode --rtol 1e-5 --atol 1e-5")
        curves = {
            name: [f"--sampler {name} --steps {steps}" for steps in (5, 10, 20, 40)] for name in ("ddim", "dpmpp")
        }
        curves["heun"] = [f"--sampler heun --steps {steps}" for steps in (5, 10, 20)]
        curves["ode"] = [f"--sampler ode --rtol {tolerance} --atol {tolerance}" for tolerance in (0.01, 0.001)]
        figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
        table("Sampler", "Network calls: error in grey levels")
        for name, samplers in curves.items():
            runs = [self.draw(f"{start} {sampler}") for sampler in samplers]
            points = [(calls, 255 * errors(images, exact).mean()) for images, calls in runs]
            axes.plot(*zip(*points, strict=True), label=name, marker="o")
            row(name, ", ".join(f"{calls}: {error:.1f}" for calls, error in points))
        row("ode at 1e-5", self.draw(f"{start} --sampler ode --rtol 1e-5 --atol 1e-5")[1])
        axes.set(xscale="log", yscale="log", xlabel="network calls", ylabel="distance from the exact flow, grey levels")
        for axis, ticks in [(axes.xaxis, [5.0, 10.0, 20.0, 40.0, 80.0]), (axes.yaxis, [1.0, 3.0, 10.0, 30.0])]:
            axis.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
        axes.legend()
        figure.savefig(self.args.pictures / "calls.png", dpi=100)

    def prior(self) -> None:
        self.train("ve", f"--sde ve {BRIEF}", 1000)
        table("Images", "Mean grey level")
        row("Test images", f"{self.test.mean():.1f}")
        for is_centred in ("false", "true"):
            images, _ = self.draw(f"sample ve --count 128 --seed 0 --set sampling.centered_prior={is_centred}")
            row(f"centered_prior = {is_centred}", with_error(images.mean((1, 2, 3)), 1))

    def likelihoods(self) -> None:
        table("SDE", "bits/dim", "Standard error over images")
        for sde in ("vp", "subvp"):
            self.train(sde, f"--data DATA {PAPER} --sde {sde}")
            line = f"likelihood {sde} --data DATA --split test --count 32"
            runs = [self.engine(f"{line} --seed {seed}") for seed in range(3)]
            bits = [run["bpd"] for run in runs]
            row(sde, f"{np.mean(bits):.3f} ± {np.std(bits, ddof=1):.3f}", f"{runs[0]['stderr']:.2f}")

    def latents(self) -> None:
        """Both models get the very same values: the images as they are, or with the same noise added."""
        table("Images", "The same image", "Another image")
        noise = np.random.default_rng(0).standard_normal(self.few.shape)
        np.save(self.work / "noisy.npy", np.clip(self.few / 255 + 0.01 * noise, 0, 1).astype(np.float32))
        for name, data in [
            ("As they are", "few.npy --set data.uniform_dequantization=false"),
            ("Dequantised", "few.npy --set data.uniform_dequantization=true"),
            ("With noise of 0.01", "noisy.npy --range 0,1"),
        ]:
            flags = f"--data {data} --seed 0 --rtol 1e-3 --atol 1e-3"
            first, second = (
                self.draw(f"encode {model} {flags}")[0].reshape(FEW, -1)
                for model in ("small", ROOT / "tests/fixtures/fashion.safetensors")
            )
            correlations = np.corrcoef(first, second)[:FEW, FEW:]
            row(name, with_error(np.diag(correlations), 2), with_error(np.diag(np.roll(correlations, 1, 0)), 2))

    def interpolation(self) -> None:
        path, _ = self.draw("interpolate --data few.npy --count 4 --frames 12 --rtol 1e-3 --atol 1e-3")
        self.sheet("interpolation", list(path.reshape(3, 12, 28, 28, 1)))

    def guidance(self) -> None:
        for seed, name in enumerate(("guide", "judge")):
            self.train(name, f"--data DATA --seed {seed} --set optim.lr=2e-3", command="train-classifier")
        drawn = [self.draw(f"sample --classifier guide --class {k} --count 20 --seed {k}")[0] for k in range(10)]
        self.sheet("guidance", list(np.stack(drawn, 1)[:4]))
        np.save(self.work / "guided.npy", np.concatenate(drawn))
        np.save(self.work / "asked.npy", np.arange(10, dtype=np.uint8).repeat(20))
        report = self.engine("classify judge --data guided.npy --labels asked.npy")
        print(f"\nGuided samples that the judge puts in the class asked for: {100 * report['accuracy']:.1f}%")

    def compare(self, name: str, line: str, truth: Pixels, paper: str, part: slice = slice(None)) -> Pixels:
        """Prints a row of errors in that `part` of the rows, and returns the default's images."""
        runs = [self.draw(f"{line} {flags}") for flags in ("", f"--posterior {paper}", "--posterior dps --steps 100")]
        row(name, *(f"{with_error(errors(images[:, part], truth[:, part]))} ({calls})" for images, calls in runs))
        default: Pixels = runs[0][0]
        return default

    def inverse(self) -> None:
        table("Problem", "Default", "The paper's", "DPS, 100 steps")
        mask = np.zeros((28, 28), np.uint8)
        mask[14:] = 255
        np.save(self.work / "mask.npy", mask)
        line = "inpaint --data few.npy --mask mask.npy"
        filled = self.compare("The lower half", line, self.few, "replace", slice(14, None))
        slow, calls = self.draw(f"{line} --predictor reverse_diffusion --corrector langevin --steps 1000")
        row(
            "The same, at the paper's length", "", f"{with_error(errors(slow[:, 14:], self.few[:, 14:]))} ({calls})", ""
        )
        given = np.where(mask[..., None] > 0, 128, self.few).astype(np.uint8)
        self.sheet("inpainting", [self.few, given, filled, self.draw(f"{line} --seed 1")[0]])

        restored = [
            self.compare(operator, f"restore --data few.npy --operator {operator}", self.few, "perturbed")
            for operator in ("downsample:4", "blur:2,noise:0.02")
        ]
        small = thumbnails(self.few).reshape(-1, 7, 7, 1).astype(np.uint8).repeat(4, 1).repeat(4, 2)
        self.sheet("restoration", [self.few, small, *restored])

        # The clothes are dyed one of three colours at random, over a blue ground.
        grey = self.training[:6012] / 255
        dyes = np.array([[1.0, 0.5, 0.3], [0.4, 1.0, 0.4], [0.9, 0.8, 0.1]])
        dyes = dyes[np.random.default_rng(0).integers(3, size=len(grey))]
        dyed = (255 * (grey * dyes[:, None, None] + (1 - grey) * [0.0, 0.05, 0.3])).round().astype(np.uint8)
        faded = dyed[:12].mean(3, keepdims=True).round().astype(np.uint8).repeat(3, 3)
        np.save(self.work / "dyed.npy", dyed[12:])
        np.save(self.work / "faded.npy", faded)
        self.train("dyed", f"--data dyed.npy {BRIEF}", 1500)
        line = "colorize dyed --data faded.npy"
        coloured = self.compare("Colour", line, dyed[:12], "replace")
        self.sheet("colorization", [dyed[:12], faded, coloured, self.draw(f"{line} --seed 1")[0]])


PARTS = ("recipe", "samplers", "solvers", "prior", "likelihoods", "latents", "interpolation", "guidance", "inverse")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--engine", type=Path, default=ROOT / "target/release/engine")
    parser.add_argument("--data", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    parser.add_argument("--work", type=Path, default=ROOT / "runs/findings")
    parser.add_argument("--pictures", type=Path, default=ROOT / "docs/pictures")
    parser.add_argument("--count", type=int, default=32, help="images of each sampler that is compared")
    parser.add_argument("--recipe-count", type=int, default=5000, help="images of each recipe that is compared")
    parser.add_argument("--calls", type=int, default=100, help="network calls of those samplers")
    parser.add_argument("--threads", default="1")
    study = Study(parser.parse_args())
    for part in study.args.parts:
        getattr(study, part)()


if __name__ == "__main__":
    main()
