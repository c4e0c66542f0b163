#!/usr/bin/env python3
"""Assembles every kernel for every architecture that it serves, and fails if one spills. It needs no GPU.

pip install -r tools/cuda/requirements.txt
python tools/cuda/assemble.py
"""

import argparse
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from toolkit import PTX, assemble, modules_for

ARCHITECTURES = [75, 80, 86, 89, 90, 100, 120]


def check(module: Path, architecture: int) -> bool:
    kernels = assemble(module, architecture)
    spills = [f"; {name} SPILLS {needs.local_bytes} bytes" for name, needs in kernels.items() if needs.local_bytes]
    most = max(needs.registers for needs in kernels.values())
    print(
        f"{module.name} on sm_{architecture}: {len(kernels)} kernels, at most {most} registers{''.join(spills)}",
        flush=True,
    )
    return not spills


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--architectures", type=int, nargs="+", choices=ARCHITECTURES, default=ARCHITECTURES)
    parser.add_argument("--modules", default="*", help="a pattern such as 'conv.*'")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="assemblers at once")
    arguments = parser.parse_args()
    with ThreadPoolExecutor(arguments.jobs) as pool:
        jobs = [
            pool.submit(check, module, architecture)
            for module in sorted(PTX.glob(f"{arguments.modules}.ptx"))
            for architecture in arguments.architectures
            if module in modules_for(module.name.split(".")[1], architecture)
        ]
    if not jobs:
        sys.exit("no module matches")
    return 0 if all(job.result() for job in jobs) else 1


if __name__ == "__main__":
    sys.exit(main())
