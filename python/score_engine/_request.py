"""What the native half reads, and the conversion of arrays and settings to it."""

import io
import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._frame import Column, columns_of, is_table
from ._objective import Loss

Path: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = ArrayLike | Path
Array: TypeAlias = NDArray[Any]
Assignments: TypeAlias = list[tuple[str, str]]


@dataclass
class Machine:
    device: str
    precision: str | None
    threads: int | None
    memory: str | None

    @classmethod
    def of(cls, device: str, precision: str | None, threads: int | None, memory: int | str | None) -> "Machine":
        if threads is not None and not 1 <= threads <= 1024:
            raise ValueError(f"threads is {threads}, and must be from 1 to 1024")
        return cls(device, precision, threads, None if memory is None else str(memory))


@dataclass
class Recipe:
    preset: str | None = None
    config: Path | None = None
    sde: str | None = None
    assignments: Assignments = field(default_factory=list)


@dataclass
class Source:
    path: Path | None
    npy: bytes | None
    table: list[Column] | None
    assignments: Assignments

    @classmethod
    def of(cls, data: Data, settings: Mapping[str, object] | None = None) -> "Source":
        """An array crosses as a .npy file and a DataFrame as a table, to be read as the commands read their files."""
        assignments = assignments_of(settings or {})
        if isinstance(data, str | os.PathLike):
            return cls(data, None, None, assignments)
        if is_table(data):
            return cls(None, None, columns_of(data), assignments)
        file = io.BytesIO()
        np.save(file, numbers_of(data), allow_pickle=False)
        return cls(None, file.getvalue(), None, assignments)


@dataclass
class Steering:
    assignments: Assignments
    classes: list[str] | None
    condition: Source | None
    classifier: Path | None
    classifier_guidance: float | None
    batch: int | None


@dataclass
class Drawing:
    steering: Steering
    count: int | None
    size: tuple[int, int] | None
    floats: bool
    frame: bool | None
    fixed: Assignments
    draws: int | None
    out: Path | None
    mean: Path | None
    spread: Path | None


@dataclass
class Training:
    folder: Path
    data: Source | None
    labels: list[int] | None
    class_names: list[str] | None
    condition: Source | None
    init: Path | None
    raw_weights: bool
    resume: bool
    classifier: bool
    loss: Loss | None
    callback: Callable[[Any], bool] | None


def is_path(data: object) -> bool:
    return isinstance(data, str | os.PathLike)


def numbers_of(data: object) -> Array:
    if np.ma.is_masked(data):
        raise ValueError("the array has masked values, which would be read as numbers; fill or drop them first")
    array = np.asarray(data)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"an array of numbers is needed, and this one has the type {array.dtype}")
    return array


def text_of(value: object) -> str:
    if isinstance(value, os.PathLike):
        return str(os.fspath(value))
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str):
        return "[" + ", ".join(map(text_of, value)) + "]"
    return str(value)


def assignments_of(settings: Mapping[str, object]) -> Assignments:
    """Keys with their values as text. A key whose value is None is left out."""
    return [(key, text_of(value)) for key, value in settings.items() if value is not None]


def column_kinds_of(kinds: Mapping[str, str] | None) -> str | None:
    """The value of `data.column_kinds`. As JSON, a name may hold commas and quotes."""
    return json.dumps([f"{name}={kind}" for name, kind in kinds.items()]) if kinds else None


def positive(name: str, value: int | None) -> int | None:
    if value is not None and not 1 <= value < 2**32:
        raise ValueError(f"{name} is {value}, and must be at least 1 and below 2^32")
    return value


def sides_of(size: int | Sequence[int]) -> tuple[int, int]:
    """One number stands for a square."""
    height, width = (int(side) for side in np.broadcast_to(size, 2))
    positive("size", min(height, width))
    return height, width
