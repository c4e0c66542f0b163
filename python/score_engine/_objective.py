"""A user's loss weighting and noise levels. Each function is tabulated once, so that no step waits for Python."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

Function: TypeAlias = Callable[[Any], Any]

ENTRIES = 2**14
LEAST_LOG_SIGMA = math.log(1e-5)


@dataclass
class Loss:
    weights: list[float]
    least_log_sigma: float
    sigmas: list[float]

    @classmethod
    def of(cls, weighting: Function | None, noise_levels: Function | None) -> "Loss | None":
        if weighting is None and noise_levels is None:
            return None
        sigmas = np.exp(np.linspace(LEAST_LOG_SIGMA, -LEAST_LOG_SIGMA, ENTRIES))
        shares = (np.arange(ENTRIES) + 0.5) / ENTRIES
        return cls(
            weights=tabulated("weighting", weighting, sigmas, may_be_zero=True),
            least_log_sigma=LEAST_LOG_SIGMA,
            sigmas=tabulated("noise_levels", noise_levels, shares, may_be_zero=False),
        )


def tabulated(name: str, function: Function | None, arguments: Any, may_be_zero: bool) -> list[float]:
    """The function is called with one number at a time, which suits those written for arrays too."""
    if function is None:
        return []
    values = [float(function(argument)) for argument in arguments]
    for argument, value in zip(arguments, values, strict=True):
        if not (0 < value < math.inf or value == 0 and may_be_zero):
            least = "at least 0" if may_be_zero else "above 0"
            raise ValueError(f"{name}({argument:.4g}) is {value}, and must be finite and {least}")
    return values
