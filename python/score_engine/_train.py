"""Training."""

import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._model import Model
from ._objective import Function, Loss
from ._report import quietly
from ._request import Data, Machine, Path, Recipe, Source, Training, assignments_of, column_kinds_of, is_path, sides_of
from .nn._module import Module, Network


class _Measured(TypedDict):
    step: int
    loss: float
    grad_norm: float
    lr: float
    images_per_second: float


class Record(_Measured, total=False):
    """The means over the steps since the last record, as a line of the run's metrics.jsonl has them."""

    eval_loss: float


def train(
    data: Data | None = None,
    out: Path | None = None,
    *,
    network: Module | None = None,
    steps: int | None = None,
    batch: int | None = None,
    callback: Callable[[Record], object] | None = None,
    resume: bool = False,
    init: Path | None = None,
    raw_weights: bool = False,
    labels: ArrayLike | Path | None = None,
    label_column: str | None = None,
    column: Mapping[str, str] | None = None,
    condition: Data | None = None,
    classifier: bool = False,
    weighting: Function | None = None,
    noise_levels: Function | None = None,
    layout: str | None = None,
    range: tuple[float, float] | None = None,
    split: str | None = None,
    size: int | Sequence[int] | None = None,
    preset: str | None = None,
    config: Path | None = None,
    set: Mapping[str, object] | None = None,
    sde: str | None = None,
    seed: int | None = None,
    device: str = "auto",
    precision: str | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    quiet: bool = False,
) -> Any:
    """Trains a model in the run folder `out`, as `engine train` does, and returns it.

    `data` is an array, a DataFrame or a path, and by default the embedded Fashion-MNIST images. `column` overrules
    guesses, as in {"zip": "category"}. `condition` is "labels", or paired images or vectors.
    `labels` is a file, or a number or a name for each example. `set` takes any setting, such as
    {"optim.lr": 1e-3}. A run on an array is resumed with the same array.

    `network` is a `score_engine.nn.Module` to train in place of the preset's. Its layers are stored with the weights,
    so loading and resuming do not need it again.

    `weighting` gives the factor on the denoiser's squared error as a function of sigma, and `noise_levels` gives sigma
    as a function of a uniform number from 0 to 1. Resuming takes them again.

    With `classifier=True` it is `engine train-classifier`, and the folder is returned, for `classify` and for guidance.

    `callback` gets a `Record` every `training.log_freq` steps and at the end. It stops the run by returning False or
    raising StopIteration. After any other exception, and after Ctrl-C, the run saves before that is raised.
    """
    described = None if network is None else Network.of(network)
    height, width = (None, None) if size is None else sides_of(size)
    keywords = {
        "seed": seed,
        "training.n_iters": steps,
        "training.batch_size": batch,
        "data.image_size": height,
        "data.image_width": width,
        "data.path": data if is_path(data) else None,
        "data.labels": labels if is_path(labels) else None,
        "data.label_column": label_column,
        "data.column_kinds": column_kinds_of(column),
        "data.condition": condition if is_path(condition) else None,
        "data.layout": layout,
        "data.value_range": range,
        "data.split": split,
    }
    settings = {**(set or {}), **{key: value for key, value in keywords.items() if value is not None}}
    numbers, names = (None, None) if labels is None or is_path(labels) else classes_of(labels)
    pairs = None if condition is None or is_path(condition) else Source.of(condition)
    source = None
    if numbers is not None or pairs is not None or not (data is None or is_path(data)):
        if data is None:
            raise ValueError("labels or a condition were given as an array, and there are no data to go with them")
        reading = {key: value for key, value in settings.items() if key.startswith("data.")}
        # Labels in memory are attached after the examples are read.
        if numbers is not None and reading.get("data.condition") == "labels":
            del reading["data.condition"]
        source = Source.of(data, reading)

    folder = free_folder(preset, resume, classifier) if out is None else out
    training = Training(
        folder=folder,
        data=source,
        labels=numbers,
        class_names=names,
        condition=pairs,
        init=init,
        raw_weights=raw_weights,
        resume=resume,
        classifier=classifier,
        loss=Loss.of(weighting, noise_levels),
        callback=None if callback is None else lambda record: goes_on(callback, record),
    )
    machine = Machine.of(device, precision, threads, memory)
    with quietly(quiet):
        _native.train(training, Recipe(preset, config, sde, assignments_of(settings)), machine, described)
        return folder if classifier else Model(folder, Recipe(), machine, raw_weights=False)


def goes_on(callback: Callable[[Record], object], record: Record) -> bool:
    try:
        answer = callback(record)
    except StopIteration:
        return False
    # A comparison of NumPy's numbers gives NumPy's own bool.
    return bool(answer) if isinstance(answer, bool | np.bool_) else True


def classes_of(labels: object) -> tuple[list[int], list[str] | None]:
    """Each example's class, and the names of the classes if the labels are names."""
    if np.ma.is_masked(labels):
        raise ValueError("some labels are masked; give each example its class, or leave those examples out")
    # NumPy would turn a NaN among names into the name "nan".
    cells = np.asarray(labels, dtype=object).ravel()
    if any(label is None or str(label) in ("nan", "<NA>") and not isinstance(label, str) for label in cells):
        raise ValueError("some labels are missing; give each example its class, or leave those examples out")
    array = np.asarray(labels)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"labels are a number or a name for each example, and these are {array.shape}")
    if array.dtype.kind in "US" or array.dtype.kind == "O" and all(isinstance(name, str) for name in array):
        names, numbers = np.unique(array.astype(str), return_inverse=True)
        return numbers.tolist(), names.tolist()
    values = array.astype(np.float64)
    if not np.all((values >= 0) & (values < 2**32) & (values == np.floor(values))):
        raise ValueError("labels must be names, or whole numbers from 0")
    return values.astype(np.int64).tolist(), None


def free_folder(preset: str | None, resume: bool, classifier: bool) -> str:
    """The command's choice: the first free `runs/PRESET-N`, or the one before that for resuming."""
    stem = os.path.join("runs", ("classifier-" if classifier else "") + (preset or "quick").replace("/", "-"))
    free = next(index for index in itertools.count(1) if not os.path.exists(f"{stem}-{index}"))
    return f"{stem}-{max(free - 1, 1) if resume else free}"
