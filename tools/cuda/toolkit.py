"""Where the kernels and NVIDIA's tools are, and what ptxas makes of a kernel."""

import re
import subprocess
import sys
import tempfile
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


def target_of(module: Path) -> str:
    """The architecture that a module is for, such as `80` or `90a`."""
    return module.read_text().partition(".target sm_")[2].split()[0]


def can_run(module: Path, architecture: int) -> bool:
    # src/backend/cuda/tiling.rs does not offer the wide tile there.
    if module.name.startswith("wide.") and architecture >= 90:
        return False
    target = target_of(module)
    return target == f"{architecture}a" if target.endswith("a") else int(target) <= architecture


def modules_for(precision: str, architecture: int) -> list[Path]:
    """The modules that a GPU may load at one precision, as src/backend/cuda/kernels.rs prefers them."""
    chosen: dict[str, Path] = {}
    for name in [precision, "f32"]:
        usable = [module for module in PTX.glob(f"*.{name}.ptx") if can_run(module, architecture)]
        for module in sorted(usable, key=target_of, reverse=True):
            chosen.setdefault(re.split(r"_sm\d+|\.", module.name)[0], module)
    return list(chosen.values())


@dataclass
class Loop:
    """A main loop, in the GPU's own instructions."""

    instructions: int
    # Those on the tensor cores, or in a kernel that has none the multiply-adds.
    products: int


@dataclass
class Resources:
    registers: int
    # Spilled registers and arrays that did not fit in any.
    local_bytes: int
    main_loop: Loop | None = None


def main_loop(sass: str) -> Loop | None:
    """The loop with the most products in one kernel's listing, and of several such the innermost."""
    on_tensor_cores = re.compile(r"\bHG?MMA\b")
    product = on_tensor_cores if on_tensor_cores.search(sass) else re.compile(r"\bFFMA\b")
    labels: dict[str, int] = {}
    instructions: list[str] = []
    loops: list[Loop] = []
    for line in sass.splitlines():
        if label := re.match(r"(\.L_\w+):", line):
            labels[label[1]] = len(instructions)
        elif re.match(r"\s+/\*[0-9a-f]+\*/", line):
            instructions.append(line)
            branch = re.search(r"\bBRA\b.*`\((\.L_\w+)\)", line)
            if branch and branch[1] in labels:
                body = instructions[labels[branch[1]] :]
                loops.append(Loop(len(body), sum(bool(product.search(text)) for text in body)))
    busy = [loop for loop in loops if loop.products]
    return max(busy, key=lambda loop: (loop.products, -loop.instructions), default=None)


def assemble(module: Path, architecture: int, only: list[str] | None = None) -> dict[str, Resources]:
    """Each kernel's needs on one architecture. Kernels that `only` names also get their main loops.

    A warning is an error, and so is a note that ptxas had to serialise `wgmma`.
    """
    target = target_of(module)
    with tempfile.NamedTemporaryFile() as binary:
        command = [str(find("cuda_nvcc/bin/ptxas")), "-v", "-Werror", "-o", binary.name, str(module)]
        command += [f"-arch=sm_{target if target.endswith('a') else architecture}"]
        command += ["--entry", ",".join(only)] if only else []
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode or "Performance Loss" in result.stderr or "is injected" in result.stderr:
            sys.exit(f"ptxas objects to {module.name} for sm_{architecture}:\n{result.stderr}")
        listing = ""
        if only:
            disassemble = [str(find("cu13/bin/nvdisasm")), "-c", binary.name]
            listing = subprocess.run(disassemble, capture_output=True, text=True, check=True).stdout
    pattern = (
        r"Compiling entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
    )
    kernels = {
        name: Resources(int(registers), max(int(stack), int(spills)))
        for name, stack, spills, registers in re.findall(pattern, result.stderr, re.DOTALL)
    }
    if len(kernels) != (len(only) if only else module.read_text().count(".entry ")):
        sys.exit(f"ptxas did not report on every kernel of {module.name}:\n{result.stderr}")
    for section in listing.split("\n.text.")[1:]:
        name, _, sass = section.partition(":")
        kernels[name].main_loop = main_loop(sass)
    return kernels
