"""Where the kernels and NVIDIA's tools are, and what ptxas says about a kernel."""

import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SOURCES = ROOT / "kernels" / "cuda"
PTX = ROOT / "kernels" / "ptx"


def find(name: str) -> Path:
    """A file of one of NVIDIA's packages on PyPI."""
    for folder in sys.path:
        if (path := Path(folder) / "nvidia" / name).exists():
            return path
    sys.exit(f"nvidia/{name} is not installed; run `pip install -r tools/cuda/requirements.txt`")


@dataclass
class Resources:
    registers: int
    # Spilled registers and arrays that did not fit in any.
    local_bytes: int


def assemble(module: Path, architecture: int) -> dict[str, Resources]:
    """Each kernel's needs on one architecture. A warning is an error."""
    command = [
        str(find("cuda_nvcc/bin/ptxas")),
        "-v",
        "-Werror",
        f"-arch=sm_{architecture}",
        "-o",
        os.devnull,
        str(module),
    ]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        sys.exit(f"ptxas refuses {module.name} for sm_{architecture}:\n{result.stderr}")
    pattern = (
        r"Compiling entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
    )
    kernels = {
        name: Resources(int(registers), max(int(stack), int(spills)))
        for name, stack, spills, registers in re.findall(pattern, result.stderr, re.DOTALL)
    }
    if len(kernels) != module.read_text().count(".entry "):
        sys.exit(f"ptxas did not report on every kernel of {module.name}:\n{result.stderr}")
    return kernels
