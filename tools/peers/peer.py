"""One peer on one piece of work, in a process of its own.

Once it is ready it prints its score's error as JSON. Then each line of its input starts a round, after which it prints
its step times and peak memory. A name that ends in " bf16" asks for that precision.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

Step = Callable[[], object]
# A step, and the score of the shared input at t = 0.5.
Prepared = tuple[Step, Any]


def sampler_step(score: Callable[[], Any], x: Any) -> Prepared:
    random = np.random.default_rng(0)
    return lambda: x + 0.01 * score() + 0.1 * random.standard_normal(x.shape, np.float32), score()


def onnx_runtime(folder: Path, x: Any, threads: int, device: str) -> Prepared:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.add_session_config_entry("session.set_denormal_as_zero", "1")
    provider = "CUDAExecutionProvider" if device == "cuda" else "CPUExecutionProvider"
    session = onnxruntime.InferenceSession(folder / "model.onnx", options, providers=[provider])
    feed = {"x": x, "t": np.full(len(x), 0.5, np.float32)}
    return sampler_step(lambda: session.run(None, feed)[0], x)


def open_vino(folder: Path, x: Any, threads: int, in_bf16: bool) -> Prepared:
    # Importing its converter would send telemetry, and the runtime reads ONNX by itself.
    sys.modules["openvino.tools.ovc"] = None  # type: ignore[assignment]
    import openvino

    options = {
        "PERFORMANCE_HINT": "LATENCY",
        "INFERENCE_NUM_THREADS": threads,
        "INFERENCE_PRECISION_HINT": "bf16" if in_bf16 else "f32",
    }
    request = openvino.Core().compile_model(folder / "model.onnx", "CPU", options).create_infer_request()
    feed = {"x": x, "t": np.full(len(x), 0.5, np.float32)}
    return sampler_step(lambda: request.infer(feed)[0], x)


def load_network(folder: Path) -> Any:
    import torch
    from adm import Adm
    from network import ScoreNetwork

    if (folder / "adm.pt").exists():
        with torch.device("meta"):
            adm = Adm()
        adm.load_state_dict(torch.load(folder / "adm.pt", mmap=True), assign=True)
        return adm.eval()
    # Mapped, so that the optimiser's state in the file does not count against PyTorch's memory.
    state = torch.load(folder / "model.pth", weights_only=False, mmap=True)["model"]
    return ScoreNetwork(json.loads((folder / "config.json").read_text()), state).eval()


def create_adm(folder: Path) -> None:
    import torch
    from adm import Adm

    torch.manual_seed(0)
    torch.save(Adm().state_dict(), folder / "adm.pt")


def export_onnx(folder: Path, x: Any) -> None:
    import torch

    inputs = (torch.from_numpy(x), torch.full((len(x),), 0.5))
    torch.onnx.export(load_network(folder), inputs, folder / "model.onnx", input_names=["x", "t"], dynamo=False)


def training_step(network: Any, score: Any, x: Any) -> Step:
    import torch

    weights = [weight for weight in network.train().parameters() if weight.requires_grad]
    average, optimizer = [weight.detach().clone() for weight in weights], torch.optim.Adam(weights, 2e-4, fused=True)

    def step() -> None:
        t, z = 1e-5 + (1 - 1e-5) * torch.rand(len(x), device=x.device), torch.randn_like(x)
        mean, std = network.marginal(t)
        optimizer.zero_grad()
        (score(mean * x + std * z, t) * std + z).square().mean().backward()
        torch.nn.utils.clip_grad_norm_(weights, 1.0, foreach=True)
        optimizer.step()
        with torch.no_grad():
            torch._foreach_lerp_(average, weights, 1e-3)

    return step


def pytorch(peer: str, mode: str, folder: Path, values: Any, threads: int, device: str, in_bf16: bool) -> Prepared:
    import torch

    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    torch.backends.cudnn.benchmark = True
    torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = False
    network = load_network(folder)
    if peer == "diffusers":
        from as_diffusers import DiffusersNetwork

        network = DiffusersNetwork(network).eval()
    layout = torch.contiguous_format if peer == "pytorch" else torch.channels_last
    network = network.to(device, memory_format=layout).requires_grad_(mode == "train")
    x, t = torch.from_numpy(values).to(device, memory_format=layout), torch.full((len(values),), 0.5, device=device)
    if in_bf16 and mode != "train":
        # Autocast would otherwise convert every weight again in every step.
        for weight in network.parameters():
            weight.data = weight.data.bfloat16() if weight.ndim > 1 else weight.data
    forward = torch.compile(network, options={"freezing": mode == "forward"}) if peer == "torch.compile" else network

    def score(x: Any, t: Any, forward: Any = forward) -> Any:
        with torch.autocast(device, torch.bfloat16, enabled=in_bf16):
            return forward(x, t).float()

    with torch.no_grad():
        expected = score(x, t, network).cpu().numpy()

    def sample() -> object:
        with torch.no_grad():
            return x + 0.01 * score(x, t) + 0.1 * torch.randn_like(x)

    def likelihood() -> object:
        point = x.detach().requires_grad_()
        return torch.autograd.grad(score(point, t), point, x)

    work = training_step(network, score, x) if mode == "train" else {"forward": sample, "likelihood": likelihood}[mode]

    def step() -> None:
        work()
        if device == "cuda":
            torch.cuda.synchronize()

    return step, expected


def resident_bytes(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) << 10 for line in lines if line.startswith(field))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, kind in [
        ("peer", str),
        ("mode", str),
        ("folder", Path),
        ("threads", int),
        ("device", str),
        ("steps", int),
    ]:
        parser.add_argument(name, type=kind)
    args = parser.parse_args()
    if args.peer == "create":
        create_adm(args.folder)
        return
    x = np.load(args.folder / "x.npy")
    if args.peer == "export":
        export_onnx(args.folder, x)
        return
    name = args.peer.removesuffix(" bf16")
    in_bf16 = name != args.peer
    if name == "onnxruntime":
        step, score = onnx_runtime(args.folder, x, args.threads, args.device)
    elif name == "openvino":
        step, score = open_vino(args.folder, x, args.threads, in_bf16)
    else:
        step, score = pytorch(name, args.mode, args.folder, x, args.threads, args.device, in_bf16)
    exact = np.load(args.folder / "score.npy")
    step()
    print(json.dumps({"error": float(np.linalg.norm(score - exact) / np.linalg.norm(exact))}), flush=True)
    for _ in sys.stdin:
        seconds = []
        for _ in range(args.steps):
            start = time.perf_counter()
            step()
            seconds.append(time.perf_counter() - start)
        print(json.dumps({"step_seconds": seconds, "peak_resident_bytes": resident_bytes("VmHWM")}), flush=True)


if __name__ == "__main__":
    main()
