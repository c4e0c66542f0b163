"""Modules, their containers, and the tracing of a whole network."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ParamSpec, Protocol, TypeVar

from .. import _native
from ._tensor import Parameter, Tensor, folded, record
from ._trace import Trace

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)


class Forwards(Protocol[Arguments, Result]):
    """It lets a type checker give a module's call the signature of its `forward`."""

    def forward(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result: ...


class Module:
    """A layer, a block or a network. Make its parts in `__init__`, as attributes, and call them in `forward`.

    Weights are named after the attributes. A part that is called twice uses the same weights twice.
    """

    forward: Callable[..., Any]

    def __call__(self: Forwards[Arguments, Result], *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with Trace.current().within(self):
            return self.forward(*arguments, **keywords)


class ModuleList(list[Module]):
    """A list of modules. A plain list, tuple or dict serves as well."""


class Sequential(Module):
    """Calls its modules in turn, each on the result of the one before."""

    def __init__(self, *modules: Module) -> None:
        self.modules = modules

    def forward(self, x: Tensor) -> Tensor:
        for module in self.modules:
            x = module(x)
        return x


@dataclass
class Network:
    """What the native half reads."""

    name: str
    describe: Callable[[Sequence[tuple[str, list[int]]]], _native.Description]

    @classmethod
    def of(cls, module: Module) -> "Network":
        if not isinstance(module, Module) or not hasattr(module, "forward"):
            raise TypeError(f"a network is an instance of `nn.Module` with a `forward`, and not {module!r}")
        # A config file's texts are read in lower case.
        return cls(type(module).__name__.lower(), partial(describe, module))


def describe(network: Module, inputs: Sequence[tuple[str, list[int]]]) -> _native.Description:
    """Runs `forward` on tensors with the extents of `inputs`."""
    trace = Trace(names_in(network))
    with trace.active(), trace.within(network):
        tensors = [
            record("input", [], example_extents(*extents), source=source, extents=extents) for source, extents in inputs
        ]
        try:
            inspect.signature(network.forward).bind(*tensors)
        except TypeError:
            needed = "(x, noise, condition), as the model is conditional" if len(tensors) == 3 else "(x, noise)"
            raise trace.error(f"`forward` must take {needed}") from None
        output = network(*tensors)
        if not isinstance(output, Tensor):
            raise trace.error(f"`forward` must return a tensor, and returned this {type(output).__name__}")
        # The last line is the output, and `forward` may have called other layers after it.
        if output._line_in(trace) != trace.length - 1:
            record("channels", [output], output.shape[1:], start=0, end=folded(output.shape[1:])[2])
    return trace.description


def example_extents(height: int, width: int, channels: int) -> tuple[int, ...]:
    """The axes of an image, a signal or a row."""
    if height > 1:
        return height, width, channels
    return (width, channels) if width > 1 else (channels,)


def names_in(network: Module) -> dict[int, str]:
    """The first path of attributes that leads to each module and parameter, by its `id`."""
    names: dict[int, str] = {}

    def visit(part: object, path: str) -> None:
        if id(part) in names or not isinstance(part, Module | Parameter | list | tuple | Mapping):
            return
        names[id(part)] = path
        for key, child in children_of(part):
            visit(child, f"{path}.{key}" if path else str(key))

    visit(network, "")
    return names


def children_of(part: object) -> Iterable[tuple[object, object]]:
    if isinstance(part, Module):
        attributes = dict(vars(part))
        numbered = attributes.pop("modules", ()) if isinstance(part, Sequential) else ()
        return [*enumerate(numbered), *attributes.items()]
    if isinstance(part, Mapping):
        return part.items()
    return enumerate(part) if isinstance(part, list | tuple) else ()
