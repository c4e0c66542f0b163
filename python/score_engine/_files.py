"""The commands that work on a model's files: `classify`, `export` and `import`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._options import source_of
from ._report import quietly
from ._request import Data, Machine, Path, Recipe, assignments_of


@dataclass(frozen=True)
class Classification:
    """Each example's likeliest class, the name of each class, and the accuracy if the data have labels."""

    classes: NDArray[np.int64]
    class_names: list[str]
    accuracy: float | None


def classify(
    classifier: Path,
    data: Data,
    *,
    labels: Path | None = None,
    label_column: str | None = None,
    layout: str | None = None,
    range: tuple[float, float] | None = None,
    split: str | None = None,
    device: str = "auto",
    precision: str | None = None,
    threads: int | None = None,
    quiet: bool = False,
) -> Classification:
    """Gives each example its class, by a run of `train(classifier=True)`."""
    reading = {"labels": labels, "label_column": label_column, "layout": layout, "range": range, "split": split}
    machine = Machine.of(device, precision, threads, None)
    with quietly(quiet):
        classes, names, accuracy = _native.classify(classifier, source_of(data, reading), machine)
    return Classification(np.array(classes, np.int64), names, accuracy)


def export(
    checkpoint: Path, out: Path, *, format: str | None = None, dtype: str | None = None, raw_weights: bool = False
) -> None:
    """Writes a checkpoint's weights alone, a file for score_sde, or a folder for diffusers."""
    _native.export(checkpoint, out, format, dtype, raw_weights)


def import_(
    source: Path,
    out: Path,
    *,
    preset: str | None = None,
    config: Path | None = None,
    sde: str | None = None,
    set: Mapping[str, object] | None = None,
) -> None:
    """Converts a model of other software to the checkpoint `out`. `load` opens one without that."""
    _native.convert(source, out, Recipe(preset, config, sde, assignments_of(set or {})))
