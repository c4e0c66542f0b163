"""Times a DDIM loop in Python over `denoise` against the engine's own, on the CIFAR-10 DDPM.

It needs `pip install .`. All work is on the calling thread, whose CPU time drifts less than the clock.
"""

import statistics
import tempfile
import time
from collections.abc import Callable

import numpy as np
import score_engine as se

STEPS = 6
ROUNDS = 15


def main() -> None:
    se.set_quiet()
    with tempfile.TemporaryDirectory() as folder:
        settings = {"training.snapshot_sampling": False}
        model = se.train(
            out=folder, preset="vp/ddpm/cifar10_continuous", steps=0, batch=1, set=settings, device="cpu", threads=1
        )
    latents = np.random.default_rng(0).standard_normal((1, *model.shape))

    def in_python() -> None:
        x = latents
        times = np.linspace(1, 1e-3, STEPS + 1)
        for now, then in zip(times, times[1:], strict=False):
            clean = model.denoise(x, now)
            mean, std = model.marginal(now)
            next_mean, next_std = model.marginal(then)
            x = next_mean * clean + next_std * (x - mean * clean) / std

    def seconds(work: Callable[[], object]) -> float:
        start = time.thread_time()
        work()
        return time.thread_time() - start

    def in_engine() -> None:
        model.decode(latents, sampler="ddim", steps=STEPS)

    # Each contestant makes its plan anew in every round, since a drawing frees the kept ones.
    ratios = sorted(seconds(in_python) / seconds(in_engine) for _ in range(ROUNDS))
    print(f"Python takes {statistics.median(ratios):.2f} times as long ({ratios[0]:.2f} to {ratios[-1]:.2f})")


if __name__ == "__main__":
    main()
