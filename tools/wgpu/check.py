#!/usr/bin/env python3
"""Shows the WGSL kernels to other drivers and compilers. It needs Debian on x86-64, Node and no GPU.

    python tools/wgpu/check.py            # every part
    python tools/wgpu/check.py --quick    # tint and counts
    python tools/wgpu/check.py mesa

  tint         Dawn's front end, which holds to the WebGPU standard, reads every kernel
  counts       spills and main loops by Mesa's compilers for the M1 and RDNA2, and a step's multiplies
  swiftshader  the conformance table on a second Vulkan driver
  mesa         the table on the newest lavapipe, with cooperative matrices, and the oracle with Winograd forced
  sync         a training step under Vulkan's synchronisation validation

These are counts and checks, not timings. The first run downloads the drivers into --folder.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import drivers
import listings
from drivers import ROOT, Driver

LEAST_FMA_SHARE = 0.6
# RDNA2's share in the 128x128 tile's loops must not fall below this.
LEAST_AMD_SHARE = 0.77
# This rule is about the layout that naga gives to private and workgroup variables, and is known upstream.
KNOWN_MESSAGE = "VUID-StandaloneSpirv-None-10684"
LISTINGS = "backend::wgpu::tests::listings::"


@dataclass
class Bench:
    folder: Path
    engine: str
    tests: str

    def test(self, driver: Driver, names: list[str], **variables: str) -> tuple[bool, str]:
        """Whether the library's tests with these names passed, and all that they and the driver printed."""
        command = [self.tests, "--include-ignored", "--nocapture", "--test-threads=1", *names]
        result = driver.run(command, CI="true", **variables)
        return result.returncode == 0 and " 0 passed" not in result.stdout, result.stdout

    def conforms(self, driver: Driver, *arguments: str, **variables: str) -> tuple[bool, str]:
        result = driver.run([self.engine, "check", "--device", "wgpu", "--quiet", *arguments], **variables)
        print("\n".join(line for line in result.stdout.splitlines() if re.search(r"\d passed|^FAILED|^error", line)))
        return result.returncode == 0, result.stdout


def tint(bench: Bench) -> bool:
    with tempfile.TemporaryDirectory() as sources:
        written, output = bench.test(Driver({}), [LISTINGS + "write_every_source"], ENGINE_WGSL_FOLDER=sources)
        if not written:
            print(output)
            return False
        command = ["node", str(Path(__file__).with_name("tint.mjs")), str(drivers.dawn(bench.folder)), sources]
        return subprocess.run(command, check=False).returncode == 0


def compile_all(
    bench: Bench, driver: Driver, read: Callable[[str], listings.Counts], **variables: str
) -> dict[str, listings.Counts]:
    names = [LISTINGS + "compile_the_default_kernels"]
    compiled, output = bench.test(driver, names, MESA_SHADER_CACHE_DISABLE="true", **variables)
    if not compiled:
        sys.exit(output[-4000:])
    return listings.by_kernel(output, read)


def print_counts(title: str, counts: dict[str, listings.Counts], least_share: Callable[[str], float]) -> bool:
    print(f"{title}: {len(counts)} kernels\nspills registers  FMA")
    is_met = True
    for name, found in counts.items():
        misses = found.spills > 0 or (found.fma_share or 0) < least_share(name)
        is_met &= not misses
        if misses or found.fma_share:
            print(f"{found.spills:6} {found.registers:9} {found.fma_share or 0:4.0%}  {name}{' MISSED' * misses}")
    return is_met


def least_apple_share(name: str) -> float:
    """The floors of the kernels that do not reach the usual share. docs/wgpu.md says what each pays for."""
    if "TILE_ROWS" not in name:
        return 0
    floors = {"RAGGED=1": 0.28, "TILE_COLUMNS=16": 0.46, "SUMS_BY_STEP=1": 0.5}
    return next((floor for mark, floor in floors.items() if mark in name), LEAST_FMA_SHARE)


def counts(bench: Bench) -> bool:
    # Metal adds no bounds checks to our kernels, so neither should Mesa's driver for the same GPU.
    variables = {"AGX_MESA_DEBUG": "shaders,shaderdb", "HK_PERFTEST": "norobust"}
    apple = compile_all(bench, drivers.new_mesa(bench.folder, "asahi", "asahi"), listings.apple, **variables)
    variables = {"RADV_DEBUG": "shaders,shaderstats", "AMDGPU_GPU_ID": "navi21"}
    amd = compile_all(bench, drivers.new_mesa(bench.folder, "radeon", "amdgpu"), listings.amd, **variables)
    verdicts = [
        print_counts("Apple M1", apple, least_apple_share),
        print_counts("AMD RDNA2", amd, lambda name: LEAST_AMD_SHARE * ("TILE_COLUMNS=128" in name)),
    ]
    passed, output = bench.test(Driver({}), ["backend::wgpu::tests::counts"])
    print("\n".join(re.findall(r"\S+: [0-9.]+ of the .*", output)))
    return all(verdicts) and passed


def swiftshader(bench: Bench) -> bool:
    return bench.conforms(drivers.swiftshader(bench.folder))[0]


def mesa(bench: Bench) -> bool:
    driver = drivers.new_mesa(bench.folder, "lvp")
    single, _ = bench.conforms(driver)
    half, output = bench.conforms(driver, "--precision", "f16", "--json", ENGINE_COOPERATIVE="1")
    cooperative = output.count("[cooperative")
    print(f"{cooperative} checks ran on cooperative matrices")
    oracle, output = bench.test(driver, ["on_wgpu"], ENGINE_WINOGRAD="always")
    print("the oracle with Winograd forced:", output.strip().splitlines()[-1])
    return single and half and cooperative > 0 and oracle


def sync(bench: Bench) -> bool:
    variables = {
        "VK_INSTANCE_LAYERS": "VK_LAYER_KHRONOS_validation",
        "VK_KHRONOS_VALIDATION_VALIDATE_SYNC": "true",
        "VK_LOADER_DEBUG": "layer",
        "ENGINE_WINOGRAD": "always",
    }
    passed, output = bench.conforms(drivers.new_mesa(bench.folder, "lvp"), "step of quick", **variables)
    messages = set(re.findall(r"Validation (?:Error|Warning): \[ (\S+) \]", output)) - {KNOWN_MESSAGE}
    was_loaded = bool(re.search("Insert instance layer .?VK_LAYER_KHRONOS_validation", output))
    print(f"validation messages: {sorted(messages)}" if was_loaded else "the validation layer was not loaded")
    return passed and was_loaded and not messages


PARTS = {part.__name__: part for part in [tint, counts, swiftshader, mesa, sync]}


def build(*arguments: str) -> str:
    """The executable that a cargo command makes."""
    command = ["cargo", *arguments, "--quiet", "--release", "--message-format", "json-render-diagnostics"]
    messages = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout.splitlines()
    return str(next(path for line in messages if (path := json.loads(line).get("executable"))))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all")
    parser.add_argument("--quick", action="store_true", help="only the parts that run no kernel")
    parser.add_argument("--folder", type=Path, default=ROOT / "target/drivers", help="where the drivers are kept")
    parser.add_argument("--engine", help="the binary to run; by default it is built")
    parser.add_argument("--tests", help="the library's test binary; by default it is built")
    arguments = parser.parse_args()
    names = arguments.parts or (["tint", "counts"] if arguments.quick else list(PARTS))
    if unknown := [name for name in names if name not in PARTS]:
        parser.error(f"there is no part named {unknown[0]}; use {', '.join(PARTS)}")
    engine = arguments.engine or build("build", "--bin", "engine")
    bench = Bench(arguments.folder.resolve(), engine, arguments.tests or build("test", "--lib", "--no-run"))
    failed = []
    for name in names:
        print(f"\n== {name}", flush=True)
        if not PARTS[name](bench):
            failed.append(name)
    print(f"\nFAILED: {', '.join(failed)}" if failed else "\nall parts passed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
