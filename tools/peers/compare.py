"""Runs the engine and its peers in turn on the same networks, and prints the ratios as a Markdown table."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).resolve().parent
NETWORKS = {
    "DDPM": "vp/ddpm/cifar10_continuous",
    "DDPM++": "vp/cifar10_ddpmpp_continuous",
    "NCSN++": "ve/cifar10_ncsnpp_continuous",
    "NCSN++ 256": "ve/church_ncsnpp_continuous",
    "ADM 64": "adm/64",
    "quick": "quick",
}
# New weights would leave each block's last layer at zero, and hide any disagreement behind it.
SETTINGS = ["--set", "model.prediction=published", "--set", "optim.warmup=0", "--set", "optim.lr=1e-3"]
AGREEMENT = 1e-3


@dataclass(frozen=True)
class Work:
    mode: str
    network: str
    batch: int

    def __str__(self) -> str:
        return f"{self.mode} {self.network}, batch {self.batch}"

    def peers(self) -> list[str]:
        extra = ["onnxruntime"] * (self.mode == "forward") + ["diffusers"] * (self.network == "DDPM")
        return ["pytorch", "channels-last", "torch.compile", *extra]


WORK = [
    *(Work("forward", name, 8) for name in ("DDPM", "DDPM++", "NCSN++")),
    Work("forward", "DDPM++", 1),
    Work("forward", "NCSN++ 256", 1),
    Work("forward", "ADM 64", 4),
    *(Work("train", name, 8) for name in ("DDPM", "DDPM++", "NCSN++")),
    Work("train", "quick", 32),
    Work("likelihood", "DDPM++", 8),
]


def run(*command: object) -> Any:
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1]) if done.stdout.strip().endswith("}") else None


class Comparison:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.device = "cpu"
        self.device = next(
            device["id"] for device in self.engine("devices")["devices"] if device["id"][:4] in ("cuda", "cpu")
        )

    def engine(self, *words: object) -> Any:
        flags = ["--device", self.device, "--precision", "f32", "--threads", self.args.threads, "--json", "--quiet"]
        return run(self.args.engine, *words, *flags)

    def peer(self, name: str, work: Work, folder: Path, steps: int) -> Any:
        return run(sys.executable, HERE / "peer.py", name, work.mode, folder, self.args.threads, self.device[:4], steps)

    def prepare(self, work: Work, folder: Path) -> None:
        """Leaves the weights, an input and the engine's score of it in `folder`."""
        checkpoint = folder / "run"
        preset = ["--preset", NETWORKS[work.network]]
        if work.network.startswith("ADM"):
            self.peer("create", work, folder, 0)
            self.engine("import", folder / "adm.pt", *preset, "--out", checkpoint)
        else:
            training = ["--steps", 1, "--batch", 1, "--set", "training.snapshot_sampling=false"]
            self.engine("train", *preset, *SETTINGS, *training, "--out", checkpoint)
            self.engine("export", checkpoint, "--format", "score-sde", "--out", folder / "model.pth")
        info = self.engine("info", checkpoint)
        (folder / "config.json").write_text(json.dumps(info["config"]))
        shape = (work.batch, info["channels"], info["height"], info["width"])
        np.save(folder / "x.npy", np.random.default_rng(0).standard_normal(shape, np.float32))
        self.engine(
            "score", checkpoint, "--raw-weights", "--input", folder / "x.npy", "--t", 0.5, "--out", folder / "score.npy"
        )
        if "onnxruntime" in self.peers(work):
            self.peer("export", work, folder, 0)

    def peers(self, work: Work) -> list[str]:
        return [peer for peer in work.peers() if peer not in self.args.without]

    def row(self, work: Work, folder: Path) -> str:
        self.prepare(work, folder)
        # Writing the checkpoints back to disk would otherwise take a core from whoever is timed first.
        os.sync()
        steps = self.args.steps * (10 if work.network == "quick" else 1)
        bench = [
            "bench",
            "model",
            "--preset",
            NETWORKS[work.network],
            "--mode",
            work.mode,
            "--batch",
            work.batch,
            "--steps",
            steps,
        ]
        ours, theirs = self.engine(*bench), {peer: self.peer(peer, work, folder, steps) for peer in self.peers(work)}
        # We run before the peers and after them, so that a drift of the machine shows in the spread.
        times = ours["step_seconds"] + self.engine(*bench)["step_seconds"]
        for peer, result in theirs.items():
            if not result["error"] < AGREEMENT:
                raise RuntimeError(f"{peer} disagrees on {work} by {result['error']:.1e}")
        medians = {peer: statistics.median(result["step_seconds"]) for peer, result in theirs.items()}
        best, seconds = min(theirs, key=lambda peer: medians[peer]), statistics.median(times)
        low, high = min(theirs[best]["step_seconds"]) / max(times), max(theirs[best]["step_seconds"]) / min(times)
        least_memory = min(result["peak_resident_bytes"] for peer, result in theirs.items() if peer != "onnxruntime")
        cells = [
            str(work),
            f"{1e3 * seconds:.0f}",
            ", ".join(
                f"{peer} {1e3 * median:.0f}" for peer, median in sorted(medians.items(), key=lambda item: item[1])
            ),
            f"**{medians[best] / seconds:.2f}** ({low:.2f}-{high:.2f})",
            f"{ours['peak_resident_bytes'] / least_memory:.2f}" if self.device == "cpu" else "-",
            f"{max(result['error'] for result in theirs.values()):.0e}",
        ]
        return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="run only the rows with this in their name")
    parser.add_argument("--engine", type=Path, default=HERE.parents[1] / "target/release/engine")
    parser.add_argument("--threads", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--steps", type=int, default=3, help="steps to time, after one to warm up")
    parser.add_argument("--without", action="append", default=[], metavar="PEER", help="leave a peer out")
    args = parser.parse_args()
    comparison = Comparison(args)
    print(f"{comparison.device}, f32, {args.threads} threads\n")
    print("| Work | Engine, ms | Peers, ms | Speed-up (range) | Memory against PyTorch | Scores differ by |")
    print("|---|---|---|---|---|---|", flush=True)
    for work in (work for work in WORK if args.filter in str(work)):
        with tempfile.TemporaryDirectory() as folder:
            print(comparison.row(work, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
