#!/usr/bin/env python3
"""Runs one step of NCSN++ at CIFAR-10 size on the simulator, and prints what each kernel did and needs.

    pip install -r tools/cuda/requirements.txt
    python tools/cuda/report.py

These are counts, not speeds. It fails if one misses its target. By default the device poses with as
few multiprocessors as the batch has images, so that tiles are chosen as for a full batch on a whole GPU.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from toolkit import PTX, ROOT, assemble

Event = dict[str, Any]

# The main loop of tools/cudasim/tests/ptx/matmul_bf16.ptx, as the simulator's tests count it.
TRITON_INSTRUCTIONS_PER_MMA = 210 / 64
HEADINGS = "launches    GFLOP  in mma  per mma conflicts  MiB moved    used registers shared KiB occupancy"
COUNTS = [
    "mma_flops",
    "other_flops",
    "load_bytes_used",
    "load_bytes_fetched",
    "store_bytes_used",
    "store_bytes_fetched",
]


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


def first_step(arguments: argparse.Namespace, precision: str) -> list[Event]:
    """The launches of the first CUDA graph."""
    command = [str(ROOT / "tools/cudasim/run"), arguments.engine, "bench", "model", "--quiet", "--device", "cuda"]
    command += [
        "--precision",
        precision,
        "--preset",
        arguments.preset,
        "--mode",
        arguments.mode,
        "--batch",
        str(arguments.batch),
    ]
    with tempfile.NamedTemporaryFile() as file:
        variables = {
            "CUDASIM_COUNTERS": file.name,
            "CUDASIM_MULTIPROCESSORS": str(arguments.multiprocessors or arguments.batch),
        }
        with subprocess.Popen(command, env=os.environ | variables, stdout=subprocess.DEVNULL) as process:
            try:
                events = follow(Path(file.name), process)
                graph = next(event for event in events if event["event"] == "graph_launch")
                return [next(events) for _ in range(graph["nodes"])]
            finally:
                process.kill()


def totals(launches: list[Event]) -> Counter[str]:
    total: Counter[str] = Counter()
    for launch in launches:
        total.update({name: launch[name] for name in COUNTS})
        if loop := launch["main_loop"]:
            total.update(
                instructions=loop["instructions"], mma=loop["classes"]["mma"], conflicts=loop["bank_conflicts"]
            )
    total["flops"] = total["mma_flops"] + total["other_flops"]
    total["used"] = total["load_bytes_used"] + total["store_bytes_used"]
    total["moved"] = total["load_bytes_fetched"] + total["store_bytes_fetched"]
    return total


def occupancy(registers: int, threads: int, shared_bytes: int) -> float:
    """The share of an sm_80 multiprocessor's 64 warps that can be resident."""
    warps = -(-threads // 32)
    # Each quarter has 16,384 registers, handed out in 256s. The driver keeps 1 KiB of each block's shared memory.
    by_registers = 4 * (16384 // (-(-registers // 8) * 256)) // warps
    by_shared = (164 << 10) // (-(-shared_bytes // 128) * 128 + 1024)
    return min(32, 64 // warps, by_registers, by_shared) * warps / 64


def print_table(launches: list[Event], precision: str) -> None:
    registers: dict[str, int] = {}
    for family in {path.name.split(".")[0] for path in PTX.glob("*.ptx")}:
        module = next(path for name in [precision, "f32"] if (path := PTX / f"{family}.{name}.ptx").exists())
        registers |= {name: needs.registers for name, needs in assemble(module, 80).items()}
    by_kernel = defaultdict(list)
    for launch in launches:
        by_kernel[launch["kernel"]].append(launch)
    print(f"{'kernel':26} {HEADINGS}")
    for name, own in sorted(by_kernel.items(), key=lambda item: -totals(item[1])["flops"]):
        total, shared = totals(own), own[0]["shared_bytes"]
        loop = f"{total['instructions'] / total['mma']:8.2f} {total['conflicts']:9}" if total["mma"] else " " * 18
        in_mma, used = total["mma_flops"] / max(total["flops"], 1), total["used"] / max(total["moved"], 1)
        resident = occupancy(registers[name], own[0]["block"][0], shared)
        print(
            f"{name:26} {len(own):8} {total['flops'] / 1e9:8.3f} {in_mma:7.1%} {loop} {total['moved'] / 2**20:10.1f}"
            f" {used:7.1%} {registers[name]:9} {shared / 1024:10.1f} {resident:9.0%}"
        )


def meets_targets(launches: list[Event], precision: str) -> bool:
    total = totals(launches)
    in_mma, used = total["mma_flops"] / total["flops"], total["load_bytes_used"] / total["load_bytes_fetched"]
    results = [
        (in_mma >= 0.95, f"{in_mma:.1%} of FLOPs are in mma (at least 95%)"),
        (total["conflicts"] == 0, f"{total['conflicts']} bank conflicts in main loops (none)"),
        (used >= 0.9, f"{used:.1%} of fetched global bytes are used (at least 90%)"),
    ]
    if precision == "bf16":
        ours = total["instructions"] / total["mma"]
        ratio = ours / TRITON_INSTRUCTIONS_PER_MMA
        results.append(
            (ratio <= 1.25, f"{ours:.2f} main-loop instructions per mma, {ratio:.2f} times Triton's (at most 1.25)")
        )
    print(f"       one graph of {len(launches)} launches, whose warps request {total['moved'] / 2**30:.2f} GiB")
    for is_met, text in results:
        print(f"{'met   ' if is_met else 'MISSED'} {text}")
    return all(is_met for is_met, _ in results)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--precisions", nargs="+", choices=["tf32", "bf16"], default=["tf32", "bf16"])
    parser.add_argument("--preset", default="ve/cifar10_ncsnpp_continuous")
    parser.add_argument("--mode", choices=["train", "forward"], default="train")
    parser.add_argument("--batch", type=int, default=4)
    parser.add_argument("--multiprocessors", type=int)
    parser.add_argument("--engine", help="the binary to run; by default it is built")
    arguments = parser.parse_args()
    if not arguments.engine:
        build = [
            "cargo",
            "build",
            "--quiet",
            "--release",
            "--bin",
            "engine",
            "--message-format",
            "json-render-diagnostics",
        ]
        messages = subprocess.run(build, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout.splitlines()
        arguments.engine = next(path for line in messages if (path := json.loads(line).get("executable")))
    verdicts = []
    for precision in arguments.precisions:
        print(
            f"\n{arguments.preset}, {arguments.mode}, batch {arguments.batch}, {precision}, on the simulator as sm_80",
            flush=True,
        )
        launches = first_step(arguments, precision)
        print_table(launches, precision)
        verdicts.append(meets_targets(launches, precision))
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
