#!/usr/bin/env python3
"""Tests the paper's claims on small Fashion-MNIST models, and prints the tables of docs/results.md.

It needs numpy and matplotlib. Each finished command is kept in the work folder, so a second run goes on.
"""

import argparse
import hashlib
import json
import subprocess
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

ROOT = Path(__file__).resolve().parents[1]
# The network of `quick`, with the paper's parameterisation and uniform times.
PAPER = "--set model.prediction=published --set training.noise_distribution=uniform --set optim.lr=2e-3"
Pixels = NDArray[np.uint8]


class Study:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.work, self.data = args, args.work, args.data.resolve()
        self.work.mkdir(parents=True, exist_ok=True)
        args.pictures.mkdir(parents=True, exist_ok=True)

    def engine(self, line: str) -> Any:
        """The JSON of one command, in which DATA stands for the data set."""
        kept = self.work / f"{hashlib.sha256(line.encode()).hexdigest()[:16]}.json"
        if not kept.exists():
            words = [str(self.data) if word == "DATA" else word for word in line.split()]
            command = [str(self.args.engine.resolve()), *words, "--json", "--quiet"]
            kept.write_bytes(subprocess.run(command, cwd=self.work, check=True, stdout=subprocess.PIPE).stdout)
        return json.loads(kept.read_text())

    def images(self, line: str) -> Pixels:
        name = f"{hashlib.sha256(line.encode()).hexdigest()[:16]}.npy"
        self.engine(f"{line} --out {name}")
        pixels: Pixels = np.load(self.work / name)
        return pixels

    def train(self, name: str, flags: str, command: str = "train") -> None:
        steps = self.args.steps
        length = f"--steps {steps} --set optim.decay_steps={steps} --set training.snapshot_sampling=false"
        self.engine(f"{command} --out {name} --resume {length} {flags}")

    def quality(self, model: str, sampler: str) -> tuple[float, float, float]:
        """Mean network calls, and the mean and deviation over seeds of FID in the judge's features."""
        self.engine("eval --data DATA --split test --features judge --save-stats test.npz")
        calls, distances = [], []
        for seed in range(self.args.seeds):
            line = f"sample {model} {sampler} --count {self.args.count} --batch 50 --seed {seed}"
            name = f"{hashlib.sha256(line.encode()).hexdigest()[:16]}.npy"
            calls.append(self.engine(f"{line} --out {name}")["nfe"])
            distances.append(self.engine(f"eval --data test.npz --samples {name} --features judge")["fid"])
        return float(np.mean(calls)), float(np.mean(distances)), float(np.std(distances, ddof=1))

    def predictors_and_correctors(self) -> None:
        calls = self.args.calls
        print(f"\n| SDE | P{calls} | C{calls} | PC{calls // 2} |\n|---|---|---|---|")
        # The signal-to-noise ratios are the paper's best.
        for model, alone, paired in [("ve", 0.22, 0.16), ("vp", 0.27, 0.01)]:
            samplers = [
                f"--predictor reverse_diffusion --corrector none --steps {calls}",
                f"--predictor none --corrector langevin --corrector-steps 2 --snr {alone} --steps {calls // 2}",
                f"--predictor reverse_diffusion --corrector langevin --snr {paired} --steps {calls // 2}",
            ]
            cells = ["{1:.2f} ± {2:.2f}".format(*self.quality(model, sampler)) for sampler in samplers]
            print(f"| {model} | {' | '.join(cells)} |")

    def likelihoods(self) -> None:
        print("\n| SDE | bits/dim | Standard error over images |\n|---|---|---|")
        for model in ("vp", "subvp"):
            runs = [
                self.engine(f"likelihood {model} --data DATA --split test --count 32 --seed {seed}")
                for seed in range(self.args.seeds)
            ]
            bits = [run["bpd"] for run in runs]
            print(f"| {model} | {np.mean(bits):.3f} ± {np.std(bits, ddof=1):.3f} | {runs[0]['stderr']:.2f} |")

    def quality_against_calls(self) -> None:
        curves = {
            name: [f"--sampler {name} --steps {steps}" for steps in (5, 10, 20, 40)] for name in ("ddim", "dpmpp")
        }
        curves["heun"] = [f"--sampler heun --steps {steps}" for steps in (5, 10, 20)]
        curves["ode"] = [f"--sampler ode --rtol {tolerance} --atol {tolerance}" for tolerance in (0.1, 0.01, 0.001)]
        figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
        print("\n| Sampler | Network calls: FID |\n|---|---|")
        for name, samplers in curves.items():
            points = [self.quality("vp", sampler) for sampler in samplers]
            calls, means, deviations = zip(*points, strict=True)
            axes.errorbar(calls, means, deviations, label=name, marker="o", capsize=3)
            print(f"| {name} | {', '.join('{:.0f}: {:.2f} ± {:.2f}'.format(*point) for point in points)} |")
        axes.set(xscale="log", yscale="log", xlabel="network calls", ylabel="FID in classifier features")
        for axis, ticks in [(axes.xaxis, [5.0, 10.0, 20.0, 40.0, 80.0]), (axes.yaxis, [0.3, 0.5, 1.0, 2.0])]:
            axis.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
        axes.legend()
        figure.savefig(self.args.pictures / "calls.png", dpi=100)

    def latents(self) -> None:
        for model in ("ve", "ve-deep"):
            self.engine(f"encode {model} --data DATA --split test --count 16 --out {model}-latents.npy")
        first, second = (np.load(self.work / f"{model}-latents.npy").reshape(16, -1) for model in ("ve", "ve-deep"))
        for name, other in [("the same image", second), ("another image", np.roll(second, 1, axis=0))]:
            correlations = [np.corrcoef(a, b)[0, 1] for a, b in zip(first, other, strict=True)]
            spread = f"{np.mean(correlations):.3f} ± {np.std(correlations):.3f}"
            print(f"\nCorrelation with the other model's latent of {name}: {spread}")

    def sheet(self, name: str, rows: list[Pixels]) -> None:
        picture = np.vstack([np.hstack(list(row)) for row in rows]).repeat(2, 0).repeat(2, 1)
        plt.imsave(self.args.pictures / f"{name}.png", np.broadcast_to(picture, (*picture.shape[:2], 3)).copy())

    def guidance(self) -> None:
        drawn = [
            self.images(f"sample --classifier guide --class {label} --count 20 --seed {label}") for label in range(10)
        ]
        self.sheet("guidance", list(np.stack(drawn, 1)[:4]))
        np.save(self.work / "guided.npy", np.concatenate(drawn))
        np.save(self.work / "asked.npy", np.arange(10, dtype=np.uint8).repeat(20))
        report = self.engine("classify judge --data guided.npy --labels asked.npy")
        print(f"\nGuided samples that the judge puts in the class asked for: {100 * report['accuracy']:.1f}%")

    def pictures(self) -> None:
        np.save(self.work / "none.npy", np.zeros((28, 28), np.uint8))
        # Inpainting nothing gives the images back.
        clean = self.images("inpaint --data DATA --split test --count 12 --mask none.npy --steps 1")
        np.save(self.work / "clean.npy", clean)
        mask = np.zeros((28, 28), np.uint8)
        mask[14:] = 255
        np.save(self.work / "mask.npy", mask)
        filled = [
            self.images(f"inpaint --data clean.npy --mask mask.npy --sampler heun --churn 20 --steps 30 --seed {seed}")
            for seed in (0, 1)
        ]
        self.sheet("inpainting", [clean, np.where(mask[..., None] > 0, 128, clean).astype(np.uint8), *filled])
        self.sheet(
            "interpolation",
            list(
                self.images("interpolate --data clean.npy --count 4 --frames 12 --rtol 1e-4 --atol 1e-4").reshape(
                    3, 12, 28, 28, 1
                )
            ),
        )
        small = clean.reshape(12, 7, 4, 7, 4, 1).mean((2, 4)).astype(np.uint8).repeat(4, 1).repeat(4, 2)
        restored = [
            self.images(f"restore --data clean.npy --operator {operator} --sampler heun --churn 20 --steps 30")
            for operator in ("downsample:4", "blur:2", "noise:0.1")
        ]
        self.sheet("restoration", [clean, small, *restored])

    def colorization(self) -> None:
        """On clothes dyed one of three colours at random, over a blue ground."""
        grey = self.images("inpaint --data DATA --count 6012 --mask none.npy --steps 1") / 255
        dyes = np.array([[1.0, 0.5, 0.3], [0.4, 1.0, 0.4], [0.9, 0.8, 0.1]])[
            np.random.default_rng(0).integers(3, size=len(grey))
        ]
        dyed = (255 * (grey * dyes[:, None, None] + (1 - grey) * [0.0, 0.05, 0.3])).round().astype(np.uint8)
        np.save(self.work / "dyed.npy", dyed[12:])
        np.save(
            self.work / "faded.npy", faded := dyed[:12].mean(3, keepdims=True).round().astype(np.uint8).repeat(3, 3)
        )
        self.train("dyed", "--data dyed.npy")
        coloured = [
            self.images(f"colorize dyed --data faded.npy --sampler heun --churn 20 --steps 30 --seed {seed}")
            for seed in (0, 1)
        ]
        self.sheet("colorization", [dyed[:12], faded, *coloured])

    def samplers(self) -> None:
        for name, flags in [
            ("ve", "--sde ve"),
            ("vp", "--sde vp"),
            ("subvp", "--sde subvp"),
            ("ve-deep", "--sde ve --seed 1 --set model.ch_mult=1,2,2 --set model.num_res_blocks=2"),
        ]:
            self.train(name, f"--data DATA {PAPER} {flags}")
        self.predictors_and_correctors()
        self.likelihoods()
        self.quality_against_calls()
        self.latents()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engine", type=Path, default=ROOT / "target/release/engine")
    parser.add_argument("--data", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    parser.add_argument("--work", type=Path, default=ROOT / "runs/findings")
    parser.add_argument("--pictures", type=Path, default=ROOT / "docs/pictures")
    parser.add_argument("--steps", type=int, default=2500, help="training steps of every model")
    parser.add_argument("--count", type=int, default=300, help="samples for each FID")
    parser.add_argument("--calls", type=int, default=200, help="network calls of the samplers that are compared")
    parser.add_argument("--seeds", type=int, default=3)
    study = Study(parser.parse_args())
    for seed, name in enumerate(("guide", "judge")):
        study.train(name, f"--data DATA --seed {seed} --set optim.lr=2e-3", "train-classifier")
    study.samplers()
    study.guidance()
    study.pictures()
    study.colorization()


if __name__ == "__main__":
    main()
