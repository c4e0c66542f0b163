#!/usr/bin/env python3
"""Counts what NCSN++ at CIFAR-10 size asks of each GPU, at real batches, and fails if a count misses its target.

    pip install -r tools/cuda/requirements.txt
    python tools/cuda/report.py

These are counts, not speeds. The launch lists are the engine's own. The simulator runs the first block of each
launch, which stands for the rest; `--all-blocks` runs them all, and wants a small `--batch`. Main loops and registers
come from NVIDIA's assembler.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from toolkit import ROOT, Resources, assemble, modules_for

Event = dict[str, Any]
# Whether a target is met, and the count beside it.
Verdict = tuple[bool, str]

PRESET = "ve/cifar10_ncsnpp_continuous"
# The main loop of tools/cudasim/tests/ptx/matmul_bf16.ptx, as the simulator's tests count it.
TRITON_INSTRUCTIONS_PER_MMA = 210 / 64
REGISTERS = 65536
COUNTS = [
    "instructions",
    "mma_flops",
    "other_flops",
    "load_bytes_used",
    "load_bytes_fetched",
    "store_bytes_used",
    "store_bytes_fetched",
]


@dataclass(frozen=True)
class Setting:
    """A precision on a GPU, and what its largest tile's main loops may cost."""

    precision: str
    architecture: int
    tile: str
    # At most `loop_instructions` SASS instructions for this many products.
    loop_products: int
    loop_instructions: int
    # The shared memory of a multiprocessor.
    shared_kib: int
    # Where these are higher, more split products have too many parts to merge in the same launch.
    sampling_launches: int = 300
    training_launches: int = 1000

    @property
    def name(self) -> str:
        return f"{self.precision}@{self.architecture}"


SETTINGS = [
    Setting("tf32", 80, "128x128", loop_products=64, loop_instructions=250, shared_kib=164, sampling_launches=310),
    Setting("bf16", 80, "128x128", loop_products=64, loop_instructions=195, shared_kib=164),
    Setting("f16", 80, "128x128", loop_products=64, loop_instructions=195, shared_kib=164),
    Setting("f16", 75, "128x128", loop_products=128, loop_instructions=270, shared_kib=64),
    Setting("f32", 75, "128x128", loop_products=256, loop_instructions=400, shared_kib=64),
    Setting("bf16", 89, "256x128", loop_products=128, loop_instructions=340, shared_kib=100),
    Setting(
        "bf16",
        90,
        "256x128_wgmma",
        loop_products=8,
        loop_instructions=225,
        shared_kib=228,
        sampling_launches=305,
        training_launches=1014,
    ),
]
# The other settings' steps differ from these in little but their main loops.
STEPPED = ["tf32@80", "bf16@80", "f16@75", "bf16@90"]


def follow(path: Path, process: subprocess.Popen[bytes]) -> Iterator[Event]:
    """The events that the simulator appends, while the process lives."""
    with path.open() as file:
        line = ""
        while True:
            has_ended = process.poll() is not None
            line += file.readline()
            if line.endswith("\n"):
                yield json.loads(line)
                line = ""
            elif has_ended:
                sys.exit("the engine ended before its first step did")
            else:
                time.sleep(0.2)


def first_step(arguments: argparse.Namespace, setting: Setting, mode: str, batch: int) -> list[Event]:
    """The launches of the first CUDA graph. Each has a `weight`: how many blocks one that was run stands for."""
    command = [str(ROOT / "tools/cudasim/run"), arguments.engine, "bench", "model", "--quiet", "--device", "cuda"]
    command += ["--precision", setting.precision, "--preset", PRESET, "--mode", mode, "--batch", str(batch)]
    with tempfile.NamedTemporaryFile() as file:
        variables = {
            "CUDASIM_ARCH": f"sm_{setting.architecture}",
            "CUDASIM_BLOCKS": "all" if arguments.all_blocks else "first",
            "CUDASIM_COUNTERS": file.name,
            "CUDASIM_MEMORY": str(80 << 30),
            "CUDASIM_MULTIPROCESSORS": str(arguments.multiprocessors or ""),
            "ENGINE_SKIP_FIRST_CHECK": "1",
        }
        with subprocess.Popen(command, env=os.environ | variables, stdout=subprocess.DEVNULL) as process:
            try:
                events = follow(Path(file.name), process)
                graph = next(event for event in events if event["event"] == "graph_launch")
                only_launches = (event for event in events if event["event"] == "launch")
                launches = [next(only_launches) for _ in range(graph["nodes"])]
            finally:
                process.kill()
    return [launch | {"weight": 1 if arguments.all_blocks else math.prod(launch["grid"])} for launch in launches]


def totals(launches: list[Event]) -> Counter[str]:
    total: Counter[str] = Counter()
    for launch in launches:
        counts = {name: launch[name] for name in COUNTS}
        if loop := launch["main_loop"]:
            counts["loop_instructions"] = loop["instructions"]
            counts["loop_mma"] = loop["classes"]["mma"]
            counts["conflicts"] = loop["bank_conflicts"]
        total.update({name: count * launch["weight"] for name, count in counts.items()})
    total["flops"] = total["mma_flops"] + total["other_flops"]
    total["moved"] = total["load_bytes_fetched"] + total["store_bytes_fetched"]
    return total


def resources(setting: Setting, kernels: list[str]) -> dict[str, Resources]:
    found: dict[str, Resources] = {}
    for module in modules_for(setting.precision, setting.architecture):
        text = module.read_text()
        if own := [name for name in kernels if f".entry {name}(" in text]:
            found |= assemble(module, setting.architecture, own)
    return found


def resident_blocks(setting: Setting, registers: int, launch: Event) -> int:
    """How many blocks a multiprocessor's registers and shared memory have room for."""
    threads: int = launch["block"][0]
    # Registers are handed out in eights. From sm_80 on, the driver keeps 1 KiB of each block's shared memory.
    shared_bytes: int = launch["shared_bytes"] + (1024 if setting.architecture >= 80 else 0)
    return min(
        REGISTERS // (math.ceil(registers / 8) * 8 * threads), (setting.shared_kib << 10) // max(shared_bytes, 1)
    )


def kernel_table(setting: Setting, launches: list[Event]) -> str:
    by_kernel = defaultdict(list)
    for launch in launches:
        by_kernel[launch["kernel"]].append(launch)
    needs = resources(setting, list(by_kernel))
    lines = [f"{'kernel':34} launches    GFLOP  in mma  MiB moved registers shared KiB resident"]
    for name, own in sorted(by_kernel.items(), key=lambda item: -totals(item[1])["flops"]):
        total = totals(own)
        registers = needs[name].registers
        lines.append(
            f"{name:34} {len(own):8} {total['flops'] / 1e9:8.1f} {total['mma_flops'] / max(total['flops'], 1):7.1%}"
            f" {total['moved'] / 2**20:10.0f} {registers:9} {own[0]['shared_bytes'] / 1024:10.1f}"
            f" {resident_blocks(setting, registers, own[0]):8}"
        )
    return "\n".join(lines)


def judge_main_loops(setting: Setting) -> Verdict:
    names = [f"conv_{kind}{setting.tile}" for kind in ["", "input_grad_", "weight_grad_"]]
    needs = resources(setting, names)
    loops = [needs[name].main_loop for name in names]
    counts = [loop.instructions * setting.loop_products / loop.products if loop else math.inf for loop in loops]
    return (
        max(counts) <= setting.loop_instructions,
        f"{', '.join(f'{count:.0f}' for count in counts)} SASS instructions for {setting.loop_products} products in"
        f" {setting.tile}: forward, input gradient, weight gradient (at most {setting.loop_instructions})",
    )


def judge_products(setting: Setting, launches: list[Event]) -> Iterator[Verdict]:
    total = totals(launches)
    in_mma = total["mma_flops"] / total["flops"]
    used = total["load_bytes_used"] / total["load_bytes_fetched"]
    yield in_mma >= 0.95, f"{in_mma:.1%} of FLOPs are on tensor cores (at least 95%)"
    yield total["conflicts"] == 0, f"{total['conflicts']} bank conflicts in main loops (none)"
    yield used >= 0.9, f"{used:.1%} of fetched global bytes are used (at least 90%)"
    if setting.architecture == 90:
        share = totals([launch for launch in launches if "wgmma" in launch["kernel"]])["mma_flops"] / total["flops"]
        yield share >= 0.9, f"{share:.1%} of FLOPs are in wgmma (at least 90%)"
    if setting.name == "bf16@80":
        ratio = total["loop_instructions"] / total["loop_mma"] / TRITON_INSTRUCTIONS_PER_MMA
        yield ratio <= 1.25, f"{ratio:.2f} times Triton's main-loop PTX instructions for each mma (at most 1.25)"


def judge_norms(setting: Setting, launches: list[Event]) -> Iterator[Verdict]:
    element_bytes = 2 if "16" in setting.precision else 4

    def per_element(own: list[Event]) -> float:
        # Counts are of whole warps, and nearly all that a norm writes is its result.
        total = totals(own)
        return 32 * total["instructions"] * element_bytes / total["store_bytes_used"]

    norms = [launch for launch in launches if launch["kernel"].startswith("group_norm")]
    needs = resources(setting, sorted({launch["kernel"] for launch in norms}))
    for title, is_gradient, limit in [("GroupNorm", False, 40), ("its gradient", True, 70)]:
        own = [launch for launch in norms if ("grad" in launch["kernel"]) == is_gradient]
        mean = per_element(own)
        in_rows = sum(launch["kernel"].endswith("rows") for launch in own)
        resident = min(resident_blocks(setting, needs[launch["kernel"]].registers, launch) for launch in own)
        yield mean <= limit, f"{mean:.1f} PTX instructions an element in {title} (at most {limit})"
        yield in_rows == len(own), f"{in_rows} of its {len(own)} launches read whole cache lines (all)"
        yield resident >= 2, f"{resident} of its blocks are resident (at least 2)"


def report(arguments: argparse.Namespace, setting: Setting) -> bool:
    verdicts = [judge_main_loops(setting)]
    lines = [f"\n{setting.precision} on sm_{setting.architecture}"]
    if arguments.settings or setting.name in STEPPED:
        training = first_step(arguments, setting, "train", arguments.batch)
        sampling = first_step(arguments, setting, "forward", 1)
        if arguments.kernels:
            lines.append(kernel_table(setting, training))
        gibibytes = totals(training)["moved"] / 2**30
        verdicts += [
            (
                len(sampling) <= setting.sampling_launches,
                f"{len(sampling)} launches in a sampler step at batch 1 (at most {setting.sampling_launches})",
            ),
            (
                len(training) <= setting.training_launches,
                f"{len(training)} launches in a training step at batch {arguments.batch}"
                f" (at most {setting.training_launches}), whose warps request {gibibytes:.0f} GiB",
            ),
            *(judge_products(setting, training) if setting.precision != "f32" else []),
            *judge_norms(setting, training),
        ]
    lines += [f"{'met   ' if is_met else 'MISSED'} {text}" for is_met, text in verdicts]
    print("\n".join(lines), flush=True)
    return all(is_met for is_met, _ in verdicts)


def build_engine() -> str:
    build = ["cargo", "build", "--quiet", "--release", "--bin", "engine", "--message-format", "json-render-diagnostics"]
    messages = subprocess.run(build, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout.splitlines()
    return next(str(path) for line in messages if (path := json.loads(line).get("executable")))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    names = [setting.name for setting in SETTINGS]
    parser.add_argument("--settings", nargs="+", choices=names, help="count only these, each with its steps")
    parser.add_argument("--kernels", action="store_true", help="print a row for each kernel of the training step")
    parser.add_argument("--batch", type=int, default=128, help="of the training step")
    parser.add_argument("--multiprocessors", type=int, help="by default, as many as the real GPU has")
    parser.add_argument("--all-blocks", action="store_true")
    parser.add_argument("--jobs", type=int, default=2, help="settings at once")
    parser.add_argument("--engine", help="the binary to run; by default it is built")
    arguments = parser.parse_args()
    arguments.engine = arguments.engine or build_engine()
    chosen = [setting for setting in SETTINGS if setting.name in (arguments.settings or names)]
    with ThreadPoolExecutor(arguments.jobs) as pool:
        verdicts = list(pool.map(lambda setting: report(arguments, setting), chosen))
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
