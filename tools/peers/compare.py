"""Runs the engine and its peers in turn on the same networks, and prints the ratios as a Markdown table.

The machine may drift, so all contestants take turns for several rounds. A round's ratio is the best peer's median step
over ours. The table has the median of those ratios, and their range.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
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
AGREEMENT = {"f32": 1e-3, "bf16": 1e-1}


@dataclass(frozen=True)
class Work:
    mode: str
    network: str
    batch: int

    def __str__(self) -> str:
        return f"{self.mode} {self.network}, batch {self.batch}"

    def peers(self, device: str) -> list[str]:
        runtimes = ["onnxruntime", *["openvino"] * (device == "cpu")] * (self.mode == "forward")
        in_f32 = ["pytorch", "channels-last", "torch.compile", *runtimes, *["diffusers"] * (self.network == "DDPM")]
        has_bf16 = device != "cpu" or "bf16" in Path("/proc/cpuinfo").read_text()
        in_bf16 = [f"{peer} bf16" for peer in in_f32 if peer in ("channels-last", "torch.compile", "openvino")]
        return in_f32 + in_bf16 * has_bf16


WORK = [
    *(Work("forward", name, 8) for name in ("DDPM", "DDPM++", "NCSN++")),
    *(Work("forward", name, 1) for name in ("DDPM", "DDPM++")),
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


class Peer(subprocess.Popen[str]):
    """A peer that stays loaded between its rounds."""

    def __init__(self, command: list[str]) -> None:
        super().__init__(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def answer(self) -> Any:
        assert self.stdout
        for line in self.stdout:
            if line.startswith("{"):
                return json.loads(line)
        raise RuntimeError(f"{self.args!r} has failed")

    def round(self) -> Any:
        print(file=self.stdin, flush=True)
        return self.answer()


class Comparison:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.device = "cpu"
        self.device = next(
            device["id"] for device in self.engine("devices")["devices"] if device["id"][:4] in ("cuda", "cpu")
        )

    def engine(self, *words: object, precision: str = "f32") -> Any:
        flags = ["--device", self.device, "--precision", precision, "--threads", self.args.threads, "--json", "--quiet"]
        return run(self.args.engine, *words, *flags)

    def peer(self, name: str, work: Work, folder: Path, steps: int = 0) -> list[str]:
        words = [sys.executable, HERE / "peer.py", name, work.mode, folder, self.args.threads, self.device[:4], steps]
        return [str(word) for word in words]

    def prepare(self, work: Work, folder: Path) -> None:
        """Leaves the weights, an input and the engine's score of it in `folder`."""
        checkpoint = folder / "run"
        preset = ["--preset", NETWORKS[work.network]]
        if work.network.startswith("ADM"):
            run(*self.peer("create", work, folder))
            self.engine("import", folder / "adm.pt", *preset, "--out", checkpoint)
        else:
            training = ["--steps", 1, "--batch", 1, "--set", "training.snapshot_sampling=false"]
            self.engine("train", *preset, *SETTINGS, *training, "--out", checkpoint)
            self.engine("export", checkpoint, "--format", "score-sde", "--out", folder / "model.pth")
        info = self.engine("info", checkpoint)
        (folder / "config.json").write_text(json.dumps(info["config"]))
        shape = (work.batch, info["channels"], info["height"], info["width"])
        np.save(folder / "x.npy", np.random.default_rng(0).standard_normal(shape, np.float32))
        score = ["score", checkpoint, "--raw-weights", "--input", folder / "x.npy", "--t", 0.5, "--out"]
        self.engine(*score, folder / "score.npy")
        self.engine(*score, folder / "fast.npy", precision="fast")
        if work.mode == "forward":
            run(*self.peer("export", work, folder))

    def peers(self, work: Work) -> list[str]:
        return [peer for peer in work.peers(self.device) if not any(name in peer for name in self.args.without)]

    def race(self, work: Work, folder: Path) -> tuple[list[dict[str, Any]], dict[str, float]]:
        """Each round's results by contestant, and the error of each peer's score."""
        is_brief = work.network == "quick" or work.batch == 1 and "256" not in work.network
        steps = self.args.steps * (5 if is_brief else 1)
        bench = ["bench", "model", "--preset", NETWORKS[work.network], "--mode", work.mode, "--batch", work.batch]
        # The peers step with Adam, from weights that have left their first zeros.
        bench += [*SETTINGS, "--set", "optim.optimizer=Adam"]
        with ExitStack() as stack:
            peers = {name: stack.enter_context(Peer(self.peer(name, work, folder, steps))) for name in self.peers(work)}
            errors = {name: peer.answer()["error"] for name, peer in peers.items()}
            for name, error in errors.items():
                if not error < AGREEMENT["bf16" if name.endswith("bf16") else "f32"]:
                    raise RuntimeError(f"{name} disagrees on {work} by {error:.1e}")
            # Writing the checkpoints back to disk would otherwise take a core from whoever is timed first.
            os.sync()
            rounds = []
            for _ in range(self.args.rounds):
                ours = {name: self.engine(*bench, "--steps", steps, precision=name) for name in ("f32", "fast")}
                rounds.append(ours | {name: peer.round() for name, peer in peers.items()})
        return rounds, errors

    def rows(self, work: Work, folder: Path) -> str:
        self.prepare(work, folder)
        rounds, errors = self.race(work, folder)
        seconds = {name: [statistics.median(each[name]["step_seconds"]) for each in rounds] for name in rounds[0]}
        medians = {name: statistics.median(times) for name, times in seconds.items()}
        memory = {name: result["peak_resident_bytes"] for name, result in rounds[-1].items()}
        exact = np.load(folder / "score.npy")
        our_errors = {"f32": 0, "fast": np.linalg.norm(np.load(folder / "fast.npy") - exact) / np.linalg.norm(exact)}
        lines = []
        for precision in ("f32", "fast"):
            rivals = sorted(
                (name for name in errors if precision == "fast" or "bf16" not in name), key=medians.__getitem__
            )
            ratios = [theirs / ours for theirs, ours in zip(seconds[rivals[0]], seconds[precision], strict=True)]
            pytorch = min(memory[name] for name in rivals if not name.startswith(("onnxruntime", "openvino")))
            cells = [
                str(work),
                precision,
                f"{1e3 * medians[precision]:.0f}",
                ", ".join(f"{name} {1e3 * medians[name]:.0f}" for name in rivals),
                f"**{statistics.median(ratios):.2f}** ({min(ratios):.2f} to {max(ratios):.2f})",
                f"{memory[precision] / pytorch:.2f}" if self.device == "cpu" else "-",
                f"{our_errors[precision]:.0e}, {errors[rivals[0]]:.0e}",
            ]
            lines.append(f"| {' | '.join(cells)} |")
        return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="run only the rows with this in their name")
    parser.add_argument("--engine", type=Path, default=HERE.parents[1] / "target/release/engine")
    parser.add_argument("--threads", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--steps", type=int, default=3, help="steps to time in each round")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--without", action="append", default=[], metavar="PEER", help="leave a peer out")
    args = parser.parse_args()
    comparison = Comparison(args)
    print(f"{comparison.device}, {args.threads} threads\n")
    print("| Work | Precision | Engine, ms | Peers, ms | Speed-up | Memory against PyTorch | Error: ours, the peer's |")
    print("|---|---|---|---|---|---|---|", flush=True)
    for work in (work for work in WORK if args.filter in str(work)):
        with tempfile.TemporaryDirectory() as folder:
            print(comparison.rows(work, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
