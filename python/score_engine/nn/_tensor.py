"""Tensors that have shapes and no values, and what can be done with them.

The engine's tensors have a height, a width and channels. Here an example may have any number of axes: the last two are
the width and the channels, and the others together are the height.
"""

import itertools
import math
import numbers
import operator
from collections.abc import Sequence
from types import EllipsisType
from typing import Any, NoReturn, TypeAlias

from ._trace import Trace

Extents: TypeAlias = tuple[int, ...]
Index: TypeAlias = int | slice | EllipsisType | None

# What stands for the number of examples in a shape.
BATCH = -1


class Tensor:
    """The result of a layer. Axis 0 is the batch's, and cannot be moved, cut or reshaped.

    `+`, `-` and `*` take numbers and tensors, and `/` numbers. Two tensors are broadcast as in NumPy, but with their
    batch axes together, so (batch, channels) adds to (batch, height, width, channels) as it is.
    """

    # NumPy's numbers then leave their operators to this class.
    __array_ufunc__ = None

    def __init__(self, trace: Trace, line: int, extents: Extents) -> None:
        self._trace = trace
        self._line = line
        self._extents = extents

    @property
    def shape(self) -> Extents:
        """The first entry is -1, since one network serves every batch size."""
        return (BATCH, *self._extents)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}{shown(self)}"

    def __bool__(self) -> NoReturn:
        raise TypeError("a tensor has no values while `forward` runs, so nothing can branch on it")

    def _line_in(self, trace: Trace) -> int:
        if trace is not self._trace:
            raise trace.error("a tensor is left over from an earlier call of `forward`")
        return self._line

    def __add__(self, other: "Tensor | float") -> "Tensor":
        if isinstance(other, Tensor):
            return combine("add", self, other)
        return record("shift", [self], self._extents, value=number_of(other))

    def __mul__(self, other: "Tensor | float") -> "Tensor":
        if isinstance(other, Tensor):
            return combine("multiply", self, other)
        return record("scale", [self], self._extents, factor=number_of(other))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Tensor":
        return self * -1

    def __sub__(self, other: "Tensor | float") -> "Tensor":
        return self + (-other if isinstance(other, Tensor) else -number_of(other))

    def __rsub__(self, other: float) -> "Tensor":
        return -self + other

    def __truediv__(self, other: float) -> "Tensor":
        return self * (1 / number_of(other))

    def reshape(self, *shape: int | Sequence[int]) -> "Tensor":
        """The first entry is the batch's, `x.shape[0]`. One of the others may be -1."""
        asked = integers_of(shape)
        extents = asked[1:]
        count = math.prod(self._extents)
        known = math.prod(extent for extent in extents if extent != -1)
        if extents.count(-1) == 1 and known > 0:
            extents = tuple(count // known if extent == -1 else extent for extent in extents)
        if asked[:1] != (BATCH,) or math.prod(extents) != count or min(extents, default=1) < 1:
            raise fault(f"{shown(self)} cannot be reshaped to {asked}; axis 0 must stay the batch's, which is -1")
        if folded(extents) == folded(self._extents):
            trace = Trace.current()
            return Tensor(trace, self._line_in(trace), extents)
        return record("reshape", [self], extents, extents=folded(extents))

    view = reshape

    def flatten(self, start_dim: int = 1, end_dim: int = -1) -> "Tensor":
        start, end = axis_of(self, start_dim), axis_of(self, end_dim) + 1
        if start >= end:
            raise fault(f"{shown(self)} has no axes from {start_dim} to {end_dim}")
        return self.reshape(*self.shape[:start], math.prod(self.shape[start:end]), *self.shape[end:])

    def unsqueeze(self, dim: int) -> "Tensor":
        axis = dim + self.ndim + 1 if dim < 0 else dim
        if not 1 <= axis <= self.ndim:
            raise fault(f"{shown(self)} cannot get an axis at {dim}")
        return self.reshape(*self.shape[:axis], 1, *self.shape[axis:])

    def permute(self, *dims: int | Sequence[int]) -> "Tensor":
        """The first is 0, the batch's. There may be six others."""
        asked = integers_of(dims)
        order = [axis + self.ndim if axis < 0 else axis for axis in asked]
        if order[:1] != [0] or sorted(order) != list(range(self.ndim)):
            raise fault(f"{shown(self)} cannot be permuted to {asked}; name each axis once, and the batch's first")
        extents = tuple(self.shape[axis] for axis in order[1:])
        return record("permute", [self], extents, extents=self._extents, order=[axis - 1 for axis in order[1:]])

    def transpose(self, dim0: int, dim1: int) -> "Tensor":
        order = list(range(self.ndim))
        first, second = axis_of(self, dim0), axis_of(self, dim1)
        order[first], order[second] = second, first
        return self.permute(order)

    def mean(self, dim: int | Sequence[int], keepdim: bool = False) -> "Tensor":
        axes = {axis_of(self, axis) for axis in integers_of([dim])}
        kept = tuple(1 if axis in axes else extent for axis, extent in enumerate(self.shape))
        if self.ndim <= 4:
            result = record("mean", [self], kept[1:], over=[axis in axes for axis in range(self.ndim - 3, self.ndim)])
        else:
            result = self
            for axis in axes:
                outer, inner = result.shape[1:axis], result.shape[axis + 1 :]
                means = result.reshape(BATCH, math.prod(outer), -1, math.prod(inner)).mean(2)
                result = means.reshape(BATCH, *outer, 1, *inner)
        return result.reshape([extent for axis, extent in enumerate(kept) if keepdim or axis not in axes])

    def chunk(self, chunks: int, dim: int = -1) -> tuple["Tensor", ...]:
        """Equal parts along an axis."""
        axis = axis_of(self, dim)
        if chunks < 1 or self.shape[axis] % chunks:
            raise fault(f"axis {dim} of {shown(self)} does not make {chunks} equal parts")
        length = self.shape[axis] // chunks
        return tuple(self._part(axis, start, start + length) for start in range(0, self.shape[axis], length))

    def __getitem__(self, index: Index | tuple[Index, ...]) -> "Tensor":
        """Takes integers, slices with a step of 1, `None` and `...`. The batch's axis takes only `:`."""
        entries = list(index) if isinstance(index, tuple) else [index]
        spare = self.ndim - sum(entry is not None and entry is not ... for entry in entries)
        if ... in entries:
            place = entries.index(...)
            entries[place : place + 1] = [slice(None)] * spare
        if spare < 0 or entries[:1] != [slice(None)] or ... in entries:
            raise fault(f"{shown(self)} cannot be indexed with {index}; the batch's axis takes only `:`")
        result = self
        axis = 1
        for entry in entries[1:]:
            if entry is None:
                result = result.unsqueeze(axis)
                axis += 1
            elif isinstance(entry, slice):
                start, end, step = entry.indices(result.shape[axis])
                if step != 1 or start >= end:
                    raise fault(f"the index {index} of {shown(self)} has a slice that is empty or has a step")
                result = result._part(axis, start, end)
                axis += 1
            else:
                place = integers_of([entry])[0]
                if not -result.shape[axis] <= place < result.shape[axis]:
                    raise fault(f"the index {index} lies outside {shown(self)}")
                place %= result.shape[axis]
                result = result._part(axis, place, place + 1).reshape(*result.shape[:axis], *result.shape[axis + 1 :])
        return result

    def _part(self, axis: int, start: int, end: int) -> "Tensor":
        if end - start == self.shape[axis]:
            return self
        inner = math.prod(self.shape[axis + 1 :])
        rows = self.reshape(*self.shape[:axis], -1)
        part = record("channels", [rows], (*self.shape[1:axis], -1), start=start * inner, end=end * inner)
        return part.reshape(*self.shape[:axis], end - start, *self.shape[axis + 1 :])


class Parameter(Tensor):
    """A learned tensor that all examples share, such as a position embedding. `shape` has no axis for the batch.

    It starts normal with the deviation `std`, or with every element at `value`. With neither, `std` is 0.02.
    """

    def __init__(self, *shape: int | Sequence[int], std: float | None = None, value: float | None = None) -> None:
        self._extents = integers_of(shape)
        if std is not None and value is not None:
            raise ValueError("a Parameter starts either at random, with `std`, or at `value`")
        if min(self._extents, default=1) < 1:
            raise ValueError(f"a Parameter cannot have the shape {self._extents}")
        self._start = {"deviation": 0.02 if std is None and value is None else std or 0, "value": value or 0}

    def _line_in(self, trace: Trace) -> int:
        return record("parameter", [], self._extents, owner=self, extents=folded(self._extents), **self._start)._line


def record(
    kind: str, inputs: Sequence[Tensor], result: Extents | None, /, owner: object = None, **options: object
) -> Tensor:
    """Writes down a call of a layer, whose weights belong to `owner` if it has any.

    `result` has the extents of one example of the result, in which -1 as the last entry stands for the channels that
    the layer gives. With `None`, the result has the first input's axes, at the sizes that the layer gives.
    """
    trace = Trace.current()
    lines = [tensor_of(tensor)._line_in(trace) for tensor in inputs]
    name = trace.name_of(owner) if owner is not None else trace.path() or kind
    try:
        extents = trace.push(name, lines, {"kind": kind, **options})
    except ValueError as error:
        given = " and ".join(map(shown, inputs))
        raise trace.error(f"{kind} of {given} fails: {error}" if given else f"`{name}` fails: {error}") from None
    if result is None:
        result = tuple(extents[4 - inputs[0].ndim :])
    elif result[-1:] == (-1,):
        result = (*result[:-1], extents[2])
    return Tensor(trace, trace.length - 1, result)


def fault(reason: str) -> ValueError:
    return Trace.current().error(reason)


def shown(x: Tensor) -> str:
    return "(" + ", ".join(["batch", *map(str, x.shape[1:])]) + ")"


def folded(extents: Extents) -> tuple[int, int, int]:
    *outer, width, channels = (1, 1, *extents)
    return math.prod(outer), width, channels


def combine(kind: str, a: Tensor, b: Tensor) -> Tensor:
    """Adds or multiplies two tensors, with broadcasting."""
    count = max(a.ndim, b.ndim) - 1
    first, second = ((1,) * (count + 1 - x.ndim) + x.shape[1:] for x in (a, b))
    common = tuple(map(max, first, second))
    if any(extent not in (1, both) for own in (first, second) for extent, both in zip(own, common, strict=True)):
        raise fault(f"{shown(a)} and {shown(b)} cannot be broadcast together")
    if all(own[:-2] == common[:-2] or math.prod(own[:-2]) == 1 for own in (first, second)):
        return record(kind, [a, b], common)
    # The engine broadcasts along three axes. Neighbours along which the same tensor is repeated can be one of them.
    pairs = [pair for pair in zip(first, second, strict=True) if pair != (1, 1)]
    runs = [list(run) for _, run in itertools.groupby(pairs, lambda pair: (pair[0] == 1, pair[1] == 1))]
    if len(runs) > 3:
        raise fault(f"{shown(a)} and {shown(b)} are broadcast along too many separate axes")
    a = a.reshape(BATCH, *(math.prod(own for own, _ in run) for run in runs))
    b = b.reshape(BATCH, *(math.prod(own for _, own in run) for run in runs))
    return combine(kind, a, b).reshape(BATCH, *common)


def axis_of(x: Tensor, dim: int) -> int:
    axis = dim + x.ndim if dim < 0 else dim
    if not 1 <= axis < x.ndim:
        raise fault(f"{dim} is not an axis of {shown(x)}, or is the batch's")
    return axis


def integers_of(values: Sequence[Any]) -> Extents:
    """Takes `f(1, 2)` and `f((1, 2))` alike."""
    is_nested = len(values) == 1 and isinstance(values[0], Sequence)
    return tuple(map(operator.index, values[0] if is_nested else values))


def number_of(value: object) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"a number is needed here, and not this {type(value).__name__}")
    return float(value)


def tensor_of(value: object) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"a layer takes the tensors of `score_engine.nn`, and not this {type(value).__name__}")
    return value
