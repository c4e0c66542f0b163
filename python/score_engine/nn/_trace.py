"""The list of layers that is being written while a network's `forward` runs."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from .. import _native

CURRENT: ContextVar["Trace"] = ContextVar("trace")


class Trace:
    def __init__(self, names: Mapping[int, str]) -> None:
        # The path of attributes that leads to each module and parameter, by its `id`.
        self.names = names
        self.description = _native.Description()
        self.length = 0
        # The modules whose `forward` is running, outermost first.
        self.callers: list[object] = []

    @staticmethod
    def current() -> "Trace":
        trace = CURRENT.get(None)
        if trace is None:
            raise RuntimeError("layers and tensors work only within `forward`, which `train(network=...)` calls")
        return trace

    @contextmanager
    def active(self) -> Iterator[None]:
        token = CURRENT.set(self)
        try:
            yield
        finally:
            CURRENT.reset(token)

    @contextmanager
    def within(self, module: object) -> Iterator[None]:
        self.callers.append(module)
        try:
            yield
        finally:
            self.callers.pop()

    def error(self, reason: str) -> ValueError:
        """An error that names the module which is running."""
        kind = type(self.callers[-1]).__name__
        path = self.path()
        return ValueError(f"in `{path}` ({kind}): {reason}" if path else f"in {kind}: {reason}")

    def path(self) -> str:
        """That of the innermost running module that has one."""
        return next(self.names[id(caller)] for caller in reversed(self.callers) if id(caller) in self.names)

    def name_of(self, owner: object) -> str:
        """The name of the weights of a layer or a parameter."""
        if id(owner) not in self.names:
            raise self.error(
                f"this {type(owner).__name__} is not part of the network; make it in `__init__`, and keep it in an "
                "attribute, or in a list or a dict that is one"
            )
        return self.names[id(owner)]

    def push(self, name: str, inputs: Sequence[int], layer: Mapping[str, object]) -> list[int]:
        """Appends a line, and returns the height, width and channels of its result."""
        line = {"name": name, "inputs": inputs, "layer": layer}
        extents = self.description.push(json.dumps(line, separators=(",", ":"), allow_nan=False, default=plain))
        self.length += 1
        return extents


def plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    raise ValueError(f"an option is {value!r}, which is not a number")
