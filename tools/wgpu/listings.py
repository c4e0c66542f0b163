"""Reads what Mesa's compilers for Apple's M1 and AMD's RDNA2 print about a kernel."""

import re
from collections.abc import Callable
from dataclasses import dataclass

# The engine prints this before it compiles each kernel.
MARKER = "KERNEL "


@dataclass
class Counts:
    spills: int
    registers: int
    # Of the loop with the most FMAs, or None if no loop has those of a matrix product.
    fma_share: float | None


def share_of_main_loop(loops: list[list[str]], fma: str) -> float | None:
    """`loops` are lists of opcodes. A step has at least 256 products, and 16 of them may add nothing."""
    fmas = [sum(bool(re.match(fma, opcode)) for opcode in loop) for loop in loops]
    products = [count / len(loop) for count, loop in zip(fmas, loops, strict=True) if count >= 240]
    return min(products, default=None)


def apple(text: str) -> Counts:
    """The listing has the main program and its preamble, each counted from address 0. Registers are 16 bits wide."""
    code = re.findall(r"^ *([0-9a-f]+): [0-9a-f]+ +([a-z]\S*) *(.*)$", text, re.MULTILINE)
    loops = []
    for end, (address, opcode, operand) in enumerate(code):
        if opcode.startswith("jmp") and operand.startswith("-"):
            target = int(address, 16) + int(operand)
            start = next(index for index in range(end, -1, -1) if int(code[index][0], 16) <= target)
            loops.append([opcode for _, opcode, _ in code[start : end + 1]])
    halves, scratch, spills = re.findall(r"(\d+) gprs, \d+ uniforms, (\d+) scratch, .*? (\d+):\d+ spills", text)[-1]
    # An array that does not fit in registers is not called a spill, but costs as much.
    return Counts(max(int(spills), int(scratch) // 4), -(-int(halves) // 2), share_of_main_loop(loops, "ffma"))


def amd(text: str) -> Counts:
    """Scalar instructions issue beside vector ones, so the share is of vector, memory and LDS instructions."""
    code: list[str] = []
    labels: dict[str, int] = {}
    loops = []
    for label, opcode, target in re.findall(r"^(?:(BB\d+):|\t(\w+) ?(BB\d+)?.*; [0-9a-f]{8})", text, re.MULTILINE):
        if label:
            labels = (labels if label != "BB0" else {}) | {label: len(code)}
        elif target in labels:
            loops.append(code[labels[target] :])
        elif not opcode.startswith("s_"):
            code.append(opcode)

    def statistic(name: str) -> int:
        return int(re.findall(rf"^{name}: (\d+)", text, re.MULTILINE)[-1])

    spills = max(statistic("Spilled VGPRs"), statistic("Scratch size") // 256)
    return Counts(spills, statistic("VGPRs"), share_of_main_loop(loops, "v_fma"))


def by_kernel(output: str, read: Callable[[str], Counts]) -> dict[str, Counts]:
    sections = (section.partition("\n") for section in output.split(MARKER)[1:])
    return {name.strip(): read(text) for name, _, text in sections}
