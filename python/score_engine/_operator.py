"""One's own linear measurement, in the form that the native half calls."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ._request import Array, numbers_of

Function: TypeAlias = Callable[[Array], Any]

# An adjoint that is computed in float32 is this close to the true one, and a wrong one is nowhere near.
ADJOINT_TOLERANCE = 1e-3


def functions_of(operator: Any, example_shape: tuple[int, ...]) -> tuple[Function, Function]:
    """`A` and its adjoint, from a pair of functions, an object with both, or a matrix."""
    if isinstance(operator, tuple | list) and len(operator) == 2 and all(map(callable, operator)):
        return operator[0], operator[1]
    if hasattr(operator, "matvec") and hasattr(operator, "rmatvec"):
        return lambda x: operator.matvec(x.ravel()), operator.rmatvec
    if hasattr(operator, "apply") and hasattr(operator, "adjoint"):
        return operator.apply, operator.adjoint
    if callable(operator):
        raise TypeError("an operator needs its adjoint too; give the pair (apply, adjoint)")
    matrix = operator if hasattr(operator, "tocsr") else numbers_of(operator)
    length = int(np.prod(example_shape))
    if matrix.ndim != 2 or matrix.shape[1] != length:
        raise ValueError(f"the matrix is {matrix.shape}, and needs a column for each of an example's {length} values")
    adjoint = matrix.conj().T
    return lambda x: matrix @ x.ravel(), lambda y: adjoint @ y


class Space:
    """Arrays of one shape, real or complex, and their flat form in which a complex number is two float64s."""

    def __init__(self, like: Array) -> None:
        self.shape = like.shape
        self.size = like.size
        self.is_complex = bool(np.iscomplexobj(like))
        self.length = like.size * (2 if self.is_complex else 1)

    def array(self, flat: bytes) -> Array:
        return np.frombuffer(flat, np.complex128 if self.is_complex else np.float64).reshape(self.shape).copy()

    def flat(self, values: object, name: str) -> Array:
        array = numbers_of(values)
        if array.size != self.size:
            raise ValueError(f"{name} has the shape {array.shape}, and {self.shape} is needed")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} has values that are not finite")
        # The adjoint of a map from real examples to complex measurements is the real part of the complex adjoint.
        array = array.astype(np.complex128) if self.is_complex else array.real.astype(np.float64)
        return array.ravel().view(np.float64)


class Operator:
    def __init__(self, operator: Any, example: Array, noise: float) -> None:
        if not 0 <= noise < np.inf:
            raise ValueError(f"noise is {noise}, and must be a deviation of 0 or more")
        self.noise = noise
        self.forward, self.backward = functions_of(operator, example.shape)
        self.examples = Space(example)
        self.measurements = Space(numbers_of(self.forward(self.examples.array(bytes(8 * self.examples.length)))))
        self.example_length = self.examples.length
        self.measurement_length = self.measurements.length
        self.check()

    def apply(self, flat: bytes) -> bytes:
        return self.measurements.flat(self.forward(self.examples.array(flat)), "the operator's result").tobytes()

    def adjoint(self, flat: bytes) -> bytes:
        return self.examples.flat(self.backward(self.measurements.array(flat)), "the adjoint's result").tobytes()

    def check(self) -> None:
        """A wrong adjoint would give wrong examples without a sign, so <Ax, y> must equal <x, Aᵀy>."""
        random = np.random.default_rng(0)
        x = random.standard_normal(self.example_length)
        applied = np.frombuffer(self.apply(x.tobytes()))
        # With y = Ax the product is far from zero, and a random y also reaches what A cannot give.
        for y in (applied, random.standard_normal(self.measurement_length)):
            left = applied @ y
            right = x @ np.frombuffer(self.adjoint(y.tobytes()))
            if abs(left - right) > ADJOINT_TOLERANCE * np.linalg.norm(applied) * np.linalg.norm(y):
                raise ValueError(
                    f"the operator is not linear, or its adjoint is wrong: <Ax, y> is {left:.4g}, and <x, Aᵀy> is "
                    f"{right:.4g}"
                )

    def rows(self, measurements: object) -> list[list[float]]:
        """Each of a batch of measurements, flat."""
        array = numbers_of(measurements)
        if array.ndim == 0 or array.size != len(array) * self.measurements.size or len(array) == 0:
            raise ValueError(f"the measurements are {array.shape}, and must be a batch of {self.measurements.shape}")
        if np.iscomplexobj(array) and not self.measurements.is_complex:
            raise ValueError("the measurements are complex, and the operator gives real numbers")
        return [self.measurements.flat(row, "a measurement").tolist() for row in array]
