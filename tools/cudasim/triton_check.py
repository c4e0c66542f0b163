#!/usr/bin/env python3
"""Compiles Triton kernels ahead of time, runs them through libcuda.so and compares them with NumPy.

pip install triton numpy
tools/cudasim/run python tools/cudasim/triton_check.py
CUDASIM_ARCH=sm_90 tools/cudasim/run python tools/cudasim/triton_check.py   # wgmma
"""

import ctypes
import os
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import triton
import triton.language as tl
from numpy.typing import NDArray
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

Array = NDArray[Any]
# A name, the largest error relative to the largest expected value, and its limit.
Outcome = tuple[str, float, float]

MAX_DYNAMIC_SHARED_SIZE_BYTES = 8
IS_HOPPER = os.environ.get("CUDASIM_ARCH") == "sm_90"
# Triton labels its PTX with its own toolkit's version, so the simulator poses as a driver that is new enough.
os.environ.setdefault("CUDASIM_DRIVER_VERSION", "13090")
driver = ctypes.CDLL("libcuda.so")
random = np.random.default_rng(0)


def matmul(
    a: tl.tensor,
    b: tl.tensor,
    c: tl.tensor,
    M: tl.tensor,
    N: tl.tensor,
    K: tl.tensor,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
    LAYOUT: tl.constexpr,
) -> None:
    rows = tl.program_id(0) * BM + tl.arange(0, BM)[:, None]
    columns = tl.program_id(1) * BN + tl.arange(0, BN)[None, :]
    total = tl.zeros((BM, BN), tl.float32)
    for start in range(0, K, BK):
        across, down = start + tl.arange(0, BK)[None, :], start + tl.arange(0, BK)[:, None]
        left = across * M + rows if LAYOUT == "tn" else rows * K + across
        right = columns * K + down if LAYOUT == "nt" else down * N + columns
        total += tl.dot(
            tl.load(a + left, (rows < M) & (across < K), 0.0),
            tl.load(b + right, (columns < N) & (down < K), 0.0),
        )
    tl.store(c + rows * N + columns, total, (rows < M) & (columns < N))


def softmax(x: tl.tensor, y: tl.tensor, N: tl.tensor, BN: tl.constexpr) -> None:
    columns = tl.arange(0, BN)
    row = tl.load(x + tl.program_id(0) * N + columns, columns < N, -float("inf"))
    powers = tl.exp(row - tl.max(row, 0))
    tl.store(y + tl.program_id(0) * N + columns, powers / tl.sum(powers, 0), columns < N)


def attention(
    q: tl.tensor,
    k: tl.tensor,
    v: tl.tensor,
    y: tl.tensor,
    N: tl.tensor,
    BM: tl.constexpr,
    BN: tl.constexpr,
    D: tl.constexpr,
) -> None:
    own = (tl.program_id(0) * BM + tl.arange(0, BM))[:, None] * D + tl.arange(0, D)[None, :]
    queries = tl.load(q + own)
    top, total = tl.full((BM,), -float("inf"), tl.float32), tl.zeros((BM,), tl.float32)
    out = tl.zeros((BM, D), tl.float32)
    for start in range(0, N, BN):
        others = (start + tl.arange(0, BN))[:, None] * D + tl.arange(0, D)[None, :]
        logits = tl.dot(queries, tl.trans(tl.load(k + others)))
        new_top = tl.maximum(top, tl.max(logits, 1))
        powers, decay = tl.exp(logits - new_top[:, None]), tl.exp(top - new_top)
        out = out * decay[:, None] + tl.dot(powers.to(queries.dtype), tl.load(v + others))
        top, total = new_top, total * decay + tl.sum(powers, 1)
    tl.store(y + own, out / total[:, None])


def call(name: str, *arguments: Any) -> None:
    if code := getattr(driver, name)(*arguments):
        raise RuntimeError(f"{name} failed with code {code}")


def draw(dtype: str, *shape: int) -> tuple[Array, Array]:
    """Random values that every format holds exactly: as stored, and in f64."""
    bits = random.uniform(-1, 1, shape).astype(np.float32).view(np.uint32) & 0xFFFF0000
    values = np.where(np.abs(bits.view(np.float32)) < 1e-3, np.float32(0), bits.view(np.float32))
    stored = {"fp32": values, "fp16": values.astype(np.float16), "bf16": values.view(np.uint16)[..., 1::2]}
    return stored[dtype], values.astype(np.float64)


def error_of(
    function: Any,
    grid: tuple[int, int],
    dtype: str,
    inputs: list[Array],
    expected: Array,
    sizes: list[int],
    constants: dict[str, Any],
    **options: int,
) -> float:
    """The kernel takes its inputs, an f32 output, its sizes and its constants, in that order."""
    kernel = triton.jit(function)
    types = [f"*{dtype}"] * len(inputs) + ["*fp32"] + ["i32"] * len(sizes) + ["constexpr"] * len(constants)
    aligned = [0] * (len(inputs) + 1) + sizes
    hints = {(index,): [["tt.divisibility", 16]] for index, value in enumerate(aligned) if value % 16 == 0}
    source = ASTSource(kernel, dict(zip(kernel.arg_names, types, strict=True)), constants, hints)
    compiled = triton.compile(source, target=GPUTarget("cuda", 90 if IS_HOPPER else 80, 32), options=options)
    if IS_HOPPER and "wgmma.mma_async" not in compiled.asm["ptx"]:
        raise RuntimeError("Triton did not use wgmma, so this case would prove nothing")

    module, entry, shared = ctypes.c_void_p(), ctypes.c_void_p(), compiled.metadata.shared
    call("cuModuleLoadData", ctypes.byref(module), compiled.asm["ptx"].encode())
    call("cuModuleGetFunction", ctypes.byref(entry), module, compiled.metadata.name.encode())
    call("cuFuncSetAttribute", entry, MAX_DYNAMIC_SHARED_SIZE_BYTES, shared)
    actual = np.full(expected.shape, np.nan, np.float32)
    buffers = []
    for array in [*inputs, actual]:
        buffers.append(ctypes.c_uint64())
        call("cuMemAlloc_v2", ctypes.byref(buffers[-1]), ctypes.c_size_t(array.nbytes))
        call("cuMemcpyHtoD_v2", buffers[-1], array.tobytes(), ctypes.c_size_t(array.nbytes))
    # Triton appends two scratch pointers, which these kernels do not use.
    values = buffers + [ctypes.c_uint64(value) for value in [*sizes, 0, 0]]
    pointers = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
    call("cuLaunchKernel", entry, *grid, 1, 32 * options["num_warps"], 1, 1, shared, None, pointers, None)
    call("cuMemcpyDtoH_v2", ctypes.c_void_p(actual.ctypes.data), buffers[-1], ctypes.c_size_t(actual.nbytes))
    return float(np.abs(actual - expected).max() / np.abs(expected).max())


# The type, the layout, the tile, warps, stages and the product's sizes.
Matmul = tuple[str, str, tuple[int, int, int], int, int, tuple[int, int, int]]

# A swizzle is as wide as the tile's side along memory, up to 128 bytes. These have each width in each order.
WGMMA_MATMULS: list[Matmul] = [
    ("bf16", "nn", (128, 128, 64), 8, 3, (144, 128, 208)),
    ("bf16", "nn", (256, 128, 32), 8, 4, (256, 144, 176)),
    ("fp16", "nn", (64, 16, 16), 4, 3, (80, 32, 80)),
    ("fp16", "nn", (64, 256, 32), 4, 2, (64, 256, 96)),
    ("bf16", "nt", (128, 128, 32), 8, 3, (128, 144, 112)),
    ("fp16", "nt", (64, 64, 128), 4, 2, (80, 64, 272)),
    ("bf16", "nt", (64, 32, 16), 4, 4, (64, 48, 112)),
    ("bf16", "tn", (256, 128, 64), 8, 3, (272, 128, 208)),
    ("fp16", "tn", (64, 32, 32), 4, 2, (80, 48, 112)),
    ("fp16", "tn", (128, 64, 16), 4, 3, (128, 80, 80)),
]
MMA_MATMULS: list[Matmul] = [
    ("bf16", "nn", (16, 16, 16), 1, 1, (32, 48, 64)),
    ("bf16", "nt", (128, 64, 64), 4, 4, (144, 80, 336)),
    ("bf16", "tn", (64, 128, 32), 8, 3, (80, 144, 112)),
    ("bf16", "nn", (32, 32, 32), 4, 2, (37, 45, 71)),
    ("fp16", "nn", (128, 256, 32), 8, 3, (128, 256, 128)),
    ("fp16", "tn", (32, 64, 128), 2, 2, (48, 80, 272)),
    ("fp16", "nt", (16, 32, 16), 4, 5, (32, 64, 160)),
    ("fp32", "nn", (128, 128, 16), 8, 3, (144, 128, 80)),
    ("fp32", "nt", (32, 64, 32), 4, 4, (48, 80, 176)),
    ("fp32", "tn", (64, 32, 16), 2, 2, (67, 33, 50)),
]


def matmuls() -> Iterator[Outcome]:
    for dtype, layout, (bm, bn, bk), warps, stages, (m, n, k) in WGMMA_MATMULS if IS_HOPPER else MMA_MATMULS:
        (stored_a, a), (stored_b, b) = draw(dtype, m, k), draw(dtype, k, n)
        inputs = [stored_a.T if layout == "tn" else stored_a, stored_b.T if layout == "nt" else stored_b]
        grid, tile = (-(-m // bm), -(-n // bn)), {"BM": bm, "BN": bn, "BK": bk, "LAYOUT": layout}
        error = error_of(matmul, grid, dtype, inputs, a @ b, [m, n, k], tile, num_warps=warps, num_stages=stages)
        yield f"matmul {dtype} {layout} {bm}x{bn}x{bk}, {warps} warps, {stages} stages", error, 1e-5


def probabilities(logits: Array) -> Array:
    result: Array = np.exp(logits) / np.exp(logits).sum(1, keepdims=True)
    return result


def softmaxes() -> Iterator[Outcome]:
    for width, block, warps in [(5, 8, 1), (100, 128, 8), (1008, 1024, 2), (4000, 4096, 16)]:
        stored, x = draw("fp32", 3, width)
        error = error_of(softmax, (3, 1), "fp32", [stored], probabilities(x), [width], {"BN": block}, num_warps=warps)
        yield f"softmax {width} of {block}, {warps} warps", error, 1e-5


def attentions() -> Iterator[Outcome]:
    for dtype, bm, bn, width, limit in [
        ("fp16", 64, 32, 64, 1e-3),
        ("bf16", 32, 64, 32, 1e-2),
        ("fp32", 64, 16, 32, 3e-3),
    ]:
        stored, (q, k, v) = draw(dtype, 3, 128, width)
        expected, tile = probabilities(q @ k.T) @ v, {"BM": bm, "BN": bn, "D": width}
        error = error_of(attention, (128 // bm, 1), dtype, list(stored), expected, [128], tile, num_warps=4)
        yield f"attention {dtype} {bm}x{bn}x{width}", error, limit


def main() -> int:
    context = ctypes.c_void_p()
    call("cuInit", 0)
    call("cuDevicePrimaryCtxRetain", ctypes.byref(context), 0)
    call("cuCtxSetCurrent", context)
    failures = 0
    for family in [matmuls] if IS_HOPPER else [matmuls, softmaxes, attentions]:
        for name, error, limit in family():
            failures += not error <= limit
            print(f"{'ok  ' if error <= limit else 'FAIL'} {error:.1e}  {name}", flush=True)
    return min(failures, 1)


if __name__ == "__main__":
    sys.exit(main())
